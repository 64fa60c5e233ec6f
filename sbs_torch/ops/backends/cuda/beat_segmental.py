"""The beat-segmental lattice's three passes.

An item's messages are three planes of [N, W, K]: ENTER, LEAVE and MOVED, as in the reference, but
for the last cell's MOVED, which leads nowhere and stays 0. WIDTH covers the shifts, and the states
are taken BLOCK at a time.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from sbs_torch.ops._lattices import BeatLattice
from sbs_torch.ops.backends.cuda import _launch
from sbs_torch.ops.backends.cuda._cells import cell_scores, spread
from sbs_torch.ops.backends.cuda._launch import cover, kernel, launch, shared
from sbs_torch.ops.backends.cuda._semiring import (
    NEVER,
    accumulate,
    choose,
    close,
    combine,
    finish,
    fold,
    level_of,
    peak,
    share_of,
    shares,
    subtract,
)

LEAVE, MOVED = map(tl.constexpr, (1, 2))


def forward(lattice: BeatLattice, best: bool) -> tuple[Tensor, Tensor]:
    total = lattice.emission.new_empty(len(lattice.emission))
    messages = lattice.emission.new_zeros(lattice.message_shape())
    scores = lattice.cell, lattice.shift, lattice.initial
    launch(_forward, *_inputs(lattice), *scores, messages, total, best, **tiles(lattice))
    return total, messages


def backward(lattice: BeatLattice, messages: Tensor) -> list[Tensor]:
    counts = [lattice.emission.new_zeros(potential.shape) for potential in lattice.potentials()]
    scratch = lattice.emission.new_zeros(len(messages), 3, *messages.shape[3:])
    launch(_backward, *_inputs(lattice), messages, scratch, *counts, **tiles(lattice))
    return counts


def trace(lattice: BeatLattice, messages: Tensor, noise: Tensor | None) -> Tensor:
    path = lattice.lengths.new_full(lattice.path_shape(), -1)
    constants = {name: tiles(lattice)[name] for name in ("SPAN", "WIDTH")}
    launch(_trace, *_inputs(lattice), messages, noise, path, **constants)
    return path


def tiles(lattice: BeatLattice) -> dict[str, int]:
    span, width = cover(lattice.cell.shape[2]), cover(lattice.shift.shape[2])
    if width * width > _launch.LONGEST:
        raise ValueError(f"{lattice.shift.shape[2]} shifts are too many for the kernels")
    block = min(span, _launch.SIDE, max(_launch.TILE // (width * width), 1))
    rows = min(span, max(_launch.TILE // (width * block), 1))
    return {"SPAN": span, "WIDTH": width, "ROWS": rows, "BLOCK": block}


def _inputs(lattice: BeatLattice) -> tuple[Any, ...]:
    emission, cell, _, change, transition, _, weight, boundaries, lengths, mean = lattice
    sizes = *emission.shape[1:], cell.shape[1], change.shape[2]
    return emission, weight, boundaries, change, *shared(transition), lengths, *sizes, int(mean)


@triton.jit
def _away(
    left: tl.tensor,
    transition: tl.tensor,
    source: tl.tensor,
    target: tl.tensor,
    states: int,
    width: int,
    WIDTH: tl.constexpr,
) -> tl.tensor:
    """[sources, shifts, targets]: the LEAVE at ``left``, plus a transition to another state."""
    shift = tl.arange(0, WIDTH)[None, :]
    known = source[:, None] < states
    leaving = tl.load(left + shift * states + source[:, None], known & (shift < width), NEVER)
    other = known & (target[None, :] < states) & (source[:, None] != target[None, :])
    table = tl.load(transition + source[:, None] * states + target[None, :], other, NEVER)
    return leaving[:, :, None] + table[:, None, :]


@triton.jit
def _change_or_stay(
    moved: tl.tensor,
    left: tl.tensor,
    change: tl.tensor,
    transition: tl.tensor,
    state: tl.tensor,
    states: int,
    width: int,
    WIDTH: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """[shifts, states] each: the two ways into a cell, from the MOVED and LEAVE before it."""
    shift = tl.arange(0, WIDTH)[:, None]
    inside = (shift < width) & (state < states)[None, :]
    changed = tl.where(inside, moved + tl.load(change + shift, shift < width, 0.0), NEVER)
    stay = tl.load(transition + state * states + state, state < states, 0.0)[None, :]
    stayed = tl.load(left + shift * states + state[None, :], inside, 0.0) + stay
    return changed, tl.where(inside, stayed, NEVER)


@kernel
def _forward(
    emission: tl.tensor,
    weight: tl.tensor,
    boundaries: tl.tensor,
    change: tl.tensor,
    transition: tl.tensor,
    transition_stride: int,
    lengths: tl.tensor,
    frames: int,
    states: int,
    cells: int,
    width: int,
    mean: int,
    cell_score: tl.tensor,
    shift_score: tl.tensor,
    initial: tl.tensor,
    messages: tl.tensor,
    total: tl.tensor,
    BEST: tl.constexpr,
    SPAN: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    item = tl.program_id(0).to(tl.int64)
    plane = tl.cast(cells, tl.int64) * width * states
    emission += item * frames * states
    weight += item * frames
    transition += item * transition_stride
    now = messages + item * 3 * plane
    shift = tl.arange(0, WIDTH)[:, None]
    levels = tl.full([], 0.0, tl.float64)
    for cell in range(tl.load(lengths + item)):
        edge = item * (cells + 1) + cell
        begin = tl.load(boundaries + edge)
        size = tl.load(boundaries + edge + 1) - begin
        before = now - width * states
        top = tl.full([], NEVER, emission.dtype.element_ty)
        for block in range(0, states, BLOCK):
            state = block + tl.arange(0, BLOCK)
            entry = shift * states + state[None, :]
            inside = (shift < width) & (state < states)[None, :]
            if cell == 0:
                entering = tl.load(initial + item * states + state, state < states, NEVER)[None, :]
                entering += tl.load(shift_score + edge * width + shift, shift < width, NEVER)
            else:
                left = before + LEAVE * plane
                moved = tl.full([WIDTH, BLOCK], NEVER, emission.dtype.element_ty)
                mass = tl.full([WIDTH, BLOCK], 0.0, emission.dtype.element_ty)
                for first in range(0, states, ROWS):
                    source = first + tl.arange(0, ROWS)
                    edges = _away(left, transition, source, state, states, width, WIDTH)
                    moved, mass = fold(moved, mass, edges, BEST)
                moved = close(moved, mass, BEST)
                tl.store(before + MOVED * plane + entry, moved, inside)
                changed, stayed = _change_or_stay(
                    moved, left, change + edge * width, transition, state, states, width, WIDTH
                )
                entering = tl.maximum(changed, stayed, propagate_nan=tl.PropagateNan.ALL)
                if not BEST:
                    higher = level_of(entering)
                    entering = higher + tl.log(tl.exp(changed - higher) + tl.exp(stayed - higher))
            tl.store(now + entry, entering, inside)
            scores, _ = cell_scores(
                emission, weight, begin - width // 2, size, state,
                frames, states, width, mean, WIDTH,
            )  # fmt: skip
            leaving = combine(entering[:, None, :] + scores, BEST)
            own = cell_score + (item * cells + cell) * states
            leaving += tl.load(own + state, state < states, 0.0)[None, :]
            leaving += tl.load(shift_score + (edge + 1) * width + shift, shift < width, 0.0)
            tl.store(now + LEAVE * plane + entry, leaving, inside)
            top = tl.maximum(top, peak(peak(tl.where(inside, leaving, NEVER))))
        # The level is known only after every block, and taking it off reads LEAVE back. ENTER and
        # MOVED are used from registers and never read.
        tl.debug_barrier()

        level = level_of(top)
        levels += level.to(tl.float64)
        for part in range(0, width * states, WIDTH * BLOCK):
            flat = part + tl.arange(0, WIDTH * BLOCK)
            subtract(now + LEAVE * plane + flat, level, flat < width * states)
        tl.debug_barrier()  # the next cell, or the total, reads LEAVE
        now += width * states
    every = tl.arange(0, SPAN)
    pinned = now + LEAVE * plane + (width // 2 - width) * states  # the last boundary cannot move
    finish(total + item, levels, tl.load(pinned + every, every < states, NEVER), BEST)


@kernel
def _backward(
    emission: tl.tensor,
    weight: tl.tensor,
    boundaries: tl.tensor,
    change: tl.tensor,
    transition: tl.tensor,
    transition_stride: int,
    lengths: tl.tensor,
    frames: int,
    states: int,
    cells: int,
    width: int,
    mean: int,
    messages: tl.tensor,
    scratch: tl.tensor,
    occupancy: tl.tensor,
    cell_counts: tl.tensor,
    shifts: tl.tensor,
    changes: tl.tensor,
    moves: tl.tensor,
    initial: tl.tensor,
    SPAN: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    item = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + item)
    plane = tl.cast(cells, tl.int64) * width * states
    emission += item * frames * states
    occupancy += item * frames * states
    weight += item * frames
    transition += item * transition_stride
    moves += item * states * states
    now = messages + item * 3 * plane + (length - 1) * width * states
    # Posterior mass, each [W, K]: it leaves a cell, or enters one by changing or by staying.
    leaving_mass = scratch + item * 3 * width * states
    changed_mass = leaving_mass + width * states
    stayed_mass = changed_mass + width * states
    shift = tl.arange(0, WIDTH)
    pinned = width // 2 * states + tl.arange(0, SPAN)  # the last boundary cannot move
    real = tl.arange(0, SPAN) < states
    last = shares(tl.load(now + LEAVE * plane + pinned, real, NEVER))
    tl.store(leaving_mass + pinned, last, real)
    total = tl.sum(last, 0)
    for back in range(length):
        cell = length - 1 - back
        edge = item * (cells + 1) + cell
        begin = tl.load(boundaries + edge)
        origin, size = begin - width // 2, tl.load(boundaries + edge + 1) - begin
        left = now - width * states + LEAVE * plane
        moved = now - width * states + MOVED * plane
        # The leaving mass is read, the other two are overwritten after the later cell read them,
        # and the frames that both cells reach have their occupancy updated again.
        tl.debug_barrier()

        ended = tl.full([WIDTH], 0.0, emission.dtype.element_ty)
        began = tl.full([WIDTH], 0.0, emission.dtype.element_ty)
        for block in range(0, states, BLOCK):
            state = block + tl.arange(0, BLOCK)
            entry = shift[:, None] * states + state[None, :]
            inside = (shift < width)[:, None] & (state < states)[None, :]
            leaving = tl.load(leaving_mass + entry, inside, 0.0) / tl.maximum(total, 0.5)
            own = cell_counts + (item * cells + cell) * states
            tl.store(own + state, tl.sum(leaving, 0), state < states)
            ended += tl.sum(leaving, 1)
            scores, divisor = cell_scores(
                emission, weight, origin, size, state, frames, states, width, mean, WIDTH
            )
            mass = shares(tl.load(now + entry, inside, NEVER)[:, None, :] + scores)
            mass *= leaving[None, :, :]
            spread(
                occupancy, weight, origin, size, mass / divisor[:, :, None], state,
                frames, states, width, WIDTH,
            )  # fmt: skip
            entering = tl.sum(mass, 1)
            if cell == 0:
                tl.store(initial + item * states + state, tl.sum(entering, 0), state < states)
                began += tl.sum(entering, 1)
            else:
                changed, stayed = _change_or_stay(
                    tl.load(moved + entry, inside, NEVER), left, change + edge * width,
                    transition, state, states, width, WIDTH,
                )  # fmt: skip
                higher = level_of(tl.maximum(changed, stayed))
                changed, stayed = tl.exp(changed - higher), tl.exp(stayed - higher)
                entering /= tl.maximum(changed + stayed, 1.0)
                tl.store(changed_mass + entry, changed * entering, inside)
                tl.store(stayed_mass + entry, stayed * entering, inside)
                began += tl.sum(changed * entering, 1)
        tl.store(shifts + (edge + 1) * width + shift, ended, shift < width)
        # The changed and stayed mass are read, and the leaving mass, read above, is overwritten.
        tl.debug_barrier()

        if cell == 0:
            tl.store(shifts + edge * width + shift, began, shift < width)
        else:
            tl.store(changes + edge * width + shift, began, shift < width)
            total = _flow_back(
                left, moved, transition, changed_mass, stayed_mass, leaving_mass, moves,
                states, width, WIDTH, ROWS, BLOCK,
            )  # fmt: skip
        now -= width * states


@triton.jit
def _flow_back(
    left: tl.tensor,
    moved: tl.tensor,
    transition: tl.tensor,
    changed_mass: tl.tensor,
    stayed_mass: tl.tensor,
    leaving_mass: tl.tensor,
    moves: tl.tensor,
    states: int,
    width: int,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Hand the mass that enters a cell to the cell before, count the moves, and return its sum."""
    shift = tl.arange(0, WIDTH)
    total = tl.full([], 0.0, left.dtype.element_ty)
    for first in range(0, states, ROWS):
        source = first + tl.arange(0, ROWS)
        known = (source < states)[:, None]
        leaving = tl.full([ROWS, WIDTH], 0.0, left.dtype.element_ty)
        for block in range(0, states, BLOCK):
            target = block + tl.arange(0, BLOCK)
            entry = shift[:, None] * states + target[None, :]
            inside = (shift < width)[:, None] & (target < states)[None, :]
            edges = _away(left, transition, source, target, states, width, WIDTH)
            flow = share_of(edges, tl.load(moved + entry, inside, 0.0)[None, :, :])
            flow *= tl.load(changed_mass + entry, inside, 0.0)[None, :, :]
            stayed = tl.load(stayed_mass + entry, inside, 0.0)[None, :, :]
            flow = tl.where(source[:, None, None] == target[None, None, :], stayed, flow)
            pair = source[:, None] * states + target[None, :]
            accumulate(moves + pair, tl.sum(flow, 1), known & (target < states)[None, :])
            leaving += tl.sum(flow, 2)
        stored = leaving_mass + shift[None, :] * states + source[:, None]
        tl.store(stored, leaving, known & (shift < width)[None, :])
        total += tl.sum(tl.sum(leaving, 1), 0)
    return total


