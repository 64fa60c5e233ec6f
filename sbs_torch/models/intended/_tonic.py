"""A hidden Markov model of scale degrees over a tonic that drifts.

A note's state is its degree and its *aim*: the pitch at which that degree stands in the singer's
tuning of the moment. Aims lie on a fine grid, and only those near the sung pitch are kept, so the
lattice is the same size for any range and any amount of drift. From one note to the next the aim
moves by the written interval plus a change of tuning.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sbs_torch.models._batching import Work, ask
from sbs_torch.models.intended._melody import Scale, atonal_moves, scales, tonal_moves
from sbs_torch.models.intended._statistics import IntervalStatistics
from sbs_torch.models.notation.prior import MAJOR, MINOR, PENTATONIC, MusicPrior
from sbs_torch.ops import HMM
from sbs_torch.ops._scoring import one_hot
from sbs_torch.ops._tracing import surely_none

_BINS = 4  # aims per semitone
_REACH = 5  # aims on either side of the sung pitch
_SLIPS = 2  # semitones by which a written interval can differ from the aim's move
_CHOICES = 2  # semitones by which the final choice of a note can differ from the best path's
_FREEDOM = 5.0  # of the Student-t scatter about the aim
_RESET_SCALE = 0.6  # semitones; a much larger jump is better read as a change of key
_IN_TUNE = 0.2  # notes that are all this near one equal-tempered scale are taken as sung
_NOTE_WORTH = 0.3  # of a right note, against a right interval
_NEGLIGIBLE = 0.03


class _Manner(NamedTuple):
    """One way of singing a passage. Sizes are in semitones."""

    scatter: float
    """Of a note about its aim."""
    wander: float
    """Of the tuning, from one note to the next."""
    reset: float
    """The probability that the tuning jumps."""
    prior: float
    mode: int | None = MAJOR
    """None where there is no key."""
    personal: bool = True
    """Whether the singer's spread, compression and drift apply."""


_MANNERS = (
    _Manner(0.11, 0.08, 1e-5, 0.01, mode=None, personal=False),
    _Manner(0.11, 0.08, 5e-4, 0.1, personal=False),
    _Manner(0.22, 0.17, 0.02, 0.5),
    _Manner(0.3, 0.1, 0.005, 0.4),
    _Manner(0.17, 0.13, 0.005, 0.1, mode=MINOR),
    _Manner(0.25, 0.13, 0.01, 0.3, mode=PENTATONIC),
)


class _Lattice(NamedTuple):
    """T notes with A aims each; between them, M distinct moves that each have S readings.

    In a batch, each field has the passages first.
    """

    error: Tensor  # [T, A], the sung pitch less the aim
    moves: Tensor  # [T-1, 2A-1], an index into M: from aim i to aim j, the one at j - i + A - 1
    distance: Tensor  # [M], in semitones
    interval: Tensor  # [M, S], written


class _Reading(NamedTuple):
    """The chain of one manner, with D degrees, for B passages."""

    chain: HMM
    transition: Tensor  # [B, T-1, A·D, A·D]
    share: Tensor  # [B, M, S, D, D], of each written interval in a move
    evidence: Tensor  # [B]


class DriftingTonic(nn.Module):
    """Finds the tune of one passage, averaging over the manners in which it may be sung."""

    degrees: Tensor
    moves: Tensor

    def __init__(
        self, statistics: IntervalStatistics | None = None, prior: MusicPrior | None = None
    ) -> None:
        super().__init__()
        self.statistics = statistics or IntervalStatistics.population()
        for name, tables in zip(Scale._fields, zip(*scales(prior), strict=True), strict=True):
            self.register_buffer(name, torch.stack(tables), persistent=False)

    @property
    def manners(self) -> list[_Manner]:
        return [manner for manner in _MANNERS if (manner.mode or MAJOR) < len(self.moves)]

    def read(self, lattice: _Lattice, manner: _Manner, lengths: Tensor, ends: Tensor) -> _Reading:
        """``ends`` [B, 2] says whether each tune starts, and ends, with these notes."""
        scatter, wander = manner.scatter, manner.wander
        expected = lattice.interval.to(lattice.error)
        if manner.personal:
            singer = self.statistics
            ratio = min(max(singer.spread / IntervalStatistics.population().spread, 0.6), 1.6)
            scatter, wander = scatter * ratio, wander * math.sqrt(ratio)
            expected = (1 - singer.compression) * expected + singer.drift
        tuning = _tuning_change(lattice.distance[..., None] - expected, wander, manner.reset)
        scale = Scale(self.degrees[manner.mode or MAJOR], self.moves[manner.mode or MAJOR])
        anywhere, first, last = scale.degrees
        if manner.mode is not None:
            melody = tonal_moves(lattice.interval, scale)
        else:
            melody = atonal_moves(lattice.interval)
        joint = tuning[..., None, None] * melody
        total = joint.sum(2)
        transition = _by_aims(_each(total.log(), lattice.moves).flatten(0, 1))
        transition = transition.unflatten(0, lattice.moves.shape[:2])
        misfit = torch.log1p((lattice.error / scatter) ** 2 / _FREEDOM) * (_FREEDOM + 1) / 2
        emission = (-misfit - math.log(scatter))[..., None].repeat(1, 1, 1, total.shape[-1])
        if manner.mode is not None:
            closing = one_hot(lengths - 1, emission.shape[1]) & ends[:, 1:]
            emission[:, 0] += anywhere.log() + ends[:, :1, None] * first.log()
            emission += closing[..., None, None] * last.log()
        chain = HMM(emission.flatten(2), transition.requires_grad_(), None, lengths)
        evidence = chain.log_partition() + math.log(manner.prior)
        return _Reading(chain, transition, joint / total[:, :, None], evidence)


