"""The beat-segmental lattice's passes, for one item, with the reference's messages."""

from typing import Any

import numpy as np

from sbs_torch.ops._lattices import BeatLattice
from sbs_torch.ops.backends.cpu._cells import (
    Frames,
    credit,
    reach,
    silent,
    span_scores,
    spoilt,
    spread,
    state_scores,
)
from sbs_torch.ops.backends.cpu._compile import kernel
from sbs_torch.ops.backends.cpu._driver import Passes, array, table, transitions
from sbs_torch.ops.backends.cpu._math import (
    choose,
    collapse_rows,
    combine,
    combine_pair,
    pair_slope,
    rows_slope,
    share,
    softmax,
    softmax_slope,
    split_rows,
)
from sbs_torch.ops.backends.cpu._transit import (
    exponentiate,
    flush,
    transit,
    transit_back,
    transit_curvature,
    transit_slope,
    widen,
)

ENTER, LEAVE, MOVED = range(3)


def _inputs(lattice: BeatLattice, item: int, length: int) -> tuple[Any, ...]:
    width, states = lattice.shift.shape[2], lattice.cell.shape[2]
    frames = Frames(
        array(lattice.emission[item]),
        table(lattice.frame_weight[item]),
        array(lattice.boundaries[item, : length + 1]),
        lattice.mean,
        np.zeros((width, states)),
        np.zeros(width),
    )
    return (
        frames,
        array(lattice.cell[item, :length]),
        table(lattice.shift[item, : length + 1]),
        table(lattice.change[item, : length + 1]),
        transitions(lattice, item, length),
        table(lattice.initial[item]),
    )


@kernel
def _prepare(table: np.ndarray, away: np.ndarray, stay: np.ndarray, linear: np.ndarray) -> float:
    """Part a table's diagonal from the rest, and ``exponentiate`` the rest."""
    widen(table, away)
    for k in range(len(stay)):
        stay[k], away[k, k] = away[k, k], -np.inf
    return exponentiate(away, linear)


@kernel
def _through(inputs: Any, messages: np.ndarray, cell: int, right: int, out: np.ndarray) -> None:
    """LEAVE as it was before the scores of the cell and of its right shift were added."""
    _, cells, shift, _, _, _ = inputs
    for k in range(len(out)):
        out[k] = messages[LEAVE, cell, right, k] - (cells[cell, k] + shift[cell + 1, right])


@kernel
def _begin(inputs: Any, messages: np.ndarray) -> None:
    _, _, shift, _, _, initial = inputs
    for left in range(shift.shape[1]):
        for k in range(len(initial)):
            messages[ENTER, 0, left, k] = shift[0, left] + initial[k]


