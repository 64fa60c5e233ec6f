"""The HMM's three passes, for one item."""

from typing import Any

import numpy as np

from sbs_torch.ops._lattices import HMMLattice
from sbs_torch.ops.backends.cpu._driver import Passes, array, table
from sbs_torch.ops.backends.cpu._math import (
    choose,
    combine,
    combine_rows,
    exp,
    inline,
    kernel,
    softmax,
)
from sbs_torch.ops.backends.cpu._transit import (
    add_flows,
    exponentiate,
    transit,
    transit_back,
    transit_back_later,
)

_DEFERRED = 32  # frames whose transition counts are summed at once


def _inputs(lattice: HMMLattice, item: int, length: int) -> tuple[Any, ...]:
    steps = lattice.transition.shape[1]
    return (
        array(lattice.emission[item, :length]),
        table(lattice.transition[item, : min(steps, length - 1)]),
        table(lattice.initial[item]),
        lattice.lowest is not None,
        lattice.lowest or 0,
    )


@inline
def _filter(messages: np.ndarray, emission: np.ndarray, frame: int, out: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = messages[frame, k] + emission[frame, k]


@kernel
def _band_edges(source: np.ndarray, band: np.ndarray, lowest: int, edges: np.ndarray) -> None:
    """Fill the entries of ``edges`` whose source exists; the others keep their ``-inf``."""
    states = len(source)
    for row in range(len(band)):
        step = lowest + row
        first, last = max(step, 0), min(states + step, states)
        if first < last:
            into, scores, start = edges[row, first:], band[row, first:], source[first - step :]
            for k in range(last - first):
                into[k] = start[k] + scores[k]


@kernel
def _band_back(
    edges: np.ndarray,
    lowest: int,
    result: np.ndarray,
    mass: np.ndarray,
    moves: np.ndarray,
    out: np.ndarray,
) -> None:
    states = len(out)
    out[:] = 0.0
    for row in range(len(edges)):
        step = lowest + row
        first, last = max(step, 0), min(states + step, states)
        if first < last:
            scores, total, share = edges[row, first:], result[first:], mass[first:]
            counted, into = moves[row, first:], out[first - step :]
            for k in range(last - first):
                flow = share[k] * exp(scores[k] - total[k])
                counted[k] += flow
                into[k] += flow


@kernel
def _forward(
    emission: np.ndarray,
    tables: np.ndarray,
    initial: np.ndarray,
    banded: bool,
    lowest: int,
    best: bool,
    messages: np.ndarray,
) -> float:
    frames, states = emission.shape
    filtered, spare = np.empty(states), np.empty(states)
    work = np.full(tables.shape[1:], -np.inf)
    level = 0.0
    for k in range(states):
        messages[0, k] = initial[k]
    for frame in range(frames - 1):
        _filter(messages, emission, frame, filtered)
        scores = tables[min(frame, len(tables) - 1)]
        if banded:
            _band_edges(filtered, scores, lowest, work)
            combine_rows(work, best, messages[frame + 1], spare)
        else:
            if frame < len(tables) and not best:
                level = exponentiate(scores, work)
            transit(filtered, scores, work, level, best, messages[frame + 1], spare)
    _filter(messages, emission, frames - 1, filtered)
    return combine(filtered, best)


@kernel
def _backward(
    emission: np.ndarray,
    tables: np.ndarray,
    initial: np.ndarray,
    banded: bool,
    lowest: int,
    messages: np.ndarray,
    occupancy: np.ndarray,
    move_counts: np.ndarray,
    initial_counts: np.ndarray,
) -> None:
    frames, states = emission.shape
    filtered, spare = np.empty(states), np.empty(states)
    mass, earlier = np.empty(states), np.empty(states)
    work, moves = np.full(tables.shape[1:], -np.inf), np.zeros(tables.shape[1:])
    level, reverse, held = 0.0, work, np.zeros((2, _DEFERRED, states))
    if len(tables) == 1 and not banded:
        level = exponentiate(tables[0], work)
        reverse = np.ascontiguousarray(work.T)
    _filter(messages, emission, frames - 1, filtered)
    softmax(filtered, mass)
    for frame in range(frames - 2, -1, -1):
        _filter(messages, emission, frame, filtered)
        scores = tables[min(frame, len(tables) - 1)]
        if banded:
            _band_edges(filtered, scores, lowest, work)
            _band_back(work, lowest, messages[frame + 1], mass, moves, earlier)
        elif len(tables) == 1:
            weights, shares = held[0, frame % _DEFERRED], held[1, frame % _DEFERRED]
            transit_back_later(
                filtered,
                scores,
                reverse,
                level,
                messages[frame + 1],
                mass,
                moves,
                earlier,
                weights,
                shares,
            )
            if frame % _DEFERRED == 0:
                add_flows(held[0], held[1], work, moves, spare)
        else:
            level = exponentiate(scores, work)
            transit_back(
                filtered, scores, work, level, messages[frame + 1], mass, moves, earlier, spare
            )
        for k in range(states):
            occupancy[frame + 1, k] = mass[k]
            mass[k] = earlier[k]
        if frame < len(tables):
            for row in range(len(moves)):
                for k in range(states):
                    move_counts[frame, row, k] = moves[row, k]
                    moves[row, k] = 0.0
    for k in range(states):
        occupancy[0, k] = initial_counts[k] = mass[k]


@kernel
def _trace(
    emission: np.ndarray,
    tables: np.ndarray,
    initial: np.ndarray,
    banded: bool,
    lowest: int,
    messages: np.ndarray,
    uniform: np.ndarray,
    path: np.ndarray,
) -> None:
    frames, states = emission.shape
    options = np.empty(states)
    state = 0
    for frame in range(frames - 1, -1, -1):
        _filter(messages, emission, frame, options)
        if frame < frames - 1:
            step = min(frame, len(tables) - 1)
            for k in range(states):
                row = state - lowest - k if banded else k
                options[k] += tables[step, row, state] if 0 <= row < tables.shape[1] else -np.inf
        path[frame, 0] = state = choose(options, uniform[frame, 0])


_PASSES = Passes(_inputs, _forward, _backward, _trace)
forward, backward, trace = _PASSES.forward, _PASSES.backward, _PASSES.trace