@kernel
def _trace(
    emission: tl.tensor,
    weight: tl.tensor,
    boundaries: tl.tensor,
    change: tl.tensor,
    transition: tl.tensor,
    transition_stride: int,
    lengths: tl.tensor,
    frames: int,
    states: int,
    cells: int,
    width: int,
    mean: int,
    messages: tl.tensor,
    noise: tl.tensor,
    path: tl.tensor,
    SPAN: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    # No barrier: the path is never read, and the state and the shift stay in registers.
    item = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + item)
    plane = tl.cast(cells, tl.int64) * width * states
    emission += item * frames * states
    weight += item * frames
    transition += item * transition_stride
    source = tl.arange(0, SPAN)
    real = source < states
    shifts = tl.arange(0, WIDTH)
    state = tl.full([], 0, tl.int32)
    shift = tl.cast(width // 2, tl.int32)
    for back in range(length):
        cell = length - 1 - back
        edge = item * (cells + 1) + cell
        now = messages + item * 3 * plane + cell * width * states
        at = (item * cells + cell) * 2
        leaving = tl.load(now + LEAVE * plane + shift * states + source, real, NEVER)
        if back > 0:
            changing = tl.where(source != state, tl.load(change + (edge + 1) * width + shift), 0.0)
            leaving += tl.load(transition + source * states + state, real, 0.0) + changing
        state = choose(leaving, noise, at)
        begin = tl.load(boundaries + edge)
        size = tl.load(boundaries + edge + 1) - begin
        scores, _ = cell_scores(
            emission, weight, begin - width // 2, size, state + tl.arange(0, 1),
            frames, states, width, mean, WIDTH,
        )  # fmt: skip
        column = tl.where(shifts[None, :] == shift, tl.reshape(scores, [WIDTH, WIDTH]), 0.0)
        entering = tl.load(now + shifts * states + state, shifts < width, NEVER)
        shift = choose(entering + tl.sum(column, 1), noise, at + 1)
        tl.store(path + at, state)
        tl.store(path + at + 1, shift)
