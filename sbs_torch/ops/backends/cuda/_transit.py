"""One step through a dense or banded transition table, in tiles, forwards and backwards.

Both take a source's score to be ``leaving + added - level``, where ``added`` may be None. Neither
has a barrier: the caller orders what they read and write.
"""

import triton
import triton.language as tl

from sbs_torch.ops.backends.cuda._semiring import NEVER, accumulate, close, fold, share_of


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
    BEST: tl.constexpr,
    BANDED: tl.constexpr,
    ROWS: tl.constexpr,
) -> tl.tensor:
    """The score of reaching each of a block of states."""
    top = tl.full(target.shape, NEVER, leaving.dtype.element_ty)
    mass = tl.full(target.shape, 0.0, leaving.dtype.element_ty)
    for first in range(0, rows, ROWS):
        row = first + tl.arange(0, ROWS)[:, None]
        source = target[None, :] - lowest - row if BANDED else row
        known = (row < rows) & (source >= 0) & (source < states)
        scores = tl.load(leaving + source, known, NEVER)
        if added is not None:
            scores = scores + tl.load(added + source, known, 0.0) - level
        inside = known & (target[None, :] < states)
        edges = scores + tl.load(table + row * states + target[None, :], inside, NEVER)
        top, mass = fold(top, mass, edges, BEST)
    return close(top, mass, BEST)


@triton.jit
def flow_back(
    leaving: tl.tensor,
    added: tl.tensor,
    level: tl.tensor,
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
    BANDED: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Hand the posterior mass in ``later`` back to ``earlier``, and return its sum.

    ``arrived`` holds what ``arrive`` gave, plus ``bonus`` unless that is None. An edge is added up
    in the same order as there, so rounding cannot lift its share above 1. The flow along each edge,
    over ``unit``, is added to ``moves``, which has each entry updated once.
    """
    total = tl.full([], 0.0, leaving.dtype.element_ty)
    for block in range(0, states, BLOCK):
        source = block + tl.arange(0, BLOCK)
        scores = tl.load(leaving + source, source < states, NEVER)
        if added is not None:
            scores = scores + tl.load(added + source, source < states, 0.0) - level
        mass = tl.full([BLOCK], 0.0, leaving.dtype.element_ty)
        for first in range(0, rows, ROWS):
            way = first + tl.arange(0, ROWS)[:, None]
            target = source[None, :] + lowest + way if BANDED else way
            entry = (way if BANDED else source[None, :]) * states + target
            known = (way < rows) & (target >= 0) & (target < states)
            inside = known & (source[None, :] < states)
            edges = scores[None, :] + tl.load(table + entry, inside, NEVER)
            if bonus is not None:
                edges += tl.load(bonus + target, known, 0.0)
            flow = share_of(edges, tl.load(arrived + target, known, 0.0))
            flow *= tl.load(later + target, known, 0.0)
            accumulate(moves + entry, flow / unit, inside)
            mass += tl.sum(flow, 0)
        tl.store(earlier + source, mass, source < states)
        total += tl.sum(mass, 0)
    return total
