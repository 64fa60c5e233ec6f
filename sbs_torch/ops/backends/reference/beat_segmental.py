"""The beat-segmental lattice's three passes.

The messages of a cell, each [W, K], are ENTER (it starts with this shift), LEAVE (it ends with this
shift) and MOVED (LEAVE after a transition to another state, before the change score).
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch.ops._lattices import BeatLattice, within
from sbs_torch.ops.backends.reference._semiring import (
    choose,
    combine,
    only,
    peak,
    shares,
    uniform_at,
)

ENTER, LEAVE, MOVED = range(3)


class _Cells:
    """The frames that each cell can reach, and its score for every pair of shifts."""

    def __init__(self, lattice: BeatLattice) -> None:
        self.lattice = lattice
        width, device = lattice.shift.shape[2], lattice.emission.device
        self.sizes = only(
            within(lattice.lengths, lattice.cell.shape[1]), lattice.boundaries.diff(), 0
        )
        self.offsets = torch.arange(int(self.sizes.max()) + width - 1, device=device)
        self.shifts = torch.arange(width, device=device)
        self.item = torch.arange(len(self.sizes), device=device)[:, None]

    def frames(self, cell: int) -> tuple[Tensor, Tensor]:
        """[B, S] frame indices, from G before the cell, and their weights."""
        frame = self.lattice.boundaries[:, cell, None] - len(self.shifts) // 2 + self.offsets
        inside = frame.clamp(0, self.lattice.emission.shape[1] - 1)
        return inside, only(inside == frame, self.lattice.frame_weight[self.item, inside])

    def _summer(self, cell: int) -> Callable[[Tensor], Tensor]:
        """Takes [B, S, K] to its sums between each left and right shift, [B, W, W, K]."""
        right = self.sizes[:, cell, None] + self.shifts

        def between(values: Tensor) -> Tensor:
            prefix = pad(values.cumsum(1), (0, 0, 1, 0))
            return prefix[self.item, right][:, None] - prefix[:, self.shifts, None]

        return between

    def _divisor(self, cell: int, weight: Tensor) -> Tensor | float:
        if not self.lattice.mean:
            return 1.0
        mass = self._summer(cell)(weight[..., None])
        return torch.where(mass > 0, mass, 1)

    def scores(self, cell: int) -> Tensor:
        """[B, W left, W right, K]."""
        frame, weight = self.frames(cell)
        between = self._summer(cell)
        emission = only(weight > 0, self.lattice.emission[self.item, frame])
        forbidden = emission == -torch.inf
        total = between(weight[..., None] * emission.masked_fill(forbidden, 0))
        total = (total / self._divisor(cell, weight)).masked_fill(
            between(forbidden) > 0, -torch.inf
        )
        filled = self.sizes[:, cell, None, None] + self.shifts > self.shifts[:, None]
        return only(filled, total, -torch.inf)

    def spread(self, cell: int, mass: Tensor, occupancy: Tensor) -> None:
        """Add the gradient of ``scores``, weighted by ``mass``, to that of the emission."""
        frame, weight = self.frames(cell)
        after = self.offsets >= self.shifts[:, None]
        before = self.offsets < (self.sizes[:, cell, None] + self.shifts)[..., None]
        covers = (after[:, None] & before[:, None]).to(mass.dtype)
        share = torch.einsum("blrs,blrk->bsk", covers, mass / self._divisor(cell, weight))
        occupancy.scatter_add_(1, frame[..., None].expand_as(share), share * weight[..., None])


def forward(lattice: BeatLattice, best: bool) -> tuple[Tensor, Tensor]:
    batch, count, _ = lattice.cell.shape
    cells, away = _Cells(lattice), _off_diagonal(lattice)
    messages = lattice.emission.new_empty(lattice.message_shape())
    levels = messages.new_empty(batch, count)
    entering = lattice.shift[:, 0, :, None] + lattice.initial[:, None]
    for cell in range(count):
        leaving = combine(entering[:, :, None] + cells.scores(cell), 1, best)
        leaving = leaving + lattice.cell[:, cell, None] + lattice.shift[:, cell + 1, :, None]
        level = peak(leaving, (1, 2))
        levels[:, cell], leaving = level[:, 0, 0], leaving - level
        moved = combine(leaving[..., None] + away[:, None], 2, best)
        messages[:, :, cell] = torch.stack([entering, leaving, moved], 1)
        entering = combine(_change_or_stay(lattice, messages, cell), 0, best)
    live = within(lattice.lengths, count)
    total = only(live, levels).sum(1) + combine(_last(lattice, messages).flatten(1), 1, best)
    return total, only(live[:, None], messages)


def backward(lattice: BeatLattice, messages: Tensor) -> list[Tensor]:
    counts = [potential.new_zeros(potential.shape) for potential in lattice.potentials()]
    occupancy, states, shifts, changes, moves, initial = counts
    cells, away = _Cells(lattice), _off_diagonal(lattice)
    last = shares(_last(lattice, messages), (1, 2))
    entering = torch.zeros_like(last)
    for cell in reversed(range(states.shape[1])):
        changed, stayed = shares(_change_or_stay(lattice, messages, cell), 0) * entering
        flow = shares(messages[:, LEAVE, cell, :, :, None] + away[:, None], 2) * changed[:, :, None]
        moves += flow.sum(1) + stayed.sum(1).diag_embed()
        changes[:, cell + 1] = changed.sum(2)
        leaving = only(lattice.lengths - 1 == cell, last, flow.sum(3) + stayed)
        leaving = leaving / leaving.sum((1, 2), keepdim=True).clamp(min=0.5)
        states[:, cell], shifts[:, cell + 1] = leaving.sum(1), leaving.sum(2)
        mass = shares(messages[:, ENTER, cell, :, None] + cells.scores(cell), 1) * leaving[:, None]
        cells.spread(cell, mass, occupancy)
        entering = mass.sum(2)
    shifts[:, 0] = entering.sum(2)
    initial += entering.sum(1)
    return counts


def trace(lattice: BeatLattice, messages: Tensor, noise: Tensor | None) -> Tensor:
    lengths, cells = lattice.lengths, _Cells(lattice)
    item = cells.item[:, 0]
    every_state = torch.arange(lattice.cell.shape[2], device=item.device)
    path = lengths.new_empty(lattice.path_shape())
    state, shift = torch.zeros_like(lengths), torch.zeros_like(lengths)
    for cell in reversed(range(path.shape[1])):
        final = lengths - 1 == cell
        shift = torch.where(final, len(cells.shifts) // 2, shift)
        change = lattice.change[item, cell + 1, shift, None]
        moves = lattice.transition[item, :, state] + only(every_state != state[:, None], change)
        leaving = messages[item, LEAVE, cell, shift] + only(~final, moves)
        state = choose(leaving, uniform_at(noise, cell, 0))
        entering = messages[item, ENTER, cell, :, state] + cells.scores(cell)[item, :, shift, state]
        shift = choose(entering, uniform_at(noise, cell, 1))
        path[:, cell] = only(lengths > cell, torch.stack([state, shift], 1), -1)
    return path


def _change_or_stay(lattice: BeatLattice, messages: Tensor, cell: int) -> Tensor:
    """[2, B, W, K]: the two ways from ``cell`` into each state of the next."""
    changed = messages[:, MOVED, cell] + lattice.change[:, cell + 1, :, None]
    stayed = messages[:, LEAVE, cell] + lattice.transition.diagonal(0, 1, 2)[:, None]
    return torch.stack([changed, stayed])


def _off_diagonal(lattice: BeatLattice) -> Tensor:
    diagonal = torch.eye(lattice.cell.shape[2], dtype=torch.bool, device=lattice.cell.device)
    return lattice.transition.masked_fill(diagonal, -torch.inf)


def _last(lattice: BeatLattice, messages: Tensor) -> Tensor:
    item = torch.arange(len(messages), device=messages.device)
    return messages[item, LEAVE, lattice.lengths - 1]
