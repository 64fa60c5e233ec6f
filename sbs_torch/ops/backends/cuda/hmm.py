"""The HMM's passes."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from sbs_torch.ops._lattices import HMMLattice
from sbs_torch.ops.backends import _chunks
from sbs_torch.ops.backends.cuda import _products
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
    choose,
    expect,
    last_shares,
    level_of,
    peak,
    store_level,
    unit_of,
)
from sbs_torch.ops.backends.cuda._transit import arrive, flow_back, table_at, write_record


def _start_forward(
    lattice: HMMLattice, messages: Tensor, levels: Tensor, pairs: int, best: bool
) -> None:
    (items, frames), states = levels.shape, messages.shape[2]
    plan, head_start = None if best or pairs else _products.plan(lattice), None
    if plan is not None:
        head_start = _products.head_start(lattice, plan, messages, levels, None)
    plan = plan or plan_for(items, frames, _chunks.WARM_FRAMES, pairs)
    tolerance = _chunks.of_scores(messages.dtype)
    Sweep(plan, lattice.lengths[:items], messages, states, 2 * states, tolerance).run(
        _forward, *_inputs(lattice), lattice.initial, messages, levels, pairs,
        head_start=head_start, BEST=best, TANGENT=pairs > 0, **_tiles(lattice, backwards=False),
    )  # fmt: skip


def _start_backward(
    lattice: HMMLattice, messages: Tensor, pairs: int, pull: Tensor | None
) -> list[Tensor]:
    batch, frames, states = messages.shape
    occupancy = messages.new_zeros(batch, frames, states)
    records = messages.new_empty(batch, frames, 1, 3, states)
    pulled = torch.zeros_like(messages[pairs:]) if pairs and pull is None else pull
    for items, behind in runs(messages, pairs):
        plan, head_start = None if pairs else _products.plan(lattice), None
        if plan is not None:
            head_start = _products.head_start(lattice, plan, messages, occupancy, records)
        plan = plan or plan_for(items, frames, _chunks.WARM_FRAMES, behind)
        tolerance = _chunks.of_masses(messages.dtype)
        Sweep(plan, lattice.lengths[:items], messages, states, 3 * states, tolerance).run(
            _backward, *_inputs(lattice), messages, pulled if behind else None, occupancy, records,
            behind, head_start=head_start, TANGENT=behind > 0, **_tiles(lattice, backwards=True),
        )  # fmt: skip
    moves = count_moves(records, lattice.transition, lattice.lengths, pairs, lattice.lowest)
    initial = occupancy[pairs:, 0].clone() if pull is None else occupancy[pairs:, 0] + pull[:, 0]
    return [occupancy[pairs:], moves, initial]


_PASSES = Passes(_start_forward, _start_backward)
forward, backward = _PASSES.forward, _PASSES.backward
slope, curvature = _PASSES.slope, _PASSES.curvature


def trace(lattice: HMMLattice, messages: Tensor, noise: Tensor | None) -> Tensor:
    path, span = blank_path(lattice, noise), cover(messages.shape[2])
    tracing(lattice, path, _chunks.WARM_FRAMES).run(
        _trace, *_inputs(lattice), messages, noise, path, path.shape[1],
        BANDED=lattice.lowest is not None, SPAN=span, warps=warps_for(span),
    )  # fmt: skip
    return path


def tiles(lattice: HMMLattice) -> dict[str, int]:
    """All that decides which binaries a lattice runs."""
    height = cover(lattice.transition.shape[2])
    return {**_tiles(lattice, backwards=False), "rows": height, "one": _products.possible(lattice)}


def _tiles(lattice: HMMLattice, *, backwards: bool) -> dict[str, Any]:
    rows, states = lattice.transition.shape[2:]
    sizes = table_tiles(states, rows, backwards=backwards)
    warps = warps_for(sizes["ROWS"] * sizes["BLOCK"])
    return {"BANDED": lattice.lowest is not None, **sizes, "warps": warps}


def _inputs(lattice: HMMLattice) -> tuple[Any, ...]:
    emission, transition, _, lengths, lowest = lattice
    sizes = *emission.shape[1:], *transition.shape[1:3]
    return emission, *shared(transition), lengths, *sizes, lowest or 0


@triton.jit
def _filtered(
    messages: tl.tensor, emission: tl.tensor, states: int, SPAN: tl.constexpr
) -> tl.tensor:
    state = tl.arange(0, SPAN)
    scores = tl.load(messages + state, state < states, NEVER)
    return scores + tl.load(emission + state, state < states, 0.0)


@kernel
def _forward(
    emission: tl.tensor, transition: tl.tensor, transition_stride: int, lengths: tl.tensor,
    frames: int, states: int, tables: int, rows: int, lowest: int,
    initial: tl.tensor, messages: tl.tensor, levels: tl.tensor, pairs: int,
    memory: tl.tensor, marks: tl.tensor, held: int, room: int, size: int, chunks: int, warm: int,
    rounding: float, masses: int, span: int, stride: int,
    BEST: tl.constexpr, TANGENT: tl.constexpr, BANDED: tl.constexpr,
    SPAN: tl.constexpr, ROWS: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The state is a frame's messages."""
    cut = memory, marks, held, room, size, chunks, warm, rounding, masses, span, stride
    behind = tl.cast(pairs if TANGENT else 0, tl.int64)
    item, twin = walk_of(cut) + behind, behind * frames * states
    length = tl.load(lengths + item).to(tl.int32)
    transition += item * transition_stride
    levels += walk_of(cut) * frames
    every = tl.arange(0, SPAN)
    real = every < states
    chunk, limit = claim(cut, length)
    while chunk < limit:
        now, begin, first, stop = take_up(cut, chunk, length)
        leaving = now + states
        if guessing(cut, chunk):
            opening = tl.load(initial + item * states + every, real & (begin == 0), 0.0)
            tl.store(now + every, opening, real)
        for frame in range(begin, stop):
            turn(cut, now, frame == first)
            at, kept, last = (item * frames + frame) * states, frame >= first, frame == length - 1
            message = tl.load(now + every, real, NEVER)
            tl.store(messages + at + every, message, real & kept)
            filtered = message + tl.load(emission + at + every, real, 0.0)
            scores = filtered
            if TANGENT:
                scores = _filtered(messages + at - twin, emission + at - twin, states, SPAN)
                tl.store(leaving + states + every, scores, real)
                level = expect(scores, filtered)
            else:
                level = level_of(peak(filtered))
            tl.store(leaving + every, filtered - level, real)
            store_level(levels + frame, level, scores, filtered - level, kept, last, BEST, TANGENT)
            tl.debug_barrier()  # what leaves is read, and the state is overwritten

            table = transition + table_at(frame, tables, rows * states)
            for block in range(0, tl.where(last, 0, states), BLOCK):
                target = block + tl.arange(0, BLOCK)
                arriving = arrive(
                    leaving, leaving + states, 0.0, table, behind * transition_stride, target,
                    states, rows, lowest, BEST, TANGENT, BANDED, ROWS,
                )  # fmt: skip
                tl.store(now + target, arriving, target < states)
        chunk = hand_on(cut, chunk, limit)


