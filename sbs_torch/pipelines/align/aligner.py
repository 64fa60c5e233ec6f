"""Singing and its score to a row for each written note."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from sbs_torch._buckets import usual_seconds
from sbs_torch._precision import float64_device
from sbs_torch._transfers import sent
from sbs_torch._values import InputError, Score
from sbs_torch.io.files import is_table
from sbs_torch.io.tables.kinds import read_pitch_track
from sbs_torch.models.dynamics import DynamicsModel, NoteAligner
from sbs_torch.models.dynamics._alignment import Alignment, measured, published
from sbs_torch.models.dynamics._verses import MOST_VERSES, Plan, place_verses
from sbs_torch.models.free_time._evidence import midi_pitch
from sbs_torch.pipelines.hearing import Accompaniment, Heard, make_ear
from sbs_torch.pipelines.networks import model_of_kind
from sbs_torch.pipelines.sources import (
    ScoreSource,
    Signal,
    Source,
    melody_of,
    open_device,
    read_source,
    score_for,
)


class ScoredTake(NamedTuple):
    signal: Signal
    score: Score
    table: Path | None  # that the signal was read from
    verses: int | None  # how often the score is sung, if that is given


def read_take(
    source: Source,
    score: Score,
    sample_rate: int | None,
    device: torch.device,
    verses: int | None = None,
) -> ScoredTake:
    if verses is not None and not (isinstance(verses, int) and 1 <= verses <= MOST_VERSES):
        raise InputError(f"verses must be a whole number from 1 to {MOST_VERSES}, not {verses!r}")
    table = (
        Path(source) if isinstance(source, str | os.PathLike) and is_table(Path(source)) else None
    )
    return ScoredTake(read_source(source, sample_rate, device), score, table, verses)


class Aligned(NamedTuple):
    alignment: Alignment
    remark: str  # what was heard


class AlignmentModel(Protocol):
    def align(self, take: ScoredTake, heard: Heard) -> Alignment: ...


class LearnedAlignment:
    def __init__(self, device: torch.device) -> None:
        self._aligner, self._device = NoteAligner().to(device), device

    def align(self, take: ScoredTake, heard: Heard) -> Alignment:
        assert heard.evidence is not None
        if heard.evidence.pitch.isnan().all():
            raise InputError("no singing was found")
        pitch, starts = (
            sent(x, self._device) for x in (heard.evidence.pitch, heard.evidence.onset)
        )
        plan, placed = place_verses(self._aligner, pitch, starts, take.score, take.verses)
        written = pitch.new_tensor(take.score.pitch[plan.note])
        return _with_words(
            measured(pitch, written, placed, isinstance(take.signal, Tensor)), take, plan
        )


class PublishedAlignment:
    """Its frames are 5 ms apart, as the paper has them: a table's own, or else interpolated."""

    def __init__(self, shared: bool, device: torch.device) -> None:
        self._model = DynamicsModel(per_note=not shared).to(float64_device(device))
        self._device = device

    def align(self, take: ScoredTake, heard: Heard) -> Alignment:
        pitch = midi_pitch(torch.from_numpy(heard.track.frequency).float().to(self._device))
        if take.table is not None:
            finer = pitch.new_tensor(read_pitch_track(take.table, self._model.hop).pitch)
        else:
            finer = torch.stack([pitch, (pitch + pitch.roll(-1)) / 2], 1).flatten()[:-1]
        plan = Plan.of(take.score, take.verses or 1)
        written = pitch.new_tensor(take.score.pitch[plan.note])
        return _with_words(published(self._model, finer, written), take, plan)


def _with_words(result: Alignment, take: ScoredTake, plan: Plan) -> Alignment:
    notes = result.notes | {"verse": plan.verse + 1}
    return replace(result, notes=notes, syllables=plan.syllables(take.score))


class Aligner:
    """The models of one ``--model``, ready for any number of recordings."""

    def __init__(
        self,
        model: str | os.PathLike[str] = "default",
        tracker: str | None = None,
        device: str | torch.device = "cpu",
        shared: bool = False,
        accompaniment: Accompaniment = "auto",
    ) -> None:
        self.device, self.settings = open_device(device), (model, tracker, shared, accompaniment)
        self._model: AlignmentModel
        if model == "paper":
            listener, self._model = None, PublishedAlignment(shared, self.device)
        elif shared:
            raise InputError("only the model 'paper' can share its parameters among the notes")
        else:
            listener = model_of_kind(model, "melody|free_time", "paper")
            self._model = LearnedAlignment(self.device)
        self._ear = make_ear(listener, tracker, accompaniment, self.device)

    def __call__(
        self,
        source: Source,
        score: Score,
        sample_rate: int | None = None,
        verses: int | None = None,
    ) -> Alignment:
        take = read_take(source, score, sample_rate, self.device, verses)
        return self.many([take], usual_seconds(self.device))[0].alignment

    def many(self, takes: Sequence[ScoredTake], budget: float = 0) -> list[Aligned]:
        """Hear the takes as one batch, ``budget`` seconds at a time, and align each."""
        pairs = zip(takes, self._ear.hear([take.signal for take in takes], budget), strict=True)
        return [Aligned(self._model.align(take, heard), heard.remark) for take, heard in pairs]


def align(
    source: Source,
    score: ScoreSource | None = None,
    sample_rate: int | None = None,
    *,
    part: str | int | None = None,
    verses: int | None = None,
    accompaniment: Accompaniment = "auto",
    model: str | os.PathLike[str] = "default",
    shared: bool = False,
    tracker: str | None = None,
    device: str | torch.device = "cpu",
) -> Alignment:
    """Align one singer to the score and measure each note, as ``sbs align`` does.

    Args:
        source: an audio file, an F0 table, a ``PitchTrack``, or a mono or stereo waveform.
        score: a MIDI, MusicXML or CSV file, or a list of MIDI pitches. If omitted, the score beside
            a source file.
        sample_rate: of a waveform, in Hz.
        part: the sung part of the score, by name or by number from 1.
        verses: how many times the score is sung. If omitted, the default model hears that.
        accompaniment: "yes" or "no" for whether the voice is in a mixture, or "auto" to hear that.
        model: "default", "paper", or a file of a note model to take the onset evidence from.
        shared: with "paper", one ζ, Ω and shift for the whole take.
        tracker: "yin" or "swift".
        device: a torch device.

    Raises:
        InputError: a file or an argument cannot be used; the message says why.
    """
    melody = melody_of(score_for(source, None) if score is None else score, part)
    return Aligner(model, tracker, device, shared, accompaniment)(
        source, melody, sample_rate, verses
    )
