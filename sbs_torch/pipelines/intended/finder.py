"""Sung notes to the notes that were meant."""

import os
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import torch

from sbs_torch._buckets import usual_seconds
from sbs_torch._transfers import read_back, sent
from sbs_torch._values import InputError, Notes
from sbs_torch.io.files import MAX_DURATION
from sbs_torch.io.tables.kinds import read_columns
from sbs_torch.models._batching import Batcher, together
from sbs_torch.models.intended._default import anchored, meant
from sbs_torch.models.intended._paper import IntervalGaussians
from sbs_torch.models.intended._statistics import IntervalStatistics
from sbs_torch.models.intended._tonic import DriftingTonic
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


Found = tuple[np.ndarray, np.ndarray]
"""The semitone that each note was meant to be, and its probability."""


class MelodyModel(Protocol):
    def __call__(self, takes: Sequence[Sung], budget: float) -> list[Found]: ...


@cache
def _prior() -> MusicPrior:
    return model_of_kind("default", "notation").prior


class _ByTonic:
    def __init__(self, statistics: IntervalStatistics | None, device: torch.device) -> None:
        self._model = DriftingTonic(statistics, _prior())
        self._batcher = Batcher(device, [self._model])

    def __call__(self, takes: Sequence[Sung], budget: float) -> list[Found]:
        works = (meant(self._model, sung.pitch, sung.onset, sung.offset) for sung in takes)
        return self._batcher.run(together(works), budget)


class _ByGaussians:
    def __init__(self, statistics: IntervalStatistics | None, device: torch.device) -> None:
        self._model, self._device = IntervalGaussians(statistics).to(device), device

    def __call__(self, takes: Sequence[Sung], budget: float) -> list[Found]:
        return [self._find(sung.pitch) for sung in takes]

    def _find(self, pitch: np.ndarray) -> Found:
        if not len(pitch):
            return np.zeros(0, np.int64), np.zeros(0)
        steps, probability = read_back(self._model(sent(pitch, self._device, torch.float32)))
        tune = np.append(0, steps.cumsum(0).numpy())
        return anchored(tune, pitch), np.append(1.0, probability.numpy())


_MODELS: dict[str, Callable[..., MelodyModel]] = {"default": _ByTonic, "paper": _ByGaussians}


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
        statistics = None if singer is None else as_profile(singer).intervals
        self.device, self.settings = open_device(device), (model, singer)
        self._model = _MODELS[model](statistics, self.device)

    def find(self, sung: Sung) -> Notes:
        return self.many([sung], usual_seconds(self.device))[0]

    def many(self, takes: Sequence[Sung], budget: float) -> list[Notes]:
        found = self._model(takes, budget)
        return [Notes(*sung, *own) for sung, own in zip(takes, found, strict=True)]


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
