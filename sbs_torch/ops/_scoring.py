"""Looks up the scores along paths, which are [B, S, T]: S for each item."""

import torch
from torch import Tensor

from sbs_torch.ops._lattices import wide


def pick(table: Tensor, *indices: Tensor) -> Tensor:
    """``table[b, *indices]``, or ``-inf`` where an index is outside it. It may be [1, ...]."""
    flat = indices[0].clamp(0, table.shape[1] - 1)
    inside = flat == indices[0]
    for index, size in zip(indices[1:], table.shape[2:], strict=True):
        near = index.clamp(0, size - 1)
        flat, inside = near.add(flat, alpha=size), inside & (near == index)
    rows = flat.flatten()[None] if len(table) == 1 else flat.flatten(1)
    return table.flatten(1).gather(1, rows).view_as(flat).where(inside, -torch.inf)


def pick_moves(transition: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Each step's entry in [B or 1, 1 or T-1, R, K] tables."""
    step = torch.arange(rows.shape[2], device=rows.device).clamp(max=transition.shape[1] - 1)
    return pick(transition, step, rows, columns)


def total_where(mask: Tensor, scores: Tensor) -> Tensor:
    """[B, S]. In float32, a long path's score would be rounded by more than its log probability."""
    return torch.where(mask, scores, 0).sum(2, dtype=wide(scores.device))


def one_hot(index: Tensor, size: int) -> Tensor:
    """True at ``index`` along a new last dimension, and nowhere if that is -1."""
    return index[..., None] == torch.arange(size, device=index.device)
