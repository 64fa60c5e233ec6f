"""A picture of sung notes over the notes that were meant."""

import math
import warnings
from pathlib import Path

import numpy as np

from sbs_torch._values import Notes
from sbs_torch.io.files import atomic_path, printable
from sbs_torch.io.plots.piano_roll import draw_keys, pitch_range

_NOTES_PER_INCH = 6
_TREND = 4  # notes on either side


def plot_intended(path: Path, notes: Notes, title: str) -> None:
    """Above, the written notes by confidence and the sung pitches; below, their difference."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LinearSegmentedColormap, Normalize
    from matplotlib.figure import Figure

    width = min(max(12, math.ceil(len(notes) / _NOTES_PER_INCH)), 60)
    figure = Figure(figsize=(width, 6), dpi=110, layout="constrained")
    roll, tuning = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    colours = LinearSegmentedColormap.from_list("confidence", ["#e4572e", "#f6d365", "#62b0e8"])
    length, middle = notes.offset - notes.onset, (notes.onset + notes.offset) / 2
    low, high = pitch_range(notes, notes.pitch)
    draw_keys(roll, low, high)
    fill = colours(notes.confidence)
    roll.barh(notes.midi, length, 1, notes.onset, color=fill, edgecolor="#33506b", linewidth=0.5)
    roll.hlines(notes.pitch, notes.onset, notes.offset, color="black", label="as sung")
    roll.set_ylim(low - 0.5, high + 0.5)
    roll.set_title(printable(title), loc="left", parse_math=False)
    roll.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderpad=0)
    cents = 100 * (notes.pitch - notes.midi)
    trend = [np.median(cents[max(i - _TREND, 0) : i + _TREND + 1]) for i in range(len(notes))]
    tuning.axhline(0, color="0.7", linewidth=0.8)
    tuning.plot(middle, cents, ".", color="black")
    tuning.plot(middle, trend, color="#33506b")
    tuning.set(xlabel="time (s)", ylabel="sung less written (cents)")
    figure.colorbar(ScalarMappable(Normalize(0, 1), colours), ax=roll, label="confidence", pad=0.01)
    with atomic_path(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a title in a script the font lacks
        figure.savefig(temporary)
