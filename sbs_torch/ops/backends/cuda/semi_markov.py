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
from sbs_torch.ops.backends import _chunks
from sbs_torch.ops.backends.cuda import _launch
from sbs_torch.ops.backends.cuda._launch import (
    Passes,
    blank_path,
    cover,
    kernel,
    runs,
    shared,
    table_tiles,
    warps_for,
)
from sbs_torch.ops.backends.cuda._moves import count_moves
from sbs_torch.ops.backends.cuda._seams import (
    Sweep,
    claim,
    guessing,
    hand_on,
    plan_for,
    take_up,
    tracing,
    turn,
    walk_of,
)
from sbs_torch.ops.backends.cuda._semiring import (
    NEVER,
    accumulate,
    choose,
    close,
    close_slopes,
    combine,
    expect,
    fold_slopes,
    last_shares,
    level_of,
    peak,
    shares,
    store_level,
    unit_of,
    vary,
)
from sbs_torch.ops.backends.cuda._transit import (
    ARRIVED,
    MASS,
    SOURCE,
    arrive,
    flow_back,
    table_at,
)

LONG, LEAVE, SHIFTED = map(tl.constexpr, (1, 2, 3))
_PIECE = tl.constexpr(1024)


def _start_forward(
    lattice: SemiMarkovLattice, messages: Tensor, levels: Tensor, pairs: int, best: bool
) -> None:
    (items, frames), (longest, states) = levels.shape, lattice.duration.shape[1:]
    plan = plan_for(items, frames, _chunks.WARM_FRAMES if best else _chunks.WARM_SEGMENTS, pairs)
    held, tolerance = (longest + 1) * states, _chunks.of_scores(messages.dtype)
    Sweep(plan, lattice.lengths[:items], messages, held, held, tolerance).run(
        _forward, *_inputs(lattice), lattice.start, lattice.end, lattice.initial, messages, levels,
        pairs, BEST=best, TANGENT=pairs > 0, **_tiles(lattice, pairs, backwards=False),
    )  # fmt: skip


def _start_backward(
    lattice: SemiMarkovLattice, messages: Tensor, pairs: int, pull: Tensor | None
) -> list[Tensor]:
    (batch, _, frames, states), longest = messages.shape, lattice.duration.shape[1]
    occupancy, starts, ends = (messages.new_zeros(batch, frames, states) for _ in range(3))
    segments, long = messages.new_zeros(lattice.segment.shape), torch.empty_like(occupancy)
    records = messages.new_empty(batch, frames, 1, 3, states)
    pull = torch.zeros_like(messages[pairs:]) if pairs and pull is None else pull
    held, tolerance = (longest + 1) * states, _chunks.of_masses(messages.dtype)
    for items, behind in runs(messages, pairs):
        plan = plan_for(items, frames, _chunks.WARM_SEGMENTS, behind)
        sums = messages.new_zeros(items, plan.chunks, longest + 2, states)
        Sweep(plan, lattice.lengths[:items], messages, held, held + 2 * states, tolerance).run(
            _backward, *_inputs(lattice), lattice.start, messages, pull if behind else None,
            occupancy, starts, ends, long, segments if segments.shape[2] else None, sums, records,
            behind, TANGENT=behind > 0, **_tiles(lattice, behind, backwards=True),
        )  # fmt: skip
    durations, tail = sums[:, :, :longest].sum(1), sums[:, :, -1].sum(1)
    durations[:, -1] += sums[:, :, longest].sum(1)
    moves = count_moves(records, lattice.transition, lattice.lengths, pairs)
    by_frame, initial = [x[pairs:] for x in (occupancy, starts, ends)], starts[pairs:, 0].clone()
    return [*by_frame, durations, tail, moves, initial, segments[pairs:]]


_PASSES = Passes(_start_forward, _start_backward)
forward, backward = _PASSES.forward, _PASSES.backward
slope, curvature = _PASSES.slope, _PASSES.curvature


def trace(lattice: SemiMarkovLattice, messages: Tensor, noise: Tensor | None) -> Tensor:
    path = blank_path(lattice, noise)
    constants = {name: tiles(lattice)[name] for name in ("SEGMENT", "SPAN", "AGES")}
    tracing(lattice, path, _chunks.WARM_FRAMES).run(
        _trace, *_inputs(lattice), messages, noise, path, path.shape[1], **constants,
        warps=warps_for(max(constants["SPAN"], constants["AGES"])),
    )  # fmt: skip
    return path


