"""Metropolis–Hastings steps that need no step size, for a batch of independent targets."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sbs_torch.models import _random

_FREEDOM = 12.0  # of the proposal. Its heavy tails let a chain in from far outside the mode.


class Expansion(NamedTuple):
    """A log density about [B, D] points."""

    value: Tensor  # [B], up to a constant
    gradient: Tensor  # [B, D]
    curvature: Tensor  # [B, D, D], positive definite: about minus the Hessian

    def plus(self, value: Tensor, gradient: Tensor, curvature: Tensor) -> "Expansion":
        """Times independent priors, whose three parts are each [B, D]."""
        return Expansion(
            self.value + value.sum(1),
            self.gradient + gradient,
            self.curvature + curvature.expand_as(gradient).diag_embed(),
        )


def accepted(log_odds: Tensor, generator: torch.Generator) -> Tensor:
    """Where to take a proposal. One whose odds are NaN is refused."""
    return _random.uniform(log_odds, generator).log() < log_odds


def newton_steps(
    point: Tensor, expand: Callable[[Tensor], Expansion], steps: int, generator: torch.Generator
) -> Tensor:
    """Propose from a Student t about the end of a Newton step, as wide as the curvature says.

    Where the target is nearly Gaussian, each step is nearly an independent draw. Only ``value``
    decides what is sampled; a poor gradient or curvature costs acceptances.
    """
    here = _Proposal.about(point, expand(point))
    for _ in range(steps):
        offer = here.draw(generator)
        there = _Proposal.about(offer, expand(offer))
        odds = there.value - here.value + there.log_prob(point) - here.log_prob(offer)
        taken = accepted(odds, generator)
        point = offer.where(taken[:, None], point)
        pairs = zip(there, here, strict=True)
        here = _Proposal(*(a.where(taken.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))
    return point


class _Proposal(NamedTuple):
    value: Tensor
    centre: Tensor
    root: Tensor  # upper triangular: the curvature is rootᵀ · root

    @classmethod
    def about(cls, point: Tensor, expansion: Expansion) -> "_Proposal":
        root, failed = torch.linalg.cholesky_ex(expansion.curvature, upper=True)
        half = torch.linalg.solve_triangular(root.mT, expansion.gradient[..., None], upper=False)
        step = torch.linalg.solve_triangular(root, half, upper=True)[..., 0]
        return cls(expansion.value.where(failed == 0, torch.nan), point + step, root)

    def draw(self, generator: torch.Generator) -> Tensor:
        shape = torch.full_like(self.value, _FREEDOM / 2)
        spread = _random.gamma(shape, _FREEDOM / 2, generator).rsqrt()
        noise = spread[:, None, None] * _random.normal(self.centre, generator)[..., None]
        return self.centre + torch.linalg.solve_triangular(self.root, noise, upper=True)[..., 0]

    def log_prob(self, point: Tensor) -> Tensor:
        distance = (self.root * (point - self.centre)[:, None]).sum(2).square().sum(1)
        volume = self.root.diagonal(0, 1, 2).log().sum(1)
        return volume - (_FREEDOM + point.shape[1]) / 2 * (distance / _FREEDOM).log1p()
