"""A picture of one or two singers against their population."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sbs_torch._values import InputError
from sbs_torch.io.files import printable
from sbs_torch.io.plots.piano_roll import save_figure

PLOT_SUFFIXES = (".png", ".svg", ".pdf")
_COLOURS = ("#1f6fb2", "#e4572e")


class Curve(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    error: np.ndarray | None = None


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    population: Curve | None  # drawn as grey bars
    singers: Sequence[Curve | None]  # None where nothing was measured
    ticks: Sequence[str] = ()


def check_plot_path(path: Path) -> None:
    if path.suffix.lower() not in PLOT_SUFFIXES or path.is_dir():
        raise InputError(f"{path}: a plot must be a file ending in {', '.join(PLOT_SUFFIXES)}")


def plot_profiles(path: Path, names: Sequence[str], panels: Sequence[Panel]) -> None:
    """Draw four panels."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    check_plot_path(path)
    figure = Figure(figsize=(12, 7.5), dpi=110, layout="constrained")
    for axes, panel in zip(figure.subplots(2, 2).flat, panels, strict=True):
        axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
        axes.set_title(panel.title, loc="left")
        axes.spines[["top", "right"]].set_visible(False)
        axes.axhline(0, color="0.5", linewidth=0.8)
        if (bars := panel.population) is not None:
            width = 0.8 * np.diff(bars.x).min()
            axes.bar(bars.x, bars.y, width, yerr=bars.error, color="0.85", ecolor="0.6")
        for place, curve in enumerate(panel.singers):
            if curve is not None:
                x = curve.x + np.diff(curve.x).min() * (0.3 * place - 0.15 * (len(names) - 1))
                axes.errorbar(x, curve.y, curve.error, fmt="o", color=_COLOURS[place], markersize=5)
        if all(curve is None for curve in panel.singers):
            axes.text(0.5, 0.9, "not measured", ha="center", transform=axes.transAxes)
        if panel.ticks:
            axes.set_xticks(range(len(panel.ticks)), panel.ticks)
    marks = [Line2D([], [], marker="o", linestyle="", color=c) for c in _COLOURS[: len(names)]]
    labels = [*map(printable, names), "typical singer"]
    legend = figure.legend(
        [*marks, Patch(color="0.85")], labels, loc="outside upper left", ncols=3, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    save_figure(figure, path)
