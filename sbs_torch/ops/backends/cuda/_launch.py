"""Declares kernels, sizes their tiles and starts them."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from sbs_torch.ops._lattices import paired

TILE = 2048
"""The elements that a program works on at once: 8 for each thread of 8 warps."""

SIDE = 32
"""The side of a tile that is summed along the direction of memory, or takes a matrix product."""

LONGEST = 16_384
"""The longest vector, or the largest square of shifts, that a program will hold whole."""


TIGHT, ROOMY, MOST = 128, 232, 255
"""Caps on a thread's registers. Under the first, two programs of 8 warps share a multiprocessor.
Left to itself, the assembler picks a cap and spills to meet it."""


def kernel(function: Callable[..., None]) -> Any:
    """``triton.jit``, but never compiled again for a new size or alignment of an argument."""
    parameters = inspect.signature(function).parameters.values()
    varying = [each.name for each in parameters if each.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=varying)


def cover(size: int) -> int:
    """The power of two that holds ``size`` elements."""
    if size > LONGEST:
        raise ValueError(f"{size} states or segment ages are more than the {LONGEST} that fit")
    return 1 << (size - 1).bit_length()


def table_tiles(states: int, rows: int, *, backwards: bool) -> dict[str, int]:
    """SPAN covers the states, and a [rows, states] table is read in tiles of [ROWS, BLOCK].

    Forwards they are wide, so that a thread sums its own column.
    """
    span, height = cover(states), cover(rows)
    if backwards:
        height = min(height, SIDE)
        return {"SPAN": span, "ROWS": height, "BLOCK": min(span, max(TILE // height, 1))}
    block = min(span, 8 * SIDE if span <= 8 * SIDE else 4 * SIDE, TILE)
    return {"SPAN": span, "ROWS": min(height, TILE // block), "BLOCK": block}


def warps_for(elements: int) -> int:
    return min(max(elements // 128, 1), 8)


def shared(table: Tensor) -> tuple[Tensor, int]:
    """A batched table and the distance between its items: 0 if they are all the same memory."""
    if table.stride(0) == 0:
        return table[:1].contiguous(), 0
    return table.contiguous(), table.shape[1:].numel()


def contiguous(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(x.contiguous() if isinstance(x, Tensor) else x for x in arguments)


def launch(
    function: Any,
    programs: int,
    /,
    *arguments: Any,
    steps: int,
    warps: int,
    registers: int = TIGHT,
    **constants: Any,
) -> None:
    """Outputs must be contiguous. The first argument is a tensor on the device."""
    long = max(constants.get("SPAN", 0), constants.get("AGES", 0)) > TILE // 2
    if long or constants.get("TANGENT") or arguments[0].dtype == torch.float64:
        registers = MOST
    if programs:
        # With one stage, no load is moved to an earlier turn of a loop, across a barrier.
        options = {**constants, "num_warps": warps, "num_stages": 1, "maxnreg": registers}
        start(function, programs, steps, contiguous(arguments), options)


def start(
    function: Any, programs: int, steps: int, arguments: tuple[Any, ...], options: dict[str, Any]
) -> None:
    """Every launch passes here. ``steps`` is for whoever counts: the turns of the longest
    program's loop over time, if every seam holds."""
    with torch.cuda.device_of(arguments[0]):
        function[(programs,)](*arguments, **options)


def blank_path(lattice: Any, noise: Tensor | None) -> Tensor:
    return lattice.lengths.new_full(lattice.path_shape() if noise is None else noise.shape, -1)


def runs(messages: Tensor, pairs: int) -> list[tuple[int, int]]:
    """The items and the ``pairs`` of each sweep back. Derivatives need their items' masses."""
    return [(pairs, 0), (pairs, pairs)] if pairs else [(len(messages), 0)]


class Passes:
    """A structure's passes, from the two functions that start its kernels:

    - ``forward(lattice, messages, levels, pairs, best)``, which fills in the last two tensors;
    - ``backward(lattice, messages, pairs, pull)``, which returns the counts.

    ``pairs`` is 0 to work on the items themselves. Otherwise ``levels``, ``pull`` and the counts
    are those of the derivatives alone. An item's levels add up to its score.
    """

    def __init__(self, forward: Callable[..., None], backward: Callable[..., list[Tensor]]) -> None:
        self._forward, self._backward = forward, backward

    def forward(self, lattice: Any, best: bool) -> tuple[Tensor, Tensor]:
        messages, levels = lattice.emission.new_zeros(lattice.message_shape()), _levels(lattice)
        self._forward(lattice, messages, levels, 0, best)
        return levels.sum(1), messages

    def backward(self, lattice: Any, messages: Tensor) -> list[Tensor]:
        return self._backward(lattice, messages, 0, None)

    def slope(self, lattice: Any, messages: Tensor, direction: Any) -> tuple[Tensor, Tensor]:
        both, levels = torch.cat([messages, torch.zeros_like(messages)]), _levels(lattice)
        self._forward(paired(lattice, direction), both, levels, len(messages), False)
        return levels.sum(1), both[len(messages) :].clone()

    def curvature(
        self, lattice: Any, messages: Tensor, direction: Any, slopes: Tensor, pull: Tensor | None
    ) -> list[Tensor]:
        both = paired(lattice, direction), torch.cat([messages, slopes])
        return [count.clone() for count in self._backward(*both, len(messages), pull)]


def _levels(lattice: Any) -> Tensor:
    batch, _, steps, _ = lattice.path_shape()
    return lattice.emission.new_zeros(batch, steps, dtype=torch.float64)
