"""Singing to notes: in free time, or on a grid when there are beats."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from sbs_torch._values import Beats, InputError, Notes, PitchTrack
from sbs_torch.features import PitchFrames
from sbs_torch.features._beats import beats_at_tempo, note_onset_strength, track_beats
from sbs_torch.features._choice import make_tracker
from sbs_torch.io._files import companion, table_suffixes
from sbs_torch.io._tables import read_beats
from sbs_torch.models.beat_segmental import BayesModel, GridNetwork, PaperModel, Songs
from sbs_torch.models.beat_segmental._melody import melody_notes, with_repeats
from sbs_torch.models.free_time import FreeTimeBayes, FreeTimeNetwork
from sbs_torch.models.free_time._evidence import midi_pitch
from sbs_torch.models.intended._default import intended_notes
from sbs_torch.models.singer import Profile
from sbs_torch.pipelines._networks import load_model, model_file
from sbs_torch.pipelines._profiles import as_profile
from sbs_torch.pipelines._sources import Source, open_device, pitch_frames, read_source, sound_of


class Transcription(NamedTuple):
    notes: Notes
    track: PitchTrack
    beats: Beats | None


class Transcriber:
    """The models of one ``--model``, ready for any number of recordings.

    A model file takes the place of the default model of its kind.
    """

    def __init__(
        self,
        model: str | os.PathLike[str] = "default",
        tracker: str | None = None,
        device: str | torch.device = "cpu",
        seed: int = 0,
        singer: Profile | str | os.PathLike[str] | None = None,
    ) -> None:
        self._device, self._seed = open_device(device), seed
        self._tracker = make_tracker(tracker).to(self._device)
        self._singer = None if singer is None else as_profile(singer)
        self._free_time: nn.Module = FreeTimeBayes()
        self._grid: nn.Module
        if model == "paper":
            if singer is not None:
                raise InputError("the published model takes no singer profile")
            self._grid = PaperModel()
        elif model == "bayes":
            self._grid = BayesModel() if self._singer is None else self._singer.bayes_model()
        else:
            own = None if model == "default" else load_model(model_file(model, "bayes", "paper"))
            self._free_time = own if isinstance(own, FreeTimeNetwork) else load_model("free_time")
            self._grid = own if isinstance(own, GridNetwork) else load_model("grid")
        self._free_time.to(self._device)
        self._grid.to(self._device)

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
        signal = read_source(source, sample_rate, self._device)
        frames = pitch_frames(signal, self._tracker, self._device)
        track = PitchTrack(frames.frequency.cpu().double().numpy())
        heard = self._in_free_time(signal, frames)
        if not isinstance(grid, Beats):
            # The published model exists only on a grid, and the paper too estimates its beats.
            if grid is None and bpm is None and not isinstance(self._grid, PaperModel):
                return Transcription(self._as_written(heard), track, None)
            strength = note_onset_strength(heard, len(track.frequency))
            grid = track_beats(strength) if bpm is None else beats_at_tempo(strength, bpm)
        return Transcription(self._on_grid(track, grid, heard), track, grid)

    def _in_free_time(self, signal: Tensor | PitchTrack, frames: PitchFrames) -> Notes:
        if isinstance(self._free_time, FreeTimeBayes):
            return self._free_time.transcribe(frames)
        assert isinstance(self._free_time, FreeTimeNetwork)
        sound = sound_of(signal, self._tracker, frames)
        return self._free_time.transcribe(midi_pitch(frames.frequency), sound)

    def _as_written(self, notes: Notes) -> Notes:
        habits = None if self._singer is None else self._singer.intervals
        midi, _ = intended_notes(
            notes.pitch, notes.onset, notes.offset, habits, device=self._device
        )
        return replace(notes, midi=midi)

    def _on_grid(self, track: PitchTrack, beats: Beats, heard: Notes) -> Notes:
        if not track.frequency.any():
            return Notes.empty()
        songs = Songs.from_tracks([track], [beats]).to(self._device)
        if not isinstance(self._grid, GridNetwork):
            assert isinstance(self._grid, BayesModel | PaperModel)
            generator = torch.Generator().manual_seed(self._seed)
            return melody_notes(self._grid.transcribe(songs, generator=generator), 0, track, beats)
        if self._singer is None:
            melody = self._grid.transcribe(songs)
        else:
            interval = self._singer.interval_log_ratio().to(self._device)
            shift = self._singer.shift_log_ratio(self._grid.max_shift).to(self._device)
            melody = self._grid.transcribe(songs, interval=interval, shift=shift)
        return melody_notes(with_repeats(melody, heard, track, beats), 0, track, beats)


def transcribe(
    source: Source,
    sample_rate: int | None = None,
    *,
    beats: Beats | str | os.PathLike[str] | None = None,
    bpm: float | None = None,
    model: str | os.PathLike[str] = "default",
    singer: Profile | str | os.PathLike[str] | None = None,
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
        model: "default", "bayes", "paper", or a file that ``sbs train`` wrote.
        singer: a profile, or its file.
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
    transcriber = Transcriber(model, tracker, device, seed, singer)
    return transcriber(source, _grid_source(beats), bpm, sample_rate=sample_rate).notes


def _grid_source(
    beats: Beats | str | os.PathLike[str] | None,
) -> Beats | Path | Literal["auto"] | None:
    if beats is None or isinstance(beats, Beats):
        return beats
    if beats in ("auto", "none"):
        return "auto" if beats == "auto" else None
    return Path(beats)