def written_intervals(
    model: DriftingTonic, sung: np.ndarray, opens: bool, closes: bool, draws: int
) -> Work[tuple[np.ndarray, np.ndarray]]:
    """The intervals [T-1] between T ≥ 2 notes, and [draws, T-1] from their posterior.

    ``opens`` and ``closes`` say whether the tune starts and ends with these notes.
    """
    pitch = torch.tensor(sung, dtype=torch.float32)
    angle = math.tau * pitch
    pitch = pitch - torch.atan2(angle.sin().sum(), angle.cos().sum()) / math.tau
    off, lattice, count = pitch - pitch.round(), _lattice(pitch), len(pitch) - 1
    in_tune = bool(off.max() - off.min() <= 2 * _IN_TUNE + 1e-3)
    steps = pitch.round().diff().long().numpy()
    drawn = [np.zeros((0, count), np.int64)]
    if in_tune and not draws:
        return steps, drawn[0]
    size = 2 * len(_MANNERS) * len(pitch) * (12 * lattice.error.shape[1]) ** 2
    given = len(pitch), (opens, closes), in_tune, *lattice
    found, weights, *tables = yield from ask(_decode, (model, draws > 0), *given, size=size)
    if draws:
        random = np.random.default_rng(0)
        counts = np.diff(np.rint(draws * weights.cumsum()).astype(int), prepend=0)
        for own, share, pairs in zip(counts, tables[::2], tables[1::2], strict=True):
            if own:
                drawn.append(_drawn(lattice, share, pairs[:count], own, random))
    return steps if in_tune else found[:count], np.concatenate(drawn)


def _decode(
    model: DriftingTonic,
    with_tables: bool,
    lengths: Tensor,
    ends: Tensor,
    in_tune: Tensor,
    *fields: Tensor,
) -> list[Tensor]:
    """The written intervals and the manners' weights; then, if wanted, each manner's ``share`` and
    the posterior of its transitions. On the CPU, what is sure to count for nothing is left out."""
    # The posterior of a move is a gradient, whichever mode the caller is in.
    with torch.inference_mode(False), torch.enable_grad():
        lattice, lengths = _Lattice._make(field.clone() for field in fields), lengths.clone()
        readings: dict[int, _Reading] = {}
        evidence = lattice.error.new_full((len(lengths), len(model.manners)), -torch.inf)
        for index, manner in enumerate(model.manners):
            if not (manner.personal and surely_none(~in_tune)):
                readings[index] = reading = model.read(lattice, manner, lengths, ends)
                barred = in_tune & manner.personal
                evidence[:, index] = reading.evidence.detach().masked_fill(barred, -torch.inf)
        weights, best = evidence.softmax(1), evidence.argmax(1, keepdim=True)
        weights = torch.where(weights > _NEGLIGIBLE, weights, 0)
        weights = weights / weights.sum(1, keepdim=True)
        aim = lengths.new_zeros(lattice.error.shape[:2])
        steps = aim[:, 1:]
        for index, reading in readings.items():
            if not surely_none(chosen := best == index):
                own_aim, own_steps = _best_path(lattice, reading)
                aim, steps = own_aim.where(chosen, aim), own_steps.where(chosen, steps)
        notes = lattice.error.new_zeros(*aim.shape, 2 * _CHOICES + 1)
        intervals = lattice.error.new_zeros(*steps.shape, 4 * _CHOICES + 1)
        tables = [evidence[:, :0]] * (2 * len(model.manners) * with_tables)
        for index, reading in readings.items():
            weight = weights[:, index, None, None]
            if not surely_none(weight > 0):
                (pairs,) = torch.autograd.grad(reading.evidence.sum(), reading.transition)
                of_notes, of_intervals = _posteriors(lattice, reading, pairs, aim, steps)
                notes += weight * of_notes
                intervals += weight * of_intervals
                if with_tables:
                    tables[2 * index : 2 * index + 2] = reading.share, pairs
        return [steps + _most_right(notes, intervals, lengths).diff(), weights, *tables]


def _each(table: Tensor, *indices: Tensor) -> Tensor:
    """``table[b, *indices[b]]``, for each passage."""
    item = torch.arange(len(table), device=table.device)
    return table[item.view(-1, *[1] * (indices[0].ndim - 1)), *indices]


def _around(centre: Tensor, reach: int) -> Tensor:
    return centre.round().long()[:, None] + torch.arange(-reach, reach + 1, device=centre.device)


