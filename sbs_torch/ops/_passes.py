"""Runs a back end's passes, and does around them what is the same for every back end.

``backends`` says what each pass is. Here an item that cannot be computed becomes NaN, the items'
counts are weighted, and a table that the batch shares has its counts summed a few items at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from sbs_torch.ops._lattices import SWAMPED, VANISHING, swamped, with_potentials
from sbs_torch.ops._operators import Maybe

_GROUP_BYTES_CPU, _GROUP_BYTES_GPU = 2**24, 2**27
"""The room for the counts of a shared table. A GPU needs many items at once to be busy."""


def forward(passes: Any, lattice: Any, best: bool) -> tuple[Tensor, Tensor]:
    lattice.check()
    total, messages = passes.forward(_items(lattice, slice(None)), best)
    if not _ordinary(total):
        total = total.masked_fill(total == torch.inf, torch.nan)
    return total, messages


def trace(
    passes: Any, lattice: Any, total: Tensor, messages: Tensor, noise: Tensor | None
) -> Tensor:
    steps = passes.trace(_items(lattice, slice(None)), messages, noise)
    if _ordinary(total):
        return steps
    found = total.isfinite() & ~unusable(total)
    return torch.where(found[:, None, None, None], steps, -1)


def backward(
    passes: Any, lattice: Any, total: Tensor, messages: Tensor, weight: Tensor | None
) -> tuple[Tensor, ...]:
    return _counted(
        lattice,
        total,
        weight,
        lambda group: passes.backward(_items(lattice, group), messages[group]),
    )


def slope(
    passes: Any, lattice: Any, total: Tensor, messages: Tensor, *changes: Tensor | None
) -> tuple[Tensor, Tensor]:
    direction, lost = _direction(lattice, changes), unusable(total)
    parts = [
        passes.slope(_items(lattice, group), messages[group], _items(direction, group))
        for group in _groups(lattice)
    ]
    rise, slopes = (_joined(part) for part in zip(*parts, strict=True))
    return rise.masked_fill(total == -torch.inf, 0).masked_fill(lost, torch.nan), slopes


def curvature(
    passes: Any,
    lattice: Any,
    total: Tensor,
    messages: Tensor,
    weight: Tensor | None,
    pull: Tensor | None,
    *changes: Tensor | None,
) -> tuple[Tensor, ...]:
    direction = _direction(lattice, changes)

    def run(group: slice) -> list[Tensor]:
        known = _items(lattice, group), messages[group], _items(direction, group)
        _, slopes = passes.slope(*known)
        return passes.curvature(*known, slopes, None if pull is None else pull[group])

    return _counted(lattice, total, weight, run)


def _ordinary(total: Tensor) -> bool:
    """Whether every item surely has a posterior. It spares short calls a dozen small operations."""
    return total.device.type == "cpu" and all(abs(value) <= SWAMPED for value in total.tolist())


def unusable(total: Tensor) -> Tensor:
    """[B]: the items that have no posterior. Huge scores raise, where asking costs no wait."""
    lost = swamped(total)
    if total.device.type == "cpu" and lost.any():
        item = int(lost.nonzero()[0])
        raise ValueError(
            f"the best paths of item {item} score {float(total[item]):.3g}, beside which rounding "
            "hides every other score: forbid with -inf, not with a huge number, and leave frames "
            "out with lengths or frame_weight"
        )
    return lost | total.isnan()


def _direction(lattice: Any, changes: Maybe) -> Any:
    """A lattice of the changes. Those of forbidden scores, which are often infinite, become 0."""

    def change_of(scores: Tensor, change: Tensor | None) -> Tensor:
        if change is not None:
            return torch.where(scores > VANISHING, change.to(scores.dtype), 0)
        return scores.new_zeros(1, *scores.shape[1:]).expand_as(scores)  # one for all the items

    pairs = zip(lattice.potentials(), changes, strict=True)
    return with_potentials(lattice, [change_of(*pair) for pair in pairs])


def _items(lattice: Any, group: slice) -> Any:
    table, batch = lattice.transition, lattice.lengths.shape[0]
    whole = lattice
    if table.shape[0] != batch:
        whole = lattice._replace(transition=table.expand(batch, -1, -1, -1))
    if group == slice(None):
        return whole
    return type(lattice)(*(x[group] if isinstance(x, Tensor) else x for x in whole))


def _groups(lattice: Any) -> Iterator[slice]:
    table, batch = lattice.transition, len(lattice.lengths)
    if len(table) == batch or not batch:
        return iter([slice(None)])
    if table.device.type == "cpu":
        size = max(_GROUP_BYTES_CPU // table.nbytes, torch.get_num_threads())
    else:
        size = max(_GROUP_BYTES_GPU // table.nbytes, 1)
    return (slice(first, first + size) for first in range(0, batch, size))


def _counted(
    lattice: Any, total: Tensor, weight: Tensor | None, run: Callable[[slice], list[Tensor]]
) -> tuple[Tensor, ...]:
    if not _ordinary(total):
        weight = torch.where(unusable(total), torch.nan, 1.0 if weight is None else weight)
    place = lattice._fields.index("transition")
    shared = len(lattice.transition) != len(total)
    moves: Any = lattice.transition.new_zeros(lattice.transition.shape) if shared else None
    parts = []
    for group in _groups(lattice):
        counts = run(group)
        if weight is not None:
            for count in counts:
                count *= weight[group].to(count.dtype).view(-1, *[1] * (count.ndim - 1))
        if shared:
            _add_up(counts.pop(place), moves)
        parts.append(counts)
    results = [_joined(part) for part in zip(*parts, strict=True)]
    return (*results[:place], moves, *results[place:]) if shared else tuple(results)


def _add_up(tables: Tensor, total: Tensor) -> None:
    """One by one on the CPU, where a sum for each group leaves the heap full of holes."""
    for table in tables if tables.device.type == "cpu" else [tables.sum(0)]:
        total += table


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))
