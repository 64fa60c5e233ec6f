"""Singing to notes: in free time, or on a grid when there are beats."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from sbs_torch._values import Beats, InputError, Notes, PitchTrack
from sbs_torch.features._beats import estimated_beats, note_onset_strength
from sbs_torch.features._choice import make_tracker
from sbs_torch.features._framing import frame_count
from sbs_torch.io.output_folder import file_digest
from sbs_torch.io.tables.kinds import read_beats
from sbs_torch.models.beat_segmental import BayesModel, GridNetwork, PaperModel, Songs
from sbs_torch.models.beat_segmental._melody import melody_notes, with_repeats
from sbs_torch.models.free_time import FreeTimeBayes, FreeTimeNetwork
from sbs_torch.models.free_time._evidence import midi_pitch
from sbs_torch.models.intended._default import intended_notes
from sbs_torch.models.singer import Profile
from sbs_torch.pipelines.networks import load_model, model_file
from sbs_torch.pipelines.profiles import as_profile
from sbs_torch.pipelines.sources import Grid, Source, grid_for, listen, open_device, read_source


class Transcription(NamedTuple):
    notes: Notes
    track: PitchTrack
    beats: Beats | None


class Job(NamedTuple):
    """A recording that has been read."""

    signal: Tensor | PitchTrack
    grid: Beats | float | Literal["auto"] | None

    @property
    def frames(self) -> int:
        if isinstance(self.signal, Tensor):
            return frame_count(len(self.signal))
        return len(self.signal.frequency)


def prepare(source: Source, grid: Grid, sample_rate: int | None, device: torch.device) -> Job:
    beats = read_beats(grid) if isinstance(grid, Path) else grid
    return Job(read_source(source, sample_rate, device), beats)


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
        self.device, self._seed = open_device(device), seed
        self._tracker = make_tracker(tracker).to(self.device)
        self._singer = None if singer is None else as_profile(singer)
        files = [
            x for x in (model, singer) if isinstance(x, str | os.PathLike) and Path(x).is_file()
        ]
        self.settings = repr((str(model), tracker, seed, [file_digest(Path(x)) for x in files]))
        """Differs whenever the same recording might give another result."""
        self._free_time: Any = FreeTimeBayes()
        self._grid: Any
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
        self._free_time.to(self.device)
        self._grid.to(self.device)

    def __call__(
        self, source: Source, grid: Grid = None, *, sample_rate: int | None = None
    ) -> Transcription:
        return self.many([prepare(source, grid, sample_rate, self.device)])[0]

    def many(self, jobs: Sequence[Job], budget: int = 0) -> list[Transcription]:
        """The front end takes the jobs as one batch, the network ``budget`` frames at a time."""
        network = self._free_time
        heard = listen(
            [job.signal for job in jobs],
            self._tracker,
            self.device,
            isinstance(network, FreeTimeNetwork),
        )
        if isinstance(network, FreeTimeNetwork):
            inputs = [(midi_pitch(frames.frequency), sound) for frames, sound in heard]
            found = network._transcribe_all(inputs, budget)
        else:
            # With no network, free-time notes serve only where there are no beats yet.
            found = [
                Notes.empty() if isinstance(job.grid, Beats) else network.transcribe(frames)
                for job, (frames, _) in zip(jobs, heard, strict=True)
            ]
        tracks = (PitchTrack(frames.frequency.cpu().double().numpy()) for frames, _ in heard)
        results = zip(jobs, tracks, found, strict=True)
        return [self._written(job.grid, track, notes) for job, track, notes in results]

    def _written(
        self, grid: Beats | float | Literal["auto"] | None, track: PitchTrack, heard: Notes
    ) -> Transcription:
        # The published model exists only on a grid, and the paper too estimates its beats.
        if grid is None and not isinstance(self._grid, PaperModel):
            return Transcription(self._as_written(heard), track, None)
        if not isinstance(grid, Beats):
            grid = estimated_beats(note_onset_strength(heard, len(track.frequency)), grid)
        return Transcription(self._on_grid(track, grid, heard), track, grid)

    def _as_written(self, notes: Notes) -> Notes:
        habits = None if self._singer is None else self._singer.intervals
        midi, _ = intended_notes(notes.pitch, notes.onset, notes.offset, habits, device=self.device)
        return replace(notes, midi=midi)

    def _on_grid(self, track: PitchTrack, beats: Beats, heard: Notes) -> Notes:
        if not track.frequency.any():
            return Notes.empty()
        songs = Songs.from_tracks([track], [beats]).to(self.device)
        if not isinstance(self._grid, GridNetwork):
            generator = torch.Generator().manual_seed(self._seed)
            return melody_notes(self._grid.transcribe(songs, generator=generator), 0, track, beats)
        if self._singer is None:
            melody = self._grid.transcribe(songs)
        else:
            interval = self._singer.interval_log_ratio().to(self.device)
            shift = self._singer.shift_log_ratio(self._grid.max_shift).to(self.device)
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
    if device is None:
        device = source.device if isinstance(source, Tensor) else "cpu"
    transcriber = Transcriber(model, tracker, device, seed, singer)
    return transcriber(source, grid_for(source, beats, bpm), sample_rate=sample_rate).notes
