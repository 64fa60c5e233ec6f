"""Following a score through audio as it arrives."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import SAMPLE_RATE, InputError, Score
from sbs_torch.features._stream import StreamResampler
from sbs_torch.io.audio.channels import ChannelMixer
from sbs_torch.io.scores.reading import read_timed_score
from sbs_torch.models.follower._events import score_events
from sbs_torch.models.follower._paper import PaperTracker
from sbs_torch.models.follower._tracker import Estimate, Tracker
from sbs_torch.pipelines.networks import model_of_kind
from sbs_torch.pipelines.sources import open_device

ScoreFile = str | os.PathLike[str]


class Position(NamedTuple):
    """Where a performance is."""

    time: float
    """Seconds of audio that had been heard."""
    quarter: float
    """Quarter notes from the score's first note, with repeats unfolded; -1 before that note."""
    bpm: float
    confidence: float
    bar: int
    beat: float


class ScoreTracker(Protocol):
    """Takes a step for each ``hop`` samples, from the latest [streams, ``window``]."""

    window: int
    hop: int

    def step(self, samples: Tensor) -> Estimate: ...


def tracker_maker(
    model: str | os.PathLike[str], device: torch.device
) -> Callable[[Sequence[Score], torch.Generator], ScoreTracker]:
    """The model of one ``--model``, as a function that starts it on some scores."""
    if model in ("paper", "paper-static"):
        return partial(PaperTracker, device=device, static=model != "paper")
    learned = model_of_kind(model, "follower", "paper", "paper-static").requires_grad_(False)

    def start(scores: Sequence[Score], generator: torch.Generator) -> ScoreTracker:
        events = score_events(scores).to(device)
        return Tracker(learned.to(device), events, generator)

    return start


class BatchFollower:
    """Follows several streams in step, each through its own score.

    The arguments are those of ``Follower``. A stream's reports do not depend on the other streams.
    """

    def __init__(
        self,
        scores: Sequence[ScoreFile],
        sample_rate: int = SAMPLE_RATE,
        *,
        part: str | int | None = None,
        model: str | os.PathLike[str] = "default",
        device: str | torch.device = "cpu",
        seed: int = 0,
    ) -> None:
        if isinstance(scores, str) or not len(scores):
            raise InputError("give a list of scores, one for each stream")
        if not 4000 <= sample_rate <= 768_000 or sample_rate != int(sample_rate):
            raise InputError(f"the sample rate must be from 4000 to 768000 Hz, not {sample_rate}")
        self._scores = [read_timed_score(Path(score), part) for score in scores]
        self._device, generator = open_device(device), torch.Generator().manual_seed(seed)
        self._tracker = tracker_maker(model, self._device)(self._scores, generator)
        self._rate, self._resampler = int(sample_rate), StreamResampler(int(sample_rate))
        self._waiting = np.zeros(
            (len(scores), self._tracker.window - self._tracker.hop), np.float32
        )
        self._steps = 0
        self._latest = [_position(score, 0.0, -1.0, 1.0, 0.0) for score in self._scores]

    @torch.inference_mode()
    def push(self, samples: np.ndarray | Tensor) -> list[list[Position]]:
        """Hear [streams, N] more samples. Returns each stream's reports that they complete."""
        chunk = _as_floats(samples)
        if chunk.ndim != 2 or len(chunk) != len(self._scores):
            raise InputError(f"samples must be [{len(self._scores)}, N], not {list(chunk.shape)}")
        audio = np.concatenate([self._waiting, self._resampler.push(chunk)], 1)
        reports: list[list[Position]] = [[] for _ in self._scores]
        window, hop, first = self._tracker.window, self._tracker.hop, 0
        while first + window <= audio.shape[1]:
            latest = torch.from_numpy(audio[:, first : first + window].copy()).to(self._device)
            estimates = zip(
                self._scores, *(field.tolist() for field in self._tracker.step(latest)), strict=True
            )
            first, self._steps = first + hop, self._steps + 1
            time = self._resampler.needed(self._steps * hop) / self._rate
            self._latest = [_position(score, time, *estimate) for score, *estimate in estimates]
            for stream, position in zip(reports, self._latest, strict=True):
                stream.append(position)
        self._waiting = audio[:, first:].copy()
        return reports

    def predict(self, seconds: float) -> list[Position]:
        """Each stream's position ``seconds`` after its latest report, if its tempo holds."""
        return [_ahead(*pair, seconds) for pair in zip(self._scores, self._latest, strict=True)]


class Follower:
    """Follows one live stream through a score. It is strictly causal.

    Args:
        score: a MIDI or MusicXML file, or a CSV with times.
        sample_rate: of the samples that will be pushed, in Hz.
        part: the one part that will be heard, by name or by number from 1; all if omitted.
        model: "default", "paper", "paper-static", or a file that ``sbs train`` wrote.
        device: a torch device.
        seed: of the particle filter.

    Raises:
        InputError: a file or an argument cannot be used; the message says why.
    """

    def __init__(
        self,
        score: ScoreFile,
        sample_rate: int = SAMPLE_RATE,
        *,
        part: str | int | None = None,
        model: str | os.PathLike[str] = "default",
        device: str | torch.device = "cpu",
        seed: int = 0,
    ) -> None:
        self._batch = BatchFollower(
            [score], sample_rate, part=part, model=model, device=device, seed=seed
        )
        self._mixer, self._latest = ChannelMixer(1), self.predict(0)
        self.reports: list[Position] = []
        """Every report that the last ``push`` completed: one each 40 ms."""

    def push(self, samples: np.ndarray | Tensor) -> Position:
        """Hear any number of samples, [N] or [N, channels], and return the latest position."""
        chunk = _as_floats(samples)
        if chunk.ndim not in (1, 2) or (chunk.ndim == 2 and not 1 <= chunk.shape[1] <= 32):
            raise InputError(f"samples must be [N] or [N, channels], not {list(chunk.shape)}")
        if chunk.ndim == 2:
            if chunk.shape[1] != self._mixer.channels:
                self._mixer = ChannelMixer(chunk.shape[1])
            chunk = self._mixer.push(chunk)
        self.reports = self._batch.push(chunk[None])[0]
        self._latest = self.reports[-1] if self.reports else self._latest
        return self._latest

    def predict(self, seconds: float) -> Position:
        """For an accompanist: the position ``seconds`` after the latest report, at its tempo."""
        return self._batch.predict(seconds)[0]


def _as_floats(samples: np.ndarray | Tensor) -> np.ndarray:
    chunk = np.asarray(samples.detach().cpu() if isinstance(samples, Tensor) else samples)
    if chunk.dtype in (np.int16, np.int32):
        chunk = chunk / -float(np.iinfo(chunk.dtype).min)
    if not np.isfinite(chunk).all():
        raise InputError("the audio holds NaN or infinite samples")
    return chunk.astype(np.float32, copy=False)


def _position(
    score: Score, time: float, quarter: float, speed: float, confidence: float
) -> Position:
    bar, beat = score.bar_and_beat(max(quarter, 0))
    return Position(
        time,
        quarter,
        float(score.bpm_at(quarter)) * speed,
        min(confidence, 1.0),
        int(bar),
        float(beat),
    )


def _ahead(score: Score, now: Position, seconds: float) -> Position:
    assert score.onset is not None and score.duration is not None
    quarter, speed = now.quarter, now.bpm / float(score.bpm_at(now.quarter))
    if quarter >= score.onset[0]:
        quarter = min(quarter + seconds * now.bpm / 60, float((score.onset + score.duration).max()))
    return _position(score, now.time + seconds, quarter, speed, now.confidence)
