"""The beat-segmental lattice's passes.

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
from sbs_torch.ops.backends.cuda._launch import Passes, blank_path, cover, kernel, launch, shared
from sbs_torch.ops.backends.cuda._semiring import (
    NEVER,
    accumulate,
    choose,
    close,
    close_slopes,
    combine,
    expect,
    finish,
    fold,
    fold_slopes,
    level_of,
    part,
    peak,
    share_of,
    shares,
    subtract,
    vary,
)
from sbs_torch.ops.backends.cuda._transit import table_at

LEAVE, MOVED = map(tl.constexpr, (1, 2))


def _start_forward(
    lattice: BeatLattice, messages: Tensor, total: Tensor, programs: int, pairs: int, best: bool
) -> None:
    scores = lattice.cell, lattice.shift, lattice.initial
    options = messages, total, pairs, best, pairs > 0
    launch(_forward, programs, *_inputs(lattice), *scores, *options, **tiles(lattice))


def _start_backward(
    lattice: BeatLattice,
    messages: Tensor,
    counts: list[Tensor],
    runs: list[tuple[int, int]],
    pull: Tensor | None,
) -> None:
    batch, _, cells, width, states = messages.shape
    kept = cells if len(runs) > 1 else 1  # the derivatives need every cell's masses
    scratch = messages.new_zeros(batch, kept, 3, width, states)
    for programs, pairs in runs:
        options = messages, scratch, kept, *counts, pairs, pairs > 0
        launch(_backward, programs, *_inputs(lattice), *options, **tiles(lattice))


_PASSES = Passes(_start_forward, _start_backward)
forward, backward = _PASSES.forward, _PASSES.backward
slope, curvature = _PASSES.slope, _PASSES.curvature


def trace(lattice: BeatLattice, messages: Tensor, noise: Tensor | None) -> Tensor:
    path = blank_path(lattice, noise)
    batch, draws = path.shape[:2]
    constants = {name: tiles(lattice)[name] for name in ("SPAN", "WIDTH")}
    launch(_trace, batch * draws, *_inputs(lattice), messages, noise, path, draws, **constants)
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
    sizes = *emission.shape[1:], cell.shape[1], change.shape[2], transition.shape[1]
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


@triton.jit
def _either(
    moved: tl.tensor,
    left: tl.tensor,
    change: tl.tensor,
    transition: tl.tensor,
    state: tl.tensor,
    states: int,
    width: int,
    WIDTH: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The shares of the two ways of ``_change_or_stay``."""
    changed, stayed = _change_or_stay(moved, left, change, transition, state, states, width, WIDTH)
    higher = level_of(tl.maximum(changed, stayed))
    changed, stayed = tl.exp(changed - higher), tl.exp(stayed - higher)
    both = tl.maximum(changed + stayed, 1.0)
    return changed / both, stayed / both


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
    tables: int,
    mean: int,
    cell_score: tl.tensor,
    shift_score: tl.tensor,
    initial: tl.tensor,
    messages: tl.tensor,
    total: tl.tensor,
    pairs: int,
    BEST: tl.constexpr,
    TANGENT: tl.constexpr,
    SPAN: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    behind = tl.cast(pairs if TANGENT else 0, tl.int64)
    plane = tl.cast(cells, tl.int64) * width * states
    item, twin = tl.program_id(0) + behind, behind * 3 * plane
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
        table = transition + table_at(cell - 1, tables, states * states)
        twin_table = table - behind * transition_stride
        top = tl.full([BLOCK], NEVER, emission.dtype.element_ty)
        whole = tl.full([BLOCK], 0.0, emission.dtype.element_ty)
        lean = tl.full([BLOCK], 0.0, emission.dtype.element_ty)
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
                tilt = tl.full([WIDTH, BLOCK], 0.0, emission.dtype.element_ty)
                for first in range(0, states, ROWS):
                    source = first + tl.arange(0, ROWS)
                    edges = _away(left, table, source, state, states, width, WIDTH)
                    if TANGENT:
                        ways = _away(left - twin, twin_table, source, state, states, width, WIDTH)
                        moved, mass, tilt = fold_slopes(moved, mass, tilt, ways, edges)
                    else:
                        moved, mass = fold(moved, mass, edges, BEST)
                moved = close_slopes(mass, tilt) if TANGENT else close(moved, mass, BEST)
                tl.store(before + MOVED * plane + entry, moved, inside)
                changed, stayed = _change_or_stay(
                    moved, left, change + edge * width, table, state, states, width, WIDTH
                )
                if TANGENT:
                    changing, staying = _either(
                        tl.load(before + MOVED * plane - twin + entry, inside, NEVER), left - twin,
                        change + (edge - behind * (cells + 1)) * width, twin_table,
                        state, states, width, WIDTH,
                    )  # fmt: skip
                    entering = part(changing, changed) + part(staying, stayed)
                else:
                    entering = tl.maximum(changed, stayed, propagate_nan=tl.PropagateNan.ALL)
                    if not BEST:
                        higher = level_of(entering)
                        both = tl.exp(changed - higher) + tl.exp(stayed - higher)
                        entering = higher + tl.log(both)
            tl.store(now + entry, entering, inside)
            scores, _ = cell_scores(
                emission, weight, begin - width // 2, size, state,
                frames, states, width, mean, WIDTH,
            )  # fmt: skip
            if TANGENT:
                spans, _ = cell_scores(
                    emission - behind * frames * states, weight, begin - width // 2, size, state,
                    frames, states, width, mean, WIDTH,
                )  # fmt: skip
                spans += tl.load(now - twin + entry, inside, NEVER)[:, None, :]
                leaving = expect(spans, entering[:, None, :] + scores)
            else:
                leaving = combine(entering[:, None, :] + scores, BEST)
            own = cell_score + (item * cells + cell) * states
            leaving += tl.load(own + state, state < states, 0.0)[None, :]
            leaving += tl.load(shift_score + (edge + 1) * width + shift, shift < width, 0.0)
            tl.store(now + LEAVE * plane + entry, leaving, inside)
            if TANGENT:
                ended = tl.load(now + LEAVE * plane - twin + entry, inside, NEVER)
                top, whole, lean = fold_slopes(top, whole, lean, ended, leaving)
            else:
                top = tl.maximum(top, peak(tl.where(inside, leaving, NEVER)))
        # The level is known only after every block, and taking it off reads LEAVE back. ENTER and
        # MOVED are used from registers and never read.
        tl.debug_barrier()

        if TANGENT:
            level = expect(close(top, whole, False), close_slopes(whole, lean))
        else:
            level = level_of(peak(top))
        levels += level.to(tl.float64)
        for piece in range(0, width * states, WIDTH * BLOCK):
            flat = piece + tl.arange(0, WIDTH * BLOCK)
            subtract(now + LEAVE * plane + flat, level, flat < width * states)
        tl.debug_barrier()  # the next cell, or the total, reads LEAVE
        now += width * states
    every = tl.arange(0, SPAN)
    pinned = now + LEAVE * plane + (width // 2 - width) * states  # the last boundary cannot move
    last = tl.load(pinned + every, every < states, NEVER)
    twin_last = tl.load(pinned - twin + every, every < states, NEVER)
    finish(total + item, levels, twin_last, last, BEST, TANGENT)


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
    tables: int,
    mean: int,
    messages: tl.tensor,
    scratch: tl.tensor,
    kept: int,
    occupancy: tl.tensor,
    cell_counts: tl.tensor,
    shifts: tl.tensor,
    changes: tl.tensor,
    moves: tl.tensor,
    initial: tl.tensor,
    pairs: int,
    TANGENT: tl.constexpr,
    SPAN: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    behind = tl.cast(pairs if TANGENT else 0, tl.int64)
    plane = tl.cast(cells, tl.int64) * width * states
    item, twin = tl.program_id(0) + behind, behind * 3 * plane  # the scratch has the same twin
    length = tl.load(lengths + item)
    emission += item * frames * states
    occupancy += item * frames * states
    weight += item * frames
    transition += item * transition_stride
    moves += item * tables * states * states
    now = messages + item * 3 * plane + (length - 1) * width * states
    # Posterior mass, each [W, K]: it leaves a cell, or enters one by changing or by staying.
    scratch += item * kept * 3 * width * states
    shift = tl.arange(0, WIDTH)
    pinned = width // 2 * states + tl.arange(0, SPAN)  # the last boundary cannot move
    real = tl.arange(0, SPAN) < states
    last = tl.load(now + LEAVE * plane - twin + pinned, real, NEVER)
    if TANGENT:
        last = vary(last, tl.load(now + LEAVE * plane + pinned, real, 0.0), 1.0, 0.0)
    else:
        last = shares(last)
    tl.store(scratch + table_at(length - 1, kept, 3 * width * states) + pinned, last, real)
    total = tl.sum(last, 0)
    for back in range(length):
        cell = length - 1 - back
        edge = item * (cells + 1) + cell
        begin = tl.load(boundaries + edge)
        origin, size = begin - width // 2, tl.load(boundaries + edge + 1) - begin
        left = now - width * states + LEAVE * plane
        moved = now - width * states + MOVED * plane
        leaving_mass = scratch + table_at(cell, kept, 3 * width * states)
        changed_mass = leaving_mass + width * states
        stayed_mass = changed_mass + width * states
        table = table_at(cell - 1, tables, states * states)
        twin_table = transition + table - behind * transition_stride
        # The leaving mass is read, the other two are overwritten after the later cell read them,
        # and the frames that both cells reach have their occupancy updated again.
        tl.debug_barrier()

        ended = tl.full([WIDTH], 0.0, emission.dtype.element_ty)
        began = tl.full([WIDTH], 0.0, emission.dtype.element_ty)
        for block in range(0, states, BLOCK):
            state = block + tl.arange(0, BLOCK)
            entry = shift[:, None] * states + state[None, :]
            inside = (shift < width)[:, None] & (state < states)[None, :]
            leaving = tl.load(leaving_mass + entry, inside, 0.0)
            if not TANGENT:
                leaving /= tl.maximum(total, 0.5)
            own = cell_counts + (item * cells + cell) * states
            tl.store(own + state, tl.sum(leaving, 0), state < states)
            ended += tl.sum(leaving, 1)
            scores, divisor = cell_scores(
                emission, weight, origin, size, state, frames, states, width, mean, WIDTH
            )
            scores += tl.load(now + entry, inside, NEVER)[:, None, :]
            if TANGENT:
                spans, _ = cell_scores(
                    emission - behind * frames * states, weight, origin, size, state,
                    frames, states, width, mean, WIDTH,
                )  # fmt: skip
                spans += tl.load(now - twin + entry, inside, NEVER)[:, None, :]
                whole = tl.load(leaving_mass - twin + entry, inside, 0.0)
                mass = vary(spans, scores, whole[None, :, :], leaving[None, :, :])
            else:
                mass = shares(scores) * leaving[None, :, :]
            spread(
                occupancy, weight, origin, size, mass / divisor[:, :, None], state,
                frames, states, width, WIDTH,
            )  # fmt: skip
            entering = tl.sum(mass, 1)
            if cell == 0:
                tl.store(initial + item * states + state, tl.sum(entering, 0), state < states)
                began += tl.sum(entering, 1)
            else:
                changing, staying = _either(
                    tl.load(moved - twin + entry, inside, NEVER), left - twin,
                    change + (edge - behind * (cells + 1)) * width, twin_table,
                    state, states, width, WIDTH,
                )  # fmt: skip
                changed, stayed = changing * entering, staying * entering
                if TANGENT:
                    by_change, by_stay = _change_or_stay(
                        tl.load(moved + entry, inside, 0.0), left, change + edge * width,
                        transition + table, state, states, width, WIDTH,
                    )  # fmt: skip
                    swing = staying * tl.load(changed_mass - twin + entry, inside, 0.0)
                    swing = part(swing, by_change - by_stay)
                    changed, stayed = changed + swing, stayed - swing
                tl.store(changed_mass + entry, changed, inside)
                tl.store(stayed_mass + entry, stayed, inside)
                began += tl.sum(changed, 1)
        tl.store(shifts + (edge + 1) * width + shift, ended, shift < width)
        # The changed and stayed mass are read, and the leaving mass, read above, is overwritten.
        tl.debug_barrier()

        if cell == 0:
            tl.store(shifts + edge * width + shift, began, shift < width)
        else:
            tl.store(changes + edge * width + shift, began, shift < width)
            total = _flow_back(
                left, moved, transition + table, twin_table, changed_mass, stayed_mass,
                scratch + table_at(cell - 1, kept, 3 * width * states), moves + table,
                states, width, twin, TANGENT, WIDTH, ROWS, BLOCK,
            )  # fmt: skip
        now -= width * states


@triton.jit
def _flow_back(
    left: tl.tensor,
    moved: tl.tensor,
    transition: tl.tensor,
    twin_table: tl.tensor,
    changed_mass: tl.tensor,
    stayed_mass: tl.tensor,
    leaving_mass: tl.tensor,
    moves: tl.tensor,
    states: int,
    width: int,
    twin: tl.tensor,
    TANGENT: tl.constexpr,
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
            edges = _away(left - twin, twin_table, source, target, states, width, WIDTH)
            share = share_of(edges, tl.load(moved - twin + entry, inside, 0.0)[None, :, :])
            changed = tl.load(changed_mass + entry, inside, 0.0)[None, :, :]
            if TANGENT:
                rise = _away(left, transition, source, target, states, width, WIDTH)
                rise -= tl.load(moved + entry, inside, 0.0)[None, :, :]
                whole = tl.load(changed_mass - twin + entry, inside, 0.0)[None, :, :]
                flow = part(share, changed + whole * rise)
            else:
                flow = share * changed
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
    tables: int,
    mean: int,
    messages: tl.tensor,
    noise: tl.tensor,
    path: tl.tensor,
    draws: int,
    SPAN: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    # No barrier: the path is never read, and the state and the shift stay in registers.
    walk = tl.program_id(0).to(tl.int64)
    item = walk // draws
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
        at = (walk * cells + cell) * 2
        leaving = tl.load(now + LEAVE * plane + shift * states + source, real, NEVER)
        if back > 0:
            changing = tl.where(source != state, tl.load(change + (edge + 1) * width + shift), 0.0)
            table = transition + table_at(cell, tables, states * states)
            leaving += tl.load(table + source * states + state, real, 0.0) + changing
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
