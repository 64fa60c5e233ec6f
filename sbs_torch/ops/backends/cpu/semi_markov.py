"""The semi-Markov model's passes, for one item, with the reference's messages and no levels."""

from typing import Any

import numpy as np

from sbs_torch.ops._lattices import SemiMarkovLattice
from sbs_torch.ops.backends.cpu._compile import inline, kernel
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

ENTER, LONG, LEAVE, SHIFTED = range(4)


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


@kernel
def _options(
    emission: np.ndarray,
    duration: np.ndarray,
    tail: np.ndarray,
    segment: np.ndarray,
    messages: np.ndarray,
    frame: int,
    never: float,
    options: np.ndarray,
    long: np.ndarray,
    total: np.ndarray,
) -> None:
    """Score the D + 1 ways to end at ``frame``; ``long`` gets the last two with no duration.

    Those that would start before the first frame get ``never``.
    """
    longest, states = duration.shape
    reach = min(longest, frame + 1)
    for k in range(states):
        total[k] = 0.0
    for age in range(reach):
        for k in range(states):
            total[k] += emission[frame - age, k]
            options[age, k] = messages[ENTER, frame - age, k] + total[k] + duration[age, k]
    for age in range(reach if segment.size else 0):
        for k in range(states):
            options[age, k] += segment[frame - age, age, k]
    if reach < longest or frame == 0:
        options[reach:] = never
        long[:] = never
    if reach == longest:
        for k in range(states):
            long[0, k] = messages[ENTER, frame + 1 - longest, k] + total[k]
        for k in range(states if segment.size else 0):
            long[0, k] += segment[frame + 1 - longest, longest - 1, k]
        for k in range(states if frame else 0):
            long[1, k] = messages[LONG, frame - 1, k] + tail[k] + emission[frame, k]
            options[longest, k] = long[1, k] + duration[longest - 1, k]


@inline
def _before(
    messages: np.ndarray, plane: int, scores: np.ndarray, frame: int, out: np.ndarray
) -> None:
    """A message as it was before a frame's start or end scores were added."""
    for k in range(len(out)):
        out[k] = messages[plane, frame, k] - scores[frame, k]


@kernel
def _forward(inputs: Any, best: bool, messages: np.ndarray) -> float:
    emission, start, end, duration, tail, tables, initial, segment = inputs
    frames, states = emission.shape
    options, long = np.empty((len(duration) + 1, states)), np.empty((2, states))
    scores, linear = np.empty((states, states)), np.empty((states, states))
    level, spare, arriving = 0.0, np.empty(states), initial.copy()
    for frame in range(frames):
        for k in range(states):
            messages[SHIFTED, frame, k] = emission[frame, k]
        for k in range(states):
            messages[ENTER, frame, k] = arriving[k] + start[frame, k]
        _options(emission, duration, tail, segment, messages, frame, -np.inf, options, long, spare)
        leaving = messages[LEAVE, frame]
        collapse_rows(options, best, leaving, spare)
        for k in range(states):
            leaving[k] += end[frame, k]
        for k in range(states):
            messages[LONG, frame, k] = combine_pair(long[0, k], long[1, k], best)
        if frame < len(tables):
            widen(tables[frame], scores)
            level = 0.0 if best else exponentiate(scores, linear)
        if frame < frames - 1:
            transit(leaving, scores, linear, level, best, arriving, spare)
    return combine(messages[LEAVE, frames - 1], best)


@inline
def _cover(
    mass: np.ndarray, frame: int, rings: np.ndarray, segments: np.ndarray, total: np.ndarray
) -> None:
    """Credit the options at ``frame`` to the frames that they begin on and cover.

    ``rings`` holds both for the last D frames, so that sums stay in float64 until complete.
    """
    _, longest, states = rings.shape
    for k in range(states):
        total[k] = 0.0
    for age in range(min(longest, frame + 1) - 1, -1, -1):
        slot = (frame - age) % longest
        for k in range(states):
            total[k] += mass[age, k]
            rings[0, slot, k] += mass[age, k]
        for k in range(states):
            rings[1, slot, k] += total[k]
    for age in range(min(longest, frame + 1) if segments.size else 0):
        for k in range(states):
            segments[frame - age, age, k] = mass[age, k]


@inline
def _close(
    frame: int, rings: np.ndarray, carried: np.ndarray, occupancy: np.ndarray, starts: np.ndarray
) -> None:
    """Move a frame's complete counts out of the rings."""
    slot = frame % rings.shape[1]
    for k in range(len(carried)):
        starts[frame, k] = rings[0, slot, k]
        occupancy[frame, k] = rings[1, slot, k] + carried[k]
    for k in range(len(carried)):
        rings[0, slot, k] = rings[1, slot, k] = 0.0


