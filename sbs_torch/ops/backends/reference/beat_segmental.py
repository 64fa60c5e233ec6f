"""The beat-segmental lattice's passes.

The messages of a cell, each [W, K], are ENTER (it starts with this shift), LEAVE (it ends with this
shift) and MOVED (LEAVE after a transition to another state, before the change score).
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch.ops._lattices import BeatLattice, within
from sbs_torch.ops.backends.reference._semiring import (
    Passes,
    Sum,
    choose,
    only,
    table_at,
    total_of,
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
        longest = int(self.sizes.max()) if len(self.sizes) else 0
        self.offsets = torch.arange(longest + width - 1, device=device)
        self.shifts = torch.arange(width, device=device)
        self.item = torch.arange(len(self.sizes), device=device)[:, None]

    def frames(self, cell: int) -> tuple[Tensor, Tensor]:
        """[B, S] frame indices, from G before the cell, and their weights."""
        frame = self.lattice.boundaries[:, cell, None] - len(self.shifts) // 2 + self.offsets
        inside = frame.clamp(0, self.lattice.emission.shape[1] - 1)
        return inside, only(inside == frame, self.lattice.frame_weight[self.item, inside])

    def _between(self, cell: int, values: Tensor) -> Tensor:
        """The sums of [B, S, K] between each left and right shift, [B, W, W, K].

        A difference of prefix sums would lose every frame after a huge score.
        """
        after = self.offsets >= self.shifts[:, None]
        prefix = pad(values[:, None].where(after[..., None], 0).cumsum(2), (0, 0, 1, 0))
        right = self.sizes[:, cell, None] + self.shifts
        return prefix[self.item[..., None], self.shifts[:, None], right[:, None]]

    def _divisor(self, cell: int, weight: Tensor) -> Tensor | float:
        if not self.lattice.mean:
            return 1.0
        mass = self._between(cell, weight[..., None])
        return torch.where(mass > 0, mass, 1)

    def scores(self, cell: int) -> Tensor:
        """[B, W left, W right, K]."""
        frame, weight = self.frames(cell)
        emission = only(weight > 0, self.lattice.emission[self.item, frame])
        total = self._between(cell, weight[..., None] * emission) / self._divisor(cell, weight)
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


def _forward(lattice: BeatLattice, semiring: Sum) -> tuple[Tensor, Tensor]:
    batch, count, _ = lattice.cell.shape
    cells = _Cells(lattice)
    messages = lattice.emission.new_empty(lattice.message_shape())
    levels = messages.new_empty(batch, count)
    entering = lattice.shift[:, 0, :, None] + lattice.initial[:, None]
    for cell in range(count):
        leaving = semiring.combine(entering[:, :, None] + cells.scores(cell), 1)
        leaving = leaving + lattice.cell[:, cell, None] + lattice.shift[:, cell + 1, :, None]
        level = semiring.peak(leaving, (1, 2))
        levels[:, cell], leaving = level[:, 0, 0], leaving - level
        moved = semiring.combine(leaving[..., None] + _away(lattice, cell), 2)
        messages[:, :, cell] = torch.stack([entering, leaving, moved], 1)
        entering = semiring.combine(_change_or_stay(lattice, messages, cell), 1)
    live = within(lattice.lengths, count)
    total = total_of(only(live, levels), semiring.combine(_last(lattice, messages).flatten(1), 1))
    return total, only(live[:, None], messages)


def _backward(lattice: BeatLattice, messages: Tensor, semiring: Sum, pull: None) -> list[Tensor]:
    counts = [potential.new_zeros(potential.shape) for potential in lattice.potentials()]
    occupancy, states, shifts, changes, moves, initial = counts
    cells = _Cells(lattice)
    last = semiring.shares(_last(lattice, messages), (1, 2))
    entering = torch.zeros_like(last)
    for cell in reversed(range(states.shape[1])):
        inner = cell < lattice.lengths - 1
        ways = semiring.split(entering, _change_or_stay(lattice, messages, cell), 1)
        changed, stayed = only(inner, ways).unbind(1)
        edges = messages[:, LEAVE, cell, :, :, None] + _away(lattice, cell)
        flow = only(inner, semiring.split(changed, edges, 2))
        moves[:, min(cell, moves.shape[1] - 1)] += flow.sum(1) + stayed.sum(1).diag_embed()
        changes[:, cell + 1] = changed.sum(2)
        leaving = only(lattice.lengths - 1 == cell, last, flow.sum(3) + stayed)
        leaving = leaving / semiring.unit(leaving, (1, 2))
        states[:, cell], shifts[:, cell + 1] = leaving.sum(1), leaving.sum(2)
        mass = semiring.split(leaving, messages[:, ENTER, cell, :, None] + cells.scores(cell), 1)
        cells.spread(cell, mass, occupancy)
        entering = mass.sum(2)
    shifts[:, 0] = entering.sum(2)
    initial += entering.sum(1)
    return counts


def trace(lattice: BeatLattice, messages: Tensor, noise: Tensor | None) -> Tensor:
    lengths, cells = lattice.lengths, _Cells(lattice)
    item = cells.item
    every_state = torch.arange(lattice.cell.shape[2], device=item.device)
    path = lengths.new_empty(lattice.path_shape() if noise is None else noise.shape)
    state = shift = lengths.new_zeros(path.shape[:2])
    for cell in reversed(range(path.shape[2])):
        final = lengths - 1 == cell
        shift = torch.where(final[:, None], len(cells.shifts) // 2, shift)
        change = lattice.change[item, cell + 1, shift, None]
        moves = table_at(lattice, cell)[item, :, state]
        moves = moves + only(every_state != state[..., None], change)
        leaving = messages[item, LEAVE, cell, shift] + only(~final, moves)
        state = choose(leaving, uniform_at(noise, cell, 0))
        entering = messages[item, ENTER, cell, :, state] + cells.scores(cell)[item, :, shift, state]
        shift = choose(entering, uniform_at(noise, cell, 1))
        path[:, :, cell] = only(lengths > cell, torch.stack([state, shift], 2), -1)
    return path


def _change_or_stay(lattice: BeatLattice, messages: Tensor, cell: int) -> Tensor:
    """[B, 2, W, K]: the two ways from ``cell`` into each state of the next."""
    changed = messages[:, MOVED, cell] + lattice.change[:, cell + 1, :, None]
    stayed = messages[:, LEAVE, cell] + table_at(lattice, cell).diagonal(0, 1, 2)[:, None]
    return torch.stack([changed, stayed], 1)


def _away(lattice: BeatLattice, cell: int) -> Tensor:
    """[B, 1, K, K]: the transitions out of ``cell`` to another state."""
    diagonal = torch.eye(lattice.cell.shape[2], dtype=torch.bool, device=lattice.cell.device)
    return table_at(lattice, cell).masked_fill(diagonal, -torch.inf)[:, None]


def _last(lattice: BeatLattice, messages: Tensor) -> Tensor:
    item = torch.arange(len(messages), device=messages.device)
    return messages[item, LEAVE, lattice.lengths - 1]


_PASSES = Passes(_forward, _backward)
forward, backward = _PASSES.forward, _PASSES.backward
slope, curvature = _PASSES.slope, _PASSES.curvature
