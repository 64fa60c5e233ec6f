"""A take against its score, for a singing teacher."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from sbs_torch.io.files import printable
from sbs_torch.io.plots.piano_roll import draw_keys, save_figure

_ROW_SECONDS, _MAX_ROWS = 12, 24
_IN_TUNE = 25  # cents


def plot_alignment(
    path: Path,
    notes: Mapping[str, np.ndarray],
    frames: Mapping[str, np.ndarray],
    transposition: int,
    title: str,
    syllables: Sequence[str] | None = None,
    unmatched: np.ndarray | None = None,
) -> None:
    """Rows of the written notes under the F0 and its fit, each above what the fit leaves over."""
    from matplotlib.figure import Figure

    sung, written = notes["skipped"] == 0, notes["score_pitch"] + transposition
    spare = np.zeros((0, 2)) if unmatched is None else unmatched
    begin = spare.min(initial=notes["onset"].min()) - 0.3
    end = spare.max(initial=notes["offset"].max()) + 0.3
    rows = min(math.ceil((end - begin) / _ROW_SECONDS), _MAX_ROWS)
    span, height = (end - begin) / rows, 1.1 + 4.2 * rows
    figure = Figure(figsize=(15, height), dpi=100)
    margins = {"left": 0.05, "right": 0.99, "bottom": 0.5 / height, "top": 1 - 0.7 / height}
    grid = figure.subplots(
        2 * rows, height_ratios=[3.2, 1] * rows, gridspec_kw={**margins, "hspace": 0.16}
    )
    for row, (top, under) in enumerate(grid.reshape(rows, 2)):
        start, stop = begin + row * span, begin + (row + 1) * span
        shown = np.flatnonzero((notes["offset"] >= start) & (notes["onset"] < stop))
        levels = written[shown] if len(shown) else written
        low, high = math.floor(levels.min()) - 3, math.ceil(levels.max()) + 3
        draw_keys(top, low, high)
        on, off = notes["onset"][shown], notes["offset"][shown]
        top.barh(
            written[shown], off - on, 1, on, color="#cfe3f5", edgecolor="#6d9cc5", label="written"
        )
        for first, last in spare:
            top.axvspan(first, last, color="#fbe3d0", zorder=0.8)
        near = (frames["time"] >= start) & (frames["time"] <= stop)
        part = {name: values[near] for name, values in frames.items()}
        time = part["time"]
        top.plot(time, part["pitch"], "k", linewidth=1, label="sung")
        top.plot(
            time, part["step"], "#2e8b57", linewidth=1, drawstyle="steps-post", label="held at"
        )
        top.plot(
            time, part["step"] + part["transition"], "#e4572e", linewidth=1, label="with glides"
        )
        for index in shown[(on >= start) & (span < 3 * _ROW_SECONDS)]:
            x, y, shift = notes["onset"][index], written[index], notes["shift_cents"][index]
            if not sung[index]:
                top.plot(x, y, "x", color="#c1121f", markersize=9)
                continue
            if syllables and syllables[index]:
                place = {"transform": top.get_xaxis_transform(), "clip_on": True}
                top.text(x, 0.02, syllables[index], fontsize=10, parse_math=False, **place)
            colour = "0.3" if abs(shift) <= _IN_TUNE else "#c1121f"
            top.text(x, y + 1.3, f"{shift:+.0f}", color=colour, fontsize=8, clip_on=True)
            if notes["vibrato_cents"][index] > 0:
                text = f"{notes['vibrato_rate'][index]:.1f} Hz ±{notes['vibrato_cents'][index]:.0f}"
                top.text(x, y - 1.9, text, color="#6a4c93", fontsize=8, clip_on=True)
        top.set(xlim=(start, stop), ylim=(low - 0.5, high + 0.5), xticklabels=[])
        under.plot(time, 100 * part["residual"], "0.6", linewidth=0.8, label="left over")
        under.plot(time, 100 * part["vibrato"], "#6a4c93", linewidth=1, label="vibrato")
        under.plot(time, 100 * part["preparation"], "#e9a820", linewidth=1, label="preparation")
        under.set(xlim=(start, stop), ylim=(-130, 130), ylabel="cents")
        under.tick_params(labelsize=8)
    key = f", transposed by {transposition:+d}" if transposition else ""
    guide = "Numbers: cents sharp (+) or flat (−), red past 25; vibrato rate and width. ×: skipped."
    guide += " Shaded: not in the score." * bool(len(spare))
    grid[0].set_title(
        f"{printable(title)}{key}\n{guide}", loc="left", fontsize=10, parse_math=False
    )
    handles = [handle for axes in grid[:2] for handle in axes.get_legend_handles_labels()[0]]
    grid[0].legend(
        handles=handles,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=4,
        frameon=False,
        borderpad=0,
    )
    grid[-1].set_xlabel("time (s)")
    save_figure(figure, path)
