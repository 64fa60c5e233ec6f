"""Grouping things of similar length, so that a padded batch wastes little."""

from collections.abc import Callable, Iterable
from typing import TypeVar

Item = TypeVar("Item")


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
