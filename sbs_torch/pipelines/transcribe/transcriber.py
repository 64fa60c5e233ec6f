"""Singing to notes: in free time, or on a grid when there are beats."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sbs_torch._buckets import usual_seconds
from sbs_torch._values import Beats, InputError, Meter, Notes, PitchTrack
from sbs_torch.models._batching import Batcher, Work, together
from sbs_torch.models.beat_segmental import BayesModel, GridNetwork, PaperModel
from sbs_torch.models.free_time import FreeTimeBayes
from sbs_torch.models.intended._tonic import DriftingTonic
from sbs_torch.models.notation.prior import MusicPrior
from sbs_torch.models.singer import Profile
from sbs_torch.pipelines.grids import Grid, ReadGrid, grid_for
from sbs_torch.pipelines.hearing import Accompaniment, Heard, NoteModel, make_ear
from sbs_torch.pipelines.networks import model_of_kind, networks_of_kinds
from sbs_torch.pipelines.profiles import as_profile
from sbs_torch.pipelines.sources import Source, open_device
from sbs_torch.pipelines.transcribe.scoring import ScoreWriter
from sbs_torch.pipelines.transcribe.take import Take, read_take
from sbs_torch.pipelines.transcribe.writing import GridModel, LearnedGrid, SampledGrid, in_free_time


class Transcription(NamedTuple):
    notes: Notes
    beats: Beats | None
    heard: Heard

    @property
    def track(self) -> PitchTrack:
        return self.heard.track


class Transcriber:
    """The models of one ``--model``, ready for any number of recordings."""

    def __init__(
        self,
        model: str | os.PathLike[str] = "default",
        tracker: str | None = None,
        device: str | torch.device = "cpu",
        seed: int = 0,
        singer: Profile | str | os.PathLike[str] | None = None,
        accompaniment: Accompaniment = "auto",
        meter: str | None = None,
    ) -> None:
        self.device = open_device(device)
        self.settings = (model, tracker, seed, singer, accompaniment, meter)
        self.meter = None if meter is None else Meter.parse(meter)
        self._singer = None if singer is None else as_profile(singer)
        listener, self._grid_model, prior, networks = _models(
            model, self._singer, seed, self.device
        )
        self._tonic = DriftingTonic(None if self._singer is None else self._singer.intervals, prior)
        self._batcher = Batcher(self.device, [self._tonic, *networks])
        self.ear = make_ear(listener, tracker, accompaniment, self.device, self._singer)
        # The published model exists only on a grid, and the paper too estimates its beats.
        self._has_free_time = model != "paper"

    def __call__(
        self, source: Source, grid: Grid = None, *, sample_rate: int | None = None
    ) -> Transcription:
        return self.many([self.read(source, grid, sample_rate)], usual_seconds(self.device))[0]

    def read(self, source: Source, grid: Grid, sample_rate: int | None) -> Take:
        """It stays on the host until it is heard, unless it is on the device already."""
        there = isinstance(source, Tensor) and source.device == self.device
        return read_take(source, grid, sample_rate, self.device if there else torch.device("cpu"))

    def many(self, takes: Sequence[Take], budget: float = 0) -> list[Transcription]:
        """Hear the takes and write them down as one batch, ``budget`` seconds at a time."""
        # Where a labeller starts and ends notes is checked in free time, and is not the beat.
        has_lessons = self._singer is not None and self._singer._lessons is not None
        taught = [has_lessons and self._is_free(take.grid) for take in takes]
        heard = {}
        for kind in set(taught):
            signals = [x.signal for x, own in zip(takes, taught, strict=True) if own == kind]
            heard[kind] = iter(self.ear.hear(signals, budget, kind))
        works = (
            self._write(next(heard[own]), x.grid) for x, own in zip(takes, taught, strict=True)
        )
        return self._batcher.run(together(works), budget)

    def write(self, heard: Heard, grid: ReadGrid) -> Transcription:
        return self._batcher.run(self._write(heard, grid), usual_seconds(self.device))

    def _write(self, heard: Heard, grid: ReadGrid) -> Work[Transcription]:
        if self._is_free(grid):
            written = yield from in_free_time(heard, self._tonic)
        else:
            written = yield from self._grid_model.write(heard, grid, self.meter)
        return Transcription(written.notes, written.beats, heard)

    def _is_free(self, grid: ReadGrid) -> bool:
        return grid is None and self._has_free_time and self.meter is None


def _models(
    model: str | os.PathLike[str],
    singer: Profile | None,
    seed: int,
    device: torch.device,
) -> tuple[NoteModel, GridModel, MusicPrior | None, list[nn.Module]]:
    """The last are the networks that the grid model asks a ``Batcher`` for."""
    if model == "paper":
        if singer is not None:
            raise InputError("the published model takes no singer profile")
        return FreeTimeBayes(), SampledGrid(PaperModel(), seed, device), None, []
    if model == "bayes":
        bayes = BayesModel() if singer is None else singer.bayes_model()
        return FreeTimeBayes(), SampledGrid(bayes, seed, device), None, []
    listener, writer = networks_of_kinds(
        model, ("melody|free_time", "notation|grid"), "bayes", "paper"
    )
    if isinstance(writer, GridNetwork):
        prior = model_of_kind("default", "notation").prior
        return listener, LearnedGrid(writer, singer), prior, [writer]
    grid = model_of_kind("default", "grid")
    scorer = ScoreWriter(writer, LearnedGrid(grid, singer), singer)
    return listener, scorer, writer.prior, [writer, grid]


def check_meter(meter: str | None, beats: object) -> None:
    if meter is not None and beats == "none":
        raise InputError("a metre needs beats, and free time has none")


def transcribe(
    source: Source,
    sample_rate: int | None = None,
    *,
    beats: Beats | str | os.PathLike[str] | None = None,
    bpm: float | None = None,
    meter: str | None = None,
    accompaniment: Accompaniment = "auto",
    model: str | os.PathLike[str] = "default",
    singer: Profile | str | os.PathLike[str] | None = None,
    tracker: str | None = None,
    device: str | torch.device | None = None,
    seed: int = 0,
) -> Notes:
    """The notes of one singer, alone or in a song, as ``sbs transcribe`` writes them.

    Args:
        source: an audio file, an F0 table, a ``PitchTrack``, or a mono or stereo waveform.
        sample_rate: of a waveform, in Hz.
        beats: ``Beats``, a beat table, "auto" to track them, or "none" for free time. If omitted,
            an ``X.beats.csv`` beside a source file is used.
        bpm: a steady tempo, in place of ``beats``.
        meter: such as "3/4" or "6/8". With neither ``beats`` nor ``bpm``, the beats are tracked.
        accompaniment: "yes" or "no" for whether the voice is in a mixture, or "auto" to hear that.
        model: "default", "bayes", "paper", or a file that ``sbs train`` wrote.
        singer: a profile, or its file.
        tracker: "yin" or "swift", in place of the learned front end for a voice alone.
        device: that of a waveform tensor unless given, and otherwise the CPU.
        seed: for the models that sample.

    Raises:
        InputError: a file or an argument cannot be used; the message says why.
    """
    if device is None:
        device = source.device if isinstance(source, Tensor) else "cpu"
    check_meter(meter, beats)
    transcriber = Transcriber(model, tracker, device, seed, singer, accompaniment, meter)
    return transcriber(source, grid_for(source, beats, bpm), sample_rate=sample_rate).notes
