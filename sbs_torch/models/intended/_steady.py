"""Keeps a tune from being transposed by a drift that cannot have happened."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_NEIGHBOURS = 7  # notes on each side that say whether a passage is transposed
_FEWEST = 96  # notes from which a take alone can show that it holds its tuning
_WINDOW = 14  # notes over which the tuning is measured
# The mean cosine between the notes' tuning and the take's: over the take, and in its worst window.
_LEAST_AGREEMENT, _WORST_AGREEMENT = 0.15, -0.5
_FURTHEST = 0.85  # semitones from the written note at which one may have been sung


def held_to_tuning(
    midi: np.ndarray, pitch: np.ndarray, duration: np.ndarray, accompanied: bool
) -> np.ndarray:
    """``midi`` with each passage moved to where it was sung, unless the singer may have drifted.

    A band holds a singer to its tuning. One who sings alone and drifts by a semitone must pass
    half way between two, so a long take whose tuning never turns round has not drifted either.
    """
    if not len(midi):
        return midi
    weight = np.minimum(duration, 0.5)
    turn = weight * np.exp(2j * np.pi * pitch) / weight.mean()
    tuning = np.angle(turn.mean() + 0.1)  # which leans toward A = 440 Hz
    if not accompanied:
        if len(midi) < _FEWEST:
            return midi
        agreement = sliding_window_view((turn * np.exp(-1j * tuning)).real, _WINDOW).mean(1)
        if agreement.mean() < _LEAST_AGREEMENT or agreement.min() < _WORST_AGREEMENT:
            return midi
    tuned = pitch - tuning / (2 * np.pi)
    around = sliding_window_view(
        np.pad(tuned - midi, _NEIGHBOURS, "symmetric"), 2 * _NEIGHBOURS + 1
    )
    moved = midi + np.median(around, 1).round()
    return np.where(abs(moved - tuned) < _FURTHEST, moved, tuned.round()).astype(np.int64)
