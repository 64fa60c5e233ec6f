"""Which onsets are notes, and on which slots of a beat grid they are written.

An ``HMM`` has a step for each candidate onset. Its state is the last onset that was taken for a
note, with that note's slot, so a move knows the note's value and how its timing changed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbs_torch._bars import SLOTS, TICKS, BarGrid, nearest_slot, slot_ticks
from sbs_torch.models.notation.onsets import MOST_SKIPPED, Onsets
from sbs_torch.models.notation.prior import ANY_BEAT, STYLES, MusicPrior, roles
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


def find_rhythm(prior: MusicPrior, onsets: Onsets, grid: BarGrid) -> Rhythm:
    """The singer may be ahead of the beats or behind them throughout."""
    lag = _USUAL_LAG
    for _ in range(2):
        rhythm = _rhythm(prior, onsets._replace(time=onsets.time - lag), grid, _FULL)
        written = grid.seconds(slot_ticks(rhythm.slot, grid.meter.compound) / TICKS)
        lag = float(np.median(np.append(onsets.time[rhythm.onset] - written, [lag] * 3)))
    return rhythm


def sketch_rhythm(prior: MusicPrior, onsets: Onsets, grid: BarGrid) -> Rhythm:
    """A quick reading, for beats that were fitted to the onsets and have no bar lines yet."""
    return _rhythm(prior, onsets, grid, _SKETCH)


def _rhythm(prior: MusicPrior, onsets: Onsets, grid: BarGrid, search: _Search) -> Rhythm:
    floor, parts = int(nearest_slot(grid.position(np.zeros(1)), grid.meter.compound)[0]), []
    for passage in _passages(onsets):
        part = _passage(prior, onsets.take(passage), grid, floor, search)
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
) -> Rhythm:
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
    worth = torch.tensor(np.where(slot >= floor, worth[:, None], -np.inf), dtype=torch.float32)

    # [N, age, option before, option now]
    before = (np.arange(count)[:, None] - 1 - np.arange(ages)).clip(0)
    step = slot[:, None, None] - slot[before][..., None]
    values = prior.steps(compound, role[before][..., None], slot[before][..., None], step)
    apart = onsets.time[:, None] - onsets.time[before]
    values = values.masked_fill(
        torch.tensor(~_writable(slot[before][..., None], step, compound)), -torch.inf
    )
    scatter, freedom, kept, usual = _MANNERS[: search.manners].T[..., None, None, None, None]
    kept = kept * np.exp(-apart / _MEMORY)[..., None, None]
    spread = onsets.spread[:, None, None, None]
    error = lag[:, None, None] - kept * lag[before][..., None]
    timing = _student(error, scatter**2 * (1 - kept**2) + spread**2, freedom)
    entry = _student(lag, (scatter**2 + spread**2)[..., 0, 0], freedom[..., 0, 0])
    entry = entry[:, None] + prior.opening[int(compound)][:, role, slot % SLOTS] + worth

    # The states are by age and option; the last is that no note is remembered.
    states = ages * options + 1
    moves = torch.full((search.manners, STYLES, count, states, states), -torch.inf)
    moves[..., :-1, :options] = (timing[:, None] + values + worth[:, None, None]).flatten(3, 4)
    moves[..., -1, :options] = entry
    # Where onsets are too thick for the slots, any number must be allowed to go unwritten.
    moves[..., -1 - options : -1, -1] = _CROWDED
    older = torch.arange(options, states - 1)
    moves[..., older - options, older] = moves[..., -1, -1] = 0
    moves = moves.flatten(0, 1)
    emission = torch.zeros(len(moves), count, states)
    evidence = HMM(emission, moves[:, 1:], moves[:, 0, -1]).log_partition()
    styles = prior.styles(grid.meter) if search.with_bars else prior.family(compound)
    evidence += (torch.tensor(usual).view(-1, 1).log() + styles - styles.logsumexp(0)).flatten()
    best = int(evidence.argmax())
    chain = HMM(emission[:1], moves[None, best, 1:], moves[best, 0, -1])
    path = chain.viterbi().states[0].numpy()
    index = np.flatnonzero(path < options)
    taken = slot[index, path[index]]
    index = index[taken > np.maximum.accumulate(np.append(floor - 1, taken))[:-1]]
    confidence = chain.marginals()[0].numpy()[index, path[index]]
    return Rhythm(index, slot[index, path[index]], confidence, float(evidence.logsumexp(0)))


def _writable(slot: np.ndarray, step: np.ndarray, compound: bool) -> np.ndarray:
    """Notes go forward, and half a beat is not divided both in two and in three."""
    first, second = slot_ticks(slot, compound), slot_ticks(slot + step, compound)
    mixed = (first // 12 == second // 12) & (first % 12 > 0) & ((first % 3 > 0) != (second % 3 > 0))
    return (step > 0) & (compound | ~mixed)


def _student(error: np.ndarray, variance: np.ndarray, freedom: np.ndarray) -> Tensor:
    misfit = np.log1p((error**2 / (freedom * variance)).astype(np.float32)) * (freedom + 1) / 2
    return torch.tensor(-misfit - np.log(2 * np.pi * variance) / 2 - 1 / (4 * freedom)).float()
