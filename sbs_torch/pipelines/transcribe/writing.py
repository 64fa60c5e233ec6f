"""The second half of transcribing: what was heard to written notes, in free time or on a grid."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import torch

from sbs_torch._values import Beats, Notes
from sbs_torch.features._beats import estimated_beats, note_onset_strength
from sbs_torch.models.beat_segmental import BayesModel, GridNetwork, PaperModel, Songs
from sbs_torch.models.beat_segmental._melody import melody_notes, with_repeats
from sbs_torch.models.intended._default import intended_notes
from sbs_torch.models.singer import Profile
from sbs_torch.pipelines.grids import ReadGrid
from sbs_torch.pipelines.hearing import Heard


class Written(NamedTuple):
    notes: Notes
    beats: Beats | None


class GridModel(Protocol):
    def write(self, heard: Heard, grid: ReadGrid) -> Written:
        """Notes on the beats given, on those of a steady tempo, or else on beats that it finds."""


def in_free_time(heard: Heard, singer: Profile | None, device: torch.device) -> Written:
    """The notes as they were heard, each with the semitone that the singer meant."""
    notes, habits = heard.notes, None if singer is None else singer.intervals
    midi, _ = intended_notes(notes.pitch, notes.onset, notes.offset, habits, device=device)
    return Written(replace(notes, midi=midi), None)


class LearnedGrid:
    def __init__(self, network: GridNetwork, singer: Profile | None, device: torch.device) -> None:
        self._network, self._device = network.to(device), device
        self._interval = self._shift = None
        if singer is not None:
            self._interval = singer.interval_log_ratio().to(device)
            self._shift = singer.shift_log_ratio(network.max_shift).to(device)

    def write(self, heard: Heard, grid: ReadGrid) -> Written:
        track, beats = heard.track, _beats(heard, grid)
        if not track.frequency.any():
            return Written(Notes.empty(), beats)
        songs = Songs.from_tracks([track], [beats]).to(self._device)
        melody = self._network.transcribe(songs, interval=self._interval, shift=self._shift)
        melody = with_repeats(melody, heard.notes, track, beats)
        return Written(melody_notes(melody, 0, track, beats), beats)


class SampledGrid:
    """The models that fit their parameters to each song."""

    def __init__(self, model: BayesModel | PaperModel, seed: int, device: torch.device) -> None:
        self._model, self._seed, self._device = model.to(device), seed, device

    def write(self, heard: Heard, grid: ReadGrid) -> Written:
        track, beats = heard.track, _beats(heard, grid)
        if not track.frequency.any():
            return Written(Notes.empty(), beats)
        songs = Songs.from_tracks([track], [beats]).to(self._device)
        melody = self._model.transcribe(songs, generator=torch.Generator().manual_seed(self._seed))
        return Written(melody_notes(melody, 0, track, beats), beats)


def _beats(heard: Heard, grid: ReadGrid) -> Beats:
    if isinstance(grid, Beats):
        return grid
    return estimated_beats(note_onset_strength(heard.notes, len(heard.track.frequency)), grid)
