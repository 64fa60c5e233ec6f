"""A mixed recording to one line for each part."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import HOP, Beats, InputError, Notes, midi_to_hz
from sbs_torch.features._beats import estimated_beats, note_onset_strength
from sbs_torch.features._resample import resample_blocks
from sbs_torch.features._stream import at_analysis_rate
from sbs_torch.features._subharmonic import onset_strength
from sbs_torch.io.audio.recordings import AudioFile
from sbs_torch.models.choir import ChoirNetwork, PaperChoir
from sbs_torch.models.choir._decode import ChordDecoder
from sbs_torch.models.choir._lines import Lines, as_solo, follow_lines
from sbs_torch.models.choir._parts import parse_parts
from sbs_torch.pipelines.choir.priors import load_priors
from sbs_torch.pipelines.grids import Grid, ReadGrid, grid_for, read_grid
from sbs_torch.pipelines.networks import model_of_kind
from sbs_torch.pipelines.sources import open_device, read_source, seconds_of

Audio = str | os.PathLike[str] | np.ndarray | Tensor


@dataclass(frozen=True, eq=False)
class ChoirParts:
    """By part, highest first: Hz at each ``time`` (0 in rests), and the notes."""

    time: np.ndarray
    frequency: dict[str, np.ndarray]
    notes: dict[str, Notes]
    beats: Beats | None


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


class ChoirModel(Protocol):
    needs_beats: bool

    def lines(self, mixture: Mixture) -> tuple[Lines, ReadGrid]:
        """Each part's line, and the mixture's grid or the beats that the model had to find."""


class LearnedChoir:
    needs_beats = False

    def __init__(self, network: ChoirNetwork, decoder: ChordDecoder, device: torch.device) -> None:
        self._network, self._decoder = network.to(device), decoder.to(device)

    def lines(self, mixture: Mixture) -> tuple[Lines, ReadGrid]:
        return follow_lines(mixture.chunks(), self._network, self._decoder), mixture.grid


class PublishedChoir:
    needs_beats = True

    def __init__(self, model: PaperChoir, device: torch.device) -> None:
        self._model, self._device = model.to(device), device

    def lines(self, mixture: Mixture) -> tuple[Lines, ReadGrid]:
        waveform, beats = mixture.whole().to(self._device), mixture.grid
        if not isinstance(beats, Beats):
            beats = estimated_beats(onset_strength(waveform), beats)
        pitch, hop = self._model.transcribe(waveform, beats)
        sung = pitch.cpu().numpy()
        return Lines(sung, sung.round(), np.ones_like(sung), hop), beats


class Separator:
    """The models of one ``--model``, ready for any number of recordings."""

    def __init__(
        self,
        parts: str = "SATB",
        model: str | os.PathLike[str] = "default",
        priors: str | os.PathLike[str] | None = None,
        device: str | torch.device = "cpu",
    ) -> None:
        self.device, self.settings = open_device(device), (parts, model, priors)
        self._parts = parse_parts(parts)
        self.names = [part.name for part in self._parts]
        tables = load_priors(None if priors is None else Path(priors))
        self._model: ChoirModel
        if model == "paper":
            self._model = PublishedChoir(PaperChoir(tables, self._parts), self.device)
        else:
            network = model_of_kind(model, "choir", "paper")
            self._model = LearnedChoir(network, ChordDecoder(tables, self._parts), self.device)
        self.needs_beats = self._model.needs_beats

    def __call__(
        self, source: Audio, grid: Grid = None, sample_rate: int | None = None
    ) -> ChoirParts:
        return self.separate(read_mixture(source, grid, sample_rate, self.device))

    def separate(self, mixture: Mixture) -> ChoirParts:
        lines, beats = self._model.lines(mixture)
        lines = as_solo(lines, self._parts)
        notes = {name: lines.notes(index) for index, name in enumerate(self.names)}
        if beats is not None and not isinstance(beats, Beats):
            frames = round(len(lines.pitch) * lines.hop / HOP)
            beats = estimated_beats(
                np.sum([note_onset_strength(n, frames) for n in notes.values()], 0), beats
            )
        frequency = np.nan_to_num(midi_to_hz(lines.pitch.astype(np.float64)))
        time = np.arange(len(frequency)) * lines.hop
        return ChoirParts(time, dict(zip(self.names, frequency.T, strict=True)), notes, beats)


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
) -> ChoirParts:
    """Each part's line in a mixed recording, as ``sbs choir`` writes it.

    Args:
        source: an audio file, or a mono or stereo waveform.
        sample_rate: of a waveform, in Hz.
        parts: letters such as "SSA", or a list such as "lead:G3-D5,baritone,bass".
        beats: ``Beats``, a beat table, "auto" or "none". If omitted, an ``X.beats.csv`` beside a
            source file is used.
        bpm: a steady tempo, in place of ``beats``.
        model: "default", "paper", or a file from ``sbs train experiment=choir``.
        priors: a file from ``sbs train experiment=choir_priors``.
        device: a torch device.

    Raises:
        InputError: a file or an argument cannot be used; the message says why.
    """
    return Separator(parts, model, priors, device)(
        source, grid_for(source, beats, bpm), sample_rate
    )
