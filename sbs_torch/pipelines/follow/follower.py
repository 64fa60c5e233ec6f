"""Following a score through audio as it arrives."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol, get_args

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import SAMPLE_RATE, InputError, Score
from sbs_torch.io.scores.reading import read_timed_score
from sbs_torch.models.follower._listeners import Listener, Models, Performer
from sbs_torch.models.follower._paper import PaperTracker
from sbs_torch.models.follower._tracker import Estimate
from sbs_torch.pipelines.networks import networks_of_kinds
from sbs_torch.pipelines.sources import open_device
from sbs_torch.pipelines.streaming import Mono, Windows, as_floats

ScoreFile = str | os.PathLike[str]

_DOUBTFUL, _PATIENCE, _FOUND_AGAIN = 0.3, 0.5, 0.5
"""It is lost after this low a confidence for this many seconds, and until this high a one."""


class _Place(NamedTuple):
    time: float
    """Seconds of audio that had been heard."""
    quarter: float
    """Quarter notes from the score's first note, with repeats unfolded; -1 before that note."""
    bpm: float
    confidence: float
    """The chance that this is within 0.3 s of the note that is being performed."""
    bar: int
    beat: float


class Position(_Place):
    """Where a performance is.

    It unpacks as ``time, quarter, bpm, confidence, bar, beat``. The rest is reached by name.
    """

    transposition: float = 0.0
    """Semitones that the performance lies above the score, with its octaves and its tuning."""
    lost: bool = False
    """Whether the place is not to be trusted until further notice."""

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in as_row(self).items())
        return f"Position({fields})"

    def _replace(self, **changes: Any) -> "Position":
        row = as_row(self) | changes
        named = {name: row.pop(name) for name in COLUMNS[len(self) :]}
        position = Position(**row)
        vars(position).update(named)
        return position


COLUMNS = (*Position._fields, "transposition", "lost")


def as_row(position: Position) -> dict[str, Any]:
    return {name: getattr(position, name) for name in COLUMNS}


class ScoreTracker(Protocol):
    """Takes a step for each ``hop`` samples, from the latest [streams, ``window``]."""

    window: int
    hop: int

    def step(self, samples: Tensor) -> Estimate: ...


def tracker_maker(
    model: str | os.PathLike[str], performer: Performer, seed: int, device: torch.device
) -> Callable[[Sequence[Score]], ScoreTracker]:
    """The model of one ``--model``, as a function that starts it on some scores."""
    if performer not in get_args(Performer):
        choices = ", ".join(get_args(Performer))
        raise InputError(f"unknown performer {performer!r}; choose from {choices}")
    if model in ("paper", "paper-static"):
        generator = torch.Generator().manual_seed(seed)
        return partial(PaperTracker, generator=generator, device=device, static=model != "paper")
    kinds = "follower", "follower_voice", "follower_line"
    learned = networks_of_kinds(model, kinds, "paper", "paper-static")
    models = Models(*(part.requires_grad_(False).to(device) for part in learned))
    return partial(Listener, models, performer=performer, seed=seed, device=device)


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
        performer: Performer = "auto",
    ) -> None:
        if isinstance(scores, str) or not len(scores):
            raise InputError("give a list of scores, one for each stream")
        self._scores = [read_timed_score(Path(score), part) for score in scores]
        self._device = open_device(device)
        self._tracker = tracker_maker(model, performer, seed, self._device)(self._scores)
        self._windows = Windows(len(scores), sample_rate, self._tracker.window, self._tracker.hop)
        self._latest = [_position(score, 0.0, -1.0, 1.0, 0.0, 0.0) for score in self._scores]
        self._trusted = [0.0] * len(scores)  # when each stream was last not in doubt

    @torch.inference_mode()
    def push(self, samples: np.ndarray | Tensor) -> list[list[Position]]:
        """Hear [streams, N] more samples. Returns each stream's reports that they complete."""
        chunk = as_floats(samples)
        if chunk.ndim != 2 or len(chunk) != len(self._scores):
            raise InputError(f"samples must be [{len(self._scores)}, N], not {list(chunk.shape)}")
        reports: list[list[Position]] = [[] for _ in self._scores]
        for time, window in self._windows.push(chunk):
            estimate = self._tracker.step(torch.from_numpy(window).to(self._device))
            rows = zip(*(field.tolist() for field in estimate), strict=True)
            self._latest = [self._report(stream, time, row) for stream, row in enumerate(rows)]
            for kept, position in zip(reports, self._latest, strict=True):
                kept.append(position)
        return reports

    def predict(self, seconds: float) -> list[Position]:
        """Each stream's position ``seconds`` after its latest report, if its tempo holds."""
        return [_ahead(*pair, seconds) for pair in zip(self._scores, self._latest, strict=True)]

    def _report(self, stream: int, time: float, estimate: Sequence[float]) -> Position:
        score = self._scores[stream]
        assert score.onset is not None
        position = _position(score, time, *estimate)
        needed = _FOUND_AGAIN if self._latest[stream].lost else _DOUBTFUL
        if position.confidence >= needed or position.quarter < score.onset[0]:
            self._trusted[stream] = time
        position.lost = time - self._trusted[stream] > _PATIENCE
        return position


class Follower:
    """Follows one live stream through a score. It is strictly causal.

    Args:
        score: a MIDI or MusicXML file, or a CSV with times.
        sample_rate: of the samples that will be pushed, in Hz.
        part: the one part that will be heard, by name or by number from 1; all if omitted.
        model: "default", "paper", "paper-static", or a file that ``sbs train`` wrote.
        device: a torch device.
        seed: of the particle filter.
        performer: "voice" for one singer, who has the score's top line, whatever else plays;
            "instruments" for anything that plays or sings all its notes; or "auto".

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
        performer: Performer = "auto",
    ) -> None:
        self._batch = BatchFollower(
            [score],
            sample_rate,
            part=part,
            model=model,
            device=device,
            seed=seed,
            performer=performer,
        )
        self._mono, self._latest = Mono(), self.predict(0)
        self.reports: list[Position] = []
        """Every report that the last ``push`` completed: one each 40 ms."""

    def push(self, samples: np.ndarray | Tensor) -> Position:
        """Hear any number of samples, [N] or [N, channels], and return the latest position."""
        self.reports = self._batch.push(self._mono.push(samples)[None])[0]
        self._latest = self.reports[-1] if self.reports else self._latest
        return self._latest

    def predict(self, seconds: float) -> Position:
        """For an accompanist: the position ``seconds`` after the latest report, at its tempo."""
        return self._batch.predict(seconds)[0]


def _position(
    score: Score, time: float, quarter: float, speed: float, confidence: float, transposition: float
) -> Position:
    bar, beat = score.bar_and_beat(max(quarter, 0))
    bpm = float(score.bpm_at(quarter)) * speed
    position = Position(time, quarter, bpm, min(confidence, 1.0), int(bar), float(beat))
    position.transposition = transposition
    return position


def _ahead(score: Score, now: Position, seconds: float) -> Position:
    assert score.onset is not None and score.duration is not None
    quarter, speed = now.quarter, now.bpm / float(score.bpm_at(now.quarter))
    if quarter >= score.onset[0]:
        quarter = min(quarter + seconds * now.bpm / 60, float((score.onset + score.duration).max()))
    soon = _position(score, now.time + seconds, quarter, speed, now.confidence, now.transposition)
    soon.lost = now.lost
    return soon
