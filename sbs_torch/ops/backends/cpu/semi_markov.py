"""The semi-Markov model's three passes, for one item.

The messages are those of the reference, with ARRIVE (ENTER before the start score) in place of the
shifted emission.
"""

from typing import Any

import numpy as np

from sbs_torch.ops._lattices import SemiMarkovLattice
from sbs_torch.ops.backends.cpu._driver import Passes, array, table
from sbs_torch.ops.backends.cpu._math import (
    choose,
    collapse_rows,
    combine,
    combine_pair,
    exp,
    kernel,
    softmax,
)
from sbs_torch.ops.backends.cpu._transit import exponentiate, transit, transit_back

ENTER, LONG, LEAVE, ARRIVE = range(4)


def _inputs(lattice: SemiMarkovLattice, item: int, length: int) -> tuple[Any, ...]:
    return (
        *(array(scores[item, :length]) for scores in lattice[:3]),
        *(table(scores[item]) for scores in lattice[3:7]),
    )


@kernel
def _options(
    emission: np.ndarray,
    duration: np.ndarray,
    tail: np.ndarray,
    messages: np.ndarray,
    frame: int,
    options: np.ndarray,
    long: np.ndarray,
    total: np.ndarray,
) -> None:
    """Score the D + 1 ways to end at ``frame``; ``long`` gets the last two with no duration."""
    longest, states = duration.shape
    reach = min(longest, frame + 1)
    for k in range(states):
        total[k] = 0.0
    for age in range(reach):
        for k in range(states):
            total[k] += emission[frame - age, k]
            options[age, k] = messages[ENTER, frame - age, k] + total[k] + duration[age, k]
    if reach < longest or frame == 0:
        options[reach:] = -np.inf
        long[:] = -np.inf
    if reach == longest:
        for k in range(states):
            long[0, k] = messages[ENTER, frame + 1 - longest, k] + total[k]
        for k in range(states if frame else 0):
            long[1, k] = messages[LONG, frame - 1, k] + tail[k] + emission[frame, k]
            options[longest, k] = long[1, k] + duration[longest - 1, k]


@kernel
def _forward(
    emission: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    duration: np.ndarray,
    tail: np.ndarray,
    transition: np.ndarray,
    initial: np.ndarray,
    best: bool,
    messages: np.ndarray,
) -> float:
    frames, states = emission.shape
    options, long = np.empty((len(duration) + 1, states)), np.empty((2, states))
    linear, spare, arriving = np.empty((states, states)), np.empty(states), initial.copy()
    level = exponentiate(transition, linear)
    for frame in range(frames):
        for k in range(states):
            messages[ARRIVE, frame, k] = arriving[k]
        for k in range(states):
            messages[ENTER, frame, k] = arriving[k] + start[frame, k]
        _options(emission, duration, tail, messages, frame, options, long, spare)
        leaving = messages[LEAVE, frame]
        collapse_rows(options, best, leaving, spare)
        for k in range(states):
            leaving[k] += end[frame, k]
        for k in range(states):
            messages[LONG, frame, k] = combine_pair(long[0, k], long[1, k], best)
        transit(leaving, transition, linear, level, best, arriving, spare)
    return combine(messages[LEAVE, frames - 1], best)


@kernel
def _backward(
    emission: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    duration: np.ndarray,
    tail: np.ndarray,
    transition: np.ndarray,
    initial: np.ndarray,
    messages: np.ndarray,
    occupancy: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    duration_counts: np.ndarray,
    tail_counts: np.ndarray,
    move_counts: np.ndarray,
    initial_counts: np.ndarray,
) -> None:
    frames, states = emission.shape
    longest = len(duration)
    mass, long = np.empty((longest + 1, states)), np.empty((2, states))
    durations, moves = np.zeros((longest + 1, states)), np.zeros((states, states))
    # Rings over the last D frames, so that sums stay in float64 until they are complete.
    begun, covered = np.zeros((longest, states)), np.zeros((longest, states))
    linear, spare, ending = np.empty((states, states)), np.empty(states), np.empty(states)
    carried, tails = np.zeros(states), np.zeros(states)
    level = exponentiate(transition, linear)
    softmax(messages[LEAVE, frames - 1], ending)
    for frame in range(frames - 1, -1, -1):
        _options(emission, duration, tail, messages, frame, mass, long, spare)
        for k in range(states):
            ends[frame, k] = ending[k]
            spare[k] = messages[LEAVE, frame, k] - end[frame, k]
        for age in range(longest + 1):
            for k in range(states):
                mass[age, k] = ending[k] * exp(mass[age, k] - spare[k])
                durations[age, k] += mass[age, k]
        for way in range(2):
            for k in range(states):
                share = exp(long[way, k] - messages[LONG, frame, k])
                mass[longest - 1 + way, k] += carried[k] * share
        for k in range(states):
            carried[k] = mass[longest, k]
            tails[k] += carried[k]
            spare[k] = 0.0
        for age in range(min(longest, frame + 1) - 1, -1, -1):
            slot = (frame - age) % longest
            for k in range(states):
                spare[k] += mass[age, k]
                begun[slot, k] += mass[age, k]
                covered[slot, k] += spare[k]
        slot = frame % longest
        if frame:
            source, result = messages[LEAVE, frame - 1], messages[ARRIVE, frame]
            transit_back(
                source, transition, linear, level, result, begun[slot], moves, ending, spare
            )
        for k in range(states):
            starts[frame, k] = begun[slot, k]
            occupancy[frame, k] = covered[slot, k] + carried[k]
        for k in range(states):
            begun[slot, k] = covered[slot, k] = 0.0
    for k in range(states):
        durations[longest - 1, k] += durations[longest, k]
        tail_counts[k], initial_counts[k] = tails[k], starts[0, k]
        for age in range(longest):
            duration_counts[age, k] = durations[age, k]
        for j in range(states):
            move_counts[k, j] = moves[k, j]


@kernel
def _trace(
    emission: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    duration: np.ndarray,
    tail: np.ndarray,
    transition: np.ndarray,
    initial: np.ndarray,
    messages: np.ndarray,
    uniform: np.ndarray,
    path: np.ndarray,
) -> None:
    frames, states = emission.shape
    longest = len(duration)
    leaving, options = np.empty(states), np.empty(longest + 1)
    state = age = 0
    for frame in range(frames - 1, -1, -1):
        ending = age == 0
        if ending:
            for k in range(states):
                move = transition[k, state] if frame < frames - 1 else 0.0
                leaving[k] = messages[LEAVE, frame, k] + move
            state = choose(leaving, uniform[frame, 0])
        if ending or age == longest:
            options[:] = -np.inf
            total = 0.0
            for back in range(min(longest, frame + 1)):
                total += emission[frame - back, state]
                options[back] = messages[ENTER, frame - back, state] + total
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


_PASSES = Passes(_inputs, _forward, _backward, _trace)
forward, backward, trace = _PASSES.forward, _PASSES.backward, _PASSES.trace