@kernel
def _backward(
    emission: tl.tensor, transition: tl.tensor, transition_stride: int, lengths: tl.tensor,
    frames: int, states: int, tables: int, rows: int, lowest: int,
    messages: tl.tensor, pull: tl.tensor, occupancy: tl.tensor, records: tl.tensor, pairs: int,
    memory: tl.tensor, marks: tl.tensor, held: int, room: int, size: int, chunks: int, warm: int,
    rounding: float, masses: int, span: int, stride: int,
    TANGENT: tl.constexpr, BANDED: tl.constexpr,
    SPAN: tl.constexpr, ROWS: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The state is a frame's posterior."""
    cut = memory, marks, held, room, size, chunks, warm, rounding, masses, span, stride
    behind = tl.cast(pairs if TANGENT else 0, tl.int64)
    item, twin = walk_of(cut) + behind, behind * frames * states
    length = tl.load(lengths + item).to(tl.int32)
    transition += item * transition_stride
    every = tl.arange(0, SPAN)
    real = every < states
    chunk, limit = claim(cut, length)
    while chunk < limit:
        now, begin, first, stop = take_up(cut, chunk, length)
        if guessing(cut, chunk):
            end = (item * frames + length - 1 - begin) * states
            ours = _filtered(messages + end, emission + end, states, SPAN)
            primal = _filtered(messages + end - twin, emission + end - twin, states, SPAN)
            tl.store(now + every, last_shares(primal, ours, TANGENT), real)
        for place in range(begin, stop):
            turn(cut, now, place == first)
            frame = length - 1 - place
            at = (item * frames + frame) * states
            mass = tl.load(now + every, real, 0.0)
            if not TANGENT:
                mass /= unit_of(tl.sum(mass, 0))
            tl.store(occupancy + at + every, mass, real & (place >= first))
            if frame > 0:
                before = at - states
                left = _filtered(messages + before, emission + before, states, SPAN)
                if TANGENT:
                    mass += tl.load(pull + at - twin + every, real, 0.0)
                    before -= twin
                    left -= expect(
                        _filtered(messages + before, emission + before, states, SPAN), left
                    )
                else:
                    left -= level_of(peak(left))
                record = tl.where(place >= first, records + 3 * at, now + states)
                arrived = tl.load(messages + at + every, real, 0.0)
                write_record(record + every, left, arrived, mass, states, real)
                tl.debug_barrier()  # the record is read, and the state is overwritten

                flow_back(
                    record, record - 3 * twin,
                    transition + table_at(frame - 1, tables, rows * states),
                    behind * transition_stride, now, 1.0, states, rows, lowest,
                    TANGENT, BANDED, ROWS, BLOCK,
                )  # fmt: skip
        chunk = hand_on(cut, chunk, limit)


@kernel
def _trace(
    emission: tl.tensor, transition: tl.tensor, transition_stride: int, lengths: tl.tensor,
    frames: int, states: int, tables: int, rows: int, lowest: int,
    messages: tl.tensor, noise: tl.tensor, path: tl.tensor, draws: int,
    memory: tl.tensor, marks: tl.tensor, held: int, room: int, size: int, chunks: int, warm: int,
    rounding: float, masses: int, span: int, stride: int,
    BANDED: tl.constexpr, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """The state is that of the frame after, or -1."""
    cut = memory, marks, held, room, size, chunks, warm, rounding, masses, span, stride
    walk = walk_of(cut)
    item = walk // draws
    length = tl.load(lengths + item).to(tl.int32)
    transition += item * transition_stride
    source = tl.arange(0, SPAN)
    chunk, limit = claim(cut, length)
    while chunk < limit:
        now, begin, first, stop = take_up(cut, chunk, length)
        if guessing(cut, chunk):
            tl.store(now, -1.0)
            tl.store(now + 1, 0.0)
        for place in range(begin, stop):
            turn(cut, now, place == first)
            frame, state = length - 1 - place, tl.load(now).to(tl.int32)
            at = (item * frames + frame) * states
            options = _filtered(messages + at, emission + at, states, SPAN)
            if state >= 0:
                row = state - lowest - source if BANDED else source
                table = transition + table_at(frame, tables, rows * states)
                known = (source < states) & (row >= 0) & (row < rows)
                options += tl.load(table + (row * states + state), known, NEVER)
            state = choose(options, noise, walk * frames + frame)
            tl.debug_barrier()  # the state has been read
            tl.store(now, state)
            tl.store(path + walk * frames + frame, state, place >= first)
        chunk = hand_on(cut, chunk, limit)
