"""The lattice with every cell's state held, so that only the boundaries' shifts are left."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding, pad


class Boundaries(NamedTuple):
    """Given its two neighbours a shift depends on no other, so every second one can move at once.

    That costs O(W) a cell, against O(K²·W + K·W²) for a whole path.
    """

    ending: Tensor  # [B·N·W, W]: by a cell and its first shift, the scores of its second
    beginning: Tensor  # [B·N·W, W]: by a cell and its second shift, the scores of its first
    rows: Tensor  # [B, N]: each cell's row in those, for a shift of 0

    @classmethod
    def of(cls, own: Tensor, frames: Tensor, size: Tensor, mean: bool) -> "Boundaries":
        """``frames`` [B, N, S] scores each cell's state from G frames before the cell on.

        ``own`` [B, N+1, W] scores each shift, less the table that is being sampled. ``size`` [B, N]
        counts the cells' frames, unshifted.
        """
        width, sums = own.shape[2], pad(frames.cumsum(2), (1, 0))
        every = torch.arange(width, device=size.device)
        total = sums.gather(2, size[..., None] + every)[:, :, None] - sums[..., :width, None]
        count = size[..., None, None].to(total.dtype) + (every - every[:, None]).to(total.dtype)
        cells = (total / count if mean else total).where(count > 0, -torch.inf)
        rows = torch.arange(size.numel(), device=size.device).view_as(size) * width + width // 2
        return cls((cells + own[:, 1:, None]).flatten(0, 2), cells.mT.flatten(0, 2), rows)

    def given_neighbours(self, shifts: Tensor, first: int = 1, step: int = 1) -> Tensor:
        """[B, n, W]: the scores of inner boundaries when the others keep ``shifts``.

        They are every ``step``-th from the ``first``: unless told, all N - 1.
        """
        before = self.rows[:, first - 1 : -1 : step] + shifts[:, first - 1 : -2 : step]
        after = self.rows[:, first::step] + shifts[:, first + 1 :: step]
        return embedding(before, self.ending) + embedding(after, self.beginning)