@kernel
def _forward(inputs: Any, best: bool, messages: np.ndarray) -> float:
    frames, cells, shift, change, tables, _ = inputs
    if spoilt(frames):
        return np.nan
    count, states = cells.shape
    width = shift.shape[1]
    options, spare = np.empty((width, states)), np.empty(states)
    away, stay, linear = np.empty((states, states)), np.empty(states), np.empty((states, states))
    through, onward, joined = np.empty(states), np.empty(states), np.empty(states)
    level = 0.0
    _begin(inputs, messages)
    for cell in range(count):
        if cell < len(tables):
            level = _prepare(tables[cell], away, stay, linear)
        same = silent(frames, cell)
        for right in range(width):
            if right == 0 or not same:
                filled = reach(frames, cell, right)
                span_scores(frames, messages[ENTER, cell], filled, -np.inf, options)
                collapse_rows(options, best, through, spare)
                for k in range(states):
                    through[k] += cells[cell, k]
                if cell + 1 < count:
                    transit(through, away, linear, level, best, onward, spare)
            shifted, changed = shift[cell + 1, right], change[cell + 1, right]
            for k in range(states):
                messages[LEAVE, cell, right, k] = through[k] + shifted
            if cell + 1 < count:
                if right == 0 or not same or changed != change[cell + 1, right - 1]:
                    for k in range(states):
                        joined[k] = combine_pair(onward[k] + changed, through[k] + stay[k], best)
                for k in range(states):
                    messages[MOVED, cell, right, k] = onward[k] + shifted
                for k in range(states):
                    messages[ENTER, cell + 1, right, k] = joined[k] + shifted
    return combine(messages[LEAVE, count - 1, width // 2], best)


@kernel
def _count(cell: int, right: int, leaving: np.ndarray, counts: Any) -> None:
    _, state_counts, shift_counts, _, _, _ = counts
    shift_counts[cell + 1, right] = leaving.sum()
    for k in range(len(leaving)):
        state_counts[cell, k] += leaving[k]


@kernel
def _finish(entering: np.ndarray, counts: Any) -> None:
    _, _, shift_counts, _, _, initial_counts = counts
    pinned = len(entering) // 2
    shift_counts[0, pinned] = entering[pinned].sum()
    for k in range(len(initial_counts)):
        initial_counts[k] = entering[pinned, k]


@kernel
def _backward(inputs: Any, messages: np.ndarray, counts: Any) -> None:
    frames, cells, shift, change, tables, _ = inputs
    occupancy, _, _, change_counts, move_counts, _ = counts
    count, states = cells.shape
    width = shift.shape[1]
    options, room = np.empty((width, states)), np.zeros((3, width, states))
    away, stay, linear = np.empty((states, states)), np.empty(states), np.empty((states, states))
    leaving, entering = np.zeros((width, states)), np.zeros((width, states))
    moves, changed, spare = np.zeros((states, states)), np.empty(states), np.empty(states)
    level, stays = 0.0, np.zeros(states)
    softmax(messages[LEAVE, count - 1, width // 2], leaving[width // 2])
    for cell in range(count - 1, -1, -1):
        if cell + 1 < count and (len(tables) > 1 or cell == count - 2):
            level = _prepare(tables[min(cell, len(tables) - 1)], away, stay, linear)
        for right in range(width if cell + 1 < count else 0):
            source, moved = messages[LEAVE, cell, right], messages[MOVED, cell, right]
            result, score = messages[ENTER, cell + 1, right], change[cell + 1, right]
            for k in range(states):
                changed[k] = entering[right, k] * share(moved[k] + score - result[k])
            change_counts[cell + 1, right] = changed.sum()
            transit_back(source, away, linear, level, moved, changed, moves, leaving[right], spare)
            for k in range(states):
                stayed = entering[right, k] * share(source[k] + stay[k] - result[k])
                leaving[right, k] += stayed
                stays[k] += stayed
        if cell < len(tables):
            for k in range(states):
                moves[k, k], stays[k] = stays[k], 0.0
            flush(moves, move_counts[cell])
        entering[:] = 0.0
        for right in range(width):
            filled, mass = reach(frames, cell, right), leaving[right]
            if mass.sum() == 0:
                continue
            _count(cell, right, mass, counts)
            span_scores(frames, messages[ENTER, cell], filled, -np.inf, options)
            _through(inputs, messages, cell, right, spare)
            for left in range(filled):
                for k in range(states):
                    options[left, k] = mass[k] * share(options[left, k] - spare[k])
            credit(frames, cell, right, options, entering, room)
        spread(frames, cell, room, occupancy)
    _finish(entering, counts)


@kernel
def _trace(inputs: Any, messages: np.ndarray, uniform: np.ndarray, path: np.ndarray) -> None:
    frames, cells, shift, change, tables, _ = inputs
    count, states = cells.shape
    width = shift.shape[1]
    leaving, entering = np.empty(states), np.empty(width)
    state, index = 0, width // 2
    for cell in range(count - 1, -1, -1):
        for k in range(states):
            leaving[k] = messages[LEAVE, cell, index, k]
        for k in range(states if cell + 1 < count else 0):
            changing = 0.0 if k == state else change[cell + 1, index]
            leaving[k] += tables[min(cell, len(tables) - 1), k, state] + changing
        state = choose(leaving, uniform[cell, 0])
        state_scores(frames, cell, index, state, entering)
        for left in range(width):
            entering[left] += messages[ENTER, cell, left, state]
        index = choose(entering, uniform[cell, 1])
        path[cell, 0], path[cell, 1] = state, index


@kernel
def _ways(
    inputs: Any, messages: np.ndarray, cell: int, right: int, step: int, out: np.ndarray
) -> None:
    """[2, K]: into the next cell by a change of state, or by staying."""
    _, _, _, change, tables, _ = inputs
    for k in range(out.shape[1]):
        out[0, k] = messages[MOVED, cell, right, k] + change[cell + 1, right]
    for k in range(out.shape[1]):
        out[1, k] = messages[LEAVE, cell, right, k] + tables[step, k, k]


@kernel
def _slope(inputs: Any, direction: Any, messages: np.ndarray, d_messages: np.ndarray) -> float:
    frames, cells, shift, _, tables, _ = inputs
    d_frames, d_cells, d_shift, _, d_tables, _ = direction
    count, states = cells.shape
    width = shift.shape[1]
    options, d_options = np.empty((width, states)), np.empty((width, states))
    ways, d_ways = np.empty((2, states)), np.empty((2, states))
    away, stay, linear = np.empty((states, states)), np.empty(states), np.empty((states, states))
    through, spare = np.empty(states), np.empty((2, states))
    _begin(direction, d_messages)
    for cell in range(count):
        step = min(cell, len(tables) - 1)
        if cell < len(tables):
            _prepare(tables[cell], away, stay, linear)
        for right in range(width):
            filled = reach(frames, cell, right)
            reach(d_frames, cell, right)
            span_scores(frames, messages[ENTER, cell], filled, -np.inf, options)
            span_scores(d_frames, d_messages[ENTER, cell], filled, 0.0, d_options)
            _through(inputs, messages, cell, right, through)
            leaving, d_leaving = messages[LEAVE, cell, right], d_messages[LEAVE, cell, right]
            rows_slope(options, d_options, through, d_leaving, spare[0])
            for k in range(states):
                d_leaving[k] += d_cells[cell, k] + d_shift[cell + 1, right]
            if cell + 1 < count:
                d_moved, d_next = d_messages[MOVED, cell, right], d_messages[ENTER, cell + 1, right]
                transit_slope(leaving, d_leaving, away, d_tables[step], linear, d_moved, spare)
                _ways(inputs, messages, cell, right, step, ways)
                _ways(direction, d_messages, cell, right, step, d_ways)
                for k in range(states):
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
    frames, cells, shift, _, tables, _ = inputs
    d_frames, _, _, _, d_tables, _ = direction
    occupancy, _, _, change_counts, move_counts, _ = counts
    count, states = cells.shape
    width = shift.shape[1]
    options, d_options = np.empty((width, states)), np.empty((width, states))
    ways, d_ways = np.empty((2, states)), np.empty((2, states))
    away, stay, linear = np.empty((states, states)), np.empty(states), np.empty((states, states))
    leaving, entering = np.zeros((width, states)), np.zeros((width, states))
    d_leaving, d_entering = np.zeros((width, states)), np.zeros((width, states))
    moves, room = np.zeros((states, states)), np.zeros((3, width, states))
    through, d_through = np.empty(states), np.empty(states)
    spare, at_once = np.empty((4, states)), np.empty((0, 0, 0))
    level, last = 0.0, (LEAVE, count - 1, width // 2)
    softmax_slope(messages[last], d_messages[last], leaving[width // 2], d_leaving[width // 2])
    for cell in range(count - 1, -1, -1):
        step = min(cell, len(tables) - 1)
        if cell + 1 < count and (len(tables) > 1 or cell == count - 2):
            level = _prepare(tables[step], away, stay, linear)
        for right in range(width if cell + 1 < count else 0):
            source, moved = (LEAVE, cell, right), (MOVED, cell, right)
            _ways(inputs, messages, cell, right, step, ways)
            _ways(direction, d_messages, cell, right, step, d_ways)
            result, d_result = messages[ENTER, cell + 1, right], d_messages[ENTER, cell + 1, right]
            split_rows(ways, d_ways, result, d_result, entering[right], d_entering[right])
            change_counts[cell + 1, right] = d_ways[0].sum()
            transit_curvature(
                messages[source], d_messages[source], away, d_tables[step], linear, level,
                messages[moved], d_messages[moved], ways[0], d_ways[0],
                moves, leaving[right], d_leaving[right], spare, at_once,
            )  # fmt: skip
            for k in range(states):
                leaving[right, k] += ways[1, k]
                d_leaving[right, k] += d_ways[1, k]
                moves[k, k] += d_ways[1, k]
        if cell < len(tables):
            flush(moves, move_counts[cell])
        entering[:], d_entering[:] = 0.0, 0.0
        for right in range(width):
            filled = reach(frames, cell, right)
            reach(d_frames, cell, right)
            if leaving[right].sum() == 0:
                continue
            _count(cell, right, d_leaving[right], counts)
            span_scores(frames, messages[ENTER, cell], filled, -np.inf, options)
            span_scores(d_frames, d_messages[ENTER, cell], filled, 0.0, d_options)
            _through(inputs, messages, cell, right, through)
            _through(direction, d_messages, cell, right, d_through)
            split_rows(options, d_options, through, d_through, leaving[right], d_leaving[right])
            for left in range(filled):
                for k in range(states):
                    entering[left, k] += options[left, k]
            credit(frames, cell, right, d_options, d_entering, room)
        spread(frames, cell, room, occupancy)
    _finish(d_entering, counts)


_PASSES = Passes(_inputs, _forward, _backward, _trace, _slope, _curvature)
forward, backward, trace = _PASSES.forward, _PASSES.backward, _PASSES.trace
slope, curvature = _PASSES.slope, _PASSES.curvature
