"""How flat or sharp each part of a choir was, bar by bar."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sbs_torch.io.files import printable
from sbs_torch.io.plots.piano_roll import save_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROW_BARS, _MAX_ROWS, _MOST_LABELS = 32, 10, 48
_IN_TUNE, _DEEPEST = 10, 40  # cents


def plot_intonation(
    path: Path, bars: np.ndarray, cents: Mapping[str, np.ndarray], choir: np.ndarray, title: str
) -> None:
    """Lines show each part against the score, and cells show it against the ``choir``."""
    from matplotlib.figure import Figure

    rows = min(max(math.ceil(len(bars) / _ROW_BARS), 1), _MAX_ROWS)
    span, heights = max(math.ceil(len(bars) / rows), 1), (2.6, 0.32 * len(cents))
    figure = Figure(figsize=(15, 0.5 + rows * (sum(heights) + 0.8)), dpi=100, layout="constrained")
    panels = figure.subplots(2 * rows, height_ratios=heights * rows).reshape(rows, 2)
    values, names = np.array(list(cents.values())), [printable(name) for name in cents]
    known = np.append(values[np.isfinite(values)], [-2 * _IN_TUNE, 2 * _IN_TUNE])
    for row, (above, below) in enumerate(panels):
        shown = slice(row * span, (row + 1) * span)
        _lines(above, values[:, shown], choir[shown])
        above.set(xlim=(-0.5, span - 0.5), ylim=(known.min() - 5, known.max() + 5))
        _cells(below, values[:, shown] - choir[shown], bars[shown], names)
        below.set_xlim(-0.5, span - 0.5)
        for back in np.flatnonzero(np.diff(bars[shown]) < 0):
            for axes in (above, below):
                axes.axvline(back + 0.5, color="0.2", linewidth=1.5)
    legend = panels[0, 0].legend(
        panels[0, 0].lines[: len(names) + 1],
        [*names, "choir"],
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=9,
        frameon=False,
        borderpad=0,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    remark = "" if len(bars) else ": no bar of the score was found"
    panels[0, 0].set_title(printable(title) + remark, loc="left", parse_math=False)
    panels[-1, 1].set_xlabel("bar")
    save_figure(figure, path)


def _lines(axes: Axes, cents: np.ndarray, choir: np.ndarray) -> None:
    axes.axhspan(-_IN_TUNE, _IN_TUNE, color="0.93", linewidth=0)
    for index, line in enumerate(cents):
        axes.plot(line, f"C{index}", marker="o", markersize=4, linewidth=1.2)
    axes.plot(choir, "0.1", linewidth=2.5, alpha=0.6)
    axes.grid(axis="y", color="0.85")
    axes.set(xticks=[], ylabel="cents from the score\n← flat      sharp →")


def _cells(axes: Axes, cents: np.ndarray, bars: np.ndarray, names: list[str]) -> None:
    if len(bars):
        axes.imshow(
            cents, "RdBu_r", aspect="auto", vmin=-_DEEPEST, vmax=_DEEPEST, interpolation="none"
        )
    if len(bars) <= _MOST_LABELS:
        for part, bar in np.argwhere(np.isfinite(cents)):
            value = round(cents[part, bar])
            colour = "white" if abs(value) > 0.65 * _DEEPEST else "black"
            label = f"{value:+d}".replace("-", "\N{MINUS SIGN}") if value else "0"
            axes.text(bar, part, label, color=colour, fontsize=9, ha="center", va="center")
    ticks = np.arange(0, len(bars), math.ceil(len(bars) / _MOST_LABELS) or 1)
    axes.set_xticks(ticks, map(str, bars[ticks]))
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.set_title(
        "cents from the choir: blue is flat, red is sharp", loc="left", fontsize=9, pad=3
    )
