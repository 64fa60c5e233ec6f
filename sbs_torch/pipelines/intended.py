"""Sung notes to the notes that were meant."""

import os
from pathlib import Path

import numpy as np
import torch

from sbs_torch._values import InputError, Notes
from sbs_torch.io.files import MAX_DURATION, Recording, require_file
from sbs_torch.io.output_folder import OutputFolder
from sbs_torch.io.plots.intended import plot_intended
from sbs_torch.io.tables.kinds import read_columns, write_table
from sbs_torch.models.intended._default import anchored, intended_notes
from sbs_torch.models.intended._paper import IntervalGaussians
from sbs_torch.models.singer._profile import Profile
from sbs_torch.pipelines.batch import Report
from sbs_torch.pipelines.profiles import as_profile
from sbs_torch.pipelines.sources import open_device

_MODELS = ("default", "paper")
_LONGEST_GUESS = 2.0  # seconds, of a note whose end is not given


class MelodyFinder:
    """One ``--model`` and ``--singer``, ready for any number of takes."""

    def __init__(
        self,
        model: str = "default",
        singer: Profile | str | os.PathLike[str] | None = None,
        device: str | torch.device = "cpu",
    ) -> None:
        if model not in _MODELS:
            raise InputError(f"unknown model {str(model)!r}; choose from {', '.join(_MODELS)}")
        self._statistics = None if singer is None else as_profile(singer).intervals
        self._model, self._device = model, open_device(device)

    def __call__(self, source: Notes | str | os.PathLike[str]) -> Notes:
        onset, offset, pitch = _sung(source)
        if self._model == "paper":
            midi, confidence = self._by_gaussians(pitch)
        else:
            midi, confidence = intended_notes(
                pitch, onset, offset, self._statistics, device=self._device
            )
        return Notes(onset, offset, pitch, midi, confidence)

    def _by_gaussians(self, pitch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not len(pitch):
            return np.zeros(0, np.int64), np.zeros(0)
        model = IntervalGaussians(self._statistics).to(self._device)
        steps, probability = model(torch.tensor(pitch, dtype=torch.float32, device=self._device))
        tune = np.append(0, steps.cumsum(0).cpu().numpy())
        return anchored(tune, pitch), np.append(1.0, probability.cpu().numpy())


def intended(
    source: Notes | str | os.PathLike[str],
    *,
    model: str = "default",
    singer: Profile | str | os.PathLike[str] | None = None,
    device: str | torch.device = "cpu",
) -> Notes:
    """The same notes in time order, with the ``midi`` that the singer meant and its confidence.

    Args:
        source: ``Notes``, or a table with ``onset`` and ``pitch``. Without ``offset``, a note lasts
            until the next, and two seconds at most.
        model: "default" or "paper".
        singer: a profile, or its file.
        device: where the model runs.

    Raises:
        InputError: a file or an argument cannot be used; the message says why.
    """
    return MelodyFinder(model, singer, device)(source)


def intended_to_folder(
    recording: Recording, finder: MelodyFinder, folder: OutputFolder, *, plot: bool = False
) -> Report:
    """Write ``X.intended.csv``, and ``X.intended.png`` if ``plot``."""
    require_file(recording.path)
    table, picture = f"{recording.name}.intended.csv", f"{recording.name}.intended.png"
    folder.check(table, *[picture] * plot)
    notes = finder(recording.path)
    columns = {
        "onset": notes.onset,
        "pitch": notes.pitch,
        "midi": notes.midi,
        "confidence": notes.confidence.round(4),
    }
    files = [folder.write(table, lambda path: write_table(path, columns))]
    if plot:
        files.append(folder.write(picture, lambda path: plot_intended(path, notes, recording.name)))
    return Report(len(notes), files)


def _sung(source: Notes | str | os.PathLike[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Onsets, offsets and pitches in time order. No other column is looked at."""
    if isinstance(source, Notes):
        name = "the notes"
        columns = {n: np.asarray(getattr(source, n), float) for n in ("onset", "offset", "pitch")}
        if any(values.shape != (len(source),) for values in columns.values()):
            raise InputError(f"{name}: onset, offset and pitch must be flat arrays of one length")
    else:
        name = os.fspath(source)
        columns = read_columns(Path(source), ("onset", "pitch"), ("offset",))
    order = np.argsort(columns["onset"], kind="stable")
    onset, pitch = columns["onset"][order], columns["pitch"][order]
    if not ((onset >= 0) & (onset <= MAX_DURATION)).all():
        raise InputError(f"{name}: an onset is not between 0 and {MAX_DURATION // 3600} h")
    if not ((pitch >= 0) & (pitch <= 127)).all():
        raise InputError(f"{name}: a pitch is not in MIDI's range, 0 to 127")
    if "offset" not in columns:
        return onset, onset + np.diff(onset, append=np.inf).clip(0.01, _LONGEST_GUESS), pitch
    offset = columns["offset"][order]
    if (wrong := ~((offset >= onset) & np.isfinite(offset))).any():
        raise InputError(f"{name}: the note at {onset[wrong][0]:g} s does not end after its onset")
    return onset, offset, pitch
