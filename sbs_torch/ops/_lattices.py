"""What the public classes hand to a back end: every potential with its full, batched shape.

The differentiable fields come first in each lattice, and a back end returns their gradients in
that order. The methods describe shapes and check the values that index memory. They check only
what is on the host: ``_extent`` makes the rest safe.

``transition`` is one table for all steps, or one for each. A lattice may hold one set of tables
for the whole batch, which the operators spread over the items before a back end sees it.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

VANISHING = -1e20
"""A score under this, such as ``finfo.min``, is on no path that has any probability."""

SWAMPED = 1e12
"""Beside a total of this size, even float64 is too coarse to tell one path from another."""

_NO_FLOAT64 = {"mps"}


class HMMLattice(NamedTuple):
    """``transition[b, t, row, j]`` leads into state ``j`` at frame ``t + 1``.

    It comes from state ``row``, or, with a band, from state ``j - lowest - row``.
    """

    emission: Tensor  # [B, T, K]
    transition: Tensor  # [B, 1 or T-1, K or W, K]
    initial: Tensor  # [B, K]
    lengths: Tensor  # [B]
    lowest: int | None

    def potentials(self) -> tuple[Tensor, ...]:
        return self[:3]

    def message_shape(self) -> tuple[int, ...]:
        """Per frame, the score of each state before its emission, up to a constant."""
        return tuple(self.emission.shape)

    def path_shape(self, draws: int = 1) -> tuple[int, ...]:
        """Per frame, the state."""
        batch, frames, _ = self.emission.shape
        return (batch, draws, frames, 1)

    def check(self) -> None:
        check_lengths(self.lengths, self.emission.shape[1])


class SemiMarkovLattice(NamedTuple):
    emission: Tensor  # [B, T, K]
    start: Tensor  # [B, T, K]
    end: Tensor  # [B, T, K]
    duration: Tensor  # [B, D, K]
    tail: Tensor  # [B, K]
    transition: Tensor  # [B, 1 or T-1, K, K]
    initial: Tensor  # [B, K]
    segment: Tensor  # [B, T, D, K], or [B, T, 0, K] for none
    lengths: Tensor  # [B]

    def potentials(self) -> tuple[Tensor, ...]:
        return self[:8]

    def message_shape(self) -> tuple[int, ...]:
        batch, frames, states = self.emission.shape
        return (batch, 4, frames, states)

    def path_shape(self, draws: int = 1) -> tuple[int, ...]:
        """Per frame, the state, and 1 where a segment starts."""
        batch, frames, _ = self.emission.shape
        return (batch, draws, frames, 2)

    def check(self) -> None:
        check_lengths(self.lengths, self.emission.shape[1])


class BeatLattice(NamedTuple):
    """The outer boundaries are already pinned in ``shift``; frames off the grid have no weight."""

    emission: Tensor  # [B, T, K]
    cell: Tensor  # [B, N, K]
    shift: Tensor  # [B, N+1, W]
    change: Tensor  # [B, N+1, W]
    transition: Tensor  # [B, 1 or N-1, K, K]
    initial: Tensor  # [B, K]
    frame_weight: Tensor  # [B, T]
    boundaries: Tensor  # [B, N+1]
    lengths: Tensor  # [B]
    mean: bool

    def potentials(self) -> tuple[Tensor, ...]:
        return self[:6]

    def message_shape(self) -> tuple[int, ...]:
        batch, cells, states = self.cell.shape
        return (batch, 3, cells, self.shift.shape[2], states)

    def path_shape(self, draws: int = 1) -> tuple[int, ...]:
        """Per cell, the state, and the index of the shift at its left boundary."""
        batch, cells, _ = self.cell.shape
        return (batch, draws, cells, 2)

    def check(self) -> None:
        check_lengths(self.lengths, self.cell.shape[1])
        check_boundaries(self.boundaries, self.lengths, self.emission.shape[1])


def with_potentials(lattice: Any, potentials: Any) -> Any:
    return type(lattice)(*potentials, *lattice[len(potentials) :])


def paired(lattice: Any, direction: Any) -> Any:
    """A batch of twice the size: the items, and then the direction in which each one moves."""
    return type(lattice)(
        *(
            torch.cat([value, change]) if isinstance(value, Tensor) else value
            for value, change in zip(lattice, direction, strict=True)
        )
    )


def wide(device: torch.device) -> torch.dtype:
    """The type of sums over a whole sequence."""
    return torch.float32 if device.type in _NO_FLOAT64 else torch.float64


def swamped(total: Tensor) -> Tensor:
    return total.isfinite() & (total.abs() > SWAMPED)


def within(lengths: Tensor, size: int) -> Tensor:
    """[B, size], true before each item's length."""
    return torch.arange(size, device=lengths.device) < lengths[:, None]


def wrong_lengths(lengths: Tensor, size: int, least: int = 1) -> Tensor:
    return (lengths < least) | (lengths > size)


def wrong_cells(boundaries: Tensor, lengths: Tensor, frames: int) -> Tensor:
    left, right = boundaries[:, :-1], boundaries[:, 1:]
    return ((left < 0) | (right < left) | (right > frames)) & within(lengths, left.shape[1])


def check_lengths(lengths: Tensor, size: int, least: int = 1) -> None:
    if lengths.device.type == "cpu" and (wrong := wrong_lengths(lengths, size, least)).any():
        raise ValueError(f"lengths must be from {least} to {size}, got {int(lengths[wrong][0])}")


def check_boundaries(boundaries: Tensor, lengths: Tensor, frames: int) -> None:
    if lengths.device.type == "cpu" and (wrong := wrong_cells(boundaries, lengths, frames)).any():
        item, cell = wrong.nonzero()[0].tolist()
        left, right = boundaries[item, cell : cell + 2].tolist()
        raise ValueError(
            f"boundaries must rise from 0 to at most {frames}, but cell {cell} of item {item} "
            f"runs from {left} to {right}"
        )
