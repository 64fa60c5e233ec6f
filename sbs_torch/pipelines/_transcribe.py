"""Singing to notes: in free time, or on a grid when there are beats."""

import os
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import Beats, InputError, Notes, PitchTrack
from sbs_torch.features import PitchFrames
from sbs_torch.features._beats import beats_at_tempo, note_onset_strength, track_beats
from sbs_torch.features._choice import make_tracker
from sbs_torch.io._files import companion, table_suffixes
from sbs_torch.io._tables import read_beats
from sbs_torch.models.beat_segmental import BayesModel, PaperModel, Songs
from sbs_torch.models.beat_segmental._melody import melody_notes
from sbs_torch.models.free_time import FreeTimeBayes
from sbs_torch.pipelines._sources import Source, open_device, read_source


class Transcription(NamedTuple):
    notes: Notes
    track: PitchTrack
    beats: Beats | None


class Transcriber:
    """The models of one ``--model``, ready for any number of recordings."""

    def __init__(
        self,
        model: str | os.PathLike[str] = "default",
        tracker: str | None = None,
        device: str | torch.device = "cpu",
        seed: int = 0,
    ) -> None:
        if model not in ("default", "bayes", "paper"):
            raise InputError(f"unknown model {str(model)!r}; choose from default, bayes, paper")
        self._device, self._seed = open_device(device), seed
        self._tracker = make_tracker(tracker).to(self._device)
        self._free_time = FreeTimeBayes().to(self._device)
        self._grid = (PaperModel() if model == "paper" else BayesModel()).to(self._device)

    def __call__(
        self,
        source: Source,
        beats: Beats | Path | Literal["auto"] | None = None,
        bpm: float | None = None,
        *,
        sample_rate: int | None = None,
    ) -> Transcription:
        if beats is not None and bpm is not None:
            raise InputError("give either beats or bpm, not both")
        grid = read_beats(beats) if isinstance(beats, Path) else beats
        frames = self._frames(read_source(source, sample_rate, self._device))
        track = PitchTrack(frames.frequency.cpu().double().numpy())
        if not isinstance(grid, Beats):
            notes = self._free_time.transcribe(frames)
            # The published model exists only on a grid, and the paper too estimates its beats.
            if grid is None and bpm is None and not isinstance(self._grid, PaperModel):
                return Transcription(notes, track, None)
            strength = note_onset_strength(notes, len(track.frequency))
            grid = track_beats(strength) if bpm is None else beats_at_tempo(strength, bpm)
        return Transcription(self._on_grid(track, grid), track, grid)

    def _frames(self, signal: Tensor | PitchTrack) -> PitchFrames:
        if isinstance(signal, PitchTrack):
            frequency = np.nan_to_num(signal.frequency, posinf=0).clip(min=0)
            return PitchFrames(torch.tensor(frequency, dtype=torch.float32, device=self._device))
        return PitchFrames(*(part[0] for part in self._tracker(signal[None])))

    def _on_grid(self, track: PitchTrack, beats: Beats) -> Notes:
        if not track.frequency.any():
            return Notes.empty()
        songs = Songs.from_tracks([track], [beats]).to(self._device)
        melody = self._grid.transcribe(songs, generator=torch.Generator().manual_seed(self._seed))
        return melody_notes(melody, 0, track, beats)


def transcribe(
    source: Source,
    sample_rate: int | None = None,
    *,
    beats: Beats | str | os.PathLike[str] | None = None,
    bpm: float | None = None,
    model: str | os.PathLike[str] = "default",
    tracker: str | None = None,
    device: str | torch.device | None = None,
    seed: int = 0,
) -> Notes:
    """The notes of one unaccompanied voice, as ``sbs transcribe`` writes them.

    Args:
        source: an audio file, an F0 table, a ``PitchTrack``, or a mono or stereo waveform.
        sample_rate: of a waveform, in Hz.
        beats: ``Beats``, a beat table, "auto" to track them, or "none" for free time. If omitted,
            an ``X.beats.csv`` beside a source file is used.
        bpm: a steady tempo, in place of ``beats``.
        model: "default", "bayes" or "paper".
        tracker: "yin" or "swift".
        device: that of a waveform tensor unless given, and otherwise the CPU.
        seed: for the models that sample.

    Raises:
        InputError: a file or an argument cannot be used; the message says why.
    """
    if beats is None and bpm is None and isinstance(source, str | os.PathLike):
        beats = companion(Path(source), *table_suffixes("beats"))
    if device is None:
        device = source.device if isinstance(source, Tensor) else "cpu"
    transcriber = Transcriber(model, tracker, device, seed)
    return transcriber(source, _grid_source(beats), bpm, sample_rate=sample_rate).notes


def _grid_source(
    beats: Beats | str | os.PathLike[str] | None,
) -> Beats | Path | Literal["auto"] | None:
    if beats is None or isinstance(beats, Beats):
        return beats
    if beats in ("auto", "none"):
        return "auto" if beats == "auto" else None
    return Path(beats)
