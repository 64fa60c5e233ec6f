"""The beat-segmental lattice's passes, for one item, with the reference's messages."""

from typing import Any

import numpy as np

from sbs_torch.ops._lattices import BeatLattice
from sbs_torch.ops.backends.cpu._cells import (
    credit,
    grows,
    reach,
    span_scores,
    spoilt,
    spread,
    state_scores,
    with_room,
)
from sbs_torch.ops.backends.cpu._compile import inline, kernel
from sbs_torch.ops.backends.cpu._driver import Passes, array, table, transitions
from sbs_torch.ops.backends.cpu._lanes import lanes, prefetch, whole
from sbs_torch.ops.backends.cpu._math import (
    choose,
    combine,
    combine_pair,
    fill,
    log,
    pair_slope,
    room,
    rows_slope,
    share,
    softmax,
    softmax_slope,
    split_rows,
    total_of,
    weigh_rows,
    zeros,
)
from sbs_torch.ops.backends.cpu._transit import (
    BOUNDS,
    flush,
    prepare,
    send_back,
    send_back_slopes,
    split,
    split_slopes,
    transit,
    transit_slope,
)

ENTER, LEAVE, MOVED = range(3)


def _inputs(lattice: BeatLattice, item: int, length: int) -> tuple[Any, ...]:
    grid = (
        array(lattice.emission[item]),
        table(lattice.frame_weight[item]),
        array(lattice.boundaries[item, : length + 1]),
        lattice.mean,
    )
    return (
        grid,
        array(lattice.cell[item, :length]),
        table(lattice.shift[item, : length + 1]),
        table(lattice.change[item, : length + 1]),
        transitions(lattice, item, length),
        table(lattice.initial[item]),
    )


@inline
def _prepare(
    table: np.ndarray, best: bool, away: np.ndarray, stay: np.ndarray, ready: np.ndarray
) -> float:
    """Part a table's diagonal from the rest, and ``prepare`` the rest."""
    for i in range(len(stay)):
        for j in lanes(len(stay)):
            away[i, j] = table[i, j]
        stay[i], away[i, i] = table[i, i], -np.inf
    return prepare(away, best, ready)


@inline
def _through(inputs: Any, messages: np.ndarray, cell: int, right: int, out: np.ndarray) -> None:
    """LEAVE as it was before the scores of the cell and of its right shift were added."""
    _, cells, shift, _, _, _ = inputs
    for k in lanes(len(out)):
        out[k] = messages[LEAVE, cell, right, k] - (cells[cell, k] + shift[cell + 1, right])


@inline
def _begin(inputs: Any, messages: np.ndarray) -> None:
    _, _, shift, _, _, initial = inputs
    for left in range(shift.shape[1]):
        for k in lanes(len(initial)):
            messages[ENTER, 0, left, k] = shift[0, left] + initial[k]


