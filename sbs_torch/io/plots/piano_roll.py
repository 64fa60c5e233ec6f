"""Pictures of results, drawn without a display or pyplot's global state."""

from __future__ import annotations

import math
import warnings
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sbs_torch._values import Beats, Notes, PitchTrack
from sbs_torch.io.files import atomic_path, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROW_SECONDS = 20
_MAX_ROWS = 24
_NAMES = ("C", "C♯", "D", "E♭", "E", "F", "F♯", "G", "A♭", "A", "B♭", "B")
_BLACK_KEYS = (1, 3, 6, 8, 10)


def plot_transcription(
    path: Path, track: PitchTrack, notes: Notes, beats: Beats | None, title: str
) -> None:
    """Draw the F0 over the written notes, coloured by confidence, in rows of about 20 s."""
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.figure import Figure

    time, pitch = track.time, track.pitch
    duration = max(len(time) * track.hop, notes.offset.max(initial=0), 1)
    rows = min(math.ceil(duration / _ROW_SECONDS), _MAX_ROWS)
    span = duration / rows
    low, high = pitch_range(notes, pitch)
    height = 0.7 + rows * float(np.clip(0.11 * (high - low), 2.2 if rows > 1 else 3.2, 3.6))
    figure = Figure(figsize=(14, height), dpi=110)
    margins = {"left": 0.035, "right": 0.935, "bottom": 0.5 / height, "top": 1 - 0.4 / height}
    column = figure.subplots(rows, squeeze=False, gridspec_kw={**margins, "hspace": 0.14})[:, 0]
    colours = LinearSegmentedColormap.from_list("confidence", ["#e4572e", "#f6d365", "#62b0e8"])
    corners = np.stack(
        [
            np.stack([notes.onset, notes.offset, notes.offset, notes.onset], axis=1),
            notes.midi[:, None] + np.array([-0.5, -0.5, 0.5, 0.5]),
        ],
        axis=2,
    )
    for row, axes in enumerate(column):
        start, end = row * span, (row + 1) * span
        draw_keys(axes, low, high)
        if beats is not None:
            draw_beats(axes, beats, start, end)
        shown = (notes.offset > start) & (notes.onset < end)
        boxes = PolyCollection(
            list(corners[shown]), cmap=colours, edgecolors="#33506b", linewidths=0.5, zorder=2
        )
        boxes.set_array(notes.confidence[shown])
        boxes.set_clim(0, 1)
        axes.add_collection(boxes)
        frames = (time >= start) & (time <= end)
        axes.plot(time[frames], pitch[frames], color="black", linewidth=0.9, zorder=3, label="F0")
        axes.set(xlim=(start, end), ylim=(low - 0.5, high + 0.5))
    column[0].set_title(printable(title), loc="left", parse_math=False)
    column[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderpad=0)
    column[-1].set_xlabel("time (s)")
    figure.colorbar(boxes, cax=column[0].inset_axes((1.01, 0, 0.012, 1)), label="note confidence")
    save_figure(figure, path)


def save_figure(figure: Figure, path: Path) -> None:
    """Write the same bytes for the same figure, with names in a font that has their script."""
    from matplotlib import rc_context
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            text.set_fontfamily([*text.get_fontfamily(), *fallback_fonts(text.get_text())])
    undated = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}.get(path.suffix.lower())
    with (
        atomic_path(path) as temporary,
        warnings.catch_warnings(),
        rc_context({"svg.hashsalt": "sbs"}),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # no installed font has it
        figure.savefig(temporary, metadata=undated)


@lru_cache(maxsize=256)
def fallback_fonts(text: str) -> tuple[str, ...]:
    """Installed font families for the characters that the default font lacks."""
    from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font

    def lacking(file: str, characters: set[str]) -> set[str]:
        font = get_font(file)
        return {character for character in characters if not font.get_char_index(ord(character))}

    missing, families = lacking(findfont(FontProperties()), set(text)), []
    for entry in sorted(fontManager.ttflist, key=lambda entry: (entry.name, entry.fname)):
        regular = entry.style == "normal" and entry.weight in (400, "normal")
        if missing and regular and not entry.name.startswith("Last Resort"):
            with suppress(OSError, RuntimeError):  # removed since it was listed, or unreadable
                if (left := lacking(entry.fname, missing)) != missing:
                    missing = left
                    families.append(entry.name)
    return tuple(families)


def pitch_range(notes: Notes, pitch: np.ndarray) -> tuple[int, int]:
    """Every note and an octave at least; stray F0 frames do not widen it."""
    voiced = pitch[np.isfinite(pitch)]
    shown = [*notes.midi, *(np.percentile(voiced, [2, 98]) if len(voiced) else ())] or [60]
    low, high = math.floor(min(shown)) - 2, math.ceil(max(shown)) + 2
    margin = max(0, 13 - (high - low)) // 2
    return low - margin, high + margin


def draw_keys(axes: Axes, low: int, high: int) -> None:
    keys = range(low, high + 1)
    for key in keys:
        if key % 12 in _BLACK_KEYS:
            axes.axhspan(key - 0.5, key + 0.5, color="0.95", linewidth=0, zorder=0)
    named = (0, 2, 4, 5, 7, 9, 11) if len(keys) <= 26 else (0, 4, 7) if len(keys) <= 60 else (0,)
    ticks = [key for key in keys if key % 12 in named]
    axes.set_yticks(ticks, [f"{_NAMES[key % 12]}{key // 12 - 1}" for key in ticks])
    axes.tick_params(labelsize=8)


def draw_beats(axes: Axes, beats: Beats, start: float, end: float) -> None:
    shown = (beats.time >= start) & (beats.time <= end)
    for label, chosen, grey in (("beat", beats.beat != 1, "0.8"), ("bar", beats.beat == 1, "0.45")):
        axes.vlines(
            beats.time[shown & chosen],
            0,
            1,
            transform=axes.get_xaxis_transform(),
            colors=grey,
            linewidth=0.7,
            zorder=1,
            label=label,
        )
