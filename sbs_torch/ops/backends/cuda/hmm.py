"""The HMM's three passes."""

from typing import Any

import triton.language as tl
from torch import Tensor

from sbs_torch.ops._lattices import HMMLattice
from sbs_torch.ops.backends.cuda._launch import kernel, launch, shared, state_tiles
from sbs_torch.ops.backends.cuda._semiring import (
    NEVER,
    choose,
    divide,
    finish,
    level_of,
    peak,
    shares,
)
from sbs_torch.ops.backends.cuda._transit import arrive, flow_back


def forward(lattice: HMMLattice, best: bool) -> tuple[Tensor, Tensor]:
    total = lattice.emission.new_empty(len(lattice.emission))
    messages = lattice.emission.new_zeros(lattice.message_shape())
    launch(_forward, *_inputs(lattice), lattice.initial, messages, total, best, **tiles(lattice))
    return total, messages


def backward(lattice: HMMLattice, messages: Tensor) -> list[Tensor]:
    counts = [lattice.emission.new_zeros(potential.shape) for potential in lattice.potentials()]
    launch(_backward, *_inputs(lattice), messages, *counts, **tiles(lattice))
    return counts


def trace(lattice: HMMLattice, messages: Tensor, noise: Tensor | None) -> Tensor:
    path = lattice.lengths.new_full(lattice.path_shape(), -1)
    constants = {name: tiles(lattice)[name] for name in ("BANDED", "SPAN")}
    launch(_trace, *_inputs(lattice), messages, noise, path, **constants)
    return path


def tiles(lattice: HMMLattice) -> dict[str, int]:
    rows, states = lattice.transition.shape[2:]
    return {"BANDED": lattice.lowest is not None, **state_tiles(states, rows)}


def _inputs(lattice: HMMLattice) -> tuple[Any, ...]:
    emission, transition, _, lengths, lowest = lattice
    sizes = *emission.shape[1:], *transition.shape[1:3]
    return emission, *shared(transition), lengths, *sizes, lowest or 0


@kernel
def _forward(
    emission: tl.tensor,
    transition: tl.tensor,
    transition_stride: int,
    lengths: tl.tensor,
    frames: int,
    states: int,
    tables: int,
    rows: int,
    lowest: int,
    initial: tl.tensor,
    messages: tl.tensor,
    total: tl.tensor,
    BEST: tl.constexpr,
    BANDED: tl.constexpr,
    SPAN: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    item = tl.program_id(0).to(tl.int64)
    emission += item * frames * states
    messages += item * frames * states
    transition += item * transition_stride
    state = tl.arange(0, SPAN)
    real = state < states
    first = tl.load(initial + item * states + state, real, NEVER)
    tl.store(messages + state, first, real)
    top = peak(first + tl.load(emission + state, real, 0.0))
    levels = tl.full([], 0.0, tl.float64)
    for frame in range(tl.load(lengths + item) - 1):
        # Every thread reads this frame's messages, which were stored just now. What follows
        # stores only the next frame's.
        tl.debug_barrier()
        level = level_of(top)
        levels += level.to(tl.float64)
        top = tl.full([], NEVER, emission.dtype.element_ty)
        table = transition + tl.where(tables > 1, frame, 0).to(tl.int64) * rows * states
        for block in range(0, states, BLOCK):
            target = block + tl.arange(0, BLOCK)
            arriving = arrive(
                messages, emission, level, table, target, states, rows, lowest, BEST, BANDED, ROWS
            )
            tl.store(messages + states + target, arriving, target < states)
            filtered = arriving + tl.load(emission + states + target, target < states, 0.0)
            top = tl.maximum(top, peak(tl.where(target < states, filtered, NEVER)))
        emission += states
        messages += states
    tl.debug_barrier()  # the last frame's messages are read back
    last = tl.load(messages + state, real, NEVER) + tl.load(emission + state, real, 0.0)
    finish(total + item, levels, last, BEST)


@kernel
def _backward(
    emission: tl.tensor,
    transition: tl.tensor,
    transition_stride: int,
    lengths: tl.tensor,
    frames: int,
    states: int,
    tables: int,
    rows: int,
    lowest: int,
    messages: tl.tensor,
    occupancy: tl.tensor,
    moves: tl.tensor,
    initial: tl.tensor,
    BANDED: tl.constexpr,
    SPAN: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    item = tl.program_id(0).to(tl.int64)
    final = tl.load(lengths + item) - 1
    emission += (item * frames + final) * states
    messages += (item * frames + final) * states
    occupancy += (item * frames + final) * states
    transition += item * transition_stride
    moves += item * tables * rows * states
    state = tl.arange(0, SPAN)
    real = state < states
    last = tl.load(messages + state, real, NEVER) + tl.load(emission + state, real, 0.0)
    tl.store(occupancy + state, shares(last), real)
    for back in range(final):
        emission -= states
        messages -= states
        occupancy -= states
        table = tl.where(tables > 1, final - 1 - back, 0) * rows * states
        filtered = tl.load(messages + state, real, NEVER) + tl.load(emission + state, real, 0.0)
        level = level_of(peak(filtered))
        # The later frame's occupancy is read, and a table of moves that all frames share is
        # updated again.
        tl.debug_barrier()
        mass = flow_back(
            messages, emission, level, transition + table, None,
            messages + states, occupancy + states, occupancy, moves + table, 1.0,
            states, rows, lowest, BANDED, ROWS, BLOCK,
        )  # fmt: skip
        tl.debug_barrier()  # this frame's occupancy was stored in blocks, and is read whole
        divide(occupancy + state, tl.maximum(mass, 0.5), real)
    tl.debug_barrier()  # the first frame's occupancy is read back
    tl.store(initial + item * states + state, tl.load(occupancy + state, real, 0.0), real)


@kernel
def _trace(
    emission: tl.tensor,
    transition: tl.tensor,
    transition_stride: int,
    lengths: tl.tensor,
    frames: int,
    states: int,
    tables: int,
    rows: int,
    lowest: int,
    messages: tl.tensor,
    noise: tl.tensor,
    path: tl.tensor,
    BANDED: tl.constexpr,
    SPAN: tl.constexpr,
) -> None:
    # No barrier: the path is never read, and the state stays in registers.
    item = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + item)
    transition += item * transition_stride
    source = tl.arange(0, SPAN)
    real = source < states
    state = tl.full([], 0, tl.int32)
    for back in range(length):
        frame = length - 1 - back
        at = item * frames + frame
        options = tl.load(messages + at * states + source, real, NEVER)
        options += tl.load(emission + at * states + source, real, 0.0)
        if back > 0:
            row = state - lowest - source if BANDED else source
            entry = (tl.where(tables > 1, frame, 0) * rows + row) * states + state
            options += tl.load(transition + entry, real & (row >= 0) & (row < rows), NEVER)
        state = choose(options, noise, at)
        tl.store(path + at, state)
