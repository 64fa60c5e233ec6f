"""One step through a dense or banded transition table, in tiles, forwards and backwards.

A sweep back writes a *record* of each step, three rows of K: the SOURCE scores, what ARRIVED from
them, and the posterior MASS that arrived. That is all that ``flow_back`` needs, and all that
``_moves`` needs to count the transitions afterwards.

Nothing here has a barrier: the caller orders what is read and written. Arguments named ``primal``
are the item's own, beside those of its derivative; without ``TANGENT`` the two are the same.
"""

import triton
import triton.language as tl

from sbs_torch.ops.backends.cuda._semiring import (
    NEVER,
    close,
    close_slopes,
    fold,
    fold_slopes,
    part,
    share_of,
)

SOURCE, ARRIVED, MASS = map(tl.constexpr, range(3))


@triton.jit
def table_at(step: tl.tensor, tables: tl.tensor, size: tl.tensor) -> tl.tensor:
    """How far on a step's table lies, whether or not each step has its own."""
    return tl.where(tables > 1, step, 0).to(tl.int64) * size


@triton.jit
def arrive(
    leaving: tl.tensor, primal: tl.tensor, level: tl.tensor, table: tl.tensor,
    table_twin: tl.tensor, target: tl.tensor, states: tl.tensor, rows: tl.tensor, lowest: tl.tensor,
    BEST: tl.constexpr, TANGENT: tl.constexpr, BANDED: tl.constexpr, ROWS: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The score of reaching each of a block of states, from ``leaving - level``."""
    top = tl.full(target.shape, NEVER, leaving.dtype.element_ty)
    mass = tl.full(target.shape, 0.0, leaving.dtype.element_ty)
    tilt = tl.full(target.shape, 0.0, leaving.dtype.element_ty)
    for first in range(0, rows, ROWS):
        row = first + tl.arange(0, ROWS)[:, None]
        source = target[None, :] - lowest - row if BANDED else row
        known = (row < rows) & (source >= 0) & (source < states)
        entry, inside = table + (row * states + target[None, :]), known & (target[None, :] < states)
        edges = tl.load(leaving + source, known, NEVER) - level + tl.load(entry, inside, NEVER)
        if TANGENT:
            scores = tl.load(primal + source, known, NEVER)
            scores += tl.load(entry - table_twin, inside, NEVER)
            top, mass, tilt = fold_slopes(top, mass, tilt, scores, edges)
        else:
            top, mass = fold(top, mass, edges, BEST)
    return close_slopes(mass, tilt) if TANGENT else close(top, mass, BEST)


@triton.jit
def write_record(
    record: tl.tensor, source: tl.tensor, arrived: tl.tensor, mass: tl.tensor, states: tl.tensor,
    mask: tl.tensor,
) -> None:  # fmt: skip
    tl.store(record + SOURCE * states, source, mask)
    tl.store(record + ARRIVED * states, arrived, mask)
    tl.store(record + MASS * states, mass, mask)


@triton.jit
def flows(
    record: tl.tensor, primal: tl.tensor, source: tl.tensor, target: tl.tensor,
    from_known: tl.tensor, to_known: tl.tensor, moves: tl.tensor, move_slopes: tl.tensor,
    states: tl.tensor, TANGENT: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The posterior mass along a tile of edges, whose transitions score ``moves``."""
    edges = tl.load(primal + source, from_known, NEVER) + moves
    share = share_of(edges, tl.load(primal + ARRIVED * states + target, to_known, 0.0))
    whole = tl.load(primal + MASS * states + target, to_known, 0.0)
    if TANGENT:
        rise = tl.load(record + source, from_known, 0.0) + move_slopes
        rise -= tl.load(record + ARRIVED * states + target, to_known, 0.0)
        flow = part(share, tl.load(record + MASS * states + target, to_known, 0.0) + whole * rise)
    else:
        flow = share * whole
    return flow


@triton.jit
def flow_back(
    record: tl.tensor, primal: tl.tensor, table: tl.tensor, table_twin: tl.tensor,
    earlier: tl.tensor, scale: tl.tensor, states: tl.tensor, rows: tl.tensor, lowest: tl.tensor,
    TANGENT: tl.constexpr, BANDED: tl.constexpr, ROWS: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Store at ``earlier`` the mass that a record's sources have, times ``scale``."""
    for block in range(0, states, BLOCK):
        state = block + tl.arange(0, BLOCK)
        source = state[None, :]
        mass = tl.full([ROWS, BLOCK], 0.0, table.dtype.element_ty)
        for first in range(0, rows, ROWS):
            way = first + tl.arange(0, ROWS)[:, None]
            target = source + lowest + way if BANDED else way
            entry = table + ((way if BANDED else source) * states + target)
            known = (way < rows) & (target >= 0) & (target < states)
            moves = tl.load(entry - table_twin, known & (source < states), NEVER)
            slopes = tl.load(entry, known & (source < states), 0.0) if TANGENT else moves
            mass += flows(
                record, primal, source, target, source < states, known, moves, slopes,
                states, TANGENT,
            )  # fmt: skip
        tl.store(earlier + state, tl.sum(mass, 0) * scale, state < states)
