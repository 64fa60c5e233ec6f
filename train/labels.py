"""Checks that labels belong to their recording."""

from pathlib import Path

import numpy as np

from sbs_torch._values import HOP, InputError, Notes

_OVERRUN = 1.0  # seconds


def check_labels(path: Path, notes: Notes, pitch: np.ndarray, recording: Path) -> None:
    """Raise `InputError` unless the notes lie on the recording's pitch [T], in any octave."""
    if not len(notes):
        raise InputError(f"{path}: holds no notes")
    if notes.onset[-1] > len(pitch) * HOP + _OVERRUN:
        raise InputError(
            f"{path}: has a note at {notes.onset[-1]:.1f} s, but {recording.name} ends at "
            f"{len(pitch) * HOP:.1f} s"
        )
    labelled = np.full(len(pitch), np.nan)
    for onset, offset, value in zip(notes.onset, notes.offset, notes.pitch, strict=True):
        labelled[round(onset / HOP) : round(offset / HOP)] = value
    near = abs((pitch - labelled + 6) % 12 - 6) < 1.5
    share = near.sum() / max((~np.isnan(labelled)).sum(), 1)
    if share < 0.45:
        raise InputError(
            f"{path}: does not match {recording.name}; only {share:.0%} of the labelled time is "
            "sung near the labelled pitch"
        )
