"""The lattice with every cell's state held, so that only the boundaries' shifts are left."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class Boundaries(NamedTuple):
    """Given its two neighbours a shift depends on no other, so every second one can move at once.

    That costs O(W) a cell, against O(K²·W + K·W²) for a whole path.
    """

    own: Tensor  # [B, N+1, W]: the score of each shift, less the table that is being sampled
    opening: Tensor  # [B, N, W]: the cell's frame scores, summed up to each place of its start
    closing: Tensor  # [B, N, W]: and up to each place of its end
    size: Tensor  # [B, N, 1] frames, unshifted
    mean: bool

    @classmethod
    def of(cls, own: Tensor, frames: Tensor, size: Tensor, mean: bool) -> "Boundaries":
        """``frames`` [B, N, S] scores each cell's state from G frames before the cell on."""
        width, sums = own.shape[2], pad(frames.cumsum(2), (1, 0))
        ends = size[..., None] + torch.arange(width, device=size.device)
        return cls(own, sums[..., :width], sums.gather(2, ends), size[..., None], mean)

    def given_neighbours(self, shifts: Tensor) -> Tensor:
        """[B, N-1, W]: the scores of each inner boundary when the others keep ``shifts``."""
        width = self.own.shape[2]
        index, every = shifts[..., None] + width // 2, torch.arange(width, device=shifts.device)
        left, right = index[:, :-2], index[:, 2:]
        before = self._cell(
            self.closing[:, :-1] - self.opening[:, :-1].gather(2, left),
            self.size[:, :-1] - left + every,
        )
        after = self._cell(
            self.closing[:, 1:].gather(2, right) - self.opening[:, 1:],
            self.size[:, 1:] + right - every,
        )
        return self.own[:, 1:-1] + before + after

    def _cell(self, total: Tensor, frames: Tensor) -> Tensor:
        return (total / frames if self.mean else total).where(frames > 0, -torch.inf)
