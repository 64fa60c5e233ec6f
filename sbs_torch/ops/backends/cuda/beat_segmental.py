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
from sbs_torch.ops.backends import _chunks
from sbs_torch.ops.backends.cuda import _launch
from sbs_torch.ops.backends.cuda._cells import cell_scores, credits, spread
from sbs_torch.ops.backends.cuda._launch import (
    Passes,
    blank_path,
    cover,
    kernel,
    launch,
    runs,
    shared,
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
    close,
    close_slopes,
    combine,
    expect,
    fold,
    fold_slopes,
    last_shares,
    level_of,
    part,
    peak,
    shares,
    store_level,
    unit_of,
    vary,
)
from sbs_torch.ops.backends.cuda._transit import MASS, flows, table_at, write_record

LEAVE, MOVED = map(tl.constexpr, (1, 2))


def _start_forward(
    lattice: BeatLattice, messages: Tensor, levels: Tensor, pairs: int, best: bool
) -> None:
    (items, cells), held = levels.shape, messages.shape[3:].numel()
    plan = plan_for(items, cells, _chunks.WARM_CELLS, pairs)
    tolerance = _chunks.of_scores(messages.dtype)
    Sweep(plan, lattice.lengths[:items], messages, held, held, tolerance).run(
        _forward, *_inputs(lattice), lattice.cell, lattice.shift, lattice.initial, messages, levels,
        pairs, BEST=best, TANGENT=pairs > 0, **tiles(lattice, pairs),
    )  # fmt: skip


def _start_backward(
    lattice: BeatLattice, messages: Tensor, pairs: int, pull: Tensor | None
) -> list[Tensor]:
    batch, _, cells, width, states = messages.shape
    occupancy, counts, stays, shifts, changes, initial = (
        messages.new_zeros(getattr(lattice, name).shape)
        for name in ("emission", "cell", "cell", "shift", "change", "initial")
    )
    leaving, heads, tails = messages.new_empty(3, batch, cells, width, states)
    records = messages.new_empty(batch, cells, width, 3, states)
    held, tolerance = width * states, _chunks.of_masses(messages.dtype)
    for items, behind in runs(messages, pairs):
        plan = plan_for(items, cells, _chunks.WARM_CELLS, behind)
        Sweep(plan, lattice.lengths[:items], messages, held, 4 * held, tolerance).run(
            _backward, *_inputs(lattice), messages, leaving, heads, tails, records, counts, stays,
            shifts, changes, initial, behind, TANGENT=behind > 0, **tiles(lattice, behind),
        )  # fmt: skip
    given = heads, tails, lattice.frame_weight, lattice.boundaries, lattice.lengths, occupancy
    launch(
        spread, (batch - pairs) * (cells + 1), *(x[pairs:] for x in given), *occupancy.shape[1:],
        cells, width, BLOCK=min(cover(states), _launch.SIDE), steps=1, warps=4,
    )  # fmt: skip
    moves, stays = count_moves(records, lattice.transition, lattice.lengths, pairs), stays[pairs:]
    moves.diagonal(0, 2, 3).copy_(stays[:, 1:] if moves.shape[1] > 1 else stays.sum(1, True))
    return [*(x[pairs:] for x in (occupancy, counts, shifts, changes)), moves, initial[pairs:]]


_PASSES = Passes(_start_forward, _start_backward)
forward, backward = _PASSES.forward, _PASSES.backward
slope, curvature = _PASSES.slope, _PASSES.curvature


def trace(lattice: BeatLattice, messages: Tensor, noise: Tensor | None) -> Tensor:
    path, sizes = blank_path(lattice, noise), tiles(lattice)
    span, width = sizes["SPAN"], sizes["WIDTH"]
    tracing(lattice, path, _chunks.WARM_CELLS).run(
        _trace, *_inputs(lattice), messages, noise, path, path.shape[1],
        SPAN=span, WIDTH=width, warps=warps_for(max(span, width * width)),
    )  # fmt: skip
    return path


