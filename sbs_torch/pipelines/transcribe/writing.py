"""The second half of transcribing: what was heard to written notes, in free time or on a grid."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import torch

from sbs_torch._bars import TICKS, BarGrid, nearest_slot, slot_ticks
from sbs_torch._values import Beats, Meter, Notes
from sbs_torch.features._beats import estimated_beats, note_onset_strength
from sbs_torch.models.beat_segmental import BayesModel, GridNetwork, PaperModel, Songs
from sbs_torch.models.beat_segmental._melody import melody_notes, with_repeats
from sbs_torch.models.intended._default import intended_notes
from sbs_torch.models.intended._steady import held_to_tuning
from sbs_torch.models.notation.given import in_meter
from sbs_torch.models.notation.prior import MusicPrior
from sbs_torch.models.singer import Profile
from sbs_torch.pipelines.grids import ReadGrid
from sbs_torch.pipelines.hearing import Heard


class Written(NamedTuple):
    notes: Notes
    beats: Beats | None


class GridModel(Protocol):
    def write(self, heard: Heard, grid: ReadGrid, meter: Meter | None) -> Written:
        """Notes on the beats given, on those of a steady tempo, or else on beats that it finds."""


def in_free_time(
    heard: Heard, singer: Profile | None, prior: MusicPrior | None, device: torch.device
) -> Written:
    """The notes as they were heard, each with the semitone that the singer meant."""
    notes, habits = heard.notes, None if singer is None else singer.intervals
    midi, _ = intended_notes(
        notes.pitch, notes.onset, notes.offset, habits, prior=prior, device=device
    )
    midi = held_to_tuning(midi, notes.pitch, notes.offset - notes.onset, heard.mixture is not None)
    return Written(replace(notes, midi=midi), None)


class SixteenthGrid:
    """The models that give each sixteenth a semitone. They track beats without any weights."""

    def write(self, heard: Heard, grid: ReadGrid, meter: Meter | None) -> Written:
        if not isinstance(grid, Beats):
            strength = note_onset_strength(heard.notes, len(heard.track.frequency))
            grid = estimated_beats(strength, grid, None if meter is None else meter.beats)
        beats = grid if meter is None else in_meter(grid, meter)
        if not heard.track.frequency.any():
            return Written(Notes.empty(), beats)
        if not Meter(1, beats.unit).compound:
            return Written(self.on_quarters(heard, beats), beats)
        # A dotted beat has six sixteenths, so the model is given a pulse for every four.
        bars = BarGrid(beats)
        quarter = np.arange(1.5 * len(bars.time))
        notes = self.on_quarters(
            heard, Beats(bars.seconds(quarter / 1.5), quarter.astype(int) % 3 + 1)
        )
        slots = nearest_slot(bars.position(np.stack([notes.onset, notes.offset])), True)
        onset, offset = bars.seconds(slot_ticks(slots, True) / TICKS).clip(0)
        return Written(replace(notes, onset=onset, offset=offset), beats)

    def on_quarters(self, heard: Heard, beats: Beats) -> Notes:
        raise NotImplementedError


class LearnedGrid(SixteenthGrid):
    def __init__(self, network: GridNetwork, singer: Profile | None, device: torch.device) -> None:
        self._network, self._device = network.to(device), device
        self._interval = self._shift = None
        if singer is not None:
            self._interval = singer.interval_log_ratio().to(device)
            self._shift = singer.shift_log_ratio(network.max_shift).to(device)

    def on_quarters(self, heard: Heard, beats: Beats) -> Notes:
        track = heard.track
        songs = Songs.from_tracks([track], [beats]).to(self._device)
        melody = self._network.transcribe(songs, interval=self._interval, shift=self._shift)
        return melody_notes(with_repeats(melody, heard.notes, track, beats), 0, track, beats)


class SampledGrid(SixteenthGrid):
    """The models that fit their parameters to each song."""

    def __init__(self, model: BayesModel | PaperModel, seed: int, device: torch.device) -> None:
        self._model, self._seed, self._device = model.to(device), seed, device

    def on_quarters(self, heard: Heard, beats: Beats) -> Notes:
        songs = Songs.from_tracks([heard.track], [beats]).to(self._device)
        melody = self._model.transcribe(songs, generator=torch.Generator().manual_seed(self._seed))
        return melody_notes(melody, 0, heard.track, beats)
