"""The beat-segmental lattice's three passes, for one item, with the reference's messages."""

from typing import Any, NamedTuple

import numpy as np

from sbs_torch.ops._lattices import BeatLattice
from sbs_torch.ops.backends.cpu._driver import Passes, array, table
from sbs_torch.ops.backends.cpu._math import (
    choose,
    collapse_rows,
    combine,
    combine_pair,
    exp,
    inline,
    kernel,
    softmax,
)
from sbs_torch.ops.backends.cpu._transit import exponentiate, transit, transit_back

ENTER, LEAVE, MOVED = range(3)


class _Frames(NamedTuple):
    """The frames on the grid, and room for prefix sums over those that one cell can reach."""

    emission: np.ndarray  # [T, K]
    weight: np.ndarray  # [T]
    boundaries: np.ndarray  # [N+1]
    mean: bool
    sums: np.ndarray  # [S+1, K] weighted finite scores
    vetoes: np.ndarray  # [S+1, K] how many scores are -inf
    masses: np.ndarray  # [S+1] weights


def _inputs(lattice: BeatLattice, item: int, length: int) -> tuple[Any, ...]:
    boundaries = array(lattice.boundaries[item, : length + 1])
    width, states = lattice.shift.shape[2], lattice.cell.shape[2]
    span = int(np.diff(boundaries).max()) + width
    frames = _Frames(
        array(lattice.emission[item]),
        table(lattice.frame_weight[item]),
        boundaries,
        lattice.mean,
        np.zeros((span, states)),
        np.zeros((span, states)),
        np.zeros(span),
    )
    transition = table(lattice.transition[item])
    return (
        frames,
        array(lattice.cell[item, :length]),
        table(lattice.shift[item, : length + 1]),
        table(lattice.change[item, : length + 1]),
        np.where(np.eye(states, dtype=bool), -np.inf, transition),
        transition.diagonal().copy(),
        table(lattice.initial[item]),
    )


@kernel
def _accumulate(frames: _Frames, cell: int, width: int) -> int:
    """Fill the prefix sums from G frames before ``cell``, and return its unshifted size."""
    emission, weights, boundaries, _, sums, vetoes, masses = frames
    size = boundaries[cell + 1] - boundaries[cell]
    for offset in range(size + width - 1):
        frame = boundaries[cell] - width // 2 + offset
        inside = min(max(frame, 0), len(weights) - 1)
        weight = weights[inside] if inside == frame else 0.0
        masses[offset + 1] = masses[offset] + weight
        before, after, scores = sums[offset], sums[offset + 1], emission[inside]
        for k in range(len(scores)):
            after[k] = before[k] + (
                weight * scores[k] if weight > 0 and scores[k] != -np.inf else 0.0
            )
        before, after = vetoes[offset], vetoes[offset + 1]
        for k in range(len(scores)):
            after[k] = before[k] + (1.0 if weight > 0 and scores[k] == -np.inf else 0.0)
    return size


@inline
def _scale(mean: bool, mass: float) -> float:
    return 1 / mass if mean and mass > 0 else 1.0


@kernel
def _options(frames: _Frames, entering: np.ndarray, right: int, options: np.ndarray) -> None:
    """[W, K]: enter with each shift, then take the frames up to prefix ``right``."""
    _, _, _, mean, sums, vetoes, masses = frames
    width, states = options.shape
    for left in range(min(width, right)):
        scale = _scale(mean, masses[right] - masses[left])
        for k in range(states):
            score = entering[left, k] + scale * (sums[right, k] - sums[left, k])
            options[left, k] = -np.inf if vetoes[right, k] > vetoes[left, k] else score
    for left in range(right, width):
        for k in range(states):
            options[left, k] = -np.inf