@kernel
def _finish(durations: np.ndarray, tails: np.ndarray, counts: Any) -> None:
    _, starts, _, duration_counts, tail_counts, _, initial_counts, _ = counts
    longest = len(duration_counts)
    for k in range(len(tails)):
        durations[longest - 1, k] += durations[longest, k]
        tail_counts[k], initial_counts[k] = tails[k], starts[0, k]
        for age in range(longest):
            duration_counts[age, k] = durations[age, k]


@kernel
def _backward(inputs: Any, messages: np.ndarray, counts: Any) -> None:
    emission, start, end, duration, tail, tables, _, segment = inputs
    occupancy, starts, ends, _, _, move_counts, _, segments = counts
    frames, states = emission.shape
    longest = len(duration)
    mass, long = np.empty((longest + 1, states)), np.empty((2, states))
    durations, moves = np.zeros((longest + 1, states)), np.zeros((states, states))
    scores, linear = np.empty((states, states)), np.empty((states, states))
    result, spare, ending = np.empty(states), np.empty(states), np.empty(states)
    rings, carried, tails = np.zeros((2, longest, states)), np.zeros(states), np.zeros(states)
    level = 0.0
    softmax(messages[LEAVE, frames - 1], ending)
    for frame in range(frames - 1, -1, -1):
        _options(emission, duration, tail, segment, messages, frame, -np.inf, mass, long, spare)
        _before(messages, LEAVE, end, frame, result)
        for k in range(states):
            ends[frame, k] = ending[k]
        for age in range(longest + 1):
            for k in range(states):
                mass[age, k] = ending[k] * share(mass[age, k] - result[k])
                durations[age, k] += mass[age, k]
        for way in range(2):
            for k in range(states):
                part = share(long[way, k] - messages[LONG, frame, k])
                mass[longest - 1 + way, k] += carried[k] * part
        for k in range(states):
            carried[k] = mass[longest, k]
            tails[k] += carried[k]
        _cover(mass, frame, rings, segments, spare)
        if frame:
            if len(tables) > 1 or frame == frames - 1:
                widen(tables[min(frame, len(tables)) - 1], scores)
                level = exponentiate(scores, linear)
            _before(messages, ENTER, start, frame, result)
            source, begun = messages[LEAVE, frame - 1], rings[0, frame % longest]
            transit_back(source, scores, linear, level, result, begun, moves, ending, spare)
            if frame <= len(tables):
                flush(moves, move_counts[frame - 1])
        _close(frame, rings, carried, occupancy, starts)
    _finish(durations, tails, counts)


@kernel
def _trace(inputs: Any, messages: np.ndarray, uniform: np.ndarray, path: np.ndarray) -> None:
    emission, _, _, duration, tail, tables, _, segment = inputs
    frames, states = emission.shape
    longest = len(duration)
    leaving, options = np.empty(states), np.empty(longest + 1)
    state = age = 0
    for frame in range(frames - 1, -1, -1):
        ending = age == 0
        if ending:
            step = min(frame, len(tables) - 1)
            for k in range(states):
                move = tables[step, k, state] if frame < frames - 1 else 0.0
                leaving[k] = messages[LEAVE, frame, k] + move
            state = choose(leaving, uniform[frame, 0])
        if ending or age == longest:
            options[:] = -np.inf
            total = 0.0
            for back in range(min(longest, frame + 1)):
                total += emission[frame - back, state]
                options[back] = messages[ENTER, frame - back, state] + total
                if segment.size:
                    options[back] += segment[frame - back, back, state]
            if frame:
                held = messages[LONG, frame - 1, state] + tail[state]
                options[longest] = held + emission[frame, state]
            if ending:
                for back in range(longest + 1):
                    options[back] += duration[min(back, longest - 1), state]
            else:
                options[: longest - 1] = -np.inf
            age = choose(options, uniform[frame, 1])
        else:
            age -= 1
        path[frame, 0], path[frame, 1] = state, age == 0


