"""A mixed recording to one line for each part."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sbs_torch._bars import BarGrid
from sbs_torch._buckets import usual_seconds
from sbs_torch._values import Beats, InputError, Meter, Notes, midi_to_hz
from sbs_torch.features._beats import estimated_beats
from sbs_torch.features._resample import resample_blocks
from sbs_torch.features._stream import at_analysis_rate
from sbs_torch.features._subharmonic import onset_strength
from sbs_torch.io.audio.recordings import AudioFile
from sbs_torch.models._batching import Batcher, Work, finished, together
from sbs_torch.models.choir import ChoirNetwork, PaperChoir
from sbs_torch.models.choir._decode import ChordDecoder
from sbs_torch.models.choir._hearing import hear_whole
from sbs_torch.models.choir._intonation import Followed
from sbs_torch.models.choir._lines import Lines, as_solo, follow_lines
from sbs_torch.models.choir._parts import parse_parts
from sbs_torch.models.notation.given import in_meter
from sbs_torch.models.notation.parts import beats_of_parts, write_parts
from sbs_torch.pipelines.choir.piece import Piece
from sbs_torch.pipelines.choir.priors import load_priors
from sbs_torch.pipelines.grids import Grid, ReadGrid, grid_for, read_grid
from sbs_torch.pipelines.networks import model_of_kind
from sbs_torch.pipelines.sources import open_device, read_source, seconds_of

Audio = str | os.PathLike[str] | np.ndarray | Tensor


@dataclass(frozen=True, eq=False)
class ChoirParts:
    """By part, highest first: Hz at each ``time`` (0 in rests), and the notes.

    ``followed`` says how a score was sung, if one was given.
    """

    time: np.ndarray
    frequency: dict[str, np.ndarray]
    notes: dict[str, Notes]
    beats: Beats | None
    followed: Followed | None = None


class Mixture(NamedTuple):
    """A recording that has been opened: a file, which is heard in pieces, or 16 kHz samples."""

    audio: AudioFile | Tensor
    grid: ReadGrid

    @property
    def seconds(self) -> float:
        return seconds_of(self.audio) if isinstance(self.audio, Tensor) else self.audio.seconds

    def whole(self) -> Tensor:
        audio = self.audio
        return audio if isinstance(audio, Tensor) else resample_blocks(audio.blocks())

    def chunks(self) -> Iterable[np.ndarray]:
        if isinstance(self.audio, Tensor):
            return [self.audio.cpu().numpy()]
        return at_analysis_rate(self.audio.blocks())


def read_mixture(
    source: Audio, grid: Grid, sample_rate: int | None, device: torch.device
) -> Mixture:
    beats = read_grid(grid)
    if isinstance(source, str | os.PathLike):
        return Mixture(AudioFile(Path(source)), beats)
    signal = read_source(source, sample_rate, device)
    if not isinstance(signal, Tensor):
        raise InputError("a choir is transcribed from audio, not from a pitch track")
    return Mixture(signal[0], beats)


class LearnedChoir:
    """Writes notes on beats as the solo transcriber does, with the same prior over music."""

    needs_beats = False

    def __init__(self, network: ChoirNetwork, decoder: ChordDecoder) -> None:
        self.network, self._decoder = network, decoder
        self._notation = model_of_kind("default", "notation")
        self.modules: list[nn.Module] = [network, decoder, self._notation]

    def lines(self, mixture: Mixture, meter: Meter | None) -> Work[tuple[Lines, ReadGrid]]:
        lines = yield from follow_lines(mixture.chunks(), self.network, self._decoder)
        return lines, mixture.grid

    def on_grid(
        self, parts: list[Notes], end: float, grid: ReadGrid, meter: Meter | None
    ) -> Work[tuple[list[Notes], Beats]]:
        given = None if isinstance(grid, str) else grid
        beats = yield from beats_of_parts(self._notation, parts, end, given, meter)
        if len(beats.time) > 1:
            parts = yield from write_parts(self._notation.prior, parts, BarGrid(beats))
        return parts, beats


class PublishedChoir:
    """Needs its beats before it has any notes, and leaves those at the times found."""

    needs_beats = True

    def __init__(self, model: PaperChoir, device: torch.device) -> None:
        self._model, self._device = model.to(device), device
        self.modules: list[nn.Module] = []

    def lines(self, mixture: Mixture, meter: Meter | None) -> Work[tuple[Lines, ReadGrid]]:
        waveform, beats = mixture.whole().to(self._device), mixture.grid
        if not isinstance(beats, Beats):
            beats = estimated_beats(onset_strength(waveform), beats, meter and meter.beats)
        beats = beats if meter is None else in_meter(beats, meter)
        pitch, hop = self._model.transcribe(waveform, beats)
        sung = pitch.cpu().numpy()
        return finished((Lines(sung, sung.round(), np.ones_like(sung), hop), beats))


class Separator:
    """The models of one ``--model``, ready for any number of recordings."""

    def __init__(
        self,
        parts: str = "SATB",
        model: str | os.PathLike[str] = "default",
        priors: str | os.PathLike[str] | None = None,
        device: str | torch.device = "cpu",
        meter: str | None = None,
        score: str | os.PathLike[str] | None = None,
    ) -> None:
        self.device, self.settings = open_device(device), (parts, model, priors, meter, score)
        self.meter = None if meter is None else Meter.parse(meter)
        self._parts = parse_parts(parts if score is None else "SATB")
        tables = load_priors(None if priors is None else Path(priors))
        self._model: LearnedChoir | PublishedChoir
        if model == "paper":
            self._model = PublishedChoir(PaperChoir(tables, self._parts), self.device)
        else:
            network = model_of_kind(model, "choir", "paper")
            self._model = LearnedChoir(network, ChordDecoder(tables, self._parts))
        self._batcher = Batcher(self.device, self._model.modules)
        if score is not None and (model == "paper" or not network.detailed):
            raise InputError(f"{model}: this model cannot follow a score; use the default one")
        self.piece = None if score is None else Piece(Path(score), parts)
        self.names = [part.name for part in self._parts] if self.piece is None else self.piece.names
        self.needs_beats = self._model.needs_beats or meter is not None

    def __call__(
        self, source: Audio, grid: Grid = None, sample_rate: int | None = None
    ) -> ChoirParts:
        return self.separate(read_mixture(source, grid, sample_rate, self.device))

    def separate(self, mixture: Mixture) -> ChoirParts:
        return self.many([mixture], usual_seconds(self.device))[0]

    def many(self, mixtures: Sequence[Mixture], budget: float) -> list[ChoirParts]:
        return self._batcher.run(together(map(self._parts_of, mixtures)), budget)

    def _parts_of(self, mixture: Mixture) -> Work[ChoirParts]:
        model, followed, beats = self._model, None, None
        if self.piece is not None and isinstance(model, LearnedChoir):
            heard = yield from hear_whole(mixture.chunks(), model.network)
            lines, followed, beats = self.piece.follow(heard)
            grid = beats if beats is not None and mixture.grid == "auto" else mixture.grid
        else:
            lines, grid = yield from model.lines(mixture, self.meter)
            lines = as_solo(lines, self._parts)
        notes = [lines.notes(index) for index in range(len(self.names))]
        if isinstance(model, PublishedChoir):
            assert isinstance(grid, Beats)
            beats = grid
        elif grid is not None or self.meter is not None:
            end = len(lines.pitch) * lines.hop
            given = beats if grid is None else grid
            notes, beats = yield from model.on_grid(notes, end, given, self.meter)
        frequency = np.nan_to_num(midi_to_hz(lines.pitch.astype(np.float64)))
        return ChoirParts(
            np.arange(len(frequency)) * lines.hop,
            dict(zip(self.names, frequency.T, strict=True)),
            dict(zip(self.names, notes, strict=True)),
            beats,
            followed,
        )


def choir(
    source: Audio,
    sample_rate: int | None = None,
    *,
    parts: str = "SATB",
    beats: Beats | str | os.PathLike[str] | None = None,
    bpm: float | None = None,
    model: str | os.PathLike[str] = "default",
    priors: str | os.PathLike[str] | None = None,
    device: str | torch.device = "cpu",
    meter: str | None = None,
    score: str | os.PathLike[str] | None = None,
) -> ChoirParts:
    """Each part's line in a mixed recording, as ``sbs choir`` writes it.

    Args:
        source: an audio file, or a mono or stereo waveform.
        sample_rate: of a waveform, in Hz.
        parts: letters such as "SSA", or a list such as "lead:G3-D5,baritone,bass". With a
            score, any but "SATB" chooses among its parts.
        beats: ``Beats``, a beat table, "auto" or "none". If omitted, an ``X.beats.csv`` beside a
            source file is used.
        bpm: a steady tempo, in place of ``beats``.
        model: "default", "paper", or a file from ``sbs train experiment=choir``.
        priors: a file from ``sbs train experiment=choir_priors``.
        device: a torch device.
        meter: such as "3/4" or "6/8"; found unless given.
        score: a MusicXML or MIDI file of the piece, whose parts are then followed and measured.

    Raises:
        InputError: a file or an argument cannot be used; the message says why.
    """
    return Separator(parts, model, priors, device, meter, score)(
        source, grid_for(source, beats, bpm), sample_rate
    )
