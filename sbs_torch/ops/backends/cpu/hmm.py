"""The HMM's passes, for one item."""

from typing import Any

import numpy as np

from sbs_torch.ops._lattices import HMMLattice
from sbs_torch.ops.backends.cpu._compile import inline, kernel
from sbs_torch.ops.backends.cpu._driver import Passes, array, table, transitions
from sbs_torch.ops.backends.cpu._math import (
    choose,
    combine,
    combine_rows,
    rows_slope,
    share,
    softmax,
    softmax_slope,
    split_rows,
)
from sbs_torch.ops.backends.cpu._transit import (
    add_flow_slopes,
    add_flows,
    exponentiate,
    flush,
    reversed_tables,
    transit,
    transit_back,
    transit_back_later,
    transit_curvature,
    transit_slope,
    widen,
)

_DEFERRED = 32  # frames whose transition counts are summed at once


def _inputs(lattice: HMMLattice, item: int, length: int) -> tuple[Any, ...]:
    return (
        array(lattice.emission[item, :length]),
        transitions(lattice, item, length),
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
            scores, total, whole = edges[row, first:], result[first:], mass[first:]
            counted, into = moves[row, first:], out[first - step :]
            for k in range(last - first):
                flow = whole[k] * share(scores[k] - total[k])
                counted[k] += flow
                into[k] += flow


@kernel
def _band_sources(flows: np.ndarray, lowest: int, out: np.ndarray) -> None:
    """Sum the flows of a band's edges by the state that they leave."""
    states = len(out)
    out[:] = 0.0
    for row in range(len(flows)):
        step = lowest + row
        first, last = max(step, 0), min(states + step, states)
        if first < last:
            flow, into = flows[row, first:], out[first - step :]
            for k in range(last - first):
                into[k] += flow[k]


@kernel
def _forward(inputs: Any, best: bool, messages: np.ndarray) -> float:
    emission, tables, initial, banded, lowest = inputs
    frames, states = emission.shape
    filtered, spare = np.empty(states), np.empty(states)
    scores, work = np.empty(tables.shape[1:]), np.full(tables.shape[1:], -np.inf)
    level = 0.0
    for k in range(states):
        messages[0, k] = initial[k]
    for frame in range(frames - 1):
        _filter(messages, emission, frame, filtered)
        if banded:
            _band_edges(filtered, tables[min(frame, len(tables) - 1)], lowest, work)
            combine_rows(work, best, messages[frame + 1], spare)
        else:
            if frame < len(tables):
                widen(tables[frame], scores)
                level = 0.0 if best else exponentiate(scores, work)
            transit(filtered, scores, work, level, best, messages[frame + 1], spare)
    _filter(messages, emission, frames - 1, filtered)
    return combine(filtered, best)


@kernel
def _backward(inputs: Any, messages: np.ndarray, counts: Any) -> None:
    emission, tables, _, banded, lowest = inputs
    occupancy, move_counts, initial_counts = counts
    frames, states = emission.shape
    filtered, spare = np.empty(states), np.empty(states)
    mass, earlier = np.empty(states), np.empty(states)
    scores, work = np.empty(tables.shape[1:]), np.full(tables.shape[1:], -np.inf)
    moves = np.zeros(tables.shape[1:])
    level, reverse, held = 0.0, work, np.zeros((2, _DEFERRED, states))
    if len(tables) == 1 and not banded:
        widen(tables[0], scores)
        level = exponentiate(scores, work)
        reverse = np.ascontiguousarray(work.T)
    _filter(messages, emission, frames - 1, filtered)
    softmax(filtered, mass)
    for frame in range(frames - 2, -1, -1):
        _filter(messages, emission, frame, filtered)
        result = messages[frame + 1]
        if banded:
            _band_edges(filtered, tables[min(frame, len(tables) - 1)], lowest, work)
            _band_back(work, lowest, result, mass, moves, earlier)
        elif len(tables) == 1:
            weights, shares = held[0, frame % _DEFERRED], held[1, frame % _DEFERRED]
            transit_back_later(
                filtered, scores, reverse, level, result, mass, moves, earlier, weights, shares
            )
            if frame % _DEFERRED == 0:
                add_flows(held[0], held[1], work, moves, spare)
        else:
            widen(tables[frame], scores)
            level = exponentiate(scores, work)
            transit_back(filtered, scores, work, level, result, mass, moves, earlier, spare)
        for k in range(states):
            occupancy[frame + 1, k] = mass[k]
            mass[k] = earlier[k]
        if frame < len(tables):
            flush(moves, move_counts[frame])
    for k in range(states):
        occupancy[0, k] = initial_counts[k] = mass[k]


@kernel
def _trace(inputs: Any, messages: np.ndarray, uniform: np.ndarray, path: np.ndarray) -> None:
    emission, tables, _, banded, lowest = inputs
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


@kernel
def _slope(inputs: Any, direction: Any, messages: np.ndarray, d_messages: np.ndarray) -> float:
    emission, tables, _, banded, lowest = inputs
    d_emission, d_tables, d_initial, _, _ = direction
    frames, states = emission.shape
    filtered, d_filtered, spare = np.empty(states), np.empty(states), np.empty((2, states))
    scores, work = np.empty(tables.shape[1:]), np.full(tables.shape[1:], -np.inf)
    d_work = np.zeros(tables.shape[1:])
    for k in range(states):
        d_messages[0, k] = d_initial[k]
    for frame in range(frames):
        _filter(messages, emission, frame, filtered)
        _filter(d_messages, d_emission, frame, d_filtered)
        if frame == frames - 1:
            break
        step, out = min(frame, len(tables) - 1), d_messages[frame + 1]
        if banded:
            _band_edges(filtered, tables[step], lowest, work)
            _band_edges(d_filtered, d_tables[step], lowest, d_work)
            rows_slope(work, d_work, messages[frame + 1], out, spare[0])
        else:
            if frame < len(tables):
                widen(tables[step], scores)
                exponentiate(scores, work)
            transit_slope(filtered, d_filtered, scores, d_tables[step], work, out, spare)
    return softmax_slope(filtered, d_filtered, spare[0], spare[1])


@kernel
def _curvature(
    inputs: Any,
    direction: Any,
    messages: np.ndarray,
    d_messages: np.ndarray,
    pull: np.ndarray,
    counts: Any,
) -> None:
    emission, tables, _, banded, lowest = inputs
    d_emission, d_tables, _, _, _ = direction
    occupancy, move_counts, initial_counts = counts
    frames, states = emission.shape
    filtered, d_filtered = np.empty(states), np.empty(states)
    held, reverse = np.zeros((_DEFERRED, 4, states)), np.empty((0, 0, 0))
    mass, d_mass = np.empty(states), np.empty(states)
    earlier, d_earlier = np.empty(states), np.empty(states)
    scores, work = np.empty(tables.shape[1:]), np.empty(tables.shape[1:])
    d_work, moves = np.zeros(tables.shape[1:]), np.zeros(tables.shape[1:])
    level = 0.0
    for frame in range(frames - 1, -1, -1):
        _filter(messages, emission, frame, filtered)
        _filter(d_messages, d_emission, frame, d_filtered)
        step = min(frame, len(tables) - 1)
        if frame == frames - 1:
            softmax_slope(filtered, d_filtered, earlier, d_earlier)
        elif banded:
            work[:] = -np.inf
            _band_edges(filtered, tables[step], lowest, work)
            _band_edges(d_filtered, d_tables[step], lowest, d_work)
            split_rows(work, d_work, messages[frame + 1], d_messages[frame + 1], mass, d_mass)
            _band_sources(work, lowest, earlier)
            _band_sources(d_work, lowest, d_earlier)
            for row in range(len(moves)):
                for k in range(states):
                    moves[row, k] += d_work[row, k]
        else:
            if len(tables) > 1 or frame == frames - 2:
                widen(tables[step], scores)
                level = exponentiate(scores, work)
                if len(tables) == 1:
                    reverse = reversed_tables(work, d_tables[0])
            transit_curvature(
                filtered, d_filtered, scores, d_tables[step], work, level,
                messages[frame + 1], d_messages[frame + 1], mass, d_mass,
                moves, earlier, d_earlier, held[frame % _DEFERRED], reverse,
            )  # fmt: skip
            if len(reverse) and frame % _DEFERRED == 0:
                add_flow_slopes(held, work, d_tables[0], len(reverse) > 1, moves)
        for k in range(states):
            mass[k] = earlier[k]
            occupancy[frame, k] = d_mass[k] = d_earlier[k]
        for k in range(states if len(pull) else 0):
            d_mass[k] += pull[frame, k]
        if frame < len(tables):
            flush(moves, move_counts[frame])
    for k in range(states):
        initial_counts[k] = d_mass[k]


_PASSES = Passes(_inputs, _forward, _backward, _trace, _slope, _curvature)
forward, backward, trace = _PASSES.forward, _PASSES.backward, _PASSES.trace
slope, curvature = _PASSES.slope, _PASSES.curvature
