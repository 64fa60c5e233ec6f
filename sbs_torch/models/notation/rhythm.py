"""Which onsets are notes, and on which slots of a beat grid they are written.

An ``HMM`` has a step for each candidate onset. Its state is the last onset that was taken for a
note, with that note's slot, so a move knows the note's value and how its timing changed.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbs_torch._bars import SLOTS, TICKS, BarGrid, nearest_slot, slot_ticks
from sbs_torch._transfers import sent
from sbs_torch.models._batching import Work, ask, together
from sbs_torch.models.notation.onsets import MOST_SKIPPED, Onsets
from sbs_torch.models.notation.prior import ANY_BEAT, STYLES, MusicPrior, roles, step_index
from sbs_torch.ops import HMM

_PASSAGE = 160  # onsets that share a style
_MANNERS = np.array(
    [[0.026, 6, 0.5, 0.55], [0.045, 4, 0.6, 0.3], [0.08, 4, 0.6, 0.1], [0.014, 40, 0.3, 0.05]]
)
"""Strict, loose, free and exact singing: the scatter of onsets in seconds, its Student-t degrees of
freedom, the share of a note's lag that the next one keeps, and the prior."""
_MEMORY = 2.0  # seconds in which a lag is forgotten
_USUAL_LAG = -0.01
_SUREST = 0.995
_TRUST = 1.3
_NOTE_BONUS = -1.5
_PLAIN_ODDS = 12.0
_CROWDED = -30.0


class _Search(NamedTuple):
    reach: int  # slots on either side of the nearest
    skipped: int  # onsets in a row
    manners: int
    with_bars: bool


_FULL, _SKETCH = _Search(4, MOST_SKIPPED, 4, True), _Search(2, 2, 2, False)


class Rhythm(NamedTuple):
    """The onsets that are notes."""

    onset: np.ndarray  # indices of candidates
    slot: np.ndarray
    confidence: np.ndarray
    evidence: float  # the log likelihood of the candidates, on this grid


def find_rhythm(prior: MusicPrior, onsets: Onsets, grid: BarGrid) -> Work[Rhythm]:
    """The singer may be ahead of the beats or behind them throughout."""
    lag = _USUAL_LAG
    for _ in range(2):
        rhythm = yield from _rhythm(prior, onsets._replace(time=onsets.time - lag), grid, _FULL)
        written = grid.seconds(slot_ticks(rhythm.slot, grid.meter.compound) / TICKS)
        lag = float(np.median(np.append(onsets.time[rhythm.onset] - written, [lag] * 3)))
    return rhythm


def sketch_rhythm(prior: MusicPrior, onsets: Onsets, grid: BarGrid) -> Work[Rhythm]:
    """A quick reading, for beats that were fitted to the onsets and have no bar lines yet."""
    return _rhythm(prior, onsets, grid, _SKETCH)


def _rhythm(prior: MusicPrior, onsets: Onsets, grid: BarGrid, search: _Search) -> Work[Rhythm]:
    """The passages are read at once, and again only if the one before has come within reach."""
    compound, passages, parts = grid.meter.compound, list(_passages(onsets)), []
    floor = first = int(nearest_slot(grid.position(np.zeros(1)), compound)[0])
    alone = yield from together(
        _passage(prior, onsets.take(passage), grid, floor, search) for passage in passages
    )
    for passage, part in zip(passages, alone, strict=True):
        own = onsets.take(passage)
        if floor > max(first, nearest_slot(grid.position(own.time), compound).min() - search.reach):
            part = yield from _passage(prior, own, grid, floor, search)
        parts.append(part._replace(onset=part.onset + passage.start))
        floor = int(part.slot.max(initial=floor - 1)) + 1
    onset, slot, confidence = (np.concatenate([part[i] for part in parts]) for i in range(3))
    return Rhythm(onset, slot, confidence, sum(part.evidence for part in parts))


def _passages(onsets: Onsets) -> Iterator[slice]:
    """Cut at the longest pauses."""
    first, gaps = 0, np.diff(onsets.time)
    while len(onsets.time) - first > _PASSAGE:
        earliest = first + _PASSAGE // 2
        cut = earliest + int(gaps[earliest : min(first + _PASSAGE, len(gaps) - 20)].argmax()) + 1
        yield slice(first, cut)
        first = cut
    yield slice(first, len(onsets.time))


