"""A follower's path through a score."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from sbs_torch.io.files import printable
from sbs_torch.io.plots.piano_roll import save_figure


def plot_path(path: Path, reports: Mapping[str, np.ndarray], title: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 7), dpi=100, layout="constrained")
    column = figure.subplots(3, sharex=True, height_ratios=[3, 1, 1])
    labels = {"quarter": "quarter notes into the score", "bpm": "BPM", "confidence": "confidence"}
    for axes, (name, label) in zip(column, labels.items(), strict=True):
        axes.plot(reports["time"], reports[name], linewidth=1)
        axes.set_ylabel(label)
        axes.grid(color="0.92")
    column[0].set_title(printable(title), loc="left", parse_math=False)
    column[2].set(xlabel="time (s)", ylim=(-0.05, 1.05))
    save_figure(figure, path)
