"""The published model with what it leaves open, still with no trained weights."""

import math
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch.models import _random
from sbs_torch.models._metropolis import Expansion, newton_steps
from sbs_torch.models.beat_segmental._boundaries import Boundaries
from sbs_torch.models.beat_segmental._gibbs import (
    Counts,
    GibbsModel,
    Parameters,
    Residuals,
    cauchy_parts,
    cell_totals,
    once_a_fit,
)
from sbs_torch.models.beat_segmental._melody import REST, Melody
from sbs_torch.models.beat_segmental._songs import Songs
from sbs_torch.ops import BeatSegmental
from sbs_torch.ops._lattices import within

MAX_INTERVAL = 12
"""The interval prior treats wider leaps like this one."""

_DIATONIC = (0, 2, 4, 5, 7, 9, 11)
_VOICED_IN_REST = math.log(0.003 / 2400)  # rarely, and then anywhere in two octaves of cents
_REPEAT = 0.2  # the prior probability that a cell on the same pitch is a new note
_UNVOICED_IN_NOTE = 0.4
_HOLD, _STOP, _RESUME = 0.5, 0.08, 0.1  # per cell: keep a pitch, begin a rest, end a rest
_OUT_OF_KEY = 0.1
_TRANSITION_STRENGTH, _SHIFT_STRENGTH = 100.0, 1000.0  # the priors' worth in observations
_LAG = 2  # frames by which a change of pitch trails the beat
_ATTACK = 2.0
_NEWTON_STEPS, _SHIFT_TURNS = 2, 16  # in a sweep


