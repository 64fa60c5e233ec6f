"""Sung notes to the notes that were meant."""

import os
from functools import cache
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import torch

from sbs_torch._values import InputError, Notes
from sbs_torch.io.files import MAX_DURATION
from sbs_torch.io.tables.kinds import read_columns
from sbs_torch.models.intended._default import anchored, intended_notes
from sbs_torch.models.intended._paper import IntervalGaussians
from sbs_torch.models.intended._statistics import IntervalStatistics
from sbs_torch.models.notation.prior import MusicPrior
from sbs_torch.models.singer._profile import Profile
from sbs_torch.pipelines.networks import model_of_kind
from sbs_torch.pipelines.profiles import as_profile
from sbs_torch.pipelines.sources import open_device

_LONGEST_GUESS = 2.0  # seconds, of a note whose end is not given


class Sung(NamedTuple):
    onset: np.ndarray
    offset: np.ndarray
    pitch: np.ndarray


class MelodyModel(Protocol):
    def __call__(
        self, sung: Sung, statistics: IntervalStatistics | None, device: torch.device
    ) -> tuple[np.ndarray, np.ndarray]:
        """The semitone that each note was meant to be, and its probability."""


@cache
def _prior() -> MusicPrior:
    return model_of_kind("default", "notation").prior


def _by_tonic(
    sung: Sung, statistics: IntervalStatistics | None, device: torch.device
) -> tuple[np.ndarray, np.ndarray]:
    pitch, prior = sung.pitch, _prior()
    return intended_notes(pitch, sung.onset, sung.offset, statistics, prior=prior, device=device)


def _by_gaussians(
    sung: Sung, statistics: IntervalStatistics | None, device: torch.device
) -> tuple[np.ndarray, np.ndarray]:
    if not len(sung.pitch):
        return np.zeros(0, np.int64), np.zeros(0)
    model = IntervalGaussians(statistics).to(device)
    steps, probability = model(torch.tensor(sung.pitch, dtype=torch.float32, device=device))
    tune = np.append(0, steps.cumsum(0).cpu().numpy())
    return anchored(tune, sung.pitch), np.append(1.0, probability.cpu().numpy())


_MODELS: dict[str, MelodyModel] = {"default": _by_tonic, "paper": _by_gaussians}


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
        self._model = _MODELS[model]
        self.device, self.settings = open_device(device), (model, singer)

    def find(self, sung: Sung) -> Notes:
        return Notes(*sung, *self._model(sung, self._statistics, self.device))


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
    return MelodyFinder(model, singer, device).find(read_sung(source))


def read_sung(source: Notes | str | os.PathLike[str]) -> Sung:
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
        return Sung(onset, onset + np.diff(onset, append=np.inf).clip(0.01, _LONGEST_GUESS), pitch)
    offset = columns["offset"][order]
    if (wrong := ~((offset >= onset) & np.isfinite(offset))).any():
        raise InputError(f"{name}: the note at {onset[wrong][0]:g} s does not end after its onset")
    return Sung(onset, offset, pitch)
