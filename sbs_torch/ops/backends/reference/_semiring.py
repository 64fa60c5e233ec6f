"""Sums, maxima and choices over log scores that stay free of NaN when every score is ``-inf``."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from sbs_torch.ops._lattices import paired, wide, within
from sbs_torch.ops.backends._chunks import Tolerance

Step = tuple[Tensor, Sequence[Tensor], Sequence[Tensor]]
"""The next state, the step's own results, and its terms of sums over time."""


def peak(scores: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """The maximum, keeping its dimensions; 0 in place of ``-inf``."""
    top = scores.amax(dim, keepdim=True)
    return torch.where(top == -torch.inf, 0, top)


def shares(scores: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """The softmax, or zeros where every score is ``-inf``."""
    weights = (scores - peak(scores, dim)).exp()
    return weights / weights.sum(dim, keepdim=True).clamp(min=1)


def only(mask: Tensor, values: Tensor, otherwise: Tensor | float = 0.0) -> Tensor:
    """``values`` where a mask over the leading dimensions holds."""
    return torch.where(
        mask.reshape(*mask.shape, *[1] * (values.ndim - mask.ndim)), values, otherwise
    )


def table_at(lattice: Any, item: Tensor, step: Tensor) -> Tensor:
    """[R or 1, rows, K]: the transitions after [R] steps of [R] items."""
    tables = lattice.transition
    if tables.shape[1] > 1:
        return tables[item, step.clamp(max=tables.shape[1] - 1)]
    return tables[:1, 0] if len(tables) == 1 or tables.stride(0) == 0 else tables[item, 0]


def scores_into(lattice: Any, item: Tensor, step: Tensor, target: Tensor) -> Tensor:
    """[..., rows]: one column of each of those tables."""
    return lattice.transition[item, step.clamp(max=lattice.transition.shape[1] - 1), :, target]


class Walks:
    """The paths of a trace, in one dimension: each item's best, or each of its draws."""

    def __init__(self, lattice: Any, noise: Tensor | None) -> None:
        self._shape = lattice.path_shape() if noise is None else noise.shape
        self._noise = None if noise is None else noise.flatten(0, 1)
        batch, draws = self._shape[:2]
        self.item = torch.arange(batch * draws, device=lattice.lengths.device) // draws
        self.lengths = lattice.lengths[self.item]

    def choose(self, scores: Tensor, walk: Tensor, step: Tensor, choice: int) -> Tensor:
        """An index into each row of [R, n]: the best one, or a draw."""
        if self._noise is None:
            return scores.argmax(1)
        cumulative = shares(scores, 1).cumsum(1)
        passed = cumulative <= self._noise[walk, step, choice][:, None] * cumulative[:, -1:]
        return passed.sum(1).clamp(max=scores.shape[1] - 1)

    def paths(self, steps: Tensor) -> Tensor:
        return only(within(self.lengths, steps.shape[1]), steps, -1).view(self._shape)


def total_of(levels: Tensor, last: Tensor) -> Tensor:
    return levels.sum(1, dtype=wide(levels.device)) + last


class Sum:
    """All that the recurrences do with scores and masses, besides adding them up."""

    def combine(self, scores: Tensor, dim: int) -> Tensor:
        return scores.logsumexp(dim)

    def peak(self, scores: Tensor, dim: int | tuple[int, ...]) -> Tensor:
        return peak(scores, dim)

    def shares(self, scores: Tensor, dim: int | tuple[int, ...]) -> Tensor:
        return shares(scores, dim)

    def split(self, mass: Tensor, scores: Tensor, dim: int) -> Tensor:
        """``mass`` divided among the options along ``dim``."""
        return shares(scores, dim) * mass.unsqueeze(dim)

    def unit(self, mass: Tensor, dim: int | tuple[int, ...]) -> Tensor:
        """The sum of what should add up to 1, which rounding lets wander; 1 if it is empty."""
        total = mass.sum(dim, keepdim=True)
        return torch.where(total > 0.5, total, 1)

    def tolerance(self, usual: Tolerance) -> Tolerance | None:
        return usual


class Max(Sum):
    def combine(self, scores: Tensor, dim: int) -> Tensor:
        return scores.amax(dim)


class Dual(Sum):
    """Dual numbers: the second half of a batch holds the derivatives of the first half.

    Sums treat both halves alike, so a recurrence needs no change to carry its derivative along.
    """

    def combine(self, scores: Tensor, dim: int) -> Tensor:
        return torch.cat([_halves(scores)[0].logsumexp(dim), _mean(scores, dim).squeeze(dim)])

    def peak(self, scores: Tensor, dim: int | tuple[int, ...]) -> Tensor:
        return torch.cat([peak(_halves(scores)[0], dim), _mean(scores, dim)])

    def shares(self, scores: Tensor, dim: int | tuple[int, ...]) -> Tensor:
        values, slopes = _halves(scores)
        weights = shares(values, dim)
        slopes = slopes.where(weights > 0, 0)
        return torch.cat([weights, weights * (slopes - (weights * slopes).sum(dim, keepdim=True))])

    def split(self, mass: Tensor, scores: Tensor, dim: int) -> Tensor:
        (weights, slopes), (whole, gain) = (
            _halves(self.shares(scores, dim)),
            _halves(mass.unsqueeze(dim)),
        )
        return torch.cat([weights * whole, slopes * whole + weights * gain])

    def unit(self, mass: Tensor, dim: int | tuple[int, ...]) -> Tensor:
        return torch.cat([super().unit(_halves(mass)[0], dim)] * 2)

    def tolerance(self, usual: Tolerance) -> Tolerance | None:
        """None: derivatives have any scale and cancel, so no seam could vouch for them."""
        return None


def _halves(both: Tensor) -> tuple[Tensor, Tensor]:
    return both[: len(both) // 2], both[len(both) // 2 :]


def _mean(scores: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    values, slopes = _halves(scores)
    weights = shares(values, dim)
    return (weights * slopes.where(weights > 0, 0)).sum(dim, keepdim=True)


class Passes:
    """A structure's passes, from ``forward(lattice, semiring)`` and
    ``backward(lattice, messages, semiring, pull)``."""

    def __init__(self, forward: Callable[..., Any], backward: Callable[..., Any]) -> None:
        self._forward, self._backward = forward, backward

    def forward(self, lattice: Any, best: bool) -> tuple[Tensor, Tensor]:
        return self._forward(lattice, Max() if best else Sum())

    def backward(self, lattice: Any, messages: Tensor) -> list[Tensor]:
        return self._backward(lattice, messages, Sum(), None)

    def slope(self, lattice: Any, messages: Tensor, direction: Any) -> tuple[Tensor, Tensor]:
        total, both = self._forward(paired(lattice, direction), Dual())
        return total[len(messages) :].clone(), both[len(messages) :].clone()

    def curvature(
        self, lattice: Any, messages: Tensor, direction: Any, slopes: Tensor, pull: Tensor | None
    ) -> list[Tensor]:
        pull = None if pull is None else torch.cat([torch.zeros_like(pull), pull])
        both = paired(lattice, direction), torch.cat([messages, slopes])
        return [count[len(messages) :].clone() for count in self._backward(*both, Dual(), pull)]