@kernel
def _slope(inputs: Any, direction: Any, messages: np.ndarray, d_messages: np.ndarray) -> float:
    emission, _, end, duration, tail, tables, _, segment = inputs
    d_emission, d_start, d_end, d_duration, d_tail, d_tables, d_initial, d_segment = direction
    frames, states = emission.shape
    options, long = np.empty((len(duration) + 1, states)), np.empty((2, states))
    d_options, d_long = np.empty_like(options), np.empty_like(long)
    scores, linear = np.empty((states, states)), np.empty((states, states))
    result, spare, d_arriving = np.empty(states), np.empty((2, states)), d_initial.copy()
    for frame in range(frames):
        for k in range(states):
            d_messages[SHIFTED, frame, k] = d_emission[frame, k]
        for k in range(states):
            d_messages[ENTER, frame, k] = d_arriving[k] + d_start[frame, k]
        _options(emission, duration, tail, segment, messages, frame, -np.inf, options, long, result)
        _options(
            d_emission,
            d_duration,
            d_tail,
            d_segment,
            d_messages,
            frame,
            0.0,
            d_options,
            d_long,
            result,
        )
        leaving, d_leaving = messages[LEAVE, frame], d_messages[LEAVE, frame]
        _before(messages, LEAVE, end, frame, result)
        rows_slope(options, d_options, result, d_leaving, spare[0])
        for k in range(states):
            d_leaving[k] += d_end[frame, k]
        for k in range(states):
            result[k] = pair_slope(long[0, k], d_long[0, k], long[1, k], d_long[1, k])
        for k in range(states):
            d_messages[LONG, frame, k] = result[k]
        if frame < len(tables):
            widen(tables[frame], scores)
            exponentiate(scores, linear)
        if frame < frames - 1:
            d_table = d_tables[min(frame, len(tables) - 1)]
            transit_slope(leaving, d_leaving, scores, d_table, linear, d_arriving, spare)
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
    emission, start, end, duration, tail, tables, _, segment = inputs
    d_emission, d_start, d_end, d_duration, d_tail, d_tables, _, d_segment = direction
    occupancy, starts, ends, _, _, move_counts, _, segments = counts
    frames, states = emission.shape
    longest = len(duration)
    mass, long = np.empty((longest + 1, states)), np.empty((2, states))
    d_mass, d_long = np.empty_like(mass), np.empty_like(long)
    durations, moves = np.zeros((longest + 1, states)), np.zeros((states, states))
    scores, linear = np.empty((states, states)), np.empty((states, states))
    result, d_result = np.empty(states), np.empty(states)
    spare, at_once = np.empty((4, states)), np.empty((0, 0, 0))
    ending, d_ending = np.empty(states), np.empty(states)
    carried, d_carried, tails = np.zeros(states), np.zeros(states), np.zeros(states)
    begun, d_rings = np.zeros((longest, states)), np.zeros((2, longest, states))
    level = 0.0
    softmax_slope(messages[LEAVE, frames - 1], d_messages[LEAVE, frames - 1], ending, d_ending)
    for frame in range(frames - 1, -1, -1):
        slot = frame % longest
        for k in range(states if len(pull) else 0):
            d_ending[k] += pull[LEAVE, frame, k]
            d_carried[k] += pull[LONG, frame, k]
            d_rings[0, slot, k] += pull[ENTER, frame, k]
            d_rings[1, slot, k] += pull[SHIFTED, frame, k]
        for k in range(states):
            ends[frame, k] = d_ending[k]
        _options(emission, duration, tail, segment, messages, frame, -np.inf, mass, long, result)
        _options(
            d_emission,
            d_duration,
            d_tail,
            d_segment,
            d_messages,
            frame,
            0.0,
            d_mass,
            d_long,
            result,
        )
        _before(messages, LEAVE, end, frame, result)
        _before(d_messages, LEAVE, d_end, frame, d_result)
        split_rows(mass, d_mass, result, d_result, ending, d_ending)
        split_rows(long, d_long, messages[LONG, frame], d_messages[LONG, frame], carried, d_carried)
        for age in range(longest + 1):
            for k in range(states):
                durations[age, k] += d_mass[age, k]
        for k in range(states):
            mass[longest - 1, k] += long[0, k]
            d_mass[longest - 1, k] += d_long[0, k]
            carried[k] = mass[longest, k] + long[1, k]
            d_carried[k] = d_mass[longest, k] + d_long[1, k]
            tails[k] += d_carried[k]
        for age in range(min(longest, frame + 1)):
            into = begun[(frame - age) % longest]
            for k in range(states):
                into[k] += mass[age, k]
        _cover(d_mass, frame, d_rings, segments, result)
        if frame:
            step = min(frame, len(tables)) - 1
            if len(tables) > 1 or frame == frames - 1:
                widen(tables[step], scores)
                level = exponentiate(scores, linear)
            _before(messages, ENTER, start, frame, result)
            _before(d_messages, ENTER, d_start, frame, d_result)
            transit_curvature(
                messages[LEAVE, frame - 1], d_messages[LEAVE, frame - 1], scores, d_tables[step],
                linear, level, result, d_result, begun[slot], d_rings[0, slot],
                moves, ending, d_ending, spare, at_once,
            )  # fmt: skip
            if frame <= len(tables):
                flush(moves, move_counts[step])
        begun[slot] = 0.0
        _close(frame, d_rings, d_carried, occupancy, starts)
    _finish(durations, tails, counts)


_PASSES = Passes(_inputs, _forward, _backward, _trace, _slope, _curvature)
forward, backward, trace = _PASSES.forward, _PASSES.backward, _PASSES.trace
slope, curvature = _PASSES.slope, _PASSES.curvature
