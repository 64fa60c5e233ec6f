"""The lengths and boundaries of a batch, which index memory, made safe without a wait.

On the CPU each forward pass checks them. For a device, those that were handed in on the host are
checked there. The others cannot be read without waiting, so they are brought into range, and their
item is marked as wrong, for its results to be NaN.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from sbs_torch._transfers import sent
from sbs_torch.ops._arguments import as_indices
from sbs_torch.ops._lattices import check_boundaries, check_lengths, wrong_cells, wrong_lengths
from sbs_torch.ops._tracing import readable


class Extent(NamedTuple):
    """Of items that have up to ``size`` steps."""

    lengths: Tensor  # [B] on the scores' device
    size: int
    on_host: Tensor | None  # the same, if they can be read and the scores are elsewhere

    @classmethod
    def of(cls, lengths: Any, scores: Tensor, size: int) -> "Extent":
        batch, device = scores.shape[0], scores.device
        if lengths is None:
            given, there = (torch.full((batch,), size, device=x) for x in ("cpu", device))
        else:
            given = as_indices("lengths", lengths, batch)
            there = sent(given, device)
        known = device.type != "cpu" and readable(given)
        return cls(there, size, given.cpu().clone() if known else None)

    def check(self, least: int = 1) -> None:
        if self.on_host is not None:
            check_lengths(self.on_host, self.size, least)

    def safe(self, least: int = 1) -> tuple[Tensor, Tensor | None]:
        """Lengths for a pass that follows ``check``, and which were wrong, if any can be."""
        if self.on_host is not None or self.lengths.device.type == "cpu":
            return self.lengths, None
        return self.lengths.clamp(least, self.size), wrong_lengths(self.lengths, self.size, least)

    def safe_grid(self, boundaries: Tensor, frames: int) -> tuple[Tensor, Tensor | None]:
        """The same for [B, size + 1] ``boundaries`` among ``frames``, wherever they were given."""
        there = sent(boundaries, self.lengths.device)
        if there.device.type == "cpu":
            return there, None
        if self.on_host is not None and readable(boundaries):
            self.check()
            check_boundaries(boundaries.cpu(), self.on_host, frames)
            return there, None
        wrong = wrong_cells(there, self.lengths, frames).any(1)
        return there.masked_fill(wrong[:, None], 0), wrong
