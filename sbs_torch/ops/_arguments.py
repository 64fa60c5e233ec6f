"""Checks the structures' arguments, and brings them to the shapes of a lattice."""

from typing import Any

import torch
from torch import Tensor

from sbs_torch.ops._lattices import wide
from sbs_torch.ops._tracing import surely_none

_ORDINARY = 1e3
"""Beside a larger score, float32 rounds the others to worse than 1e-4."""


def as_emission(emission: Tensor, *others: Tensor | None) -> Tensor:
    """The emission in the working precision: float64 if any score is, and otherwise float32."""
    if emission.ndim != 3 or 0 in emission.shape[1:] or not emission.is_floating_point():
        raise ValueError(
            "emission must be floating point [batch, frames, states] with at least one frame and "
            f"one state, got {emission.dtype} {list(emission.shape)}"
        )
    double = any(x is not None and x.dtype == torch.float64 for x in (emission, *others))
    return emission.to(torch.float64 if double else torch.float32)


def checked(name: str, scores: Tensor, emission: Tensor, *shape: int) -> Tensor:
    """``scores`` as [B or 1, *shape]."""
    batch = emission.shape[0]
    if scores.device != emission.device:
        raise ValueError(f"{name} is on {scores.device}, but emission is on {emission.device}")
    full = scores[None] if scores.ndim == len(shape) else scores
    if tuple(full.shape[1:]) != shape or (full.shape[0] != 1 and full.shape[0] != batch):
        raise ValueError(
            f"{name} must have shape {list(shape)} or {[batch, *shape]}, got {list(scores.shape)}"
        )
    return full.to(emission.dtype)


def batched(
    name: str, scores: Tensor | None, emission: Tensor, *shape: int, default: float = 0.0
) -> Tensor:
    """``scores`` as [B, *shape], from that shape or from one without the batch dimension."""
    if scores is None:
        scores = torch.full((), default, dtype=emission.dtype, device=emission.device)
        return scores.expand(emission.shape[0], *shape)
    return checked(name, scores, emission, *shape).expand(emission.shape[0], *shape)


def as_transition(table: Tensor, emission: Tensor, steps: int, width: int) -> Tensor:
    """[B, 1, K, width], or, if it varies in time, [B or 1, steps - 1, K, width]."""
    states = emission.shape[2]
    if table.ndim != 4:
        return batched("transition", table, emission, states, width)[:, None]
    table = checked("transition", table, emission, steps - 1, states, width)
    return table if steps > 1 else table.sum(1, keepdim=True)


def as_indices(name: str, values: Any, *shape: int) -> Tensor:
    """Whole numbers of that shape, left where they are. A list or an array is on the host."""
    indices = _as_tensor(values)
    if indices.is_floating_point() or tuple(indices.shape) != shape:
        raise ValueError(
            f"{name} must be integers of shape {list(shape)}, "
            f"got {indices.dtype} {list(indices.shape)}"
        )
    return indices.long()


def as_paths(name: str, values: Any, emission: Tensor, steps: int) -> Tensor:
    """[B, S, steps], from that or from [B, steps]."""
    values, batch = _as_tensor(values), emission.shape[0]
    if values.ndim == 3:
        return as_indices(name, values, batch, values.shape[1], steps)
    return as_indices(name, values, batch, steps)[:, None]


def _as_tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values
    return torch.as_tensor(values, device="cpu")


def centred(scores: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Take a huge part that a step's states have in common, as under a mask, out of [B, T, K].

    Every path pays that part, times ``weight`` [B, T], so it would only swamp the other steps in
    rounding. Its sum [B] is returned too.
    """
    top = scores.detach().amax(2)
    huge, dtype = top.abs() > _ORDINARY, wide(scores.device)
    if surely_none(huge) or surely_none(huge := huge & top.isfinite() & (weight > 0)):
        return scores, top.new_zeros(len(top), dtype=dtype)
    top = top.where(huge, 0)
    return scores - top[..., None], (top.to(dtype) * weight).sum(1)


def with_final(scores: Tensor, final: Tensor | None, lengths: Tensor) -> Tensor:
    """[B, T, K] ``scores`` with ``final`` added at each item's last step."""
    if final is None:
        return scores
    _, steps, states = scores.shape
    last = torch.arange(steps, device=scores.device) == lengths[:, None] - 1
    return scores + batched("final", final, scores, states)[:, None].where(last[..., None], 0)
