"""The guesses of an HMM's sums by matrix products, where the batch shares one dense table.

A program takes 16 chunks, of any items, through the table at once, as probabilities and in full
float32. Each column of the table and each frame is scaled to a largest of 1. Whatever underflows is
then under 1e-38, which is nothing beside a sum above ``exp(-RANGE)``. A chunk with a smaller sum is
marked, and the kernel that works on logs runs it again.
"""

from collections.abc import Callable

import torch
import triton
import triton.language as tl
from torch import Tensor

from sbs_torch.ops._lattices import HMMLattice
from sbs_torch.ops.backends import _chunks
from sbs_torch.ops.backends._chunks import Plan
from sbs_torch.ops.backends.cuda._launch import ROOMY, cover, kernel, launch
from sbs_torch.ops.backends.cuda._seams import Cut
from sbs_torch.ops.backends.cuda._semiring import NEVER, RANGE, level_of, peak
from sbs_torch.ops.backends.cuda._transit import write_record

LANES = 16

_FEWEST, _WANTED = 256, 128 * LANES
"""Of chunks. With fewer, a program for each leaves less of the device idle."""

_LANES, _DEPTH = tl.constexpr(LANES), tl.constexpr(16)
_NARROW = tl.constexpr(32)
"""The states taken at once outside the product, where each needs many addresses."""


def possible(lattice: HMMLattice) -> bool:
    table = lattice.transition
    one = table.shape[1] == 1 and (len(table) == 1 or table.stride(0) == 0)
    return one and lattice.lowest is None and table.shape[3] > 16 and table.dtype == torch.float32


def plan(lattice: HMMLattice) -> Plan | None:
    """None if products are not possible, or would not pay."""
    batch, frames, _ = lattice.emission.shape
    found = _chunks.plan(batch, frames, _chunks.WARM_FRAMES, wanted=_WANTED, strides=False)
    enough = batch * found.chunks >= _FEWEST or _chunks.is_forced()
    return found if enough and possible(lattice) else None


def head_start(
    lattice: HMMLattice, plan: Plan, messages: Tensor, results: Tensor, records: Tensor | None
) -> Callable[[Cut], None]:
    """For a sweep whose results are the levels, or, with ``records``, the occupancy."""
    emission, transition, initial, lengths, _ = lattice
    tops = transition[0, 0].amax(0)
    factors = (transition[0, 0] - tops.nan_to_num(torch.nan, torch.inf, 0)).exp()

    def guess(cut: Cut) -> None:
        launch(
            _guess, triton.cdiv(len(cut.marks), LANES), emission, initial, lengths,
            factors if records is None else factors.T, tops, messages, results, records,
            *emission.shape[1:], len(cut.marks), cut.memory, cut.marks, cut.room,
            cut.size, cut.chunks, cut.warm,
            BACK=records is not None, BLOCK=min(cover(len(tops)), 128), steps=plan.best(), warps=8,
            registers=ROOMY,
        )  # fmt: skip

    return guess


@triton.jit
def _peak_and_sum(
    scores: tl.tensor, emission: tl.tensor, live: tl.tensor, states: int
) -> tuple[tl.tensor, tl.tensor]:
    """[lanes, 1] each: the level of ``scores + emission``, and their sum relative to it."""
    top = tl.full([_LANES], NEVER, tl.float32)
    mass = tl.full([_LANES], 0.0, tl.float32)
    for block in range(0, states, _NARROW):
        state = block + tl.arange(0, _NARROW)[None, :]
        inside = live & (state < states)
        filtered = tl.load(scores + state, inside, NEVER) + tl.load(emission + state, inside, 0.0)
        higher = tl.maximum(top, peak(tl.trans(filtered)))
        level = level_of(higher)
        mass = mass * tl.exp(top - level) + tl.sum(tl.exp(filtered - level[:, None]), 1)
        top = higher
    return level_of(top)[:, None], mass[:, None]


