"""The semi-Markov model's three passes.

An item's messages are four planes of [T, K]: ENTER, LONG, LEAVE and SHIFTED, as in the reference.
The D + 1 ages of the open segments are held whole, in tiles of [AGES, GROUP] states.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from sbs_torch.ops._lattices import SemiMarkovLattice
from sbs_torch.ops.backends.cuda import _launch
from sbs_torch.ops.backends.cuda._launch import cover, kernel, launch, shared, state_tiles
from sbs_torch.ops.backends.cuda._semiring import (
    NEVER,
    accumulate,
    choose,
    combine,
    divide,
    finish,
    level_of,
    peak,
    shares,
    subtract,
)
from sbs_torch.ops.backends.cuda._transit import arrive, flow_back

LONG, LEAVE, SHIFTED = map(tl.constexpr, (1, 2, 3))


def forward(lattice: SemiMarkovLattice, best: bool) -> tuple[Tensor, Tensor]:
    emission, start, end = lattice[:3]
    total, messages = emission.new_empty(len(emission)), emission.new_zeros(lattice.message_shape())
    scores = start, end, lattice.initial
    launch(_forward, *_inputs(lattice), *scores, messages, total, best, **tiles(lattice))
    return total, messages


def backward(lattice: SemiMarkovLattice, messages: Tensor) -> list[Tensor]:
    batch, _, states = lattice.emission.shape
    counts = [lattice.emission.new_zeros(potential.shape) for potential in lattice.potentials()]
    long = lattice.emission.new_zeros(batch, 2, states)
    launch(_backward, *_inputs(lattice), lattice.start, messages, long, *counts, **tiles(lattice))
    return counts


def trace(lattice: SemiMarkovLattice, messages: Tensor, noise: Tensor | None) -> Tensor:
    path = lattice.lengths.new_full(lattice.path_shape(), -1)
    constants = {name: tiles(lattice)[name] for name in ("SPAN", "AGES")}
    launch(_trace, *_inputs(lattice), messages, noise, path, **constants)
    return path


def tiles(lattice: SemiMarkovLattice) -> dict[str, int]:
    longest, states = lattice.duration.shape[1:]
    ages = cover(longest + 1)
    group = min(cover(states), max(_launch.TILE // ages, 1))
    return {**state_tiles(states, states), "AGES": ages, "GROUP": group}


def _inputs(lattice: SemiMarkovLattice) -> tuple[Any, ...]:
    emission, _, _, duration, tail, transition, _, lengths = lattice
    sizes = *emission.shape[1:], duration.shape[1]
    return emission, duration, tail, *shared(transition), lengths, *sizes


@triton.jit
def _options(
    now: tl.tensor,
    plane: tl.tensor,
    duration: tl.tensor,
    tail: tl.tensor,
    frame: tl.tensor,
    state: tl.tensor,
    states: int,
    longest: int,
    AGES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """[AGES, states]: the segments open at a frame, by age, and their duration scores.

    ``now`` points to the frame's ENTER. Reads ENTER and SHIFTED up to it, and LONG just before it.
    """
    age = tl.arange(0, AGES)[:, None]
    real = state < states
    began = now - age * states + state[None, :]
    recent = (age < longest) & (age <= frame) & real[None, :]
    emitted = tl.cumsum(tl.load(began + SHIFTED * plane, recent, 0.0), 0)
    options = tl.where(recent, tl.load(began, recent, 0.0) + emitted, NEVER)
    outlasting = real & (frame > 0)
    long = tl.load(now + LONG * plane - states + state, outlasting, NEVER)
    long += tl.load(tail + state, outlasting, 0.0)
    long += tl.load(now + SHIFTED * plane + state, outlasting, 0.0)
    row = duration + tl.minimum(age, longest - 1) * states
    lasting = tl.load(row + state[None, :], (age <= longest) & real[None, :], 0.0)
    return tl.where(age == longest, long[None, :], options), lasting


@kernel
def _forward(
    emission: tl.tensor,
    duration: tl.tensor,
    tail: tl.tensor,
    transition: tl.tensor,
    transition_stride: int,
    lengths: tl.tensor,
    frames: int,
    states: int,
    longest: int,
    start: tl.tensor,
    end: tl.tensor,
    initial: tl.tensor,
    messages: tl.tensor,
    total: tl.tensor,
    BEST: tl.constexpr,
    SPAN: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
    AGES: tl.constexpr,
    GROUP: tl.constexpr,
) -> None:
    item = tl.program_id(0).to(tl.int64)
    plane = tl.cast(frames, tl.int64) * states
    duration += item * longest * states
    tail += item * states
    transition += item * transition_stride
    now = messages + item * 4 * plane
    at = item * plane
    every = tl.arange(0, SPAN)
    real = every < states
    age = tl.arange(0, AGES)[:, None]
    levels = tl.full([], 0.0, tl.float64)
    for frame in range(tl.load(lengths + item)):
        for block in range(0, states, BLOCK):
            target = block + tl.arange(0, BLOCK)
            if frame == 0:
                arriving = tl.load(initial + item * states + target, target < states, NEVER)
            else:
                left = now + LEAVE * plane - states
                arriving = arrive(
                    left, None, 0.0, transition, target, states, states, 0, BEST, False, ROWS
                )
            arriving += tl.load(start + at + target, target < states, 0.0)
            tl.store(now + target, arriving, target < states)
        tl.store(now + SHIFTED * plane + every, tl.load(emission + at + every, real, 0.0), real)
        tl.debug_barrier()  # the options read this frame's ENTER and SHIFTED

        top = tl.full([], NEVER, emission.dtype.element_ty)
        for group in range(0, states, GROUP):
            state = group + tl.arange(0, GROUP)
            options, lasting = _options(
                now, plane, duration, tail, frame, state, states, longest, AGES
            )
            top = tl.maximum(top, peak(peak(options)))
            long = combine(tl.where(age >= longest - 1, options, NEVER), BEST)
            leaving = combine(options + lasting, BEST)
            leaving += tl.load(end + at + state, state < states, 0.0)
            tl.store(now + LONG * plane + state, long, state < states)
            tl.store(now + LEAVE * plane + state, leaving, state < states)
        # The level is known only after every group. Taking it off reads LONG and LEAVE back, and
        # overwrites SHIFTED, which the options have read.
        tl.debug_barrier()

        level = level_of(top)
        levels += level.to(tl.float64)
        subtract(now + LONG * plane + every, level, real)
        subtract(now + LEAVE * plane + every, level, real)
        subtract(now + SHIFTED * plane + every, level, real)
        tl.debug_barrier()  # the next frame, or the total, reads all three
        now += states
        at += states
    finish(total + item, levels, tl.load(now + LEAVE * plane - states + every, real, NEVER), BEST)


@kernel
def _backward(
    emission: tl.tensor,
    duration: tl.tensor,
    tail: tl.tensor,
    transition: tl.tensor,
    transition_stride: int,
    lengths: tl.tensor,
    frames: int,
    states: int,
    longest: int,
    start: tl.tensor,
    messages: tl.tensor,
    long_mass: tl.tensor,
    occupancy: tl.tensor,
    starts: tl.tensor,
    ends: tl.tensor,
    durations: tl.tensor,
    tails: tl.tensor,
    moves: tl.tensor,
    initial: tl.tensor,
    SPAN: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
    AGES: tl.constexpr,
    GROUP: tl.constexpr,
) -> None:
    item = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + item)
    plane = tl.cast(frames, tl.int64) * states
    duration += item * longest * states
    durations += item * longest * states
    tail += item * states
    tails += item * states
    transition += item * transition_stride
    moves += item * states * states
    long_mass += item * 2 * states
    now = messages + item * 4 * plane + (length - 1) * states
    at = item * plane + (length - 1) * states
    every = tl.arange(0, SPAN)
    real = every < states
    age = tl.arange(0, AGES)[:, None]
    tl.store(ends + at + every, shares(tl.load(now + LEAVE * plane + every, real, NEVER)), real)
    tl.debug_barrier()  # the last frame's ends are read in groups
    # Rounding lets the total mass wander from 1 over a long sequence. Each frame measures it, and
    # every count is divided by the latest measure.
    unit = tl.full([], 1.0, emission.dtype.element_ty)
    for back in range(length):
        frame = length - 1 - back
        for group in range(0, states, GROUP):
            state = group + tl.arange(0, GROUP)
            known = state < states
            options, lasting = _options(
                now, plane, duration, tail, frame, state, states, longest, AGES
            )
            mass = shares(options + lasting) * tl.load(ends + at + state, known, 0.0)[None, :]
            outlasted = tl.sum(tl.where(age == longest, mass, 0.0), 0)
            lasted = (mass + tl.where(age == longest - 1, outlasted[None, :], 0.0)) / unit
            listed = (age < longest) & known[None, :]
            accumulate(durations + age * states + state[None, :], lasted, listed)
            # Two rows take turns, so that the one being read is not the one being stored.
            long = tl.load(long_mass + (frame + 1) % 2 * states + state, known, 0.0)
            mass += shares(tl.where(age >= longest - 1, options, NEVER)) * long[None, :]
            long = tl.sum(tl.where(age == longest, mass, 0.0), 0)
            tl.store(long_mass + frame % 2 * states + state, long, known)
            accumulate(tails + state, long / unit, known)
            begun = tl.where(age < longest, mass, 0.0)
            covering = tl.cumsum(begun, 0, reverse=True) + tl.where(age == 0, long[None, :], 0.0)
            began = at - age * states + state[None, :]
            accumulate(starts + began, begun, listed & (age <= frame))
            accumulate(occupancy + began, covering, listed & (age <= frame))
        tl.debug_barrier()  # this frame's occupancy and starts are complete, and are read

        unit = tl.maximum(tl.sum(tl.load(occupancy + at + every, real, 0.0), 0), 0.5)
        if frame > 0:
            flow_back(
                now + LEAVE * plane - states, None, 0.0, transition, start + at,
                now, starts + at, ends + at - states, moves, unit,
                states, states, 0, False, ROWS, BLOCK,
            )  # fmt: skip
        else:
            opening = tl.load(starts + at + every, real, 0.0) / unit
            tl.store(initial + item * states + every, opening, real)
        # This frame's rows have been read, and may be overwritten. The earlier frame then reads
        # its ends and the long mass, and updates the same counts, but only in earlier rows.
        tl.debug_barrier()

        divide(occupancy + at + every, unit, real)
        divide(starts + at + every, unit, real)
        divide(ends + at + every, unit, real)
        now -= states
        at -= states


@kernel
def _trace(
    emission: tl.tensor,
    duration: tl.tensor,
    tail: tl.tensor,
    transition: tl.tensor,
    transition_stride: int,
    lengths: tl.tensor,
    frames: int,
    states: int,
    longest: int,
    messages: tl.tensor,
    noise: tl.tensor,
    path: tl.tensor,
    SPAN: tl.constexpr,
    AGES: tl.constexpr,
) -> None:
    # No barrier: the path is never read, and the state and its age stay in registers.
    item = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + item)
    plane = tl.cast(frames, tl.int64) * states
    duration += item * longest * states
    tail += item * states
    transition += item * transition_stride
    source = tl.arange(0, SPAN)
    real = source < states
    ages = tl.arange(0, AGES)[:, None]
    state = tl.full([], 0, tl.int32)
    age = tl.full([], 0, tl.int32)
    for back in range(length):
        frame = length - 1 - back
        now = messages + item * 4 * plane + frame * states
        at = (item * frames + frame) * 2
        ending = age == 0
        if ending:
            leaving = tl.load(now + LEAVE * plane + source, real, NEVER)
            leaving += tl.load(transition + source * states + state, real & (back > 0), 0.0)
            state = choose(leaving, noise, at)
        if ending | (age == longest):
            options, lasting = _options(
                now, plane, duration, tail, frame, state + tl.arange(0, 1), states, longest, AGES
            )
            carried = tl.where(ages >= longest - 1, options, NEVER)
            options = tl.where(ending, options + lasting, carried)
            age = choose(tl.reshape(options, [AGES]), noise, at + 1)
        else:
            age -= 1
        tl.store(path + at, state)
        tl.store(path + at + 1, (age == 0).to(tl.int64))