@kernel
def _forward(
    frames: _Frames,
    cells: np.ndarray,
    shift: np.ndarray,
    change: np.ndarray,
    away: np.ndarray,
    stay: np.ndarray,
    initial: np.ndarray,
    best: bool,
    messages: np.ndarray,
) -> float:
    count, states = cells.shape
    width = shift.shape[1]
    options, linear, spare = np.empty((width, states)), np.empty((states, states)), np.empty(states)
    through, onward, joined = np.empty(states), np.empty(states), np.empty(states)
    level = exponentiate(away, linear)
    for left in range(width):
        for k in range(states):
            messages[ENTER, 0, left, k] = shift[0, left] + initial[k]
    for cell in range(count):
        size = _accumulate(frames, cell, width)
        if np.isnan(frames.sums[size + width - 1].sum()):
            return np.nan
        # Where no frame within reach counts, the right boundary changes nothing but its own score.
        empty = size >= width and frames.masses[size + width - 1] == 0
        for right in range(width):
            if right == 0 or not empty:
                _options(frames, messages[ENTER, cell], size + right, options)
                collapse_rows(options, best, through, spare)
                for k in range(states):
                    through[k] += cells[cell, k]
                transit(through, away, linear, level, best, onward, spare)
            shifted, changed = shift[cell + 1, right], change[cell + 1, right]
            for k in range(states):
                messages[LEAVE, cell, right, k] = through[k] + shifted
            if cell + 1 < count:
                if right == 0 or not empty or changed != change[cell + 1, right - 1]:
                    for k in range(states):
                        joined[k] = combine_pair(onward[k] + changed, through[k] + stay[k], best)
                for k in range(states):
                    messages[MOVED, cell, right, k] = onward[k] + shifted
                for k in range(states):
                    messages[ENTER, cell + 1, right, k] = joined[k] + shifted
    return combine(messages[LEAVE, count - 1, width // 2], best)


@kernel
def _spread(
    frames: _Frames, cell: int, opened: np.ndarray, closed: np.ndarray, out: np.ndarray
) -> None:
    """Add to each frame the mass of the spans that opened at or before it and close after it."""
    width, states = opened.shape
    size = frames.boundaries[cell + 1] - frames.boundaries[cell]
    running = np.zeros(states)
    for offset in range(size + width - 1):
        for k in range(states if offset < width else 0):
            running[k] += opened[offset, k]
        for k in range(states if offset >= size else 0):
            running[k] -= closed[offset - size, k]
        frame = frames.boundaries[cell] - width // 2 + offset
        if 0 <= frame < len(out):
            weight = frames.weight[frame]
            for k in range(states):
                out[frame, k] += weight * running[k]


@kernel
def _backward(
    frames: _Frames,
    cells: np.ndarray,
    shift: np.ndarray,
    change: np.ndarray,
    away: np.ndarray,
    stay: np.ndarray,
    initial: np.ndarray,
    messages: np.ndarray,
    occupancy: np.ndarray,
    state_counts: np.ndarray,
    shift_counts: np.ndarray,
    change_counts: np.ndarray,
    move_counts: np.ndarray,
    initial_counts: np.ndarray,
) -> None:
    count, states = cells.shape
    width = shift.shape[1]
    options, linear, spare = np.empty((width, states)), np.empty((states, states)), np.empty(states)
    leaving, entering = np.zeros((width, states)), np.zeros((width, states))
    opened, closed = np.empty((width, states)), np.empty((width, states))
    moves, stays, changed = np.zeros((states, states)), np.zeros(states), np.empty(states)
    level = exponentiate(away, linear)
    softmax(messages[LEAVE, count - 1, width // 2], leaving[width // 2])
    for cell in range(count - 1, -1, -1):
        for right in range(width if cell + 1 < count else 0):
            source, moved = messages[LEAVE, cell, right], messages[MOVED, cell, right]
            result, score = messages[ENTER, cell + 1, right], change[cell + 1, right]
            for k in range(states):
                changed[k] = entering[right, k] * exp(moved[k] + score - result[k])
            change_counts[cell + 1, right] = changed.sum()
            transit_back(source, away, linear, level, moved, changed, moves, leaving[right], spare)
            for k in range(states):
                stayed = entering[right, k] * exp(source[k] + stay[k] - result[k])
                leaving[right, k] += stayed
                stays[k] += stayed
        size = _accumulate(frames, cell, width)
        entering[:], opened[:], closed[:] = 0.0, 0.0, 0.0
        for right in range(width):
            total = shift_counts[cell + 1, right] = leaving[right].sum()
            if total == 0:
                continue
            _options(frames, messages[ENTER, cell], size + right, options)
            for k in range(states):
                state_counts[cell, k] += leaving[right, k]
                spare[k] = messages[LEAVE, cell, right, k] - (
                    cells[cell, k] + shift[cell + 1, right]
                )
            for left in range(min(width, size + right)):
                scale = _scale(frames.mean, frames.masses[size + right] - frames.masses[left])
                for k in range(states):
                    changed[k] = leaving[right, k] * exp(options[left, k] - spare[k])
                for k in range(states):
                    entering[left, k] += changed[k]
                    opened[left, k] += scale * changed[k]
                    closed[right, k] += scale * changed[k]
        _spread(frames, cell, opened, closed, occupancy)
    shift_counts[0, width // 2] = entering[width // 2].sum()
    for k in range(states):
        initial_counts[k], moves[k, k] = entering[width // 2, k], stays[k]
        for j in range(states):
            move_counts[k, j] = moves[k, j]


@kernel
def _trace(
    frames: _Frames,
    cells: np.ndarray,
    shift: np.ndarray,
    change: np.ndarray,
    away: np.ndarray,
    stay: np.ndarray,
    initial: np.ndarray,
    messages: np.ndarray,
    uniform: np.ndarray,
    path: np.ndarray,
) -> None:
    count, states = cells.shape
    width = shift.shape[1]
    options, leaving, entering = np.empty((width, states)), np.empty(states), np.empty(width)
    state, index = 0, width // 2
    for cell in range(count - 1, -1, -1):
        for k in range(states):
            move = stay[k] if k == state else away[k, state] + change[cell + 1, index]
            leaving[k] = messages[LEAVE, cell, index, k] + (move if cell + 1 < count else 0.0)
        state = choose(leaving, uniform[cell, 0])
        _options(frames, messages[ENTER, cell], _accumulate(frames, cell, width) + index, options)
        for left in range(width):
            entering[left] = options[left, state]
        index = choose(entering, uniform[cell, 1])
        path[cell, 0], path[cell, 1] = state, index


_PASSES = Passes(_inputs, _forward, _backward, _trace)
forward, backward, trace = _PASSES.forward, _PASSES.backward, _PASSES.trace
