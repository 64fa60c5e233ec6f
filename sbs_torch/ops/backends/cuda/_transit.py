"""One step through a dense or banded transition table, in tiles, forwards and backwards.

Both take a source's score to be ``leaving + added - level``, where ``added`` may be None. Neither
has a barrier: the caller orders what they read and write. ``twin`` is that of the messages.
"""

import triton
import triton.language as tl

from sbs_torch.ops.backends.cuda._semiring import (
    NEVER,
    accumulate,
    close,
    close_slopes,
    fold,
    fold_slopes,
    part,
    share_of,
)


@triton.jit
def table_at(step: tl.tensor, tables: tl.tensor, size: tl.tensor) -> tl.tensor:
    """How far on a step's table lies, whether or not each step has its own."""
    return tl.where(tables > 1, step, 0).to(tl.int64) * size


@triton.jit
def _sources(
    leaving: tl.tensor, added: tl.tensor, level: tl.tensor, source: tl.tensor, known: tl.tensor
) -> tl.tensor:
    scores = tl.load(leaving + source, known, NEVER)
    if added is not None:
        scores = scores + tl.load(added + source, known, 0.0) - level
    return scores


@triton.jit
def arrive(
    leaving: tl.tensor,
    added: tl.tensor,
    level: tl.tensor,
    table: tl.tensor,
    target: tl.tensor,
    states: tl.tensor,
    rows: tl.tensor,
    lowest: tl.tensor,
    twin: tl.tensor,
    table_twin: tl.tensor,
    BEST: tl.constexpr,
    TANGENT: tl.constexpr,
    BANDED: tl.constexpr,
    ROWS: tl.constexpr,
) -> tl.tensor:
    """The score of reaching each of a block of states."""
    top = tl.full(target.shape, NEVER, leaving.dtype.element_ty)
    mass = tl.full(target.shape, 0.0, leaving.dtype.element_ty)
    tilt = tl.full(target.shape, 0.0, leaving.dtype.element_ty)
    for first in range(0, rows, ROWS):
        row = first + tl.arange(0, ROWS)[:, None]
        source = target[None, :] - lowest - row if BANDED else row
        known = (row < rows) & (source >= 0) & (source < states)
        entry, inside = table + row * states + target[None, :], known & (target[None, :] < states)
        edges = _sources(leaving, added, level, source, known) + tl.load(entry, inside, NEVER)
        if TANGENT:
            scores = _sources(leaving, added, 0.0, source - twin, known)
            scores += tl.load(entry - table_twin, inside, NEVER)
            top, mass, tilt = fold_slopes(top, mass, tilt, scores, edges)
        else:
            top, mass = fold(top, mass, edges, BEST)
    return close_slopes(mass, tilt) if TANGENT else close(top, mass, BEST)


@triton.jit
def flow_back(
    leaving: tl.tensor,
    added: tl.tensor,
    level: tl.tensor,
    slope_level: tl.tensor,
    table: tl.tensor,
    bonus: tl.tensor,
    arrived: tl.tensor,
    later: tl.tensor,
    earlier: tl.tensor,
    moves: tl.tensor,
    unit: tl.tensor,
    states: tl.tensor,
    rows: tl.tensor,
    lowest: tl.tensor,
    twin: tl.tensor,
    table_twin: tl.tensor,
    mass_twin: tl.tensor,
    TANGENT: tl.constexpr,
    BANDED: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Add the posterior mass in ``later`` to that of its sources in ``earlier``; return its sum.

    ``arrived`` holds what ``arrive`` gave, plus ``bonus`` unless that is None. An edge is added up
    in the same order as there, so rounding cannot lift its share above 1. The flow along each edge,
    over ``unit``, is added to ``moves``, which has each entry updated once. ``mass_twin`` is that
    of ``later`` and ``bonus``.
    """
    total = tl.full([], 0.0, leaving.dtype.element_ty)
    for block in range(0, states, BLOCK):
        source = block + tl.arange(0, BLOCK)
        scores = _sources(leaving, added, level, source - twin, source < states)
        if TANGENT:
            slopes = _sources(leaving, added, slope_level, source, source < states)
        mass = tl.full([BLOCK], 0.0, leaving.dtype.element_ty)
        for first in range(0, rows, ROWS):
            way = first + tl.arange(0, ROWS)[:, None]
            target = source[None, :] + lowest + way if BANDED else way
            entry = (way if BANDED else source[None, :]) * states + target
            known = (way < rows) & (target >= 0) & (target < states)
            inside = known & (source[None, :] < states)
            edges = scores[None, :] + tl.load(table - table_twin + entry, inside, NEVER)
            if bonus is not None:
                edges += tl.load(bonus - mass_twin + target, known, 0.0)
            share = share_of(edges, tl.load(arrived - twin + target, known, 0.0))
            whole = tl.load(later - mass_twin + target, known, 0.0)
            if TANGENT:
                rise = slopes[None, :] + tl.load(table + entry, inside, 0.0)
                if bonus is not None:
                    rise += tl.load(bonus + target, known, 0.0)
                rise -= tl.load(arrived + target, known, 0.0)
                flow = part(share, tl.load(later + target, known, 0.0) + whole * rise)
            else:
                flow = share * whole
            accumulate(moves + entry, flow / unit, inside)
            mass += tl.sum(flow, 0)
        accumulate(earlier + source, mass, source < states)
        total += tl.sum(mass, 0)
    return total
