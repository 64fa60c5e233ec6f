"""Sums, maxima and choices over log scores that stay free of NaN when every score is ``-inf``."""

import torch
from torch import Tensor


def combine(scores: Tensor, dim: int, best: bool) -> Tensor:
    return scores.amax(dim) if best else scores.logsumexp(dim)


def peak(scores: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """The maximum, keeping its dimensions; 0 in place of ``-inf``."""
    top = scores.amax(dim, keepdim=True)
    return torch.where(top == -torch.inf, 0, top)


def shares(scores: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """The softmax, or zeros where every score is ``-inf``."""
    weights = (scores - peak(scores, dim)).exp()
    return weights / weights.sum(dim, keepdim=True).clamp(min=1)


def choose(scores: Tensor, uniform: Tensor | None) -> Tensor:
    """An index along the last dimension: the best one, or a draw if ``uniform`` is given."""
    if uniform is None:
        return scores.argmax(-1)
    cumulative = shares(scores, -1).cumsum(-1)
    passed = cumulative <= uniform[..., None] * cumulative[..., -1:]
    return passed.sum(-1).clamp(max=scores.shape[-1] - 1)


def uniform_at(noise: Tensor | None, step: int, choice: int) -> Tensor | None:
    return None if noise is None else noise[:, step, choice]


def only(mask: Tensor, values: Tensor, otherwise: Tensor | float = 0.0) -> Tensor:
    """``values`` where a mask over the leading dimensions holds."""
    return torch.where(
        mask.reshape(*mask.shape, *[1] * (values.ndim - mask.ndim)), values, otherwise
    )
