"""A mixed recording to one line for each part."""

import os
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import HOP, Beats, InputError, Notes, midi_to_hz
from sbs_torch.features._beats import estimated_beats, note_onset_strength
from sbs_torch.features._stream import at_analysis_rate
from sbs_torch.features._subharmonic import onset_strength
from sbs_torch.io.audio.recordings import stream_audio
from sbs_torch.io.files import Recording, require_file
from sbs_torch.io.output_folder import OutputFolder
from sbs_torch.io.tables.kinds import read_beats
from sbs_torch.models.choir import PaperChoir
from sbs_torch.models.choir._decode import ChordDecoder
from sbs_torch.models.choir._lines import Lines, as_solo, follow_lines
from sbs_torch.models.choir._parts import parse_parts
from sbs_torch.pipelines.batch import Report
from sbs_torch.pipelines.choir_priors import load_priors
from sbs_torch.pipelines.networks import model_of_kind
from sbs_torch.pipelines.outputs import choir_names, write_choir
from sbs_torch.pipelines.sources import Grid, grid_for, open_device, read_source

Audio = str | os.PathLike[str] | np.ndarray | Tensor


@dataclass(frozen=True, eq=False)
class ChoirParts:
    """By part, highest first: Hz at each ``time`` (0 in rests), and the notes."""

    time: np.ndarray
    frequency: dict[str, np.ndarray]
    notes: dict[str, Notes]
    beats: Beats | None


class Separator:
    """The models of one ``--model``, ready for any number of recordings."""

    def __init__(
        self,
        parts: str = "SATB",
        model: str | os.PathLike[str] = "default",
        priors: str | os.PathLike[str] | None = None,
        device: str | torch.device = "cpu",
    ) -> None:
        self._device, self._parts = open_device(device), parse_parts(parts)
        self.names = [part.name for part in self._parts]
        tables = load_priors(None if priors is None else Path(priors))
        self._decoder = ChordDecoder(tables, self._parts).to(self._device)
        self._model: Any
        if model == "paper":
            self._model = PaperChoir(tables, self._parts)
        else:
            self._model = model_of_kind(model, "choir", "paper")
        self._model.to(self._device)

    def __call__(
        self, source: Audio, grid: Grid = None, sample_rate: int | None = None
    ) -> ChoirParts:
        beats = read_beats(grid) if isinstance(grid, Path) else grid
        if isinstance(self._model, PaperChoir):
            waveform = self._waveform(source, sample_rate)
            if not isinstance(beats, Beats):
                beats = estimated_beats(onset_strength(waveform), beats)
            pitch, hop = self._model.transcribe(waveform, beats)
            sung = pitch.cpu().numpy()
            lines = Lines(sung, sung.round(), np.ones_like(sung), hop)
        else:
            chunks: Iterable[np.ndarray]
            if isinstance(source, str | os.PathLike):
                chunks = at_analysis_rate(stream_audio(Path(source)))
            else:
                chunks = [self._waveform(source, sample_rate).cpu().numpy()]
            lines = follow_lines(chunks, self._model, self._decoder)
        lines, names = as_solo(lines, self._parts), self.names
        notes = {name: lines.notes(index) for index, name in enumerate(names)}
        if beats is not None and not isinstance(beats, Beats):
            frames = round(len(lines.pitch) * lines.hop / HOP)
            beats = estimated_beats(
                np.sum([note_onset_strength(n, frames) for n in notes.values()], 0), beats
            )
        frequency = np.nan_to_num(midi_to_hz(lines.pitch.astype(np.float64)))
        time = np.arange(len(frequency)) * lines.hop
        return ChoirParts(time, dict(zip(names, frequency.T, strict=True)), notes, beats)

    def _waveform(self, source: Audio, sample_rate: int | None) -> Tensor:
        signal = read_source(source, sample_rate, self._device)
        if not isinstance(signal, Tensor):
            raise InputError(f"{source}: a choir is transcribed from audio, not from a table")
        return signal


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


def choir_to_folder(
    recording: Recording,
    separator: Separator,
    folder: OutputFolder,
    *,
    extras: Collection[str] = (),
    beats: Path | str | None = None,
    bpm: float | None = None,
) -> Report:
    """Write ``X.parts.csv``, ``X.mid``, the ``extras``, and with beats ``X.musicxml``."""
    require_file(recording.path)
    grid = grid_for(recording.path, beats, bpm)
    if grid is not None:
        extras = {*extras, "musicxml"}
    folder.check(*choir_names(recording.name, separator.names, extras))
    result = separator(recording.path, "auto" if grid is None and "musicxml" in extras else grid)
    if result.beats is not None:
        extras = {*extras, "musicxml"}
    files = write_choir(folder, recording.name, result, extras)
    found = grid if beats is None and isinstance(grid, Path) else None
    return Report(sum(map(len, result.notes.values())), files, found)
