"""The likelihood of one take's traits: through the lattice with beats, from its notes without."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from sbs_torch._values import HOP, Beats, Notes, PitchTrack
from sbs_torch.models.beat_segmental._bayes import (
    MAX_INTERVAL,
    BayesModel,
    move_class,
    transition_table,
)
from sbs_torch.models.beat_segmental._boundaries import Boundaries
from sbs_torch.models.beat_segmental._cells import song_tuning
from sbs_torch.models.beat_segmental._gibbs import Parameters, Residuals
from sbs_torch.models.beat_segmental._songs import Songs, grid_times
from sbs_torch.models.singer._traits import (
    BASE_SCALE,
    MAX_SHIFT,
    MOTION_SCALE,
    MOVES,
    TUNING,
    shift_table,
    with_unison,
)
from sbs_torch.ops import BeatSegmental

_WIDTH = 2 * MAX_SHIFT + 1
_FRAME_WEIGHT = 0.2  # neighbouring frames are far from independent
_LONGEST_BREAK = 1.0  # seconds between two notes that still make a move


class _FrameModel(BayesModel):
    """Every frame counts alike, whichever cell it falls in.

    Under the geometric mean a cell gains by taking in silence, which drives a learned table of
    shifts to its two ends.
    """

    _reduction = "sum"

    def __init__(self) -> None:
        super().__init__(max_shift=MAX_SHIFT, emission_weight=_FRAME_WEIGHT)

    def residuals(self, songs: Songs, states: Tensor, shifts: Tensor) -> Residuals:
        return self._residuals(songs, states, shifts)

    def boundaries(self, songs: Songs, parameters: Parameters, states: Tensor) -> Boundaries:
        return self._boundaries(songs, parameters, states)

    def _frame_weight(self, songs: Songs, cell: Tensor, state: Tensor) -> Tensor:
        frame = torch.arange(cell.shape[1], device=cell.device)
        on_grid = frame >= songs.boundaries[:, :1]
        return _FRAME_WEIGHT * (on_grid & songs.voiced & (state < songs.span[:, None]))


class Tally(NamedTuple):
    """All that a take's traits depend on, once its notes and their boundaries are given."""

    moves: Tensor  # [24] counts
    origins: Tensor  # [K]: how many of them leave each semitone
    offers: Tensor  # [K, 24]: the weight that the range and the key give each move from there
    residuals: Residuals  # each [frames]
    path: tuple[Tensor, Tensor] | None = None  # the states and shifts that were tallied


