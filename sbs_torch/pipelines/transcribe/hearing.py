"""The first half of transcribing: audio or an F0 table to a contour, and notes in free time."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch

from sbs_torch._values import HOP, Beats, Notes, PitchTrack
from sbs_torch.features import PitchFrames, PitchTracker
from sbs_torch.models.free_time import FreeTimeBayes, FreeTimeNetwork
from sbs_torch.models.free_time._evidence import midi_pitch
from sbs_torch.pipelines.sources import listen
from sbs_torch.pipelines.transcribe.take import Take


class Heard(NamedTuple):
    track: PitchTrack
    notes: Notes


class Ear(Protocol):
    def hear(self, takes: Sequence[Take], budget: float) -> list[Heard]:
        """The takes are one batch, of which a network holds ``budget`` seconds at a time."""


class LearnedEar:
    def __init__(
        self, network: FreeTimeNetwork, tracker: PitchTracker, device: torch.device
    ) -> None:
        self._network, self._tracker, self._device = network.to(device), tracker.to(device), device

    def hear(self, takes: Sequence[Take], budget: float) -> list[Heard]:
        signals = [take.signal for take in takes]
        heard = listen(signals, self._tracker, self._device, with_sound=True)
        inputs = [(midi_pitch(frames.frequency), sound) for frames, sound in heard]
        found = self._network._transcribe_all(inputs, round(budget / HOP))
        return [
            Heard(_track(frames), notes) for (frames, _), notes in zip(heard, found, strict=True)
        ]


class UntrainedEar:
    """It skips the notes of a take with beats: the untrained grid models need only its contour."""

    def __init__(self, tracker: PitchTracker, device: torch.device) -> None:
        self._model, self._tracker = FreeTimeBayes().to(device), tracker.to(device)
        self._device = device

    def hear(self, takes: Sequence[Take], budget: float) -> list[Heard]:
        signals = [take.signal for take in takes]
        heard = listen(signals, self._tracker, self._device, with_sound=False)
        return [
            Heard(
                _track(frames),
                Notes.empty() if isinstance(take.grid, Beats) else self._model.transcribe(frames),
            )
            for take, (frames, _) in zip(takes, heard, strict=True)
        ]


def _track(frames: PitchFrames) -> PitchTrack:
    return PitchTrack(frames.frequency.cpu().double().numpy())