@kernel
def _guess(
    emission: tl.tensor, initial: tl.tensor, lengths: tl.tensor, factors: tl.tensor,
    tops: tl.tensor, messages: tl.tensor, results: tl.tensor, records: tl.tensor,
    frames: int, states: int, total: int, memory: tl.tensor, marks: tl.tensor, room: int,
    size: int, chunks: int, warm: int, BACK: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    lane = tl.program_id(0) * _LANES + tl.arange(0, _LANES)[:, None]
    item, first = (lane // chunks).to(tl.int64), lane % chunks * size
    length = tl.load(lengths + item, lane < total, 0).to(tl.int32)
    length = tl.where(first < length, length, 0)
    now = memory + lane.to(tl.int64) * room + states
    spare = now + states
    begin = tl.maximum(first - warm, 0)
    if BACK:
        at = (item * frames + length - 1 - begin) * states
        level, whole = _peak_and_sum(messages + at, emission + at, length > 0, states)
    for block in range(0, states, _NARROW):
        state = block + tl.arange(0, _NARROW)[None, :]
        inside = (length > 0) & (state < states)
        if BACK:
            opening = tl.load(messages + at + state, inside, NEVER)
            opening = tl.exp(opening + tl.load(emission + at + state, inside, 0.0) - level)
            opening /= tl.maximum(whole, 1.0)
        else:
            opening = tl.load(initial + item * states + state, inside & (begin == 0), 0.0)
        tl.store(now + state, opening, inside)
    unit = tl.full([_LANES, 1], 1.0, tl.float32)
    doubt = tl.full([_LANES, 1], 0, tl.int32)
    for turn in range(-warm, size):
        place = first + turn
        live, goes_on = (place >= 0) & (place < length), (place >= 0) & (place < length - 1)
        row = item * frames + (length - 1 - place if BACK else place)
        here = row * states
        tl.debug_barrier()  # the states are read, and the spare room is overwritten

        if BACK:
            before = here - states
            top, mass = _peak_and_sum(messages + before, emission + before, goes_on, states)
        else:
            top, mass = _peak_and_sum(now, emission + here, live, states)
            rest = tl.where(goes_on, 0.0, tl.log(mass))
            tl.store(results + row, top.to(tl.float64) + rest.to(tl.float64), live & (turn >= 0))
        for block in range(0, states, _NARROW):
            state = block + tl.arange(0, _NARROW)[None, :]
            inside = live & (state < states)
            held = tl.load(now + state, inside, 0.0)
            tl.store(now - states + state, held, inside & (turn == 0))
            if BACK:
                held /= unit
                tl.store(results + here + state, held, inside & (turn >= 0))
                inside &= goes_on
                arrived = tl.load(messages + here + state, inside, 0.0)
                left = tl.load(messages + before + state, inside, 0.0)
                left = left + tl.load(emission + before + state, inside, 0.0) - top
                record = records + 3 * here + state
                write_record(record, left, arrived, held, states, inside & (turn >= 0))
                lift = tl.load(tops + state, state < states, 0.0) - arrived
                lift = tl.where(inside & (held != 0), lift, NEVER)
                doubt |= tl.max(tl.where(lift <= RANGE, 0, 1), 1)[:, None]
                tl.store(spare + state, held * tl.exp(lift), inside)
                tl.store(spare + states + state, left, inside)
            else:
                tl.store(messages + here + state, held, inside & (turn >= 0))
                held = held + tl.load(emission + here + state, inside, 0.0) - top
                tl.store(spare + state, tl.exp(held), inside)
        tl.debug_barrier()  # the spare room is read, and the states are overwritten

        gathered = tl.full([_LANES, 1], 0.0, tl.float32)
        for block in range(0, states, BLOCK):
            state = block + tl.arange(0, BLOCK)[None, :]
            inside = goes_on & (state < states)
            sums = tl.full([_LANES, BLOCK], 0.0, tl.float32)
            for depth in range(0, states, _DEPTH):
                way = depth + tl.arange(0, _DEPTH)
                ours = tl.load(spare + way[None, :], goes_on & (way < states)[None, :], 0.0)
                known = (way < states)[:, None] & (state < states)
                table = tl.load(factors + (way[:, None] * states + state), known, 0.0)
                sums = tl.dot(ours, table, sums, input_precision="ieee")
            sums = tl.log(sums)
            if BACK:
                sums = tl.exp(sums + tl.load(spare + states + state, inside, NEVER))
                gathered += tl.sum(sums, 1)[:, None]
            else:
                column_top = tl.load(tops + state, state < states, 0.0)
                sound = (sums >= -RANGE) | (column_top == NEVER) | ~inside
                doubt |= tl.max(tl.where(sound, 0, 1), 1)[:, None]
                sums += column_top
            tl.store(now + state, sums, inside)
        unit = tl.where(gathered > 0.5, gathered, 1.0)
    tl.store(marks + lane, doubt, lane < total)
