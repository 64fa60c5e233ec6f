"""The HMM's passes, for one item."""

from typing import Any

import numpy as np

from sbs_torch.ops._lattices import HMMLattice
from sbs_torch.ops.backends.cpu._compile import allocating, inline, kernel
from sbs_torch.ops.backends.cpu._driver import Passes, array, table, transitions
from sbs_torch.ops.backends.cpu._lanes import AHEAD, after, lanes, prefetch
from sbs_torch.ops.backends.cpu._math import (
    choose,
    combine,
    combine_rows,
    fill,
    room,
    rows_slope,
    share,
    softmax,
    softmax_slope,
    split_rows,
    zeros,
)
from sbs_torch.ops.backends.cpu._transit import (
    BOUNDS,
    D_SHARES,
    D_WEIGHTS,
    SHARES,
    WEIGHTS,
    add_flows,
    flush,
    prepare,
    send_back,
    send_back_slopes,
    send_back_slopes_uncounted,
    send_back_uncounted,
    split,
    split_slopes,
    tilted_tables,
    transit,
    transit_slope,
    transpose,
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
    for k in lanes(len(out)):
        out[k] = messages[frame, k] + emission[frame, k]
        prefetch(messages, (frame - AHEAD, k))
        prefetch(emission, (frame - AHEAD, k))


@inline
def _band_edges(source: np.ndarray, band: np.ndarray, lowest: int, edges: np.ndarray) -> None:
    """Fill the entries of ``edges`` whose source exists; the others keep what they hold."""
    for row in range(len(band)):
        step = lowest + row
        into, start = max(step, 0), max(-step, 0)
        for k in lanes(len(source) - abs(step)):
            edges[row, after(k, into)] = source[after(k, start)] + band[row, after(k, into)]


@inline
def _band_sources(flows: np.ndarray, lowest: int, out: np.ndarray) -> None:
    """Sum the flows of a band's edges by the state that they leave."""
    for k in lanes(len(out)):
        out[k] = 0.0
    for row in range(len(flows)):
        step = lowest + row
        into, start = max(step, 0), max(-step, 0)
        for k in lanes(len(out) - abs(step)):
            out[after(k, start)] += flows[row, after(k, into)]


@allocating
def _workspace(tables: np.ndarray, banded: bool) -> np.ndarray:
    """For a band's edges, which begin as forbidden, or for a prepared table."""
    _, rows, states = tables.shape
    work = room(rows if banded else rows + BOUNDS, states)
    if banded:
        fill(work, -np.inf)
    return work


@kernel
def _forward(inputs: Any, best: bool, messages: np.ndarray) -> float:
    emission, tables, initial, banded, lowest = inputs
    frames, states = emission.shape
    filtered, spare, arriving = zeros(states), zeros(states), zeros(states)
    work, level = _workspace(tables, banded), 0.0
    for k in lanes(states):
        arriving[k] = initial[k]
    for frame in range(frames):
        for k in lanes(states):
            messages[frame, k] = arriving[k]
            filtered[k] = arriving[k] + emission[frame, k]
            prefetch(emission, (frame + AHEAD, k))
        if frame == frames - 1:
            break
        table = tables[min(frame, len(tables) - 1)]
        if banded:
            _band_edges(filtered, table, lowest, work)
            for k in lanes(states):
                arriving[k] = combine_rows(work, k, best)
        else:
            if frame < len(tables):
                level = prepare(table, best, work)
            transit(filtered, table, work, level, best, arriving, spare)
    return combine(filtered, best)


@kernel
def _backward(inputs: Any, messages: np.ndarray, counts: Any) -> None:
    emission, tables, _, banded, lowest = inputs
    occupancy, move_counts, initial_counts = counts
    (frames, states), rows = emission.shape, tables.shape[1]
    filtered, spare, column = zeros(states), zeros(states), zeros(_DEFERRED)
    mass, earlier = zeros(states), zeros(states)
    work, moves, level = _workspace(tables, banded), room(rows, states), 0.0
    deferring = len(tables) == 1 and not banded
    turned = room(rows if banded or deferring else 0, states)  # a band's flows, or the transpose
    weights, shares = room(_DEFERRED, states), room(_DEFERRED, states)
    for frame in range(frames - 1, -1, -1):
        _filter(messages, emission, frame, filtered)
        table = tables[min(frame, len(tables) - 1)]
        if frame == frames - 1:
            softmax(filtered, earlier)
        elif banded:
            _band_edges(filtered, table, lowest, work)
            for row in range(rows):
                for k in lanes(states):
                    turned[row, k] = flow = mass[k] * share(work[row, k] - messages[frame + 1, k])
                    moves[row, k] += flow
            _band_sources(turned, lowest, earlier)
        else:
            if not deferring or frame == frames - 2:
                level = prepare(table, False, work)
                transpose(work, turned)
            slot = frame % _DEFERRED if deferring else 0
            weight, part = weights[slot], shares[slot][:states]
            split(filtered, table, level, messages[frame + 1], mass, moves, earlier, weight, part)
            if deferring:
                send_back_uncounted(weight, part, turned, earlier, spare)
                if slot == 0:
                    add_flows(weights, shares, work, moves, column, spare)
            else:
                send_back(weight, part, work, moves, earlier)
        for k in lanes(states):
            occupancy[frame, k] = mass[k] = earlier[k]
            prefetch(occupancy, (frame - AHEAD, k))
        if frame < len(tables):
            flush(moves, move_counts[frame])
    for k in lanes(states):
        initial_counts[k] = mass[k]


@kernel
def _trace(inputs: Any, messages: np.ndarray, uniform: np.ndarray, path: np.ndarray) -> None:
    emission, tables, _, banded, lowest = inputs
    frames, states = emission.shape
    options = zeros(states)
    into = room(states if len(tables) == 1 and not banded and frames > states else 0, states)
    transpose(tables[0], into)
    state = np.int64(0)
    for frame in range(frames - 1, -1, -1):
        _filter(messages, emission, frame, options)
        if frame < frames - 1 and len(into):
            for j in lanes(states):
                options[j] += into[state, j]
        elif frame < frames - 1:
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
    filtered, d_filtered, spare = zeros(states), zeros(states), room(2, states)
    work, d_work = _workspace(tables, banded), room(tables.shape[1] if banded else 0, states)
    for k in lanes(states):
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
            rows_slope(work, d_work, messages[frame + 1], out)
        else:
            if frame < len(tables):
                prepare(tables[step], False, work)
            transit_slope(filtered, d_filtered, tables[step], d_tables[step], work, out, spare)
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
    (frames, states), rows = emission.shape, tables.shape[1]
    filtered, d_filtered = zeros(states), zeros(states)
    mass, d_mass = zeros(states), zeros(states)
    earlier, d_earlier = zeros(states), zeros(states)
    parts, spare, column = room(4, states), zeros(states), zeros(2 * _DEFERRED)
    work, d_work = _workspace(tables, banded), room(rows if banded else 0, states)
    deferring = len(tables) == 1 and not banded
    reverse, d_reverse = room(rows if deferring else 0, states), room(0, states)
    # A flow's derivative has two terms. Each frame has a row for each, the first ones first.
    weights, shares = room(2 * _DEFERRED, states), room(2 * _DEFERRED, states)
    moves, level = room(rows, states), 0.0
    for frame in range(frames - 1, -1, -1):
        _filter(messages, emission, frame, filtered)
        _filter(d_messages, d_emission, frame, d_filtered)
        step = min(frame, len(tables) - 1)
        if frame == frames - 1:
            softmax_slope(filtered, d_filtered, earlier, d_earlier)
        elif banded:
            _band_edges(filtered, tables[step], lowest, work)
            _band_edges(d_filtered, d_tables[step], lowest, d_work)
            split_rows(work, d_work, messages[frame + 1], d_messages[frame + 1], mass, d_mass)
            _band_sources(work, lowest, earlier)
            _band_sources(d_work, lowest, d_earlier)
            for row in range(rows):
                for k in lanes(states):
                    moves[row, k] += d_work[row, k]
                    work[row, k] = -np.inf
        else:
            if not deferring or frame == frames - 2:
                level = prepare(tables[step], False, work)
                if deferring:
                    transpose(work, reverse)
                    d_work, d_reverse = tilted_tables(work, d_tables[0])
            split_slopes(
                filtered, d_filtered, tables[step], d_tables[step], level,
                messages[frame + 1], d_messages[frame + 1], mass, d_mass,
                moves, earlier, d_earlier, parts,
            )  # fmt: skip
            if deferring:
                send_back_slopes_uncounted(parts, reverse, d_reverse, earlier, d_earlier, spare)
                first, second = frame % _DEFERRED, frame % _DEFERRED + _DEFERRED
                for k in lanes(states):
                    weights[first, k], shares[first, k] = parts[D_WEIGHTS, k], parts[SHARES, k]
                    weights[second, k], shares[second, k] = parts[WEIGHTS, k], parts[D_SHARES, k]
                if first == 0:
                    add_flows(weights, shares, work, moves, column, spare)
                if first == 0 and len(d_work):
                    add_flows(weights[_DEFERRED:], shares, d_work, moves, column[_DEFERRED:], spare)
            else:
                send_back_slopes(parts, work, d_tables[step], moves, earlier, d_earlier)
        for k in lanes(states):
            mass[k] = earlier[k]
            occupancy[frame, k] = d_mass[k] = d_earlier[k]
            if len(pull):
                d_mass[k] += pull[frame, k]
        if frame < len(tables):
            flush(moves, move_counts[frame])
    for k in lanes(states):
        initial_counts[k] = d_mass[k]


_PASSES = Passes(_inputs, _forward, _backward, _trace, _slope, _curvature)
forward, backward, trace = _PASSES.forward, _PASSES.backward, _PASSES.trace
slope, curvature = _PASSES.slope, _PASSES.curvature
