"""Counts the transitions from the records of a sweep back (see ``_transit``), all times at once.

A program takes one tile of the table and one slice of an item's records. The flow along an edge is
a product of a source's, a table's and a target's factor, so with a dense table the sum over 16
records is a matrix product. Records whose factors would leave float32's range are summed as logs.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from sbs_torch.ops.backends.cuda import _launch
from sbs_torch.ops.backends.cuda._launch import cover, kernel, launch, shared, warps_for
from sbs_torch.ops.backends.cuda._semiring import NEVER, RANGE, level_of, peak
from sbs_torch.ops.backends.cuda._transit import ARRIVED, MASS, flows, table_at

_PROGRAMS, _SHORTEST = 2048, 32
_DEPTH = tl.constexpr(16)


def count_moves(
    records: Tensor, transition: Tensor, lengths: Tensor, pairs: int, lowest: int | None = None
) -> Tensor:
    """From [B, steps, n, 3, K]: n records of the move into each step but the first."""
    _, steps, each, _, states = records.shape
    items, (tables, rows) = pairs or len(records), transition.shape[1:3]
    height, block = min(cover(rows), _launch.SIDE), min(cover(states), _launch.SIDE)
    tiles = triton.cdiv(rows, height) * triton.cdiv(states, block)
    slices = tables
    if tables == 1:
        slices = max(min(_PROGRAMS // max(items * tiles, 1), steps * each // _SHORTEST), 1)
    reach = triton.cdiv(steps - 1, slices)
    moves = records.new_empty(items, slices, rows, states)
    product = lowest is None and not pairs and block >= 16 and records.dtype == torch.float32
    launch(
        _count, items * slices * tiles, records, *shared(transition), lengths, moves,
        steps, each, states, tables, rows, lowest or 0, slices, reach, pairs,
        TANGENT=pairs > 0, BANDED=lowest is not None, PRODUCT=product, ROWS=height, BLOCK=block,
        steps=triton.cdiv(reach * each, _DEPTH.value if product else 1),
        warps=min(warps_for(height * block), 4),
    )  # fmt: skip
    return moves if slices == tables else moves.sum(1, keepdim=True)


@kernel
def _count(
    records: tl.tensor, transition: tl.tensor, transition_stride: int, lengths: tl.tensor,
    moves: tl.tensor, step_count: int, each: int, states: int, tables: int, rows: int, lowest: int,
    slices: int, reach: int, pairs: int, TANGENT: tl.constexpr, BANDED: tl.constexpr,
    PRODUCT: tl.constexpr, ROWS: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    across = tl.cdiv(states, BLOCK)
    tiles = tl.cdiv(rows, ROWS) * across
    part, tile = tl.program_id(0) // tiles, tl.program_id(0) % tiles
    behind = tl.cast(pairs if TANGENT else 0, tl.int64)
    item, first = part // slices + behind, part % slices * reach + 1
    stop = tl.minimum(first + reach, tl.load(lengths + item).to(tl.int32)) * each
    records += item * step_count * each * 3 * states
    twin = behind * step_count * each * 3 * states
    row = tile // across * ROWS + tl.arange(0, ROWS)[:, None]
    target = tile % across * BLOCK + tl.arange(0, BLOCK)[None, :]
    source = target - lowest - row if BANDED else row
    known, entry = (row < rows) & (source >= 0) & (source < states), row * states + target
    inside = known & (target < states)
    table = transition + item * transition_stride + table_at(first - 1, tables, rows * states)
    scores = tl.load(table - behind * transition_stride + entry, inside, NEVER)
    slopes = tl.load(table + entry, inside, 0.0) if TANGENT else scores
    total = tl.full([ROWS, BLOCK], 0.0, moves.dtype.element_ty)
    if PRODUCT:
        outer = tl.full([ROWS, BLOCK], 0.0, moves.dtype.element_ty)
        column_top = peak(scores)[None, :]
    for begin in range(first * each, stop, _DEPTH):
        end = tl.minimum(begin + _DEPTH, stop)
        if PRODUCT:  # noqa: SIM102 (the first test is made by the compiler)
            if end - begin > 1:
                at = begin + tl.arange(0, _DEPTH)
                some = records + at.to(tl.int64) * 3 * states
                left = tl.load(some[None, :] + row, (at < end)[None, :] & known, NEVER)
                top = level_of(peak(left))
                wanted = (at < end)[:, None] & (target < states)
                mass = tl.load(some[:, None] + MASS * states + target, wanted, 0.0)
                arrived = tl.load(some[:, None] + ARRIVED * states + target, wanted, 0.0)
                lift = tl.where(mass == 0, NEVER, top[:, None] + column_top - arrived)
                if tl.max(tl.where(lift <= RANGE, 0, 1)) == 0:
                    factors = tl.exp(left - top[None, :])
                    outer = tl.dot(factors, mass * tl.exp(lift), outer, input_precision="ieee")
                    end = begin
        for one in range(begin, end):
            record = records + tl.cast(one, tl.int64) * 3 * states
            total += flows(
                record, record - twin, source, target, known, target < states, scores, slopes,
                states, TANGENT,
            )  # fmt: skip
    if PRODUCT:
        total += tl.where(outer == 0, 0.0, outer * tl.exp(scores - level_of(column_top)))
    stored = (row < rows) & (target < states)
    tl.store(moves + part.to(tl.int64) * rows * states + entry, total, stored)