def _lattice(pitch: Tensor) -> _Lattice:
    aims = _around(pitch * _BINS, _REACH)
    moves, index = _around(aims[:, _REACH].diff().float(), 2 * _REACH).unique(return_inverse=True)
    distance = moves / _BINS
    return _Lattice(pitch[:, None] - aims / _BINS, index, distance, _around(distance, _SLIPS))


def _by_aims(scores: Tensor) -> Tensor:
    """The table [T-1, A·D, A·D] of the moves' scores [T-1, 2A-1, D, D]."""
    degrees, aims = scores.shape[3], 2 * _REACH + 1
    rows = scores.transpose(1, 2).flatten(2).unfold(2, aims * degrees, degrees)
    return torch.cat(rows.unbind(2)[::-1], 1)


def _by_moves(pairs: Tensor) -> Tensor:
    """The other way: sums [T-1, 2A-1, D, D] of a table's entries."""
    aims = 2 * _REACH + 1
    degrees = pairs.shape[1] // aims
    sums = pairs.new_zeros(len(pairs), degrees, 2 * aims - 1, degrees)
    for first, rows in enumerate(pairs.unflatten(2, (aims, degrees)).split(degrees, 1)[::-1]):
        sums[:, :, first : first + aims] += rows
    return sums.transpose(1, 2)


def _tuning_change(change: Tensor, wander: float, reset: float) -> Tensor:
    """The probability of a change of tuning: Gaussian, normalised on the grid, or else a jump."""
    grid = change[..., None] - _around(change.flatten() * _BINS, 4).view(*change.shape, -1) / _BINS
    steady = (-0.5 * (change / wander) ** 2 - (-0.5 * (grid / wander) ** 2).logsumexp(-1)).exp()
    jump = torch.exp(-0.5 * (change / _RESET_SCALE) ** 2) / (_RESET_SCALE * _BINS * math.tau**0.5)
    return (1 - reset) * steady + reset * jump


def _best_path(lattice: _Lattice, reading: _Reading) -> tuple[Tensor, Tensor]:
    """Aims [B, T] and written intervals [B, T-1]."""
    with torch.no_grad():
        states = reading.chain.viterbi().states.clamp(min=0)
    aim, degree = states // reading.share.shape[-1], states % reading.share.shape[-1]
    move = lattice.moves.gather(2, aim.diff()[..., None] + 2 * _REACH)[..., 0]
    shares = _each(reading.share.movedim(2, -1), move, degree[:, :-1], degree[:, 1:])
    return aim, _each(lattice.interval, move, shares.argmax(2))


def _posteriors(
    lattice: _Lattice, reading: _Reading, pairs: Tensor, aim: Tensor, steps: Tensor
) -> tuple[Tensor, Tensor]:
    """For each note and each interval, the probability that it is so many semitones off a path."""
    mass = torch.cat([pairs[:, :1].sum(3), pairs.sum(2)], 1).view(*lattice.error.shape, -1).sum(3)
    away = (lattice.error.gather(2, aim[..., None]) - lattice.error)[..., None]
    choices = torch.arange(-_CHOICES, _CHOICES + 1, device=aim.device)
    nearest = (0.5 + _BINS * (0.5 - (away - choices).abs())).clamp(0, 1)  # halved at the borders
    by_move = _by_moves(pairs.flatten(0, 1)).unflatten(0, steps.shape)
    flow = (_each(reading.share, lattice.moves) * by_move[:, :, :, None]).sum((4, 5)).flatten(2)
    slip = _each(lattice.interval, lattice.moves).flatten(2) - steps[..., None]
    intervals = flow.new_zeros(*steps.shape, 4 * _CHOICES + 1)
    flow = flow * (slip.abs() <= 2 * _CHOICES)
    intervals.scatter_add_(2, (slip + 2 * _CHOICES).clamp(0, 4 * _CHOICES), flow)
    return (mass[..., None] * nearest).sum(2), intervals


def _drawn(
    lattice: _Lattice, share: np.ndarray, flow: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """One passage's intervals [count, T-1], from the posterior of each two states in a row."""
    moves, interval = lattice.moves.numpy(), lattice.interval.numpy()

    def choose(weights: np.ndarray) -> np.ndarray:
        total = weights.cumsum(-1)
        return (total >= random.random((count, 1)) * total[..., -1:]).argmax(1)

    degrees, state = share.shape[-1], choose(flow[0].sum(1))
    steps = np.zeros((count, len(flow)), np.int64)
    for note, table in enumerate(flow):
        after = choose(table[state])
        way = moves[note, after // degrees - state // degrees + 2 * _REACH]
        steps[:, note] = interval[way, choose(share[way, :, state % degrees, after % degrees])]
        state = after
    return steps


def _most_right(notes: Tensor, intervals: Tensor, lengths: Tensor) -> Tensor:
    """The choices [B, T] with the highest expected number of right intervals and notes."""
    choice = torch.arange(notes.shape[2], device=notes.device)
    gain = intervals[:, :, choice - choice[:, None] + 2 * _CHOICES]
    return HMM(_NOTE_WORTH * notes, gain, None, lengths).viterbi().states