def tiles(lattice: BeatLattice, pairs: int = 0) -> dict[str, Any]:
    """All that decides which binaries a lattice runs."""
    span, width = cover(lattice.cell.shape[2]), cover(lattice.shift.shape[2])
    if width * width > _launch.LONGEST:
        raise ValueError(f"{lattice.shift.shape[2]} shifts are too many for the kernels")
    tile = _launch.TILE // (2 if pairs else 1)  # derivatives hold more at once
    block = min(span, _launch.SIDE, max(tile // (width * width), 1))
    rows = min(span, max(tile // (width * block), 1))
    warps = warps_for(width * block * max(width, rows))
    sizes = {"SPAN": span, "WIDTH": width, "ROWS": rows, "BLOCK": block}
    return {**sizes, "warps": warps, "registers": _launch.ROOMY}


def _inputs(lattice: BeatLattice) -> tuple[Any, ...]:
    emission, cell, _, change, transition, _, weight, boundaries, lengths, mean = lattice
    sizes = *emission.shape[1:], cell.shape[1], change.shape[2], transition.shape[1]
    return emission, weight, boundaries, change, *shared(transition), lengths, *sizes, int(mean)


@triton.jit
def _away(
    left: tl.tensor,
    level: tl.tensor,
    transition: tl.tensor,
    source: tl.tensor,
    target: tl.tensor,
    states: int,
    width: int,
    WIDTH: tl.constexpr,
) -> tl.tensor:
    """[sources, shifts, targets]: ``left - level``, plus a transition to another state."""
    shift = tl.arange(0, WIDTH)[None, :]
    known = source[:, None] < states
    leaving = tl.load(left + shift * states + source[:, None], known & (shift < width), NEVER)
    other = known & (target[None, :] < states) & (source[:, None] != target[None, :])
    table = tl.load(transition + source[:, None] * states + target[None, :], other, NEVER)
    return (leaving - level)[:, :, None] + table[:, None, :]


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
    return changed, tl.where(inside, left + stay, NEVER)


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
    emission: tl.tensor, weight: tl.tensor, boundaries: tl.tensor, change: tl.tensor,
    transition: tl.tensor, transition_stride: int, lengths: tl.tensor,
    frames: int, states: int, cells: int, width: int, tables: int, mean: int,
    cell_score: tl.tensor, shift_score: tl.tensor, initial: tl.tensor, messages: tl.tensor,
    levels: tl.tensor, pairs: int,
    memory: tl.tensor, marks: tl.tensor, held: int, room: int, size: int, chunks: int, warm: int,
    rounding: float, masses: int, span: int, stride: int,
    BEST: tl.constexpr, TANGENT: tl.constexpr,
    SPAN: tl.constexpr, WIDTH: tl.constexpr, ROWS: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The state is a cell's ENTER. The spare room takes its LEAVE until the level is known."""
    cut = memory, marks, held, room, size, chunks, warm, rounding, masses, span, stride
    behind = tl.cast(pairs if TANGENT else 0, tl.int64)
    plane = tl.cast(cells, tl.int64) * held
    item, twin = walk_of(cut) + behind, behind * 3 * plane
    length = tl.load(lengths + item).to(tl.int32)
    emission += item * frames * states
    weight += item * frames
    transition += item * transition_stride
    levels += walk_of(cut) * cells
    shift = tl.arange(0, WIDTH)[:, None]
    chunk, limit = claim(cut, length)
    while chunk < limit:
        now, begin, first, stop = take_up(cut, chunk, length)
        spare = now + held
        if guessing(cut, chunk):
            for block in range(0, states, BLOCK):
                every = block + tl.arange(0, BLOCK)[None, :]
                opening = tl.load(initial + item * states + every, every < states, 0.0)
                opening += tl.load(
                    shift_score + item * (cells + 1) * width + shift, shift < width, 0.0
                )
                opening = tl.where(begin == 0, opening, 0.0)
                tl.store(now + shift * states + every, opening, (shift < width) & (every < states))
        for cell in range(begin, stop):
            turn(cut, now, cell == first)
            kept, last, edge = cell >= first, cell == length - 1, item * (cells + 1) + cell
            origin, count = _frames_of(boundaries + edge, width)
            message = messages + (item * 3 * cells + cell) * held
            top = tl.full([BLOCK], NEVER, emission.dtype.element_ty)
            whole = tl.full([BLOCK], 0.0, emission.dtype.element_ty)
            lean = tl.full([BLOCK], 0.0, emission.dtype.element_ty)
            for block in range(0, states, BLOCK):
                state = block + tl.arange(0, BLOCK)
                entry = shift * states + state[None, :]
                inside = (shift < width) & (state < states)[None, :]
                entering = tl.load(now + entry, inside, NEVER)
                tl.store(message + entry, entering, inside & kept)
                scores, _ = cell_scores(
                    emission, weight, origin, count, state, frames, states, width, mean, WIDTH
                )
                if TANGENT:
                    spans, _ = cell_scores(
                        emission - behind * frames * states, weight, origin, count, state,
                        frames, states, width, mean, WIDTH,
                    )  # fmt: skip
                    spans += tl.load(message - twin + entry, inside, NEVER)[:, None, :]
                    leaving = expect(spans, entering[:, None, :] + scores)
                else:
                    leaving = combine(entering[:, None, :] + scores, BEST)
                own = cell_score + (item * cells + cell) * states
                leaving += tl.load(own + state, state < states, 0.0)[None, :]
                leaving += tl.load(shift_score + (edge + 1) * width + shift, shift < width, 0.0)
                tl.store(spare + entry, leaving, inside)
                if TANGENT:
                    ended = tl.load(message + LEAVE * plane - twin + entry, inside, NEVER)
                    top, whole, lean = fold_slopes(top, whole, lean, ended, leaving)
                else:
                    top = tl.maximum(top, peak(tl.where(inside, leaving, NEVER)))
            tl.debug_barrier()  # the spare room is read, and the state is overwritten

            primal = message + LEAVE * plane - twin
            pinned = width // 2 * states + tl.arange(0, SPAN)  # the last boundary cannot move
            wanted = last & (tl.arange(0, SPAN) < states)
            closing = tl.load(spare + pinned, wanted, NEVER)
            closed = closing
            if TANGENT:
                closed = tl.load(primal + pinned, wanted, NEVER)
                level = expect(close(top, whole, False), close_slopes(whole, lean))
            else:
                level = level_of(peak(top))
            store_level(levels + cell, level, closed, closing - level, kept, last, BEST, TANGENT)
            table = transition + table_at(cell, tables, states * states)
            twin_table = table - behind * transition_stride
            for block in range(0, states, BLOCK):
                state = block + tl.arange(0, BLOCK)
                entry = shift * states + state[None, :]
                inside = (shift < width) & (state < states)[None, :]
                left = tl.load(spare + entry, inside, NEVER) - level
                tl.store(message + LEAVE * plane + entry, left, inside & kept)
                if not last:
                    moved = tl.full([WIDTH, BLOCK], NEVER, emission.dtype.element_ty)
                    mass = tl.full([WIDTH, BLOCK], 0.0, emission.dtype.element_ty)
                    tilt = tl.full([WIDTH, BLOCK], 0.0, emission.dtype.element_ty)
                    for row in range(0, states, ROWS):
                        source = row + tl.arange(0, ROWS)
                        edges = _away(spare, level, table, source, state, states, width, WIDTH)
                        if TANGENT:
                            ways = _away(
                                primal, 0.0, twin_table, source, state, states, width, WIDTH
                            )
                            moved, mass, tilt = fold_slopes(moved, mass, tilt, ways, edges)
                        else:
                            moved, mass = fold(moved, mass, edges, BEST)
                    moved = close_slopes(mass, tilt) if TANGENT else close(moved, mass, BEST)
                    tl.store(message + MOVED * plane + entry, moved, inside & kept)
                    changed, stayed = _change_or_stay(
                        moved, left, change + (edge + 1) * width, table, state, states, width, WIDTH
                    )
                    if TANGENT:
                        changing, staying = _either(
                            tl.load(primal + plane + entry, inside, NEVER),
                            tl.load(primal + entry, inside, NEVER),
                            change + (edge + 1 - behind * (cells + 1)) * width, twin_table,
                            state, states, width, WIDTH,
                        )  # fmt: skip
                        onward = part(changing, changed) + part(staying, stayed)
                    else:
                        onward = tl.maximum(changed, stayed, propagate_nan=tl.PropagateNan.ALL)
                        if not BEST:
                            higher = level_of(onward)
                            both = tl.exp(changed - higher) + tl.exp(stayed - higher)
                            onward = higher + tl.log(both)
                    tl.store(now + entry, onward, inside)
        chunk = hand_on(cut, chunk, limit)


@triton.jit
def _frames_of(boundary: tl.tensor, width: int) -> tuple[tl.tensor, tl.tensor]:
    """The origin and the size of the cell that starts at ``boundary``."""
    begin = tl.load(boundary).to(tl.int32)
    return begin - width // 2, tl.load(boundary + 1).to(tl.int32) - begin


@triton.jit
def _guess_leaving(
    left: tl.tensor, twin: tl.tensor, now: tl.tensor, states: int, width: int,
    TANGENT: tl.constexpr, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """The mass that would leave a cell if it were the last, whose boundary cannot move."""
    every = tl.arange(0, SPAN)
    pinned = left + width // 2 * states + every
    primal = tl.load(pinned - twin, every < states, NEVER)
    mass = last_shares(primal, tl.load(pinned, every < states, NEVER), TANGENT)
    for shift in range(width):
        tl.store(
            now + shift * states + every, tl.where(shift == width // 2, mass, 0.0), every < states
        )


@kernel
def _backward(
    emission: tl.tensor, weight: tl.tensor, boundaries: tl.tensor, change: tl.tensor,
    transition: tl.tensor, transition_stride: int, lengths: tl.tensor,
    frames: int, states: int, cells: int, width: int, tables: int, mean: int,
    messages: tl.tensor, leaving_mass: tl.tensor, heads: tl.tensor, tails: tl.tensor,
    records: tl.tensor, cell_counts: tl.tensor, stays: tl.tensor, shifts: tl.tensor,
    changes: tl.tensor, initial: tl.tensor, pairs: int,
    memory: tl.tensor, marks: tl.tensor, held: int, room: int, size: int, chunks: int, warm: int,
    rounding: float, masses: int, span: int, stride: int,
    TANGENT: tl.constexpr,
    SPAN: tl.constexpr, WIDTH: tl.constexpr, ROWS: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The state is the posterior mass that leaves a cell, [W, K].

    The spare room takes the mass that enters by staying, and a record for each shift.
    """
    cut = memory, marks, held, room, size, chunks, warm, rounding, masses, span, stride
    behind = tl.cast(pairs if TANGENT else 0, tl.int64)
    plane = tl.cast(cells, tl.int64) * held
    item, twin = walk_of(cut) + behind, behind * 3 * plane  # the records have the same twin
    length = tl.load(lengths + item).to(tl.int32)
    emission += item * frames * states
    weight += item * frames
    transition += item * transition_stride
    messages += item * 3 * plane
    shift = tl.arange(0, WIDTH)
    chunk, limit = claim(cut, length)
    while chunk < limit:
        now, begin, first, stop = take_up(cut, chunk, length)
        spare = now + held
        if guessing(cut, chunk):
            final = messages + LEAVE * plane + (length - 1 - begin).to(tl.int64) * held
            _guess_leaving(final, twin, now, states, width, TANGENT, SPAN)
        for place in range(begin, stop):
            turn(cut, now, place == first)
            cell, kept = length - 1 - place, place >= first
            edge, at = item * (cells + 1) + cell, item * cells + cell
            origin, count = _frames_of(boundaries + edge, width)
            message = messages + cell.to(tl.int64) * held
            record = tl.where(kept, records + at * 3 * held, spare + held)
            table = transition + table_at(cell - 1, tables, states * states)
            twin_table = table - behind * transition_stride
            ended = tl.full([WIDTH], 0.0, emission.dtype.element_ty)
            began = tl.full([WIDTH], 0.0, emission.dtype.element_ty)
            for block in range(0, states, BLOCK):
                state = block + tl.arange(0, BLOCK)
                entry, real = shift[:, None] * states + state[None, :], state < states
                inside = (shift < width)[:, None] & real[None, :]
                leaving = tl.load(now + entry, inside, 0.0)
                tl.store(cell_counts + at * states + state, tl.sum(leaving, 0), real & kept)
                ended += tl.sum(leaving, 1)
                scores, divisor = cell_scores(
                    emission, weight, origin, count, state, frames, states, width, mean, WIDTH
                )
                scores += tl.load(message + entry, inside, NEVER)[:, None, :]
                if TANGENT:
                    spans, _ = cell_scores(
                        emission - behind * frames * states, weight, origin, count, state,
                        frames, states, width, mean, WIDTH,
                    )  # fmt: skip
                    spans += tl.load(message - twin + entry, inside, NEVER)[:, None, :]
                    whole = tl.load(leaving_mass + at * held - behind * plane + entry, inside, 0.0)
                    mass = vary(spans, scores, whole[None, :, :], leaving[None, :, :])
                else:
                    tl.store(leaving_mass + at * held + entry, leaving, inside & kept)
                    mass = shares(scores) * leaving[None, :, :]
                head, tail = credits(mass / divisor[:, :, None], count, WIDTH)
                tl.store(heads + at * held + entry, head, inside & kept)
                tl.store(tails + at * held + entry, tail, inside & kept)
                entering = tl.sum(mass, 1)
                if cell == 0:
                    tl.store(initial + item * states + state, tl.sum(entering, 0), real & kept)
                    began += tl.sum(entering, 1)
                else:
                    before = message - held + entry
                    own = record + shift[:, None] * 2 * states + entry
                    left = tl.load(before + LEAVE * plane - twin, inside, NEVER)
                    moved = tl.load(before + MOVED * plane - twin, inside, NEVER)
                    changing, staying = _either(
                        moved, left, change + (edge - behind * (cells + 1)) * width, twin_table,
                        state, states, width, WIDTH,
                    )  # fmt: skip
                    changed, stayed = changing * entering, staying * entering
                    if TANGENT:
                        left = tl.load(before + LEAVE * plane, inside, 0.0)
                        moved = tl.load(before + MOVED * plane, inside, 0.0)
                        by_change, by_stay = _change_or_stay(
                            moved, left, change + edge * width, table, state, states, width, WIDTH
                        )
                        swing = staying * tl.load(own + MASS * states - twin, inside, 0.0)
                        swing = part(swing, by_change - by_stay)
                        changed, stayed = changed + swing, stayed - swing
                    write_record(own, left, moved, changed, states, inside)
                    tl.store(spare + entry, stayed, inside)
                    tl.store(stays + at * states + state, tl.sum(stayed, 0), real & kept)
                    began += tl.sum(changed, 1)
            tl.store(shifts + (edge + 1) * width + shift, ended, (shift < width) & kept)
            entered = tl.where(cell == 0, shifts, changes) + edge * width
            tl.store(entered + shift, began, (shift < width) & kept)
            if cell > 0:
                tl.debug_barrier()  # the spare room is read, and the state is overwritten
                _flow_back(
                    record, record - twin, spare, table, twin_table, now,
                    1.0 if TANGENT else 1 / unit_of(tl.sum(ended, 0)),
                    states, width, TANGENT, WIDTH, ROWS, BLOCK,
                )  # fmt: skip
        chunk = hand_on(cut, chunk, limit)


@triton.jit
def _flow_back(
    record: tl.tensor, primal: tl.tensor, stayed: tl.tensor, table: tl.tensor,
    twin_table: tl.tensor, earlier: tl.tensor, scale: tl.tensor, states: int, width: int,
    TANGENT: tl.constexpr, WIDTH: tl.constexpr, ROWS: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Hand the mass that enters a cell, times ``scale``, to the cell before."""
    shift = tl.arange(0, WIDTH)
    row, used = shift[None, :, None] * 3 * states, (shift < width)[None, :, None]
    for first in range(0, states, ROWS):
        state = first + tl.arange(0, ROWS)
        source = state[:, None, None]
        mass = tl.full([ROWS, WIDTH, BLOCK], 0.0, table.dtype.element_ty)
        for block in range(0, states, BLOCK):
            target = block + tl.arange(0, BLOCK)[None, None, :]
            other = (source < states) & (target < states) & (source != target)
            moves = tl.load(twin_table + (source * states + target), other, NEVER)
            slopes = tl.load(table + (source * states + target), other, 0.0) if TANGENT else moves
            mass += flows(
                record, primal, row + source, row + target, used & (source < states),
                used & (target < states), moves, slopes, states, TANGENT,
            )  # fmt: skip
        entry = shift[None, :] * states + state[:, None]
        inside = (shift < width)[None, :] & (state < states)[:, None]
        leaving = tl.sum(mass, 2) + tl.load(stayed + entry, inside, 0.0)
        tl.store(earlier + entry, leaving * scale, inside)


@kernel
def _trace(
    emission: tl.tensor, weight: tl.tensor, boundaries: tl.tensor, change: tl.tensor,
    transition: tl.tensor, transition_stride: int, lengths: tl.tensor,
    frames: int, states: int, cells: int, width: int, tables: int, mean: int,
    messages: tl.tensor, noise: tl.tensor, path: tl.tensor, draws: int,
    memory: tl.tensor, marks: tl.tensor, held: int, room: int, size: int, chunks: int, warm: int,
    rounding: float, masses: int, span: int, stride: int,
    SPAN: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """The state is that of the cell after, or -1, and the shift of the boundary between."""
    cut = memory, marks, held, room, size, chunks, warm, rounding, masses, span, stride
    walk = walk_of(cut)
    item = walk // draws
    length = tl.load(lengths + item).to(tl.int32)
    plane = tl.cast(cells, tl.int64) * width * states
    emission += item * frames * states
    weight += item * frames
    transition += item * transition_stride
    source = tl.arange(0, SPAN)
    real = source < states
    shifts = tl.arange(0, WIDTH)
    chunk, limit = claim(cut, length)
    while chunk < limit:
        now, begin, first, stop = take_up(cut, chunk, length)
        if guessing(cut, chunk):
            tl.store(now, -1.0)
            tl.store(now + 1, width // 2)
        for place in range(begin, stop):
            turn(cut, now, place == first)
            state, shift = tl.load(now).to(tl.int32), tl.load(now + 1).to(tl.int32)
            cell = length - 1 - place
            edge, at = item * (cells + 1) + cell, (walk * cells + cell) * 2
            message = messages + (item * 3 * cells + cell) * width * states
            leaving = tl.load(message + LEAVE * plane + shift * states + source, real, NEVER)
            if state >= 0:
                changing = tl.load(change + (edge + 1) * width + shift)
                table = transition + table_at(cell, tables, states * states)
                moves = tl.load(table + source * states + state, real, 0.0)
                leaving += moves + tl.where(source != state, changing, 0.0)
            state = choose(leaving, noise, at)
            origin, count = _frames_of(boundaries + edge, width)
            scores, _ = cell_scores(
                emission, weight, origin, count, state + tl.arange(0, 1),
                frames, states, width, mean, WIDTH,
            )  # fmt: skip
            column = tl.where(shifts[None, :] == shift, tl.reshape(scores, [WIDTH, WIDTH]), 0.0)
            entering = tl.load(message + shifts * states + state, shifts < width, NEVER)
            shift = choose(entering + tl.sum(column, 1), noise, at + 1)
            tl.debug_barrier()  # the state has been read
            tl.store(now, state)
            tl.store(now + 1, shift)
            tl.store(path + at, state, place >= first)
            tl.store(path + at + 1, shift, place >= first)
        chunk = hand_on(cut, chunk, limit)
