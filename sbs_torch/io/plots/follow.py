"""A follower's path through a score."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from sbs_torch.io.files import printable
from sbs_torch.io.plots.piano_roll import save_figure


def plot_path(path: Path, reports: Mapping[str, np.ndarray], title: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 8), dpi=100, layout="constrained")
    column = figure.subplots(4, sharex=True, height_ratios=[3, 1, 1, 1])
    labels = {
        "quarter": "quarter notes into the score",
        "bpm": "BPM",
        "transposition": "semitones above",
        "confidence": "confidence",
    }
    time, waiting = reports["time"], reports["confidence"] == 0
    for axes, (name, label) in zip(column, labels.items(), strict=True):
        unknown = waiting & (name == "transposition")
        axes.plot(time, np.where(unknown, np.nan, reports[name]), linewidth=1)
        whole_height = axes.get_xaxis_transform()
        lost = axes.fill_between(
            time, 0, 1, reports["lost"] > 0, color="mistyrose", transform=whole_height
        )
        axes.set_ylabel(label)
        axes.grid(color="0.92")
    if reports["lost"].any():
        column[0].legend([lost], ["lost"], loc="upper left")
    column[0].set_title(printable(title), loc="left", parse_math=False)
    column[3].set(xlabel="time (s)", ylim=(-0.05, 1.05))
    save_figure(figure, path)
