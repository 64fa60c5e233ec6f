"""The semi-Markov model's passes.

An item's messages are four planes of [T, K]: ENTER, LONG, LEAVE and SHIFTED, as in the reference.
The D + 1 ages of the open segments are held whole, in tiles of [AGES, GROUP] states.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from sbs_torch.ops._lattices import SemiMarkovLattice
from sbs_torch.ops.backends.cuda import _launch
from sbs_torch.ops.backends.cuda._launch import (
    Passes,
    blank_path,
    cover,
    kernel,
    launch,
    shared,
    state_tiles,
)
from sbs_torch.ops.backends.cuda._semiring import (
    NEVER,
    accumulate,
    choose,
    close,
    close_slopes,
    combine,
    divide,
    expect,
    finish,
    fold_slopes,
    level_of,
    peak,
    shares,
    subtract,
    vary,
)
from sbs_torch.ops.backends.cuda._transit import arrive, flow_back, table_at

LONG, LEAVE, SHIFTED = map(tl.constexpr, (1, 2, 3))


def _start_forward(
    lattice: SemiMarkovLattice,
    messages: Tensor,
    total: Tensor,
    programs: int,
    pairs: int,
    best: bool,
) -> None:
    scores = lattice.start, lattice.end, lattice.initial
    options = messages, total, pairs, best, pairs > 0
    launch(_forward, programs, *_inputs(lattice), *scores, *options, **tiles(lattice))


def _start_backward(
    lattice: SemiMarkovLattice,
    messages: Tensor,
    counts: list[Tensor],
    runs: list[tuple[int, int]],
    pull: Tensor | None,
) -> None:
    occupancy, starts, ends, *_, segments = counts
    long = torch.zeros_like(occupancy)
    if pull is not None:
        for plane, mass in enumerate((starts, long, ends, occupancy)):
            mass[len(pull) :] = pull[:, plane]
    given = (
        *_inputs(lattice),
        lattice.start,
        messages,
        long,
        *counts[:-1],
        segments if segments.shape[2] else None,
    )
    for programs, pairs in runs:
        launch(_backward, programs, *given, pairs, pairs > 0, **tiles(lattice))


_PASSES = Passes(_start_forward, _start_backward)
forward, backward = _PASSES.forward, _PASSES.backward
slope, curvature = _PASSES.slope, _PASSES.curvature


def trace(lattice: SemiMarkovLattice, messages: Tensor, noise: Tensor | None) -> Tensor:
    path = blank_path(lattice, noise)
    batch, draws = path.shape[:2]
    constants = {name: tiles(lattice)[name] for name in ("SEGMENT", "SPAN", "AGES")}
    launch(_trace, batch * draws, *_inputs(lattice), messages, noise, path, draws, **constants)
    return path


def tiles(lattice: SemiMarkovLattice) -> dict[str, int]:
    longest, states = lattice.duration.shape[1:]
    ages = cover(longest + 1)
    group = min(cover(states), max(_launch.TILE // ages, 1))
    return {
        **state_tiles(states, states),
        "AGES": ages,
        "GROUP": group,
        "SEGMENT": lattice.segment.shape[2] > 0,
    }


def _inputs(lattice: SemiMarkovLattice) -> tuple[Any, ...]:
    emission, _, _, duration, tail, transition, _, segment, lengths = lattice
    sizes = *emission.shape[1:], duration.shape[1], transition.shape[1]
    scores = emission, duration, tail, segment if segment.shape[2] else None
    return *scores, *shared(transition), lengths, *sizes


@triton.jit
def _options(
    messages: tl.tensor,
    duration: tl.tensor,
    tail: tl.tensor,
    segment: tl.tensor,
    item: tl.tensor,
    frame: tl.tensor,
    state: tl.tensor,
    frames: int,
    states: int,
    longest: int,
    SEGMENT: tl.constexpr,
    AGES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """[AGES, states]: the segments open at a frame, by age, and what each takes if it ends there.

    Reads ENTER and SHIFTED up to the frame, and LONG just before it.
    """
    plane = tl.cast(frames, tl.int64) * states
    now = messages + (item * 4 * frames + frame) * states
    age = tl.arange(0, AGES)[:, None]
    real = state < states
    began = now - age * states + state[None, :]
    recent = (age < longest) & (age <= frame) & real[None, :]
    emitted = tl.cumsum(tl.load(began + SHIFTED * plane, recent, 0.0), 0)
    options = tl.where(recent, tl.load(began, recent, 0.0) + emitted, NEVER)
    outlasting = real & (frame > 0)
    long = tl.load(now + LONG * plane - states + state, outlasting, NEVER)
    long += tl.load(tail + item * states + state, outlasting, 0.0)
    long += tl.load(now + SHIFTED * plane + state, outlasting, 0.0)
    row = duration + (item * longest + tl.minimum(age, longest - 1)) * states
    lasting = tl.load(row + state[None, :], (age <= longest) & real[None, :], 0.0)
    if SEGMENT:
        entry = ((item * frames + frame - age) * longest + age) * states + state[None, :]
        whole = tl.load(segment + entry, recent, 0.0)
        options += tl.where(age == longest - 1, whole, 0.0)
        lasting += tl.where(age == longest - 1, 0.0, whole)
    return tl.where(age == longest, long[None, :], options), lasting


@kernel
def _forward(
    emission: tl.tensor,
    duration: tl.tensor,
    tail: tl.tensor,
    segment: tl.tensor,
    transition: tl.tensor,
    transition_stride: int,
    lengths: tl.tensor,
    frames: int,
    states: int,
    longest: int,
    tables: int,
    start: tl.tensor,
    end: tl.tensor,
    initial: tl.tensor,
    messages: tl.tensor,
    total: tl.tensor,
    pairs: int,
    BEST: tl.constexpr,
    TANGENT: tl.constexpr,
    SPAN: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
    AGES: tl.constexpr,
    GROUP: tl.constexpr,
    SEGMENT: tl.constexpr,
) -> None:
    behind = tl.cast(pairs if TANGENT else 0, tl.int64)
    plane = tl.cast(frames, tl.int64) * states
    item, twin = tl.program_id(0) + behind, behind * 4 * plane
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
                arriving = arrive(
                    now + LEAVE * plane - states, None, 0.0,
                    transition + table_at(frame - 1, tables, states * states), target,
                    states, states, 0, twin, behind * transition_stride, BEST, TANGENT, False, ROWS,
                )  # fmt: skip
            arriving += tl.load(start + at + target, target < states, 0.0)
            tl.store(now + target, arriving, target < states)
        tl.store(now + SHIFTED * plane + every, tl.load(emission + at + every, real, 0.0), real)
        tl.debug_barrier()  # the options read this frame's ENTER and SHIFTED

        top = tl.full([GROUP], NEVER, emission.dtype.element_ty)
        mass = tl.full([GROUP], 0.0, emission.dtype.element_ty)
        tilt = tl.full([GROUP], 0.0, emission.dtype.element_ty)
        for group in range(0, states, GROUP):
            state = group + tl.arange(0, GROUP)
            options, lasting = _options(
                messages, duration, tail, segment, item, frame, state,
                frames, states, longest, SEGMENT, AGES,
            )  # fmt: skip
            if TANGENT:
                scores, lasts = _options(
                    messages, duration, tail, segment, item - behind, frame, state,
                    frames, states, longest, SEGMENT, AGES,
                )  # fmt: skip
                top, mass, tilt = fold_slopes(top, mass, tilt, scores, options)
                long = expect(tl.where(age >= longest - 1, scores, NEVER), options)
                leaving = expect(scores + lasts, options + lasting)
            else:
                top = tl.maximum(top, peak(options))
                long = combine(tl.where(age >= longest - 1, options, NEVER), BEST)
                leaving = combine(options + lasting, BEST)
            leaving += tl.load(end + at + state, state < states, 0.0)
            tl.store(now + LONG * plane + state, long, state < states)
            tl.store(now + LEAVE * plane + state, leaving, state < states)
        # The level is known only after every group. Taking it off reads LONG and LEAVE back, and
        # overwrites SHIFTED, which the options have read.
        tl.debug_barrier()

        if TANGENT:
            level = expect(close(top, mass, False), close_slopes(mass, tilt))
        else:
            level = level_of(peak(top))
        levels += level.to(tl.float64)
        subtract(now + LONG * plane + every, level, real)
        subtract(now + LEAVE * plane + every, level, real)
        subtract(now + SHIFTED * plane + every, level, real)
        tl.debug_barrier()  # the next frame, or the total, reads all three
        now += states
        at += states
    last = now + LEAVE * plane - states + every
    ended = tl.load(last - twin, real, NEVER)
    finish(total + item, levels, ended, tl.load(last, real, NEVER), BEST, TANGENT)


@kernel
def _backward(
    emission: tl.tensor,
    duration: tl.tensor,
    tail: tl.tensor,
    segment: tl.tensor,
    transition: tl.tensor,
    transition_stride: int,
    lengths: tl.tensor,
    frames: int,
    states: int,
    longest: int,
    tables: int,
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
    segments: tl.tensor,
    pairs: int,
    TANGENT: tl.constexpr,
    SPAN: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
    AGES: tl.constexpr,
    GROUP: tl.constexpr,
    SEGMENT: tl.constexpr,
) -> None:
    behind = tl.cast(pairs if TANGENT else 0, tl.int64)
    plane = tl.cast(frames, tl.int64) * states
    item, twin = tl.program_id(0) + behind, behind * plane
    length = tl.load(lengths + item)
    durations += item * longest * states
    tails += item * states
    transition += item * transition_stride
    moves += item * tables * states * states
    now = messages + item * 4 * plane + (length - 1) * states
    at = item * plane + (length - 1) * states
    every = tl.arange(0, SPAN)
    real = every < states
    age = tl.arange(0, AGES)[:, None]
    last = tl.load(now + LEAVE * plane - 4 * twin + every, real, NEVER)
    if TANGENT:
        last = vary(last, tl.load(now + LEAVE * plane + every, real, 0.0), 1.0, 0.0)
    else:
        last = shares(last)
    accumulate(ends + at + every, last, real)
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
                messages, duration, tail, segment, item - behind, frame, state,
                frames, states, longest, SEGMENT, AGES,
            )  # fmt: skip
            oldest = tl.where(age >= longest - 1, options, NEVER)
            ending = tl.load(ends + at - twin + state, known, 0.0)[None, :]
            going_on = tl.load(long_mass + at - twin + state, known, 0.0)[None, :]
            if TANGENT:
                slopes, lasts = _options(
                    messages, duration, tail, segment, item, frame, state,
                    frames, states, longest, SEGMENT, AGES,
                )  # fmt: skip
                gain = tl.load(ends + at + state, known, 0.0)[None, :]
                mass = vary(options + lasting, slopes + lasts, ending, gain)
                gain = tl.load(long_mass + at + state, known, 0.0)[None, :]
                carried = vary(oldest, slopes, going_on, gain)
            else:
                mass = shares(options + lasting) * ending
                carried = shares(oldest) * going_on
            outlasted = tl.sum(tl.where(age == longest, mass, 0.0), 0)
            lasted = (mass + tl.where(age == longest - 1, outlasted[None, :], 0.0)) / unit
            listed = (age < longest) & known[None, :]
            accumulate(durations + age * states + state[None, :], lasted, listed)
            mass += carried
            long = tl.sum(tl.where(age == longest, mass, 0.0), 0)
            accumulate(long_mass + at - states + state, long, known & (frame > 0))
            accumulate(tails + state, long / unit, known)
            begun = tl.where(age < longest, mass, 0.0)
            covering = tl.cumsum(begun, 0, reverse=True) + tl.where(age == 0, long[None, :], 0.0)
            began = at - age * states + state[None, :]
            accumulate(starts + began, begun, listed & (age <= frame))
            accumulate(occupancy + began, covering, listed & (age <= frame))
            if SEGMENT:
                entry = ((item * frames + frame - age) * longest + age) * states + state[None, :]
                tl.store(segments + entry, begun / unit, listed & (age <= frame))
        tl.debug_barrier()  # this frame's occupancy and starts are complete, and are read

        if not TANGENT:
            unit = tl.maximum(tl.sum(tl.load(occupancy + at + every, real, 0.0), 0), 0.5)
        if frame > 0:
            table = table_at(frame - 1, tables, states * states)
            flow_back(
                now + LEAVE * plane - states, None, 0.0, 0.0, transition + table, start + at,
                now, starts + at, ends + at - states, moves + table, unit,
                states, states, 0, 4 * twin, behind * transition_stride, twin,
                TANGENT, False, ROWS, BLOCK,
            )  # fmt: skip
        else:
            opening = tl.load(starts + at + every, real, 0.0) / unit
            tl.store(initial + item * states + every, opening, real)
        # This frame's rows have been read, and may be overwritten. The earlier frame then reads
        # its ends and the long mass, and updates the same counts, but only in earlier rows.
        tl.debug_barrier()

        if not TANGENT:
            divide(occupancy + at + every, unit, real)
            divide(starts + at + every, unit, real)
            divide(ends + at + every, unit, real)
            divide(long_mass + at + every, unit, real)
        now -= states
        at -= states


@kernel
def _trace(
    emission: tl.tensor,
    duration: tl.tensor,
    tail: tl.tensor,
    segment: tl.tensor,
    transition: tl.tensor,
    transition_stride: int,
    lengths: tl.tensor,
    frames: int,
    states: int,
    longest: int,
    tables: int,
    messages: tl.tensor,
    noise: tl.tensor,
    path: tl.tensor,
    draws: int,
    SEGMENT: tl.constexpr,
    SPAN: tl.constexpr,
    AGES: tl.constexpr,
) -> None:
    # No barrier: the path is never read, and the state and its age stay in registers.
    walk = tl.program_id(0).to(tl.int64)
    item = walk // draws
    length = tl.load(lengths + item)
    transition += item * transition_stride
    source = tl.arange(0, SPAN)
    real = source < states
    ages = tl.arange(0, AGES)[:, None]
    state = tl.full([], 0, tl.int32)
    age = tl.full([], 0, tl.int32)
    for back in range(length):
        frame = length - 1 - back
        at = (walk * frames + frame) * 2
        ending = age == 0
        if ending:
            left = messages + ((item * 4 + LEAVE) * frames + frame) * states
            table = transition + table_at(frame, tables, states * states)
            leaving = tl.load(left + source, real, NEVER)
            leaving += tl.load(table + source * states + state, real & (back > 0), 0.0)
            state = choose(leaving, noise, at)
        if ending | (age == longest):
            options, lasting = _options(
                messages, duration, tail, segment, item, frame, state + tl.arange(0, 1),
                frames, states, longest, SEGMENT, AGES,
            )  # fmt: skip
            carried = tl.where(ages >= longest - 1, options, NEVER)
            options = tl.where(ending, options + lasting, carried)
            age = choose(tl.reshape(options, [AGES]), noise, at + 1)
        else:
            age -= 1
        tl.store(path + at, state)
        tl.store(path + at + 1, (age == 0).to(tl.int64))