def _passage(
    prior: MusicPrior, onsets: Onsets, grid: BarGrid, floor: int, search: _Search
) -> Work[Rhythm]:
    """No note is put before the slot ``floor``."""
    compound, count = grid.meter.compound, len(onsets.time)
    options, ages = 2 * search.reach + 1, search.skipped + 1
    centre = nearest_slot(grid.position(onsets.time), compound).clip(floor)
    slot = centre[:, None] + np.arange(-search.reach, search.reach + 1)
    written = grid.seconds(slot_ticks(slot, compound) / TICKS)
    lag = onsets.time[:, None] - written
    role = roles(*grid.place(slot // SLOTS)) if search.with_bars else np.full_like(slot, ANY_BEAT)
    sure = onsets.probability.clip(max=_SUREST)
    worth = _TRUST * np.log(sure / (1 - sure)) + _NOTE_BONUS + _PLAIN_ODDS * onsets.plain
    worth = np.where(slot >= floor, worth[:, None], -np.inf)
    opening = prior.opening[int(compound)].numpy()[:, role, slot % SLOTS]
    styles = prior.styles(grid.meter) if search.with_bars else prior.family(compound)

    # [N, age, option before, option now]
    before = (np.arange(count)[:, None] - 1 - np.arange(ages)).clip(0)
    earlier = slot[before][..., None]
    step = slot[:, None, None] - earlier
    path, sure, evidence = yield from ask(
        _read,
        (prior, search, compound),
        count,
        step_index(role[before][..., None], earlier, step).astype(np.int32),
        _writable(earlier, step, compound),
        lag,
        lag[before],
        onsets.time[:, None] - onsets.time[before],
        onsets.spread,
        worth,
        opening,
        styles - styles.logsumexp(0),
        size=3 * search.manners * STYLES * count * (ages * options + 1) ** 2,
    )
    index = np.flatnonzero(path[:count] < options)
    taken = slot[index, path[index]]
    index = index[taken > np.maximum.accumulate(np.append(floor - 1, taken))[:-1]]
    return Rhythm(index, slot[index, path[index]], sure[index], float(evidence))


def _read(
    prior: MusicPrior,
    search: _Search,
    compound: bool,
    lengths: Tensor,  # [B]
    steps: Tensor,  # [B, N, age, option before, option now]
    writable: Tensor,
    lag: Tensor,  # [B, N, option]
    lag_before: Tensor,  # [B, N, age, option]
    apart: Tensor,  # [B, N, age]
    spread: Tensor,  # [B, N]
    worth: Tensor,  # [B, N, option]
    opening: Tensor,  # [B, STYLES, N, option]
    styles: Tensor,  # [B, STYLES]
) -> tuple[Tensor, Tensor, Tensor]:
    """The best path in the likeliest manner and style, its states' probabilities, and the evidence
    over all of them."""
    (batch, count, ages, options), device = lag_before.shape, lag.device
    values = prior.steps_at(compound, steps).masked_fill(~writable, -torch.inf)
    manners = sent(_MANNERS[: search.manners].T, device, torch.float32)
    scatter, freedom, kept, usual = manners.view(4, -1, 1, 1, 1, 1, 1)
    kept = kept * (-apart / _MEMORY).exp()[..., None, None]
    spread = spread[..., None, None, None]
    error = lag[:, :, None, None] - kept * lag_before[..., None]
    timing = _student(error, scatter**2 * (1 - kept**2) + spread**2, freedom)
    entry = _student(lag, (scatter**2 + spread**2)[..., 0, 0], freedom[..., 0, 0])

    # The states are by age and option; the last is that no note is remembered.
    states = ages * options + 1
    moves = lag.new_full((search.manners, STYLES, batch, count, states, states), -torch.inf)
    moves[..., :-1, :options] = (timing[:, None] + values + worth[:, :, None, None]).flatten(4, 5)
    moves[..., -1, :options] = entry[:, None] + opening.transpose(0, 1) + worth
    # Where onsets are too thick for the slots, any number must be allowed to go unwritten.
    moves[..., -1 - options : -1, -1] = _CROWDED
    moves[..., :-1, :-1].diagonal(options, -2, -1).fill_(0)
    moves[..., -1, -1] = 0

    def chain(tables: Tensor) -> HMM:
        emission = lag.new_zeros(len(tables), count, states)
        return HMM(emission, tables[:, 1:], tables[:, 0, -1], lengths.repeat(len(tables) // batch))

    evidence = chain(moves.flatten(0, 2)).log_partition().view(-1, STYLES, batch)
    evidence = (evidence + usual.view(-1, 1, 1).log() + styles.T).flatten(0, 1)
    best = chain(moves.flatten(0, 1)[evidence.argmax(0), torch.arange(batch, device=device)])
    path = best.viterbi().states
    sure = best.marginals().gather(2, path.clamp(min=0)[..., None])[..., 0]
    return path, sure, evidence.logsumexp(0)


def _writable(slot: np.ndarray, step: np.ndarray, compound: bool) -> np.ndarray:
    """Notes go forward, and half a beat is not divided both in two and in three."""
    first, second = slot_ticks(slot, compound), slot_ticks(slot + step, compound)
    mixed = (first // 12 == second // 12) & (first % 12 > 0) & ((first % 3 > 0) != (second % 3 > 0))
    return (step > 0) & (compound | ~mixed)


def _student(error: Tensor, variance: Tensor, freedom: Tensor) -> Tensor:
    misfit = (error.square() / (freedom * variance)).log1p() * (freedom + 1) / 2
    return -misfit - (math.tau * variance).log() / 2 - 1 / (4 * freedom)
