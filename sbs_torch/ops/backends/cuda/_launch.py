"""Declares kernels, sizes their tiles and starts them."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from sbs_torch.ops._lattices import paired

TILE = 4096
"""The elements that a program works on at once: 16 for each thread of 8 warps."""

SIDE = 64
"""The most rows of a transition table in one tile."""

LONGEST = 16_384
"""The longest vector, or the largest square of shifts, that a program will hold whole."""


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


def state_tiles(states: int, rows: int) -> dict[str, int]:
    """SPAN covers the states, and a [rows, states] table is read in tiles of [ROWS, BLOCK]."""
    span, height = cover(states), min(cover(rows), SIDE)
    return {"SPAN": span, "ROWS": height, "BLOCK": min(span, TILE // height)}


def shared(table: Tensor) -> tuple[Tensor, int]:
    """A batched table and the distance between its items: 0 if they are all the same memory."""
    return (table[:1], 0) if table.stride(0) == 0 else (table, table.shape[1:].numel())


def launch(function: Any, programs: int, /, *arguments: Any, **constants: Any) -> None:
    """Outputs must be contiguous. The first argument is a tensor on the device."""
    plain = (value.contiguous() if isinstance(value, Tensor) else value for value in arguments)
    if programs:
        with torch.cuda.device_of(arguments[0]):
            # With one stage, no load is moved to an earlier turn of a loop, across a barrier.
            function[(programs,)](*plain, **constants, num_warps=8, num_stages=1)


def blank_path(lattice: Any, noise: Tensor | None) -> Tensor:
    return lattice.lengths.new_full(lattice.path_shape() if noise is None else noise.shape, -1)


class Passes:
    """A structure's passes, from the functions that start its two kernels:

    - ``forward(lattice, messages, total, programs, pairs, best)``;
    - ``backward(lattice, messages, counts, runs, pull)``, with one launch for each
      ``(programs, pairs)`` of ``runs``.

    ``pairs`` is 0 to work on the items themselves.
    """

    def __init__(self, forward: Callable[..., None], backward: Callable[..., None]) -> None:
        self._forward, self._backward = forward, backward

    def forward(self, lattice: Any, best: bool) -> tuple[Tensor, Tensor]:
        messages = lattice.emission.new_zeros(lattice.message_shape())
        total = messages.new_empty(len(messages), dtype=torch.float64)
        self._forward(lattice, messages, total, len(total), 0, best)
        return total, messages

    def backward(self, lattice: Any, messages: Tensor) -> list[Tensor]:
        counts = _counts(lattice)
        self._backward(lattice, messages, counts, [(len(messages), 0)], None)
        return counts

    def slope(self, lattice: Any, messages: Tensor, direction: Any) -> tuple[Tensor, Tensor]:
        both, items = torch.cat([messages, torch.zeros_like(messages)]), len(messages)
        total = messages.new_empty(2 * items, dtype=torch.float64)
        self._forward(paired(lattice, direction), both, total, items, items, False)
        return total[items:].clone(), both[items:].clone()

    def curvature(
        self, lattice: Any, messages: Tensor, direction: Any, slopes: Tensor, pull: Tensor | None
    ) -> list[Tensor]:
        both, items = paired(lattice, direction), len(messages)
        counts = _counts(both)
        self._backward(
            both, torch.cat([messages, slopes]), counts, [(items, 0), (items, items)], pull
        )
        return [count[items:].clone() for count in counts]


def _counts(lattice: Any) -> list[Tensor]:
    return [lattice.emission.new_zeros(potential.shape) for potential in lattice.potentials()]
