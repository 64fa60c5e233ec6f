"""The semi-Markov model's passes, for one item, with the reference's messages and no levels.

Each frame has D + 1 options for each state. Their weights differ by ratios that stay the same from
frame to frame, so forward and backward get them by multiplying. Where a product leaves the trusted
range, and with scores for whole segments, they go back to the scores and pay an ``exp`` for each.
"""

from typing import Any

import numpy as np

from sbs_torch.ops._lattices import SemiMarkovLattice
from sbs_torch.ops.backends.cpu._compile import allocating, inline, kernel
from sbs_torch.ops.backends.cpu._driver import Passes, array, table, transitions
from sbs_torch.ops.backends.cpu._lanes import (
    AHEAD,
    inside,
    lanes,
    larger,
    prefetch,
    smaller,
    some,
    splat,
    where,
    whole,
)
from sbs_torch.ops.backends.cpu._math import (
    TRUSTED,
    choose,
    combine,
    combine_pair,
    combine_rows,
    exp,
    log,
    pair_slope,
    room,
    rows_slope,
    softmax,
    softmax_slope,
    split_rows,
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

ENTER, LONG, LEAVE, SHIFTED = range(4)

_STEEPEST = 690.0  # of the logarithms of ratios; more is untrusted anyway, and would overflow


def _inputs(lattice: SemiMarkovLattice, item: int, length: int) -> tuple[Any, ...]:
    segment = array(lattice.segment[item, :length])
    longest = segment.shape[1]
    if longest and not segment[-longest:].max() < np.inf:  # those past the end must spoil nothing
        inside = np.arange(length)[:, None] + np.arange(longest) < length
        segment = np.where(inside[..., None], segment, segment.dtype.type(0))
    return (
        *(array(scores[item, :length]) for scores in lattice[:3]),
        table(lattice.duration[item]),
        table(lattice.tail[item]),
        transitions(lattice, item, length),
        table(lattice.initial[item]),
        segment,
    )


@inline
def _options(
    inputs: Any,
    messages: np.ndarray,
    frame: int,
    k: Any,
    never: float,
    options: np.ndarray,
    long: np.ndarray,
) -> None:
    """Score the D + 1 ways to end at ``frame``; ``long`` gets the last two with no duration.

    Those that would start before the first frame get ``never``.
    """
    emission, _, _, duration, tail, _, _, segment = inputs
    longest, total = len(duration), splat(0.0)
    opened = held = splat(never)
    for age in range(longest):
        opened = splat(never)
        if age <= frame:
            total += emission[frame - age, k]
            opened = messages[ENTER, frame - age, k] + total
            if segment.size:
                opened += segment[frame - age, age, k]
        options[age, k] = opened + duration[age, k]
    if frame >= longest:
        held = messages[LONG, frame - 1, k] + tail[k] + emission[frame, k]
    options[longest, k] = held + duration[longest - 1, k]
    long[0, k], long[1, k] = opened, held


@allocating
def _lasting(duration: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``exp(duration - level)`` with each state's level as a last row, and a ring for D ratios."""
    longest, states = duration.shape
    lasting, slots = room(longest + 1, states), 1
    for k in lanes(states):
        lasting[longest, k] = level = combine_rows(duration, k, True)
        for age in range(longest):
            lasting[age, k] = exp(duration[age, k] - level)
    while slots < longest:
        slots *= 2
    return lasting, room(slots, states)


@inline
def _note_ratio(
    emission: np.ndarray, messages: np.ndarray, frame: int, k: Any, ratios: np.ndarray
) -> None:
    """The weight of a segment that starts just before ``frame``, over one that starts on it."""
    if frame > 0:
        gap = messages[ENTER, frame - 1, k] - messages[ENTER, frame, k] + emission[frame - 1, k]
        ratios[frame & (len(ratios) - 1), whole(k)] = exp(smaller(_STEEPEST, gap))


@inline
def _weights(
    inputs: Any,
    messages: np.ndarray,
    frame: int,
    k: Any,
    lasting: np.ndarray,
    ratios: np.ndarray,
    options: np.ndarray,
    long: np.ndarray,
) -> tuple[Any, bool]:
    """The exponentials of ``_options``, over that of the newest segment, by products alone.

    Returns their sum, and whether they stayed in the range in which nothing is lost.
    """
    emission, _, _, duration, tail, _, _, segment = inputs
    longest, j = len(duration), whole(k)
    if frame < longest or segment.size:
        return splat(0.0), False
    possible = inside(k, emission[frame, k], -np.inf) > -np.inf
    weight, low, high = where(possible, 1.0, 0.0), splat(1.0), splat(1.0)
    options[0, j] = total = weight * lasting[0, j]
    for age in range(1, longest):
        weight *= ratios[(frame + 1 - age) & (len(ratios) - 1), j]
        low, high = smaller(weight, low), larger(weight, high)
        options[age, j] = part = weight * lasting[age, j]
        total += part
    gap = messages[LONG, frame - 1, k] - messages[ENTER, frame, k] + tail[k]
    held = where(possible, exp(smaller(_STEEPEST, gap)), 0.0)
    options[longest, j] = part = held * lasting[longest - 1, j]
    long[0, j], long[1, j] = weight, held
    total += part
    margin = smaller(smaller(total, 1.0) / larger(held, high), low)
    return total, not some(where(possible, margin, 1.0) < TRUSTED)


@kernel
def _forward(inputs: Any, best: bool, messages: np.ndarray) -> float:
    emission, start, end, duration, _, tables, initial, _ = inputs
    frames, states = emission.shape
    options, long = room(len(duration) + 1, states), room(2, states)
    lasting, ratios = _lasting(duration)
    ready, level = room(states + BOUNDS, states), 0.0
    arriving, leaving, spare = zeros(states), zeros(states), zeros(states)
    for frame in range(frames):
        for k in lanes(states):
            entering = (arriving[k] if frame else initial[k]) + start[frame, k]
            messages[ENTER, frame, k], messages[SHIFTED, frame, k] = entering, emission[frame, k]
            if not best:
                _note_ratio(emission, messages, frame, k, ratios)
        for k in lanes(states):
            total, trusted = splat(0.0), False
            if not best:
                total, trusted = _weights(
                    inputs, messages, frame, k, lasting, ratios, options, long
                )
            if trusted:
                newest = messages[ENTER, frame, k] + emission[frame, k]
                ended = newest + (lasting[len(duration), k] + log(total))
                held = newest + log(long[0, k] + long[1, k])
            else:
                _options(inputs, messages, frame, k, -np.inf, options, long)
                ended = combine_rows(options, k, best)
                held = combine_pair(long[0, k], long[1, k], best)
            messages[LEAVE, frame, k] = leaving[k] = ended + end[frame, k]
            messages[LONG, frame, k] = held
        if frame < frames - 1:
            table = tables[min(frame, len(tables) - 1)]
            if frame < len(tables):
                level = prepare(table, best, ready)
            transit(leaving, table, ready, level, best, arriving, spare)
    return combine(leaving, best)


@inline
def _foresee(inputs: Any, messages: np.ndarray, frame: int, k: Any) -> None:
    """Prefetch what a walk back will first need at ``frame``."""
    emission, start, _, duration, _, _, _, _ = inputs
    prefetch(emission, (frame - len(duration), k))
    prefetch(messages, (ENTER, frame - len(duration), k))
    prefetch(messages, (LONG, frame, k))
    prefetch(messages, (LEAVE, frame, k))
    prefetch(start, (frame, k))


@inline
def _cover(mass: np.ndarray, frame: int, k: Any, covering: np.ndarray, segments: np.ndarray) -> Any:
    """Step back to ``frame``, and take in the ``mass`` of its options.

    ``covering`` [D + 1, K] holds, by their age there, the mass of the segments that are in their
    first D frames; its last row stays 0. Their sum is returned.
    """
    total = splat(0.0)
    for age in range(len(covering) - 1):
        covering[age, whole(k)] = own = covering[age + 1, whole(k)] + mass[age, whole(k)]
        total += own
        if age <= frame and segments.size:
            segments[frame - age, age, k] = mass[age, k]
    return total


@inline
def _finish(durations: np.ndarray, tails: np.ndarray, begun: np.ndarray, counts: Any) -> None:
    _, _, _, duration_counts, tail_counts, _, initial_counts, _ = counts
    longest = len(duration_counts)
    for k in lanes(len(tails)):
        durations[longest - 1, k] += durations[longest, k]
        tail_counts[k], initial_counts[k] = tails[k], begun[k]
        for age in range(longest):
            duration_counts[age, k] = durations[age, k]


@inline
def _exponentiate(scores: np.ndarray, k: Any) -> Any:
    """Make the rows' scores weights, of which the largest is 1, and return their sum."""
    top, total = combine_rows(scores, k, True), splat(0.0)
    for row in range(len(scores)):
        scores[row, k] = weight = exp(scores[row, k] - top)
        total += weight
    return total


@kernel
def _backward(inputs: Any, messages: np.ndarray, counts: Any) -> None:
    emission, start, _, duration, _, tables, _, _ = inputs
    occupancy, starts, ends, _, _, move_counts, _, segments = counts
    frames, states = emission.shape
    longest = len(duration)
    mass, long = room(longest + 1, states), room(2, states)
    durations, covering = room(longest + 1, states), room(longest + 1, states)
    ready, moves, level = room(states + BOUNDS, states), room(states, states), 0.0
    arriving, begun, ending = zeros(states), zeros(states), zeros(states)
    weights, shares = zeros(states), zeros(states)
    carried, tails = zeros(states), zeros(states)
    softmax(messages[LEAVE, frames - 1], ending)
    lasting, ratios = _lasting(duration)
    for frame in range(frames + longest - 2, -1, -1):
        for k in lanes(states):
            _foresee(inputs, messages, frame - AHEAD, k)
            _note_ratio(emission, messages, frame + 1 - longest, k, ratios)
        if frame >= frames:
            continue
        for k in lanes(states):
            ends[frame, k] = ended = ending[k]
            total, trusted = _weights(inputs, messages, frame, k, lasting, ratios, mass, long)
            if not trusted:
                _options(inputs, messages, frame, k, -np.inf, mass, long)
                total = _exponentiate(mass, k)
                _exponentiate(long, k)
            factor = where(total > 0.0, ended / total, 0.0)
            for age in range(longest + 1):
                mass[age, whole(k)] = part = factor * mass[age, whole(k)]
                durations[age, whole(k)] += part
            total = long[0, k] + long[1, k]
            factor = where(total > 0.0, carried[k] / total, 0.0)
            mass[longest - 1, whole(k)] += factor * long[0, k]
            mass[longest, whole(k)] += factor * long[1, k]
            carried[k] = held = mass[longest, k]
            tails[k] += held
            occupancy[frame, k] = _cover(mass, frame, k, covering, segments) + held
            starts[frame, k] = begun[k] = covering[0, k]
            arriving[k] = messages[ENTER, frame, k] - start[frame, k]
        if frame:
            source, table = messages[LEAVE, frame - 1], tables[min(frame, len(tables)) - 1]
            if len(tables) > 1 or frame == frames - 1:
                level = prepare(table, False, ready)
            split(source, table, level, arriving, begun, moves, ending, weights, shares)
            send_back(weights, shares, ready, moves, ending)
            if frame <= len(tables):
                flush(moves, move_counts[frame - 1])
    _finish(durations, tails, begun, counts)


@kernel
def _trace(inputs: Any, messages: np.ndarray, uniform: np.ndarray, path: np.ndarray) -> None:
    emission, _, _, duration, tail, tables, _, segment = inputs
    frames, states = emission.shape
    longest = len(duration)
    leaving, options = zeros(states), zeros(longest + 1)
    state = age = np.int64(0)
    for frame in range(frames - 1, -1, -1):
        ending = age == 0
        if ending:
            step = min(frame, len(tables) - 1)
            for k in range(states):
                move = tables[step, k, state] if frame < frames - 1 else 0.0
                leaving[k] = messages[LEAVE, frame, k] + move
            state = choose(leaving, uniform[frame, 0])
        if ending or age == longest:
            total = 0.0
            for back in range(longest + 1):
                score = -np.inf
                if back == longest and frame:
                    score = messages[LONG, frame - 1, state] + tail[state] + emission[frame, state]
                elif back <= frame:
                    total += emission[frame - back, state]
                    score = messages[ENTER, frame - back, state] + total
                    if segment.size:
                        score += segment[frame - back, back, state]
                if ending:
                    score += duration[min(back, longest - 1), state]
                options[back] = score if ending or back >= longest - 1 else -np.inf
            age = choose(options, uniform[frame, 1])
        else:
            age -= 1
        path[frame, 0], path[frame, 1] = state, age == 0


@kernel
def _slope(inputs: Any, direction: Any, messages: np.ndarray, d_messages: np.ndarray) -> float:
    emission, _, end, duration, _, tables, _, _ = inputs
    d_emission, d_start, d_end, _, _, d_tables, d_initial, _ = direction
    frames, states = emission.shape
    options, long = room(len(duration) + 1, states), room(2, states)
    d_options, d_long = room(len(duration) + 1, states), room(2, states)
    ready, spare = room(states + BOUNDS, states), room(2, states)
    result, d_arriving = zeros(states), zeros(states)
    for frame in range(frames):
        leaving, d_leaving = messages[LEAVE, frame], d_messages[LEAVE, frame]
        for k in lanes(states):
            d_messages[SHIFTED, frame, k] = d_emission[frame, k]
            d_entering = d_arriving[k] if frame else d_initial[k]
            d_messages[ENTER, frame, k] = d_entering + d_start[frame, k]
            result[k] = leaving[k] - end[frame, k]
            _options(inputs, messages, frame, k, -np.inf, options, long)
            _options(direction, d_messages, frame, k, 0.0, d_options, d_long)
        rows_slope(options, d_options, result, d_leaving)
        for k in lanes(states):
            d_leaving[k] += d_end[frame, k]
            d_held = pair_slope(long[0, k], d_long[0, k], long[1, k], d_long[1, k])
            d_messages[LONG, frame, k] = d_held
        if frame < frames - 1:
            step = min(frame, len(tables) - 1)
            if frame < len(tables):
                prepare(tables[step], False, ready)
            transit_slope(
                leaving, d_leaving, tables[step], d_tables[step], ready, d_arriving, spare
            )
    last = frames - 1
    return softmax_slope(messages[LEAVE, last], d_messages[LEAVE, last], spare[0], spare[1])


@kernel
def _curvature(
    inputs: Any,
    direction: Any,
    messages: np.ndarray,
    d_messages: np.ndarray,
    pull: np.ndarray,
    counts: Any,
) -> None:
    emission, start, end, duration, _, tables, _, _ = inputs
    _, d_start, d_end, _, _, d_tables, _, _ = direction
    occupancy, starts, ends, _, _, move_counts, _, segments = counts
    frames, states = emission.shape
    longest = len(duration)
    mass, long = room(longest + 1, states), room(2, states)
    d_mass, d_long = room(longest + 1, states), room(2, states)
    covering, d_covering = room(longest + 1, states), room(longest + 1, states)
    durations, moves, parts = room(longest + 1, states), room(states, states), room(4, states)
    ready, level = room(states + BOUNDS, states), 0.0
    result, d_result = zeros(states), zeros(states)
    ending, d_ending = zeros(states), zeros(states)
    begun, d_begun = zeros(states), zeros(states)
    carried, d_carried, tails = zeros(states), zeros(states), zeros(states)
    softmax_slope(messages[LEAVE, frames - 1], d_messages[LEAVE, frames - 1], ending, d_ending)
    for frame in range(frames - 1, -1, -1):
        for k in lanes(states):
            _foresee(inputs, messages, frame - AHEAD, k)
            _foresee(direction, d_messages, frame - AHEAD, k)
            if len(pull):
                d_ending[k] += pull[LEAVE, frame, k]
                d_carried[k] += pull[LONG, frame, k]
            ends[frame, k] = d_ending[k]
            result[k] = messages[LEAVE, frame, k] - end[frame, k]
            d_result[k] = d_messages[LEAVE, frame, k] - d_end[frame, k]
            _options(inputs, messages, frame, k, -np.inf, mass, long)
            _options(direction, d_messages, frame, k, 0.0, d_mass, d_long)
        split_rows(mass, d_mass, result, d_result, ending, d_ending)
        split_rows(long, d_long, messages[LONG, frame], d_messages[LONG, frame], carried, d_carried)
        for k in lanes(states):
            for age in range(longest + 1):
                durations[age, k] += d_mass[age, k]
            mass[longest - 1, k] += long[0, k]
            d_mass[longest - 1, k] += d_long[0, k]
            carried[k] = mass[longest, k] + long[1, k]
            d_carried[k] = d_held = d_mass[longest, k] + d_long[1, k]
            tails[k] += d_held
            _cover(mass, frame, k, covering, segments[:0])
            d_inside = _cover(d_mass, frame, k, d_covering, segments) + d_held
            if len(pull):
                d_inside += pull[SHIFTED, frame, k]
                d_covering[0, k] += pull[ENTER, frame, k]
            occupancy[frame, k], begun[k] = d_inside, covering[0, k]
            starts[frame, k] = d_begun[k] = d_covering[0, k]
            result[k] = messages[ENTER, frame, k] - start[frame, k]
            d_result[k] = d_messages[ENTER, frame, k] - d_start[frame, k]
        if frame:
            step = min(frame, len(tables)) - 1
            if len(tables) > 1 or frame == frames - 1:
                level = prepare(tables[step], False, ready)
            split_slopes(
                messages[LEAVE, frame - 1], d_messages[LEAVE, frame - 1],
                tables[step], d_tables[step], level, result, d_result, begun, d_begun,
                moves, ending, d_ending, parts,
            )  # fmt: skip
            send_back_slopes(parts, ready, d_tables[step], moves, ending, d_ending)
            if frame <= len(tables):
                flush(moves, move_counts[step])
    _finish(durations, tails, d_begun, counts)


_PASSES = Passes(_inputs, _forward, _backward, _trace, _slope, _curvature)
forward, backward, trace = _PASSES.forward, _PASSES.backward, _PASSES.trace
slope, curvature = _PASSES.slope, _PASSES.curvature
