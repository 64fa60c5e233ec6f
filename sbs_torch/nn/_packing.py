"""Moves the frames that a mask keeps to the front, where a structure expects them, and back."""

import torch
from torch import Tensor


class Packing:
    """Of a [B, T] mask, which may have gaps anywhere. None keeps every frame of ``like``."""

    def __init__(self, mask: Tensor | None, like: Tensor) -> None:
        if mask is not None and (mask.is_floating_point() or mask.shape != like.shape[:2]):
            raise ValueError(
                f"mask must be booleans or integers of shape {list(like.shape[:2])}, true where a "
                f"frame counts, got {mask.dtype} {list(mask.shape)}"
            )
        self._masked = mask is not None
        self._kept = like.new_ones(like.shape[:2], dtype=torch.bool) if mask is None else mask != 0
        self._order = (~self._kept).long().argsort(dim=1, stable=True)
        self.counts = self._kept.sum(1)
        self.lengths = self.counts.clamp(min=1)
        """An item with nothing kept has one frame of the fill, since a chain cannot be empty."""

    def pack(self, name: str, values: Tensor, fill: float = 0) -> Tensor:
        """[B, T, ...] with the kept frames first, and ``fill`` after them."""
        if values.shape[:2] != self._kept.shape:
            raise ValueError(
                f"{name} must begin with the shape {list(self._kept.shape)}, "
                f"got {list(values.shape)}"
            )
        if not self._masked:
            return values
        values = values.masked_fill(~_spread(self._kept, values), fill)
        return values.gather(1, _spread(self._order, values))

    def unpack(self, values: Tensor, fill: float = 0) -> Tensor:
        """[B, T, ...] with each frame back in its place, and ``fill`` in the others."""
        if not self._masked:
            return values
        place = (self._kept.cumsum(1) - 1).clamp(min=0)
        return values.gather(1, _spread(place, values)).masked_fill(
            ~_spread(self._kept, values), fill
        )

    def source(self, packed: Tensor) -> Tensor:
        """Where [B, n] packed positions came from; -1 stays."""
        return self._order.gather(1, packed.clamp(min=0)).where(packed >= 0, -1)


def _spread(index: Tensor, values: Tensor) -> Tensor:
    return index.view(*index.shape, *[1] * (values.ndim - 2)).expand_as(values)
