"""Declares kernels, sizes their tiles and starts them."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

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


def launch(function: Any, emission: Tensor, /, *arguments: Any, **constants: Any) -> None:
    """Run one program per item. Outputs must be contiguous, and scores in the emission's type."""

    def plain(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        return (value.to(emission.dtype) if value.is_floating_point() else value).contiguous()

    if len(emission):
        with torch.cuda.device_of(emission):
            # With one stage, no load is moved to an earlier turn of a loop, across a barrier.
            function[(len(emission),)](
                *map(plain, (emission, *arguments)), **constants, num_warps=8, num_stages=1
            )