@dataclass(frozen=True, eq=False)
class GridTake:
    """F0 on its beats under the ``bayes`` emissions. Only new notes take the traits' shifts."""

    songs: Songs  # a batch of one
    pitches: Tensor  # [K]: each semitone's weight in the take's key
    tuning: float  # a first estimate, in cents
    labels: Tensor | None  # [N]: each cell's state, K for a rest, -1 if unknown
    model: _FrameModel

    @classmethod
    def make(cls, track: PitchTrack, beats: Beats, notes: Notes | None = None) -> GridTake:
        """With ``notes``, only paths that spell their written melody are allowed."""
        songs = Songs.from_tracks([track], [beats])
        lowest, span = int(songs.lowest), int(songs.span)
        tuning, labels = float(song_tuning(songs.pitch[0])), None
        if notes is not None and len(notes):
            off = sung_pitches(track, notes) - notes.midi
            off = float(np.nanmedian(off)) if np.isfinite(off).any() else tuning
            tuning = _in_tune_with(tuning, off)
            time = grid_times(track, beats)[0]
            note = _note_at((time[1:] + time[:-1]) / 2, notes)
            state = notes.midi[note] + round(off - tuning) - lowest
            state = np.where((state >= 0) & (state < span), state, -1)
            labels = torch.from_numpy(np.where(note < 0, span, state))
        pitches = _key_weights(songs.pitch[0] - tuning, lowest, span)
        return cls(songs, pitches, 100 * tuning, labels, _FrameModel())

    def to(self, device: torch.device) -> GridTake:
        labels = None if self.labels is None else self.labels.to(device)
        songs, pitches = self.songs.to(device), self.pitches.to(device)
        return GridTake(songs, pitches, self.tuning, labels, self.model.to(device))

    def excerpt(self, first: int, stop: int) -> GridTake:
        """Cells ``first`` to ``stop``."""
        edges = self.songs.boundaries[:, first : stop + 1]
        frames = slice(int(edges[0, 0]), int(edges[0, -1]))
        songs = replace(
            self.songs,
            pitch=self.songs.pitch[:, frames],
            motion=self.songs.motion[:, frames],
            boundaries=edges - frames.start,
            place=self.songs.place[:, first : stop + 1],
            lengths=torch.full_like(self.songs.lengths, edges.shape[1] - 1),
        )
        return replace(
            self, songs=songs, labels=None if self.labels is None else self.labels[first:stop]
        )

    def lattice(self, traits: Tensor) -> BeatSegmental:
        """Its log partition is the take's marginal log likelihood, differentiable in ``traits``."""
        size, parameters = len(self.pitches) + 1, self._parameters(traits)
        cell = None
        if self.labels is not None:
            labels = self.labels[None, :, None]
            wrong = (labels >= 0) & (labels != torch.arange(size, device=labels.device))
            cell = torch.where(wrong, -torch.inf, 0.0)
        change = shift_table(traits) + math.log(_WIDTH)
        return self.model(self.songs, parameters, cell, self._sings_after()[..., None] * change)

    def _parameters(self, traits: Tensor) -> Parameters:
        size = len(self.pitches) + 1
        table = transition_table(with_unison(traits[MOVES].softmax(0), 0.0), self.pitches)
        return Parameters(
            traits.new_full((1, size), -math.log(size)),
            table.clamp(min=1e-30).log()[None],
            traits.new_full((1, _WIDTH), -math.log(_WIDTH)),
            *scalars(traits[None]),
        )

    def _sings_after(self) -> Tensor:
        """[1, N+1]: where a change is a note's start. The ends of phrases are not onsets."""
        if self.labels is not None:
            return pad(self.labels != len(self.pitches), (0, 1))[None]
        last = self.songs.pitch.shape[1] - 1
        return self.songs.voiced.gather(1, (self.songs.boundaries + MAX_SHIFT).clamp(max=last))

    @torch.no_grad()
    def tally(self, traits: Tensor, generator: torch.Generator) -> tuple[Tally, Tensor]:
        """The tally of a path drawn from the posterior, and the marginal log likelihood."""
        lattice = self.lattice(traits)
        (states, shifts, _), likelihood = lattice.sample_with_log_partition(generator=generator)
        source, target, rest = states[0, :-1], states[0, 1:], len(self.pitches)
        moved = (source != target) & (source < rest) & (target < rest)
        residuals = self.model.residuals(self.songs, states, shifts)
        tally = Tally(
            *_moves(source[moved], target[moved], self.pitches),
            Residuals(*(part[residuals.weight > 0] for part in residuals)),
            (states, shifts),
        )
        return tally, likelihood[0]

    @torch.no_grad()
    def onsets(self, tally: Tally, traits: Tensor, generator: torch.Generator) -> Tensor:
        """[onsets, W]: the likelihood of each shift of each note's start, given the other shifts.

        Summing a shift out frees the table from the draw that the table itself made. Of two starts
        that bound one cell only one can be summed out; the other has all its weight on its draw.
        """
        assert tally.path is not None
        states, shifts = tally.path
        boundaries = self.model.boundaries(self.songs, self._parameters(traits), states)
        starts = (states.diff() != 0)[0] & self._sings_after()[0, 1:-1]
        around = pad(starts, (1, 1))
        parity = int(torch.randint(2, (), generator=generator, device=generator.device))
        yields = torch.arange(len(starts), device=starts.device) % 2 == parity
        held = yields & (around[:-2] | around[2:])
        drawn = one_hot(shifts[0, 1:-1] + MAX_SHIFT, _WIDTH).to(traits.dtype)
        return drawn.where(held[:, None], boundaries.given_neighbours(shifts)[0].softmax(1))[starts]


