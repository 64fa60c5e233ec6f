"""The second half of transcribing: what was heard to written notes, in free time or on a grid."""

from dataclasses import fields, replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from sbs_torch._bars import TICKS, BarGrid, nearest_slot, slot_ticks
from sbs_torch._values import Beats, Meter, Notes
from sbs_torch.features._beats import estimated_beats, note_onset_strength
from sbs_torch.models._batching import Work, ask, finished
from sbs_torch.models.beat_segmental import BayesModel, GridNetwork, PaperModel, Songs
from sbs_torch.models.beat_segmental._melody import Melody, melody_notes, with_repeats
from sbs_torch.models.intended._default import meant
from sbs_torch.models.intended._steady import held_to_tuning
from sbs_torch.models.intended._tonic import DriftingTonic
from sbs_torch.models.notation.given import in_meter
from sbs_torch.models.singer import Profile
from sbs_torch.pipelines.grids import ReadGrid
from sbs_torch.pipelines.hearing import Heard


class Written(NamedTuple):
    notes: Notes
    beats: Beats | None


class GridModel(Protocol):
    def write(self, heard: Heard, grid: ReadGrid, meter: Meter | None) -> Work[Written]:
        """Notes on the beats given, on those of a steady tempo, or else on beats that it finds."""


def in_free_time(heard: Heard, model: DriftingTonic) -> Work[Written]:
    """The notes as they were heard, each with the semitone that the singer meant."""
    notes = heard.notes
    midi, _ = yield from meant(model, notes.pitch, notes.onset, notes.offset, draws=0)
    midi = held_to_tuning(midi, notes.pitch, notes.offset - notes.onset, heard.mixture is not None)
    return Written(replace(notes, midi=midi), None)


class SixteenthGrid:
    """The models that give each sixteenth a semitone. They track beats without any weights."""

    def write(self, heard: Heard, grid: ReadGrid, meter: Meter | None) -> Work[Written]:
        if not isinstance(grid, Beats):
            strength = note_onset_strength(heard.notes, len(heard.track.frequency))
            grid = estimated_beats(strength, grid, None if meter is None else meter.beats)
        beats = grid if meter is None else in_meter(grid, meter)
        if not heard.track.frequency.any():
            return Written(Notes.empty(), beats)
        if not Meter(1, beats.unit).compound:
            return Written((yield from self.on_quarters(heard, beats)), beats)
        # A dotted beat has six sixteenths, so the model is given a pulse for every four.
        bars = BarGrid(beats)
        quarter = np.arange(1.5 * len(bars.time))
        notes = yield from self.on_quarters(
            heard, Beats(bars.seconds(quarter / 1.5), quarter.astype(int) % 3 + 1)
        )
        slots = nearest_slot(bars.position(np.stack([notes.onset, notes.offset])), True)
        onset, offset = bars.seconds(slot_ticks(slots, True) / TICKS).clip(0)
        return Written(replace(notes, onset=onset, offset=offset), beats)

    def on_quarters(self, heard: Heard, beats: Beats) -> Work[Notes]:
        raise NotImplementedError


class LearnedGrid(SixteenthGrid):
    def __init__(self, network: GridNetwork, singer: Profile | None) -> None:
        self._network = network
        self._habits = [torch.zeros(len(network.interval)), torch.zeros(2 * network.max_shift + 1)]
        if singer is not None:
            self._habits = [singer.interval_log_ratio(), singer.shift_log_ratio(network.max_shift)]

    def on_quarters(self, heard: Heard, beats: Beats) -> Work[Notes]:
        track = heard.track
        song = Songs.from_tracks([track], [beats])
        semitones = np.arange(int(song.span))
        found = yield from ask(
            _melodies,
            (self._network,),
            semitones,
            *(habit.cpu() for habit in self._habits),
            *(getattr(song, field.name)[0] for field in fields(song)),
            size=500 * int(song.lengths) * (len(semitones) + 8),
        )
        melody = Melody._make(torch.from_numpy(row[None, : int(song.lengths)]) for row in found)
        return melody_notes(with_repeats(melody, heard.notes, track, beats), 0, track, beats)


def _melodies(
    network: GridNetwork, semitones: Tensor, interval: Tensor, shift: Tensor, *songs: Tensor
) -> Melody:
    """``semitones`` is as wide as the widest song. One network goes with one singer's habits."""
    span = semitones.shape[1]
    return network.transcribe(Songs(*songs), interval=interval[0], shift=shift[0], span=span)


class SampledGrid(SixteenthGrid):
    """The models that fit their parameters to each song."""

    def __init__(self, model: BayesModel | PaperModel, seed: int, device: torch.device) -> None:
        self._model, self._seed, self._device = model.to(device), seed, device

    def on_quarters(self, heard: Heard, beats: Beats) -> Work[Notes]:
        songs = Songs.from_tracks([heard.track], [beats]).to(self._device)
        melody = self._model.transcribe(songs, generator=torch.Generator().manual_seed(self._seed))
        return finished(melody_notes(melody, 0, heard.track, beats))