@kernel
def _forward(inputs: Any, best: bool, messages: np.ndarray) -> float:
    grid, cells, shift, change, tables, _ = inputs
    count, states = cells.shape
    width = shift.shape[1]
    frames = with_room(grid, width)
    if spoilt(frames):
        return np.nan
    options, spare = room(width, states), zeros(states)
    away, stay, ready = room(states, states), zeros(states), room(states + BOUNDS, states)
    through, totals, onward = room(width, states), room(width, states), room(width, states)
    joined, level = zeros(states), 0.0
    _begin(inputs, messages)
    for cell in range(count):
        if cell < len(tables):
            level = _prepare(tables[cell], best, away, stay, ready)
        # Each stage takes all the right shifts, whose long chains of steps can then overlap.
        # One that adds nothing to the spans of the one before it gets no row of its own.
        rows = 0
        for right in range(width):
            filled = reach(frames, cell, right)
            if grows(frames, cell, right):
                span_scores(frames, messages[ENTER, cell], filled, -np.inf, options)
                for k in lanes(states):
                    through[rows, whole(k)], totals[rows, whole(k)] = weigh_rows(options, k, best)
                rows += 1
        for row in range(rows):
            for k in lanes(states):
                gain = cells[cell, k] if best else cells[cell, k] + log(totals[row, whole(k)])
                through[row, whole(k)] += gain
        for row in range(rows if cell + 1 < count else 0):
            transit(through[row], away, ready, level, best, onward[row], spare)
        row = -1
        for right in range(width):
            shifted, changed = shift[cell + 1, right], change[cell + 1, right]
            anew = grows(frames, cell, right)
            row += anew
            anew = anew or changed != change[cell + 1, right - 1]
            for k in lanes(states):
                for plane in range(3):
                    prefetch(messages, (plane, cell + 2, right, k))
                held, moved = through[row, whole(k)], onward[row, whole(k)]
                messages[LEAVE, cell, right, k] = held + shifted
                messages[MOVED, cell, right, k] = moved + shifted
                if cell + 1 < count:
                    if anew:
                        joined[whole(k)] = combine_pair(moved + changed, held + stay[k], best)
                    messages[ENTER, cell + 1, right, k] = joined[whole(k)] + shifted
    return combine(messages[LEAVE, count - 1, width // 2], best)


@inline
def _count(cell: int, right: int, leaving: np.ndarray, counts: Any) -> None:
    _, state_counts, shift_counts, _, _, _ = counts
    shift_counts[cell + 1, right] = total_of(leaving)
    for k in lanes(len(leaving)):
        state_counts[cell, k] += leaving[k]


@inline
def _finish(entering: np.ndarray, counts: Any) -> None:
    _, _, shift_counts, _, _, initial_counts = counts
    pinned = len(entering) // 2
    shift_counts[0, pinned] = total_of(entering[pinned])
    for k in lanes(len(initial_counts)):
        initial_counts[k] = entering[pinned, k]


@kernel
def _backward(inputs: Any, messages: np.ndarray, counts: Any) -> None:
    grid, cells, shift, change, tables, _ = inputs
    occupancy, _, _, change_counts, move_counts, _ = counts
    count, states = cells.shape
    width = shift.shape[1]
    frames = with_room(grid, width)
    options, noted = room(width, states), np.zeros((3, width, states))
    away, stay, ready = room(states, states), zeros(states), room(states + BOUNDS, states)
    leaving, entering = np.zeros((width, states)), np.zeros((width, states))
    moves, changed, spare = room(states, states), zeros(states), zeros(states)
    level, stays, weights = 0.0, zeros(states), zeros(states)
    softmax(messages[LEAVE, count - 1, width // 2], leaving[width // 2])
    for cell in range(count - 1, -1, -1):
        if cell + 1 < count and (len(tables) > 1 or cell == count - 2):
            level = _prepare(tables[min(cell, len(tables) - 1)], False, away, stay, ready)
        for right in range(width if cell + 1 < count else 0):
            source, moved = messages[LEAVE, cell, right], messages[MOVED, cell, right]
            result, score = messages[ENTER, cell + 1, right], change[cell + 1, right]
            for k in lanes(states):
                changed[k] = entering[right, k] * share(moved[k] + score - result[k])
                for plane in range(3):
                    prefetch(messages, (plane, cell - 2, right, k))
            change_counts[cell + 1, right] = total_of(changed)
            split(source, away, level, moved, changed, moves, leaving[right], weights, spare)
            send_back(weights, spare, ready, moves, leaving[right])
            for k in lanes(states):
                stayed = entering[right, k] * share(source[k] + stay[k] - result[k])
                leaving[right, k] += stayed
                stays[k] += stayed
        if cell < len(tables):
            for i in range(states):
                moves[i, i], stays[i] = stays[i], 0.0
            flush(moves, move_counts[cell])
        fill(entering, 0.0)
        for right in range(width):
            filled, mass = reach(frames, cell, right), leaving[right]
            if total_of(mass) == 0:
                continue
            _count(cell, right, mass, counts)
            span_scores(frames, messages[ENTER, cell], filled, -np.inf, options)
            _through(inputs, messages, cell, right, spare)
            for left in range(filled):
                for k in lanes(states):
                    options[left, k] = mass[k] * share(options[left, k] - spare[k])
            credit(frames, cell, right, options, entering, noted)
        spread(frames, cell, noted, occupancy)
    _finish(entering, counts)


@kernel
def _trace(inputs: Any, messages: np.ndarray, uniform: np.ndarray, path: np.ndarray) -> None:
    grid, cells, shift, change, tables, _ = inputs
    count, states = cells.shape
    width = shift.shape[1]
    frames = with_room(grid, width)
    leaving, entering = zeros(states), zeros(width)
    state, index = np.int64(0), width // 2
    for cell in range(count - 1, -1, -1):
        for k in lanes(states):
            leaving[k] = messages[LEAVE, cell, index, k]
        for i in range(states if cell + 1 < count else 0):
            changing = 0.0 if i == state else change[cell + 1, index]
            leaving[i] += tables[min(cell, len(tables) - 1), i, state] + changing
        state = choose(leaving, uniform[cell, 0])
        state_scores(frames, cell, index, state, entering)
        for left in range(width):
            entering[left] += messages[ENTER, cell, left, state]
        index = choose(entering, uniform[cell, 1])
        path[cell, 0], path[cell, 1] = state, index


@inline
def _ways(
    inputs: Any, messages: np.ndarray, cell: int, right: int, step: int, out: np.ndarray
) -> None:
    """[2, K]: into the next cell by a change of state, or by staying."""
    _, _, _, change, tables, _ = inputs
    for k in range(tables.shape[2]):
        out[0, k] = messages[MOVED, cell, right, k] + change[cell + 1, right]
        out[1, k] = messages[LEAVE, cell, right, k] + tables[step, k, k]


@kernel
def _slope(inputs: Any, direction: Any, messages: np.ndarray, d_messages: np.ndarray) -> float:
    grid, cells, shift, _, tables, _ = inputs
    d_grid, d_cells, d_shift, _, d_tables, _ = direction
    count, states = cells.shape
    width = shift.shape[1]
    frames, d_frames = with_room(grid, width), with_room(d_grid, width)
    options, d_options = room(width, states), room(width, states)
    ways, d_ways = room(2, states), room(2, states)
    away, stay, ready = room(states, states), zeros(states), room(states + BOUNDS, states)
    through, spare = zeros(states), room(2, states)
    _begin(direction, d_messages)
    for cell in range(count):
        step = min(cell, len(tables) - 1)
        if cell < len(tables):
            _prepare(tables[cell], False, away, stay, ready)
        for right in range(width):
            filled = reach(frames, cell, right)
            reach(d_frames, cell, right)
            span_scores(frames, messages[ENTER, cell], filled, -np.inf, options)
            span_scores(d_frames, d_messages[ENTER, cell], filled, 0.0, d_options)
            _through(inputs, messages, cell, right, through)
            leaving, d_leaving = messages[LEAVE, cell, right], d_messages[LEAVE, cell, right]
            rows_slope(options, d_options, through, d_leaving)
            for k in lanes(states):
                d_leaving[k] += d_cells[cell, k] + d_shift[cell + 1, right]
            if cell + 1 < count:
                d_moved, d_next = d_messages[MOVED, cell, right], d_messages[ENTER, cell + 1, right]
                transit_slope(leaving, d_leaving, away, d_tables[step], ready, d_moved, spare)
                _ways(inputs, messages, cell, right, step, ways)
                _ways(direction, d_messages, cell, right, step, d_ways)
                for k in lanes(states):
                    d_next[k] = pair_slope(ways[0, k], d_ways[0, k], ways[1, k], d_ways[1, k])
    last = LEAVE, count - 1, width // 2
    return softmax_slope(messages[last], d_messages[last], spare[0], spare[1])


@kernel
def _curvature(
    inputs: Any,
    direction: Any,
    messages: np.ndarray,
    d_messages: np.ndarray,
    pull: np.ndarray,
    counts: Any,
) -> None:
    grid, cells, shift, _, tables, _ = inputs
    d_grid, _, _, _, d_tables, _ = direction
    occupancy, _, _, change_counts, move_counts, _ = counts
    count, states = cells.shape
    width = shift.shape[1]
    frames, d_frames = with_room(grid, width), with_room(d_grid, width)
    options, d_options = room(width, states), room(width, states)
    ways, d_ways = room(2, states), room(2, states)
    away, stay, ready = room(states, states), zeros(states), room(states + BOUNDS, states)
    leaving, entering = np.zeros((width, states)), np.zeros((width, states))
    d_leaving, d_entering = np.zeros((width, states)), np.zeros((width, states))
    moves, noted = room(states, states), np.zeros((3, width, states))
    through, d_through = zeros(states), zeros(states)
    parts = room(4, states)
    level, last = 0.0, (LEAVE, count - 1, width // 2)
    softmax_slope(messages[last], d_messages[last], leaving[width // 2], d_leaving[width // 2])
    for cell in range(count - 1, -1, -1):
        step = min(cell, len(tables) - 1)
        if cell + 1 < count and (len(tables) > 1 or cell == count - 2):
            level = _prepare(tables[step], False, away, stay, ready)
        for right in range(width if cell + 1 < count else 0):
            source, moved = (LEAVE, cell, right), (MOVED, cell, right)
            _ways(inputs, messages, cell, right, step, ways)
            _ways(direction, d_messages, cell, right, step, d_ways)
            result, d_result = messages[ENTER, cell + 1, right], d_messages[ENTER, cell + 1, right]
            split_rows(ways, d_ways, result, d_result, entering[right], d_entering[right])
            change_counts[cell + 1, right] = total_of(d_ways[0])
            out, d_out = leaving[right], d_leaving[right]
            split_slopes(
                messages[source], d_messages[source], away, d_tables[step], level,
                messages[moved], d_messages[moved], ways[0], d_ways[0], moves, out, d_out, parts,
            )  # fmt: skip
            send_back_slopes(parts, ready, d_tables[step], moves, out, d_out)
            for i in range(states):
                out[i] += ways[1, i]
                d_out[i] += d_ways[1, i]
                moves[i, i] += d_ways[1, i]
        if cell < len(tables):
            flush(moves, move_counts[cell])
        fill(entering, 0.0)
        fill(d_entering, 0.0)
        for right in range(width):
            filled = reach(frames, cell, right)
            reach(d_frames, cell, right)
            if total_of(leaving[right]) == 0:
                continue
            _count(cell, right, d_leaving[right], counts)
            span_scores(frames, messages[ENTER, cell], filled, -np.inf, options)
            span_scores(d_frames, d_messages[ENTER, cell], filled, 0.0, d_options)
            _through(inputs, messages, cell, right, through)
            _through(direction, d_messages, cell, right, d_through)
            split_rows(options, d_options, through, d_through, leaving[right], d_leaving[right])
            for left in range(filled):
                for k in lanes(states):
                    entering[left, k] += options[left, k]
            credit(frames, cell, right, d_options, d_entering, noted)
        spread(frames, cell, noted, occupancy)
    _finish(d_entering, counts)


_PASSES = Passes(_inputs, _forward, _backward, _trace, _slope, _curvature)
forward, backward, trace = _PASSES.forward, _PASSES.backward, _PASSES.trace
slope, curvature = _PASSES.slope, _PASSES.curvature
