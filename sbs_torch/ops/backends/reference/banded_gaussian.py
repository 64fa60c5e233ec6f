"""Elimination along the band, then back-substitution with Takahashi's recurrence for P⁻¹."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch.ops._lattices import wide


def solve(precision: Tensor, linear: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(h·P⁻¹h − log det P) / 2, the mean, and the band of the covariance."""
    if wide(precision.device) != torch.float64:  # elimination in float32 loses stiff systems
        total, mean, covariance = solve(precision.cpu(), linear.cpu())
        return total.to(linear.device), mean.to(linear.device), covariance.to(linear.device)
    batch, frames, width = precision.shape
    double = torch.promote_types(precision.dtype, torch.float64)
    rows = pad(precision.to(double), (0, 0, 0, width)).flip(2)  # each ends on the diagonal
    linear = pad(linear.to(double), (0, width))
    block = rows.new_zeros(batch, width, width)  # the lower triangle of what is left of P
    pivots, gains = rows.new_empty(batch, frames), rows.new_empty(batch, frames, width - 1)
    for frame in range(1 - width, frames):
        block = torch.cat([pad(block[:, 1:, 1:], (0, 1)), rows[:, frame + width - 1, None]], 1)
        if frame >= 0:
            pivots[:, frame] = block[:, 0, 0]
            gains[:, frame] = gain = block[:, 1:, 0] / block[:, :1, 0]
            block[:, 1:, 1:] -= (gain[:, :, None] * block[:, None, 1:, 0]).tril()
            linear[:, frame + 1 : frame + width] -= gain * linear[:, frame, None]

    scaled = linear[:, :frames] / pivots
    total = (scaled * linear[:, :frames] - pivots.log()).sum(1) / 2
    mean, covariance = torch.zeros_like(linear), torch.zeros_like(rows)
    block = torch.zeros_like(block)  # of the covariance, from this frame on
    for frame in reversed(range(frames)):
        gain = gains[:, frame]
        mean[:, frame] = scaled[:, frame] - (gain * mean[:, frame + 1 : frame + width]).sum(1)
        block = pad(block[:, :-1, :-1], (1, 0, 1, 0))
        block[:, 0, 1:] = block[:, 1:, 0] = across = -(block[:, 1:, 1:] * gain[:, None]).sum(2)
        block[:, 0, 0] = 1 / pivots[:, frame] - (gain * across).sum(1)
        covariance[:, frame : frame + width].diagonal(0, 1, 2).copy_(block[:, 0])
    results = total, mean[:, :frames], covariance[:, :frames]
    return tuple(x.to(precision.dtype).contiguous() for x in results)  # type: ignore[return-value]