@dataclass(frozen=True, eq=False)
class FreeTake:
    """A take with no beats. Its notes are taken as given, and it tells nothing of shifts."""

    fixed: Tally
    tuning: float

    @classmethod
    def make(cls, track: PitchTrack, notes: Notes) -> FreeTake:
        pitch = torch.tensor(track.pitch, dtype=torch.float32)
        tuning = float(song_tuning(pitch))
        note = _note_at(track.time, notes)
        # From the nearest semitone, so that an unaccompanied singer's drift is not counted twice.
        nearest = np.round(sung_pitches(track, notes) - tuning)
        cents = 100 * (pitch - torch.tensor(np.where(note >= 0, nearest[note], np.nan))).float()
        motion = 100 * pitch.diff(prepend=pitch[:1]).abs().nan_to_num()
        weight = torch.full_like(pitch, _FRAME_WEIGHT)
        residuals = Residuals(*(x[cents.isfinite()] for x in (cents, motion, weight)))

        midi = torch.tensor(notes.midi)
        lowest, span = int(midi.min()), int(midi.max() - midi.min()) + 1
        near = torch.tensor(notes.onset[1:] - notes.offset[:-1] < _LONGEST_BREAK)
        moved, state = near & (midi.diff() != 0), midi - lowest
        pitches = _key_weights(midi.float(), lowest, span)
        source, target = state[:-1][moved], state[1:][moved]
        return cls(Tally(*_moves(source, target, pitches), residuals), 100 * tuning)

    def to(self, device: torch.device) -> FreeTake:
        moves, origins, offers = (part.to(device) for part in self.fixed[:3])
        residuals = Residuals._make(part.to(device) for part in self.fixed.residuals)
        return FreeTake(Tally(moves, origins, offers, residuals), self.tuning)

    def tally(self, traits: Tensor, generator: torch.Generator) -> tuple[Tally, Tensor]:
        return self.fixed, traits.new_zeros(())

    def onsets(self, tally: Tally, traits: Tensor, generator: torch.Generator) -> Tensor:
        return traits.new_zeros(0, _WIDTH)


def scalars(traits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """c, d and the tuning of [..., SIZE] traits."""
    return traits[..., MOTION_SCALE].exp(), traits[..., BASE_SCALE].exp(), traits[..., TUNING]


def sung_pitches(track: PitchTrack, notes: Notes) -> np.ndarray:
    """The median F0 of each note as fractional MIDI; NaN if it is unvoiced."""
    pitch = track.pitch
    edges = np.ceil(np.stack([notes.onset, notes.offset], 1) / HOP - 1e-6).astype(int)
    frames = (pitch[a:b][np.isfinite(pitch[a:b])] for a, b in edges)
    return np.array([np.median(sung) if len(sung) else np.nan for sung in frames])


def _in_tune_with(tuning: float, off: float) -> float:
    """Written notes in the key that is sung settle which semitone a halfway tuning belongs to."""
    folded = (off + 6) % 12 - 6
    return tuning + round(folded - tuning) if abs(folded) < 0.7 else tuning


def _note_at(time: np.ndarray, notes: Notes) -> np.ndarray:
    note = np.searchsorted(notes.onset, time + 1e-9) - 1
    return np.where((note >= 0) & (time + 1e-9 < notes.offset[note]), note, -1)


def _key_weights(pitch: Tensor, lowest: int, span: int) -> Tensor:
    """[span]: the weights of the key that holds most of ``pitch``."""
    classes = torch.bincount(pitch[pitch.isfinite()].round().long() % 12, minlength=12)
    keys = BayesModel().in_key
    return keys[(keys @ classes.float()).argmax(), (lowest + torch.arange(span)) % 12]


def _moves(source: Tensor, target: Tensor, pitches: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    state, classes = torch.arange(len(pitches), device=pitches.device), 2 * MAX_INTERVAL + 1
    real = torch.arange(classes, device=pitches.device) != MAX_INTERVAL
    offers = (one_hot(move_class(state - state[:, None]), classes) * pitches[:, None]).sum(1)
    return (
        torch.bincount(move_class(target - source), minlength=classes)[real].float(),
        torch.bincount(source, minlength=len(pitches)).float(),
        offers[:, real],
    )