class BayesModel(GibbsModel):
    """Adds rests, repeated notes, a tuning offset, key-invariant priors and an emission weight.

    The last state is the rest. Each row of the transition table has a Dirichlet prior that depends
    only on the interval and on the place in a key, and the key is sampled too.
    """

    _scalars = ("motion_scale", "base_scale", "tuning")
    _reduction: Literal["mean", "sum"] = "mean"
    interval_prior: Tensor
    shift_prior: Tensor
    tuning_prior: Tensor
    in_key: Tensor
    proposal_rate: Tensor  # has no effect; programs and state dicts of release 0.1.0 name it

    def __init__(self, *, max_shift: int = 3, emission_weight: float = 2.5) -> None:
        super().__init__(max_shift, [[4.0, 2.0], [4.0, 0.2]])
        self.emission_weight = emission_weight
        size = torch.arange(-MAX_INTERVAL, MAX_INTERVAL + 1).abs()
        interval = ((-size / 2.5).exp() + 0.01) * (size > 0)
        self.register_buffer("interval_prior", interval / interval.sum())
        shift = (-0.5 * (torch.arange(-max_shift, max_shift + 1) - _LAG).square()).softmax(0)
        self.register_buffer("shift_prior", _SHIFT_STRENGTH * shift)
        # Mean and deviation in cents. Singers are flat more often than sharp, which settles the
        # semitone when a song lies halfway between two.
        self.register_buffer("tuning_prior", torch.tensor([-15.0, 15.0]))
        degrees = torch.tensor(
            [1.0 if degree in _DIATONIC else _OUT_OF_KEY for degree in range(12)]
        )
        self.register_buffer("in_key", torch.stack([degrees.roll(key) for key in range(12)]))
        self.register_buffer("proposal_rate", torch.tensor([100.0, 10.0]))

    def forward(
        self,
        songs: Songs,
        parameters: Parameters,
        cell: Tensor | None = None,
        change: Tensor | float = 0.0,
    ) -> BeatSegmental:
        """``cell`` and ``change`` are further potentials, as in ``BeatSegmental``."""
        (cents, voiced), states = self._frames(songs), self._state_count(songs)
        emission, rest = self._emission(cents, songs.motion, voiced, parameters, states)
        emission[:, -1:] = rest
        held, attack = self._onset(songs)
        return BeatSegmental(
            emission.mT.contiguous(),
            songs.boundaries,
            parameters.transition,
            parameters.shift[:, None] + held,
            parameters.initial,
            songs.lengths,
            cell=cell,
            change=attack - held + change,
            reduction=self._reduction,
        )

    def _emission(
        self, cents: Tensor, motion: Tensor, voiced: Tensor, parameters: Parameters, states: int = 1
    ) -> tuple[Tensor, Tensor]:
        """For frames [B, T] ``cents`` above a semitone, their scores in the notes from it up,
        [B, states, T], and in a rest, [B, 1, T]."""
        voiced, weight = voiced[:, None], self.emission_weight
        height, depth = cauchy_parts(cents, motion, parameters, states)
        sung = height + math.log(1 - _UNVOICED_IN_NOTE)
        level = weight * torch.where(voiced, sung, math.log(_UNVOICED_IN_NOTE))
        voiced = voiced.to(depth.dtype)
        note = torch.addcmul(level, voiced, depth, value=-weight)
        return note, weight * _VOICED_IN_REST * voiced

    @once_a_fit
    def _onset(self, songs: Songs) -> tuple[Tensor, Tensor]:
        """[B, N+1, W]: the scores of a boundary where the state stays, and where it changes."""
        attack = self._attack(songs)
        return (1 - _REPEAT + _REPEAT * attack.exp()).log(), attack

    def _attack(self, songs: Songs) -> Tensor:
        """[B, N+1, W]: the log likelihood ratio that a note starts, from the voice setting in."""
        # Unvoiced at some time in the last 90 ms, and mostly voiced over the next 60 ms.
        voiced = pad(songs.voiced, (10, 6))
        so_far = voiced.cumsum(1, dtype=torch.int32)
        before, after = so_far[:, 9:-6] - so_far[:, :-15], so_far[:, 15:] - so_far[:, 9:-6]
        sets_in = (before < 9) & (after > 3) & voiced[:, 14:-1]
        shifts = torch.arange(-self.max_shift, self.max_shift + 1, device=voiced.device)
        frame = (songs.boundaries[..., None] + shifts).clamp(0, sets_in.shape[1] - 1)
        return _ATTACK * sets_in.gather(1, frame.flatten(1)).view_as(frame)

    @once_a_fit
    def _reaches(self, songs: Songs) -> tuple[Tensor, ...]:
        """The cells' sizes, and the cents, motion and voicing [B, N·S] that each may take in."""
        size, reach = songs.boundaries.diff().clamp(min=0), self.max_shift
        offset = torch.arange(-reach, int(size.max()) + reach, device=size.device)
        frame = (songs.boundaries[:, :-1, None] + offset).clamp(0, songs.pitch.shape[1] - 1)
        cents, voiced = self._frames(songs)
        return size, *(x.gather(1, frame.flatten(1)) for x in (cents, songs.motion, voiced))

    def _boundaries(self, songs: Songs, parameters: Parameters, states: Tensor) -> Boundaries:
        size, cents, motion, voiced = self._reaches(songs)
        cents = cents.view(*size.shape, -1) - (100 * states[..., None]).to(cents.dtype)
        note, rest = self._emission(cents.flatten(1), motion, voiced, parameters)
        sung = (states < songs.span[:, None])[..., None]
        frames = torch.where(sung, note.view_as(cents), rest.view_as(cents))
        held, attack = self._onset(songs)
        own = torch.where(pad(states.diff() != 0, (1, 1))[..., None], attack, held)
        return Boundaries.of(own, frames, size, self._reduction == "mean")

    def _move_shifts(
        self,
        songs: Songs,
        parameters: Parameters,
        states: Tensor,
        shifts: Tensor,
        generator: torch.Generator,
    ) -> Tensor:
        """Draw the shifts and their table in turn, many times for each path.

        Most boundaries lie inside a note or a rest, where they only echo the table that they were
        drawn from. So one turn takes the table a small part of the way.
        """
        boundaries, table = self._boundaries(songs, parameters, states), parameters.shift
        inner = pad(within(songs.lengths, states.shape[1])[:, 1:], (1, 1))
        counted, shifts, none = inner.to(table.dtype), shifts.clone(), torch.zeros_like(table)
        for turn in range(_SHIFT_TURNS):
            first = 1 + turn % 2
            scores = boundaries.given_neighbours(shifts, first, 2) + table[:, None]
            drawn = _random.categorical(scores, generator) - self.max_shift
            shifts[:, first:-1:2] = drawn * inner[:, first:-1:2]
            counts = none.scatter_add(1, shifts + self.max_shift, counted)
            # A Dirichlet draw, but for a factor that the shifts' own draws do not see.
            table = _random.gamma(self.shift_prior + counts, 1.0, generator).log()
        return shifts

    @once_a_fit
    def _state_count(self, songs: Songs) -> int:
        return int(songs.span.max()) + 1

    @once_a_fit
    def _priors(self, songs: Songs) -> tuple[Tensor, Tensor, Tensor]:
        """Of the first state, of the moves in each key [B, 12, K, K], and their ``_log_beta``."""
        state = torch.arange(int(songs.span.max()), device=songs.span.device)
        known = within(songs.span, len(state))
        pitches = (
            self.in_key[:, (songs.lowest[:, None] + state) % 12].transpose(0, 1) * known[:, None]
        )
        rows = _TRANSITION_STRENGTH * transition_table(self.interval_prior, pitches)
        known = pad(known, (0, 1), value=True).to(rows.dtype)
        rows = rows * known[:, None, None]
        return known, rows, _log_beta(rows)

    def _concentration(self, songs: Songs, counts: Counts, generator: torch.Generator) -> Counts:
        """The priors under a key that is drawn with the tables integrated out."""
        initial, rows, unseen = self._priors(songs)
        evidence = _log_beta(rows + counts.transition[:, None]) - unseen
        key = _random.categorical(evidence.sum(2), generator)
        return Counts(
            initial, rows[torch.arange(len(key), device=key.device), key], self.shift_prior
        )

    @once_a_fit
    def _on_grid(self, songs: Songs) -> Tensor:
        frame = torch.arange(songs.pitch.shape[1], device=songs.pitch.device)
        last = songs.boundaries.gather(1, songs.lengths[:, None])
        return ((frame >= songs.boundaries[:, :1]) & (frame < last)).to(songs.pitch.dtype)

    def _frame_weight(self, songs: Songs, cell: Tensor, state: Tensor) -> Tensor:
        sung = self._frames(songs)[1] & (state < songs.span[:, None])
        sizes = cell_totals(self._on_grid(songs), cell, songs)
        return self.emission_weight * sung / sizes.gather(1, cell)

    def _start(self, songs: Songs, generator: torch.Generator) -> Parameters:
        """The tuning starts at the circular mean of the frames: its posterior has many modes.

        The shifts start with a flat prior. Under their own, the early ones get no chance at all,
        and a chain can take hundreds of sweeps to find that the song wants them.
        """
        angle = 2 * math.pi * (songs.pitch - self.tuning_prior[0] / 100)
        offset = torch.atan2(angle.sin().nansum(1), angle.cos().nansum(1)) * 50 / math.pi
        start = super()._start(songs, generator)
        shift = _random.log_dirichlet(torch.ones_like(start.shift), generator)
        return start._replace(shift=shift, tuning=self.tuning_prior[0] + offset)

    def _move_scalars(
        self, residuals: Residuals, parameters: Parameters, generator: torch.Generator
    ) -> Parameters:
        """c, d and the tuning together, in steps as wide as their posterior given the path."""
        (shape, rate), (mean, deviation) = self.scale_prior.T, self.tuning_prior

        def expand(point: Tensor) -> Expansion:
            logs, off = point[:, :2], (point[:, 2:] - mean) / deviation
            pull = rate * logs.exp()
            return residuals.expand(point).plus(
                torch.cat([shape * logs - pull, -off.square() / 2], 1),
                torch.cat([shape - pull, -off / deviation], 1),
                torch.cat([(shape + pull) / 2, deviation.pow(-2).expand_as(off)], 1),
            )

        motion, base, tuning = parameters[3:]
        point = torch.stack([motion.log(), base.log(), tuning], 1)
        point = newton_steps(point, expand, _NEWTON_STEPS, generator)
        motion, base = point[:, :2].exp().T
        return parameters._replace(motion_scale=motion, base_scale=base, tuning=point[:, 2])

    def _melody(self, songs: Songs, states: Tensor, shifts: Tensor, confidence: Tensor) -> Melody:
        sung = (states >= 0) & (states < songs.span[:, None])
        attack = self._attack(songs).gather(2, shifts[..., None] + self.max_shift)[:, :-1, 0]
        repeated = _REPEAT * attack.exp() > 1 - _REPEAT
        return Melody(torch.where(sung, states + songs.lowest[:, None], REST), repeated, confidence)


def transition_table(interval: Tensor, pitches: Tensor) -> Tensor:
    """[..., K+1, K+1] probabilities, from the weights of [25] moves and of [..., K] pitches."""
    state = torch.arange(pitches.shape[-1], device=pitches.device)
    moves = _normalised(interval[move_class(state - state[:, None])] * pitches[..., None, :])
    from_note = pad(
        (1 - _HOLD - _STOP) * moves + _HOLD * (state == state[:, None]), (0, 1), value=_STOP
    )
    from_rest = pad(_RESUME * _normalised(pitches), (0, 1), value=1 - _RESUME)
    return torch.cat([from_note, from_rest[..., None, :]], -2)


def move_class(semitones: Tensor) -> Tensor:
    return semitones.clamp(-MAX_INTERVAL, MAX_INTERVAL) + MAX_INTERVAL


def _normalised(weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True).clamp(min=1e-12)


def _log_beta(concentration: Tensor) -> Tensor:
    """The Dirichlet normaliser of each row, over the entries that are not 0."""
    return (
        concentration.where(concentration > 0, 1).lgamma().sum(-1) - concentration.sum(-1).lgamma()
    )