def tiles(lattice: SemiMarkovLattice) -> dict[str, Any]:
    """All that decides which binaries a lattice runs."""
    return _tiles(lattice, 0, backwards=False)


def _tiles(lattice: SemiMarkovLattice, pairs: int, *, backwards: bool) -> dict[str, Any]:
    longest, states = lattice.duration.shape[1:]
    ages, whole = cover(longest + 1), lattice.segment.shape[2] > 0
    tile = _launch.TILE // (2 if backwards else 1) // (2 if pairs else 1)  # these hold more at once
    group = min(cover(states), max(tile // ages, 1))
    sizes = table_tiles(states, states, backwards=backwards)
    warps = warps_for(max(ages * group, sizes["ROWS"] * sizes["BLOCK"]))
    sizes |= {"AGES": ages, "GROUP": group, "SEGMENT": whole}
    registers = _launch.ROOMY if whole or ages > 32 else _launch.TIGHT
    return {**sizes, "warps": warps, "registers": registers}


def _inputs(lattice: SemiMarkovLattice) -> tuple[Any, ...]:
    emission, _, _, duration, tail, transition, _, segment, lengths = lattice
    sizes = *emission.shape[1:], duration.shape[1], transition.shape[1]
    scores = emission, duration, tail, segment if segment.shape[2] else None
    return *scores, *shared(transition), lengths, *sizes


@triton.jit
def _with_own_scores(
    options: tl.tensor, duration: tl.tensor, segment: tl.tensor, item: tl.tensor, frame: tl.tensor,
    state: tl.tensor, frames: int, states: int, longest: int, SEGMENT: tl.constexpr,
    AGES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """[AGES, states]: the open segments, and what each takes if it ends at the frame."""
    age, real = tl.arange(0, AGES)[:, None], (state < states)[None, :]
    row = tl.minimum(age, longest - 1) * states + state[None, :]
    lasting = tl.load(duration + item * longest * states + row, (age <= longest) & real, 0.0)
    if SEGMENT:
        entry = ((item * frames + frame - age) * longest + age) * states + state[None, :]
        whole = tl.load(segment + entry, (age < longest) & (age <= frame) & real, 0.0)
        options += tl.where(age == longest - 1, whole, 0.0)
        lasting += tl.where(age == longest - 1, 0.0, whole)
    return options, lasting


@triton.jit
def _options(
    messages: tl.tensor, duration: tl.tensor, tail: tl.tensor, segment: tl.tensor, item: tl.tensor,
    frame: tl.tensor, state: tl.tensor, frames: int, states: int, longest: int,
    SEGMENT: tl.constexpr, AGES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """``_with_own_scores``, from the messages of a finished forward pass."""
    plane = tl.cast(frames, tl.int64) * states
    now = messages + (item * 4 * frames + frame) * states
    age = tl.arange(0, AGES)[:, None]
    real = state < states
    began = state[None, :] - age * states
    recent = (age < longest) & (age <= frame) & real[None, :]
    emitted = tl.cumsum(tl.load(now + SHIFTED * plane + began, recent, 0.0), 0)
    options = tl.where(recent, tl.load(now + began, recent, 0.0) + emitted, NEVER)
    outlasting = real & (frame > 0)
    long = tl.load(now + LONG * plane - states + state, outlasting, NEVER)
    long += tl.load(tail + item * states + state, outlasting, 0.0)
    long += tl.load(now + SHIFTED * plane + state, outlasting, 0.0)
    return _with_own_scores(
        tl.where(age == longest, long[None, :], options), duration, segment, item, frame, state,
        frames, states, longest, SEGMENT, AGES,
    )  # fmt: skip


@kernel
def _forward(
    emission: tl.tensor, duration: tl.tensor, tail: tl.tensor, segment: tl.tensor,
    transition: tl.tensor, transition_stride: int, lengths: tl.tensor,
    frames: int, states: int, longest: int, tables: int, start: tl.tensor, end: tl.tensor,
    initial: tl.tensor, messages: tl.tensor, levels: tl.tensor, pairs: int,
    memory: tl.tensor, marks: tl.tensor, held: int, room: int, size: int, chunks: int, warm: int,
    rounding: float, masses: int, span: int, stride: int,
    BEST: tl.constexpr, TANGENT: tl.constexpr, SPAN: tl.constexpr, ROWS: tl.constexpr,
    BLOCK: tl.constexpr, AGES: tl.constexpr, GROUP: tl.constexpr, SEGMENT: tl.constexpr,
) -> None:  # fmt: skip
    """The state is the options of a frame, [D+1, K], before any of that frame's own scores.

    The spare room takes the next frame's until their level is known, with LEAVE in the first row.
    """
    cut = memory, marks, held, room, size, chunks, warm, rounding, masses, span, stride
    behind = tl.cast(pairs if TANGENT else 0, tl.int64)
    plane = tl.cast(frames, tl.int64) * states
    item, twin = walk_of(cut) + behind, behind * 4 * plane
    length = tl.load(lengths + item).to(tl.int32)
    transition += item * transition_stride
    levels += walk_of(cut) * frames
    every = tl.arange(0, SPAN)
    real = every < states
    age = tl.arange(0, AGES)[:, None]
    chunk, limit = claim(cut, length)
    while chunk < limit:
        now, begin, first, stop = take_up(cut, chunk, length)
        spare = now + held
        if guessing(cut, chunk):
            for piece in range(0, held, _PIECE):
                flat = piece + tl.arange(0, _PIECE)
                opening = tl.load(initial + item * states + flat, flat < states, NEVER)
                tl.store(now + flat, tl.where(begin == 0, opening, 0.0), flat < held)
        for frame in range(begin, stop):
            turn(cut, now, frame == first)
            kept, last = frame >= first, frame == length - 1
            at = (item * frames + frame) * states
            message = messages + (item * 4 * frames + frame) * states
            top = tl.full([GROUP], NEVER, emission.dtype.element_ty)
            mass = tl.full([GROUP], 0.0, emission.dtype.element_ty)
            tilt = tl.full([GROUP], 0.0, emission.dtype.element_ty)
            for group in range(0, states, GROUP):
                state = group + tl.arange(0, GROUP)
                known, entry = state < states, age * states + state[None, :]
                options = tl.load(now + entry, (age <= longest) & known[None, :], NEVER)
                starting = tl.load(start + at + state, known, 0.0)[None, :]
                outlasting = tl.load(tail + item * states + state, known, 0.0)[None, :]
                options += tl.where(age == 0, starting, tl.where(age == longest, outlasting, 0.0))
                tl.store(message + entry, options, (age == 0) & known[None, :] & kept)
                options += tl.load(emission + at + state, known, 0.0)[None, :]
                options, lasting = _with_own_scores(
                    options, duration, segment, item, frame, state, frames, states, longest,
                    SEGMENT, AGES,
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
                tl.store(spare + state, leaving + tl.load(end + at + state, known, 0.0), known)
                tl.store(spare + states + entry, options, (age < longest - 1) & known[None, :])
                tl.store(spare + longest * states + state, long, known)
            tl.debug_barrier()  # the spare room is read, and the state is overwritten

            left = tl.load(spare + every, real, NEVER)
            ended = left
            if TANGENT:
                ended = tl.load(message + LEAVE * plane - twin + every, real, NEVER)
                level = expect(close(top, mass, False), close_slopes(mass, tilt))
            else:
                level = level_of(peak(top))
            store_level(levels + frame, level, ended, left - level, kept, last, BEST, TANGENT)
            oldest = tl.load(spare + longest * states + every, real, 0.0)
            emitted = tl.load(emission + at + every, real, 0.0)
            tl.store(message + LONG * plane + every, oldest - level, real & kept)
            tl.store(message + LEAVE * plane + every, left - level, real & kept)
            tl.store(message + SHIFTED * plane + every, emitted - level, real & kept)
            for piece in range(states, held, _PIECE):
                flat = piece + tl.arange(0, _PIECE)
                tl.store(now + flat, tl.load(spare + flat, flat < held, 0.0) - level, flat < held)
            table = transition + table_at(frame, tables, states * states)
            for block in range(0, tl.where(last, 0, states), BLOCK):
                target = block + tl.arange(0, BLOCK)
                arriving = arrive(
                    spare, message + LEAVE * plane - twin, level, table, behind * transition_stride,
                    target, states, states, 0, BEST, TANGENT, False, ROWS,
                )  # fmt: skip
                tl.store(now + target, arriving, target < states)
        chunk = hand_on(cut, chunk, limit)


@kernel
def _backward(
    emission: tl.tensor, duration: tl.tensor, tail: tl.tensor, segment: tl.tensor,
    transition: tl.tensor, transition_stride: int, lengths: tl.tensor,
    frames: int, states: int, longest: int, tables: int,
    start: tl.tensor, messages: tl.tensor, pull: tl.tensor, occupancy: tl.tensor,
    starts: tl.tensor, ends: tl.tensor, long_mass: tl.tensor, segments: tl.tensor,
    sums: tl.tensor, records: tl.tensor, pairs: int,
    memory: tl.tensor, marks: tl.tensor, held: int, room: int, size: int, chunks: int, warm: int,
    rounding: float, masses: int, span: int, stride: int,
    TANGENT: tl.constexpr, SPAN: tl.constexpr, ROWS: tl.constexpr, BLOCK: tl.constexpr,
    AGES: tl.constexpr, GROUP: tl.constexpr, SEGMENT: tl.constexpr,
) -> None:  # fmt: skip
    """The state is a frame's posterior mass: D - 1 ages that go on, then long, then ending.

    The spare room takes the first D rows of the next state, and a record. A chunk's ``sums`` are
    the mass that ends at each of the D + 1 ages, and that which pays the tail.
    """
    cut = memory, marks, held, room, size, chunks, warm, rounding, masses, span, stride
    behind = tl.cast(pairs if TANGENT else 0, tl.int64)
    plane = tl.cast(frames, tl.int64) * states
    item, twin = walk_of(cut) + behind, behind * plane
    length = tl.load(lengths + item).to(tl.int32)
    transition += item * transition_stride
    every = tl.arange(0, SPAN)
    real = every < states
    age = tl.arange(0, AGES)[:, None]
    young = longest * states
    chunk, limit = claim(cut, length)
    while chunk < limit:
        now, begin, first, stop = take_up(cut, chunk, length)
        spare, ours = now + held, sums + (walk_of(cut) * chunks + chunk) * (held + states)
        if guessing(cut, chunk):
            for piece in range(0, young, _PIECE):
                flat = piece + tl.arange(0, _PIECE)
                tl.store(now + flat, 0.0, flat < young)
            final = messages + ((item * 4 + LEAVE) * frames + length - 1 - begin) * states + every
            primal = tl.load(final - 4 * twin, real, NEVER)
            closing = last_shares(primal, tl.load(final, real, NEVER), TANGENT)
            tl.store(now + young + every, closing, real)
        for place in range(begin, stop):
            turn(cut, now, place == first)
            frame, kept = length - 1 - place, place >= first
            at = (item * frames + frame) * states
            message = messages + (item * 4 * frames + frame) * states
            record = tl.where(kept, records + 3 * at, spare + young)
            total = tl.full([GROUP], 0.0, emission.dtype.element_ty)
            for group in range(0, states, GROUP):
                state = group + tl.arange(0, GROUP)
                known, entry = state < states, age * states + state[None, :]
                options, lasting = _options(
                    messages, duration, tail, segment, item - behind, frame, state,
                    frames, states, longest, SEGMENT, AGES,
                )  # fmt: skip
                oldest = tl.where(age >= longest - 1, options, NEVER)
                long = tl.load(now + young - states + state, known, 0.0)
                ending = tl.load(now + young + state, known, 0.0)
                if TANGENT:
                    pulled = pull + (walk_of(cut) * 4 * frames + frame) * states + state
                    long += tl.load(pulled + LONG * plane, known, 0.0)
                    ending += tl.load(pulled + LEAVE * plane, known, 0.0)
                    slopes, lasts = _options(
                        messages, duration, tail, segment, item, frame, state,
                        frames, states, longest, SEGMENT, AGES,
                    )  # fmt: skip
                    whole = tl.load(ends + at - twin + state, known, 0.0)[None, :]
                    ended = vary(options + lasting, slopes + lasts, whole, ending[None, :])
                    whole = tl.load(long_mass + at - twin + state, known, 0.0)[None, :]
                    mass = vary(oldest, slopes, whole, long[None, :])
                else:
                    ended = shares(options + lasting) * ending[None, :]
                    mass = shares(oldest) * long[None, :]
                    tl.store(long_mass + at + state, long, known & kept)
                listed = (age <= longest) & known[None, :]
                mass += ended + tl.load(now + entry, listed & (age < longest - 1), 0.0)
                tl.store(spare - states + entry, mass, listed & (age > 0))
                accumulate(ours + entry, ended, listed & kept, place > first)
                outlasting = listed & kept & (age == longest)
                accumulate(ours + states + entry, mass, outlasting, place > first)
                if SEGMENT:
                    own = ((item * frames + frame - age) * longest + age) * states + state[None, :]
                    begun = listed & kept & (age < longest) & (age <= frame)
                    tl.store(segments + own, tl.where(age == longest - 1, mass, ended), begun)
                inside, starting = tl.sum(mass, 0), tl.sum(tl.where(age == 0, mass, 0.0), 0)
                total += inside
                if TANGENT:
                    inside += tl.load(pulled + SHIFTED * plane, known, 0.0)
                    starting += tl.load(pulled, known, 0.0)
                tl.store(occupancy + at + state, inside, known & kept)
                tl.store(starts + at + state, starting, known & kept)
                tl.store(ends + at + state, ending, known & kept)
                tl.store(record + MASS * states + state, starting, known)
            if frame > 0:
                left = tl.load(message + LEAVE * plane - states + every, real, 0.0)
                arrived = tl.load(message + every, real, 0.0)
                bonus = tl.load(start + at + every, real, 0.0)
                arrived = tl.where(arrived == NEVER, float("inf"), arrived - bonus)  # no share
                tl.store(record + SOURCE * states + every, left, real)
                tl.store(record + ARRIVED * states + every, arrived, real)
                tl.debug_barrier()  # the spare room is read, and the state is overwritten

                scale = 1.0 if TANGENT else 1 / unit_of(tl.sum(total, 0))
                for piece in range(0, young, _PIECE):
                    flat = piece + tl.arange(0, _PIECE)
                    going_on = tl.load(spare + flat, flat < young, 0.0)
                    tl.store(now + flat, going_on * scale, flat < young)
                flow_back(
                    record, record - 3 * twin,
                    transition + table_at(frame - 1, tables, states * states),
                    behind * transition_stride, now + young, scale, states, states, 0,
                    TANGENT, False, ROWS, BLOCK,
                )  # fmt: skip
        chunk = hand_on(cut, chunk, limit)


@kernel
def _trace(
    emission: tl.tensor, duration: tl.tensor, tail: tl.tensor, segment: tl.tensor,
    transition: tl.tensor, transition_stride: int, lengths: tl.tensor,
    frames: int, states: int, longest: int, tables: int,
    messages: tl.tensor, noise: tl.tensor, path: tl.tensor, draws: int,
    memory: tl.tensor, marks: tl.tensor, held: int, room: int, size: int, chunks: int, warm: int,
    rounding: float, masses: int, span: int, stride: int,
    SEGMENT: tl.constexpr, SPAN: tl.constexpr, AGES: tl.constexpr,
) -> None:  # fmt: skip
    """The state is that of the frame after, or -1, and the age of its segment."""
    cut = memory, marks, held, room, size, chunks, warm, rounding, masses, span, stride
    walk = walk_of(cut)
    item = walk // draws
    length = tl.load(lengths + item).to(tl.int32)
    transition += item * transition_stride
    source = tl.arange(0, SPAN)
    real = source < states
    ages = tl.arange(0, AGES)[:, None]
    chunk, limit = claim(cut, length)
    while chunk < limit:
        now, begin, first, stop = take_up(cut, chunk, length)
        if guessing(cut, chunk):
            tl.store(now, -1.0)
            tl.store(now + 1, 0.0)
        for place in range(begin, stop):
            turn(cut, now, place == first)
            state, age = tl.load(now).to(tl.int32), tl.load(now + 1).to(tl.int32)
            frame = length - 1 - place
            at = (walk * frames + frame) * 2
            ending = age == 0
            if ending:
                left = messages + ((item * 4 + LEAVE) * frames + frame) * states
                table = transition + table_at(frame, tables, states * states)
                leaving = tl.load(left + source, real, NEVER)
                leaving += tl.load(table + source * states + state, real & (state >= 0), 0.0)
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
            tl.debug_barrier()  # the state has been read
            tl.store(now, state)
            tl.store(now + 1, age)
            tl.store(path + at, state, place >= first)
            tl.store(path + at + 1, (age == 0).to(tl.int64), place >= first)
        chunk = hand_on(cut, chunk, limit)
