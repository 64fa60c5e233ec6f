"""The HMM's passes."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from sbs_torch.ops._lattices import HMMLattice
from sbs_torch.ops.backends.cuda._launch import (
    Passes,
    blank_path,
    kernel,
    launch,
    shared,
    state_tiles,
)
from sbs_torch.ops.backends.cuda._semiring import (
    NEVER,
    accumulate,
    choose,
    divide,
    expect,
    finish,
    level_of,
    peak,
    shares,
    vary,
)
from sbs_torch.ops.backends.cuda._transit import arrive, flow_back, table_at


def _start_forward(
    lattice: HMMLattice, messages: Tensor, total: Tensor, programs: int, pairs: int, best: bool
) -> None:
    scores = (lattice.initial,)
    options = messages, total, pairs, best, pairs > 0
    launch(_forward, programs, *_inputs(lattice), *scores, *options, **tiles(lattice))


def _start_backward(
    lattice: HMMLattice,
    messages: Tensor,
    counts: list[Tensor],
    runs: list[tuple[int, int]],
    pull: Tensor | None,
) -> None:
    if pull is not None:
        counts[0][len(pull) :] = pull
    for programs, pairs in runs:
        options = *counts, pairs, pairs > 0
        launch(_backward, programs, *_inputs(lattice), messages, *options, **tiles(lattice))
    if pull is not None:  # a frame's message comes before its emission
        counts[0][len(pull) :] -= pull


_PASSES = Passes(_start_forward, _start_backward)
forward, backward = _PASSES.forward, _PASSES.backward
slope, curvature = _PASSES.slope, _PASSES.curvature


def trace(lattice: HMMLattice, messages: Tensor, noise: Tensor | None) -> Tensor:
    path = blank_path(lattice, noise)
    batch, draws = path.shape[:2]
    constants = {name: tiles(lattice)[name] for name in ("BANDED", "SPAN")}
    launch(_trace, batch * draws, *_inputs(lattice), messages, noise, path, draws, **constants)
    return path


def tiles(lattice: HMMLattice) -> dict[str, int]:
    rows, states = lattice.transition.shape[2:]
    return {"BANDED": lattice.lowest is not None, **state_tiles(states, rows)}


def _inputs(lattice: HMMLattice) -> tuple[Any, ...]:
    emission, transition, _, lengths, lowest = lattice
    sizes = *emission.shape[1:], *transition.shape[1:3]
    return emission, *shared(transition), lengths, *sizes, lowest or 0


@triton.jit
def _filtered(
    messages: tl.tensor, emission: tl.tensor, twin: tl.tensor, states: int, SPAN: tl.constexpr
) -> tl.tensor:
    state = tl.arange(0, SPAN)
    scores = tl.load(messages - twin + state, state < states, NEVER)
    return scores + tl.load(emission - twin + state, state < states, 0.0)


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
    pairs: int,
    BEST: tl.constexpr,
    TANGENT: tl.constexpr,
    BANDED: tl.constexpr,
    SPAN: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    behind = tl.cast(pairs if TANGENT else 0, tl.int64)
    item, twin = tl.program_id(0) + behind, behind * frames * states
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
        if TANGENT:
            slopes = _filtered(messages, emission, 0, states, SPAN)
            level = expect(_filtered(messages, emission, twin, states, SPAN), slopes)
        else:
            level = level_of(top)
        levels += level.to(tl.float64)
        top = tl.full([], NEVER, emission.dtype.element_ty)
        table = transition + table_at(frame, tables, rows * states)
        for block in range(0, states, BLOCK):
            target = block + tl.arange(0, BLOCK)
            arriving = arrive(
                messages, emission, level, table, target, states, rows, lowest,
                twin, behind * transition_stride, BEST, TANGENT, BANDED, ROWS,
            )  # fmt: skip
            tl.store(messages + states + target, arriving, target < states)
            filtered = arriving + tl.load(emission + states + target, target < states, 0.0)
            top = tl.maximum(top, peak(tl.where(target < states, filtered, NEVER)))
        emission += states
        messages += states
    tl.debug_barrier()  # the last frame's messages are read back
    scores = _filtered(messages, emission, twin, states, SPAN)
    last = _filtered(messages, emission, 0, states, SPAN)
    finish(total + item, levels, scores, last, BEST, TANGENT)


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
    pairs: int,
    TANGENT: tl.constexpr,
    BANDED: tl.constexpr,
    SPAN: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    behind = tl.cast(pairs if TANGENT else 0, tl.int64)
    item, twin = tl.program_id(0) + behind, behind * frames * states
    final = tl.load(lengths + item) - 1
    emission += (item * frames + final) * states
    messages += (item * frames + final) * states
    occupancy += (item * frames + final) * states
    transition += item * transition_stride
    moves += item * tables * rows * states
    state = tl.arange(0, SPAN)
    real = state < states
    last = _filtered(messages, emission, twin, states, SPAN)
    if TANGENT:
        last = vary(last, _filtered(messages, emission, 0, states, SPAN), 1.0, 0.0)
    else:
        last = shares(last)
    accumulate(occupancy + state, last, real)
    for back in range(final):
        emission -= states
        messages -= states
        occupancy -= states
        table = table_at(final - 1 - back, tables, rows * states)
        filtered = _filtered(messages, emission, twin, states, SPAN)
        level = level_of(peak(filtered))
        slope_level = level
        if TANGENT:
            slope_level = expect(filtered, _filtered(messages, emission, 0, states, SPAN))
        # The later frame's occupancy is read, and a table of moves that all frames share is
        # updated again.
        tl.debug_barrier()
        mass = flow_back(
            messages, emission, level, slope_level, transition + table, None,
            messages + states, occupancy + states, occupancy, moves + table, 1.0,
            states, rows, lowest, twin, behind * transition_stride, twin,
            TANGENT, BANDED, ROWS, BLOCK,
        )  # fmt: skip
        if not TANGENT:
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
    draws: int,
    BANDED: tl.constexpr,
    SPAN: tl.constexpr,
) -> None:
    # No barrier: the path is never read, and the state stays in registers.
    walk = tl.program_id(0).to(tl.int64)
    item = walk // draws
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
        state = choose(options, noise, walk * frames + frame)
        tl.store(path + walk * frames + frame, state)
