"""Convergence diagnostics of Markov chains, on draws shaped [..., chains, draws]."""

import torch
from torch import Tensor


class ConvergenceWarning(UserWarning):
    """A sampler stopped before it reached the R-hat that was asked of it."""


def check_target(r_hat: float) -> None:
    if not r_hat > 1:
        raise ValueError(f"r_hat must be above 1, such as 1.05, got {r_hat}")


def r_hat(draws: Tensor) -> Tensor:
    """Split R-hat: near 1 when the halves of all chains agree."""
    within, pooled = _variances(_halves(draws))
    return (pooled / within).sqrt()


def effective_sample_size(draws: Tensor) -> Tensor:
    """Over all chains, summing autocorrelations by Geyer's initial monotone sequence."""
    halves = _halves(draws)
    chains, length = halves.shape[-2:]
    within, pooled = _variances(halves)
    spectrum = torch.fft.rfft(halves - halves.mean(-1, keepdim=True), 2 * length)
    covariance = torch.fft.irfft(spectrum.abs().square())[..., :length].mean(-2) / (length - 1)
    correlation = 1 - (within[..., None] - covariance) / pooled[..., None]
    pairs = correlation[..., : length // 2 * 2].unflatten(-1, (-1, 2)).sum(-1)
    time = 2 * pairs.cummin(-1).values.clamp(min=0).sum(-1) - 1
    return chains * length / time.clamp(min=0.5)


def _halves(draws: Tensor) -> Tensor:
    half = draws.shape[-1] // 2
    if half < 2:
        raise ValueError(f"diagnostics need at least 4 draws per chain, got {draws.shape[-1]}")
    return torch.cat([draws[..., :half], draws[..., -half:]], -2)


def _variances(draws: Tensor) -> tuple[Tensor, Tensor]:
    within = draws.var(-1).mean(-1)
    return within, within * (1 - 1 / draws.shape[-1]) + draws.mean(-1).var(-1)
