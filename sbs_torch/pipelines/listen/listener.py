"""Announcing notes as the audio arrives."""

import math
import os
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import HOP, SAMPLE_RATE, InputError
from sbs_torch.features._live_sound import STEP_SAMPLES, WINDOW
from sbs_torch.io.exports.playing import velocity_at
from sbs_torch.models.live.announcer import LATENCIES, LATENCY, Announcer, LiveNote
from sbs_torch.models.live.compiled import CompiledEar
from sbs_torch.models.live.ear import Ear
from sbs_torch.models.live.network import F0_LAG
from sbs_torch.pipelines.networks import model_of_kind
from sbs_torch.pipelines.sources import open_device
from sbs_torch.pipelines.streaming import Mono, Windows

_FADING = 0.1  # dB a second by which the loudest note so far is forgotten


class NoteEvent(NamedTuple):
    """A note's start or end. The end repeats all that the start said of the note."""

    event: Literal["start", "end"]
    reported: float
    """Seconds of audio that had been heard."""
    onset: float
    offset: float | None
    """None at the start."""
    pitch: float
    """As sung, in fractional MIDI."""
    midi: int
    """The nearest semitone in the tuning of the last notes."""
    confidence: float
    """The probability that both the onset and the pitch are right."""
    velocity: int


class Listener:
    """Announces the notes of one unaccompanied voice. It is strictly causal.

    Args:
        sample_rate: of the samples that will be pushed, in Hz.
        latency: the seconds for which it may hold a note back to be surer of it, from 0.06 to 0.5.
        model: "default", or a file that ``sbs train`` wrote.
        device: a torch device.

    Raises:
        InputError: a file or an argument cannot be used; the message says why.
    """

    def __init__(
        self,
        sample_rate: int = SAMPLE_RATE,
        *,
        latency: float = LATENCY,
        model: str | os.PathLike[str] = "default",
        device: str | torch.device = "cpu",
    ) -> None:
        if not LATENCIES[0] <= latency <= LATENCIES[1]:
            least, most = LATENCIES
            raise InputError(f"the latency must be from {least} to {most} s, not {latency}")
        self._mono, self._windows = Mono(), Windows(1, sample_rate, WINDOW, STEP_SAMPLES)
        network = model_of_kind(model, "live").to(open_device(device))
        ear = CompiledEar if network.register.device.type == "cpu" else Ear
        ear(network).step(np.zeros(WINDOW, np.float32))  # loads the kernels before audio waits
        self._ear, self._announcer = ear(network), Announcer(latency)
        self._rate, self._count, self._finished = sample_rate, 0, False
        self._loudest, self._velocity = -math.inf, 0
        self.contour: list[tuple[float, float]] = []
        """The time and the F0 in MIDI, or NaN, of each 20 ms that the last ``push`` completed."""

    def push(self, samples: np.ndarray | Tensor) -> list[NoteEvent]:
        """Hear any number of samples, [N] or [N, channels], and return what they settle."""
        if self._finished:
            raise InputError("this listener has finished; make a new one for more audio")
        chunk, events = self._mono.push(samples), []
        self._count, self.contour = self._count + len(chunk), []
        for time, window in self._windows.push(chunk[None]):
            belief = self._ear.step(window[0])
            f0 = belief.f0 if belief.voiced > 0.5 else math.nan
            self.contour.append((time - F0_LAG * HOP, f0))
            events += [self._event(note, time) for note in self._announcer.step(belief)]
        return events

    def finish(self) -> list[NoteEvent]:
        """The audio has ended, and with it any note that was sounding. No new one starts."""
        time, self._finished = self._count / self._rate, True
        return [self._event(note, time) for note in self._announcer.finish(time)]

    def _event(self, note: LiveNote, time: float) -> NoteEvent:
        if note.offset is None:
            fading = _FADING * note.onset
            self._loudest = max(self._loudest, note.level + fading)
            self._velocity = int(velocity_at(np.array(note.level + fading - self._loudest)))
        return NoteEvent(
            "start" if note.offset is None else "end",
            round(time, 6),
            round(note.onset, 3),
            None if note.offset is None else round(note.offset, 3),
            round(note.pitch, 3),
            note.midi,
            round(note.confidence, 4),
            self._velocity,
        )
