"""The banded Gaussian's factorisation and smoothing."""

import numpy as np
import torch
from torch import Tensor

from sbs_torch.ops.backends.cpu._compile import kernel
from sbs_torch.ops.backends.cpu._driver import in_threads, table


@kernel
def _solve(factor: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> float:
    """In place: P's band becomes L and D of P = L·D·Lᵀ, and h becomes the mean."""
    frames, width = factor.shape
    total = 0.0
    for t in range(frames):
        pivot, reach = factor[t, 0], min(width, frames - t)
        for i in range(reach - 1, 0, -1):
            gain = factor[t + i, i] / pivot
            for j in range(1, i + 1):
                factor[t + i, i - j] -= gain * factor[t + j, j]
            mean[t + i] -= gain * mean[t]
            factor[t + i, i] = gain
        total += mean[t] * mean[t] / pivot - np.log(pivot)
    for t in range(frames - 1, -1, -1):
        reach = min(width, frames - t)
        mean[t] /= factor[t, 0]
        covariance[t, 0] = 1 / factor[t, 0]
        for i in range(1, reach):
            mean[t] -= factor[t + i, i] * mean[t + i]
            for j in range(1, reach):
                covariance[t + i, i] -= factor[t + j, j] * covariance[t + max(i, j), abs(i - j)]
            covariance[t, 0] -= factor[t + i, i] * covariance[t + i, i]
    return total / 2


def solve(precision: Tensor, linear: Tensor) -> tuple[Tensor, ...]:
    factor, mean = table(precision).copy(), table(linear).copy()
    covariance = np.zeros_like(factor)
    totals = in_threads(lambda b: _solve(factor[b], mean[b], covariance[b]), len(mean), factor.size)
    return tuple(torch.from_numpy(x).to(linear.dtype) for x in (np.array(totals), mean, covariance))
