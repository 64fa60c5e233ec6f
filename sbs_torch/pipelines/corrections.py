"""The notes that someone has corrected for a take, and the passages that they stand for."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from sbs_torch._values import HOP, InputError, Notes, selected
from sbs_torch.io.files import companion, table_suffixes
from sbs_torch.io.output_folder import is_own_output
from sbs_torch.io.tables.kinds import read_checked, read_notes

_OVERRUN = 1.0  # seconds
_MARGIN = 1.0  # seconds around a file's notes that are taken as labelled silence


class Corrections(NamedTuple):
    file: Path
    notes: Notes  # those in the passages
    passages: np.ndarray  # [N, 2] seconds
    whole: bool  # the file speaks for itself, with no X.checked.csv to limit it


def find_corrections(
    recording: Path, folder: Path | None = None, name: str | None = None
) -> Corrections | None:
    """``X.notes.csv``, in ``folder`` or else beside the take. A mere transcription is none.

    In a folder of results, a take that has a namesake goes by another ``name``.
    """
    place = recording if folder is None else folder / (f"{name}.take" if name else recording.name)
    if (file := companion(place, *table_suffixes("notes"))) is None:
        return None
    checked = companion(place, *table_suffixes("checked"))
    if checked is None and is_own_output(file):
        return None
    notes = read_notes(file)
    if checked is None:
        return Corrections(file, notes, labelled_span(notes), True) if len(notes) else None
    passages = read_checked(checked)
    middle = (notes.onset + notes.offset)[:, None] / 2
    inside = ((passages[:, 0] <= middle) & (middle < passages[:, 1])).any(1)
    return Corrections(file, selected(notes, inside), passages, False) if len(passages) else None


def labelled_span(notes: Notes) -> np.ndarray:
    """[1, 2]: the passage that a file of notes speaks for, which may not be the whole take."""
    return np.array([[max(notes.onset[0] - _MARGIN, 0), notes.offset.max() + _MARGIN]])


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
