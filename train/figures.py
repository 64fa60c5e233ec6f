"""Pictures for TensorBoard."""

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from sbs_torch._values import HOP, Notes

_SECONDS = 15


def piano_roll(pitch: np.ndarray, estimate: Notes, reference: Notes) -> Figure:
    """The first seconds of singing: F0, the reference in grey and the estimate in blue."""
    figure = Figure(figsize=(12, 4), layout="constrained")
    axes = figure.subplots()
    for notes, colour, width in ((reference, "0.8", 12), (estimate, "tab:blue", 4)):
        axes.hlines(notes.pitch, notes.onset, notes.offset - 0.02, colour, linewidth=width)
    axes.plot(np.arange(len(pitch)) * HOP, pitch, "k", linewidth=0.7)
    start = reference.onset[0] - 0.5
    limits = reference.pitch.min() - 3, reference.pitch.max() + 3
    axes.set(xlim=(start, start + _SECONDS), ylim=limits, xlabel="time (s)", ylabel="MIDI")
    return figure


def table(scores: Tensor, first: float, step: float, label: str) -> Figure:
    """A learned table of log scores, whose entries stand for ``first``, ``first + step``, ..."""
    figure = Figure(figsize=(6, 3), layout="constrained")
    axes = figure.subplots()
    axes.bar(first + step * np.arange(len(scores)), scores.tolist(), 0.8 * step)
    axes.set(xlabel=label, ylabel="log score")
    return figure


def salience_roll(salience: Tensor, notes: Tensor) -> Figure:
    """Probabilities [T, K] under each part's true states [T, P]."""
    figure = Figure(figsize=(12, 4), layout="constrained")
    axes = figure.subplots()
    axes.imshow(salience.T.cpu().numpy(), "Greys", origin="lower", aspect="auto")
    axes.plot(notes.cpu().numpy(), ".", markersize=2)
    axes.set(xlabel="frame", ylabel="semitone", ylim=(0, salience.shape[1] - 0.5))
    return figure
