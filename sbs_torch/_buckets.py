"""Grouping things of similar length, so that a padded batch wastes little."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    import torch

Item = TypeVar("Item")

POOLED = 4
"""Batches' worth of recordings that are sorted by length together."""

_GPU_SECONDS = 1200


def usual_seconds(device: "torch.device") -> float:
    """Of recordings in a batch, unless the user says otherwise. The CPU takes one at a time."""
    return 0 if device.type == "cpu" else _GPU_SECONDS


def bucketed(
    items: Iterable[Item], length: Callable[[Item], float], budget: float, ordered: bool = False
) -> list[list[Item]]:
    """Batches whose padded length is within ``budget``, or which are one item.

    The items are sorted by length unless they are ``ordered`` already.
    """
    batches: list[list[Item]] = []
    for item in items if ordered else sorted(items, key=length):
        if batches and (len(batches[-1]) + 1) * length(item) <= budget:
            batches[-1].append(item)
        else:
            batches.append([item])
    return batches
