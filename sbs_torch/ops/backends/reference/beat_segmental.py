"""The beat-segmental lattice's passes.

The messages of a cell, each [W, K], are ENTER (it starts with this shift), LEAVE (it ends with this
shift) and MOVED (LEAVE after a transition to another state, before the change score).
"""

import torch
from torch import Tensor

from sbs_torch.ops._lattices import BeatLattice
from sbs_torch.ops.backends import _chunks
from sbs_torch.ops.backends.reference import _grid
from sbs_torch.ops.backends.reference._semiring import (
    Passes,
    Step,
    Sum,
    Walks,
    only,
    scores_into,
    table_at,
    total_of,
)
from sbs_torch.ops.backends.reference._sweep import Recurrence, sweep

ENTER, LEAVE, MOVED = range(3)


class _Cells:
    """The scores of [R] cells of [R] items, for every pair of shifts.

    A cell's first W own frames, the rest of them and its tail (see ``_grid``) are joined by
    additions alone. A difference of prefix sums would lose every frame after a huge score.
    """

    def __init__(self, lattice: BeatLattice) -> None:
        self._lattice, weight = lattice, lattice.frame_weight[..., None]
        (batch, cells, states), width = lattice.cell.shape, lattice.shift.shape[2]
        self.elements = width * states * max(width, states)
        self._shifts = torch.arange(width, device=weight.device)
        self._same = torch.eye(states, dtype=torch.bool, device=weight.device)
        self._edges = _grid.edges_of(lattice)
        # The weight is summed like one more state.
        self._weighted = torch.cat([weight * lattice.emission, weight], 2).where(weight > 0, 0)
        cell, place, owned = _grid.owners(lattice, self._edges)
        late = only(owned & (place >= width), self._weighted)
        self._bodies = late.new_zeros(batch, cells, states + 1)
        self._bodies.scatter_add_(1, cell[..., None].expand_as(late), late)

    def scores(self, item: Tensor, cell: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """[R, left, right, K], the divisor that is in them, and where they have any frame."""
        shifts, half = self._shifts, len(self._shifts) // 2
        left, right = self._edges[item, cell][:, None], self._edges[item, cell + 1][:, None]
        head = self._frames(item, left - half + shifts, shifts < right - left)
        tail = self._frames(item, right - half - 1 + shifts, shifts > 0)
        filled = ((right - left)[..., None] + shifts > shifts[:, None])[..., None]
        total = head.flip(1).cumsum(1).flip(1) + self._bodies[item, cell][:, None]
        total = total[:, :, None] + tail[:, None].where(filled, 0).cumsum(2)
        mass = total[..., -1:]
        divisor = torch.where(mass > 0, mass, 1) if self._lattice.mean else torch.ones_like(mass)
        return (total[..., :-1] / divisor).where(filled, -torch.inf), divisor, filled

    def _frames(self, item: Tensor, frame: Tensor, wanted: Tensor) -> Tensor:
        inside = frame.clamp(0, self._weighted.shape[1] - 1)
        return only(wanted & (inside == frame), self._weighted[item[:, None], inside])

    def away(self, leaving: Tensor, item: Tensor, cell: Tensor) -> Tensor:
        """[R, W, K, K]: LEAVE, and then a transition to another state."""
        table = table_at(self._lattice, item, cell).masked_fill(self._same, -torch.inf)
        return leaving[..., None] + table[:, None]

    def change_or_stay(self, leaving: Tensor, moved: Tensor, item: Tensor, cell: Tensor) -> Tensor:
        """[R, 2, W, K]: the two ways from ``cell`` into each state of the next."""
        changed = moved + self._lattice.change[item, cell + 1][..., None]
        stayed = leaving + table_at(self._lattice, item, cell).diagonal(0, 1, 2)[:, None]
        return torch.stack([changed, stayed], 1)


def _forward(lattice: BeatLattice, semiring: Sum) -> tuple[Tensor, Tensor]:
    """The state is a cell's ENTER."""
    cells, lengths = _Cells(lattice), lattice.lengths

    def step(entering: Tensor, item: Tensor, cell: Tensor) -> Step:
        leaving = semiring.combine(entering[:, :, None] + cells.scores(item, cell)[0], 1)
        leaving = leaving + lattice.cell[item, cell][:, None]
        leaving = leaving + lattice.shift[item, cell + 1][..., None]
        level = semiring.peak(leaving, (1, 2))
        leaving = leaving - level
        moved = semiring.combine(cells.away(leaving, item, cell), 2)
        own = torch.stack([entering, leaving, moved], 1), level[:, 0, 0]
        return semiring.combine(cells.change_or_stay(leaving, moved, item, cell), 1), own, ()

    def begin(item: Tensor, cell: Tensor) -> Tensor:
        return only(cell == 0, lattice.shift[item, 0][..., None] + lattice.initial[item][:, None])

    tolerance = semiring.tolerance(_chunks.of_scores(lattice.emission.dtype))
    recurrence = Recurrence(begin, step, tolerance, cells.elements, _chunks.WARM_CELLS)
    (messages, levels), _ = sweep(recurrence, lengths, lattice.cell.shape[1])
    last = messages[torch.arange(len(lengths), device=lengths.device), lengths - 1, LEAVE]
    total = total_of(levels, semiring.combine(last.flatten(1), 1))
    return total, messages.transpose(1, 2).contiguous()


def _backward(lattice: BeatLattice, messages: Tensor, semiring: Sum, pull: None) -> list[Tensor]:
    """The state is the posterior mass that leaves a cell, [W, K]."""
    cells, varying = _Cells(lattice), lattice.transition.shape[1] > 1

    def step(leaving: Tensor, item: Tensor, cell: Tensor) -> Step:
        scores, divisor, filled = cells.scores(item, cell)
        mass = semiring.split(leaving, messages[item, ENTER, cell][:, :, None] + scores, 1)
        entering, share = mass.sum(2), mass / divisor
        head, tail = share.sum(2).cumsum(1), share.flip(2).cumsum(2).flip(2).where(filled, 0).sum(1)
        before, inner = (cell - 1).clamp(min=0), cell > 0
        _, left, moved = messages[item, :, before].unbind(1)
        ways = semiring.split(entering, cells.change_or_stay(left, moved, item, before), 1)
        changed, stayed = only(inner, ways).unbind(1)
        flow = only(inner, semiring.split(changed, cells.away(left, item, before), 2))
        own = [head, tail, leaving.sum(1), leaving.sum(2), changed.sum(2)]
        terms = [only(~inner, entering)]
        (own if varying else terms).append(flow.sum(1) + stayed.sum(1).diag_embed())
        leaving = flow.sum(3) + stayed
        return leaving / semiring.unit(leaving, (1, 2)), own, terms

    def begin(item: Tensor, cell: Tensor) -> Tensor:
        return semiring.shares(messages[item, LEAVE, cell], (1, 2))

    tolerance = semiring.tolerance(_chunks.of_masses(messages.dtype))
    recurrence = Recurrence(begin, step, tolerance, cells.elements, _chunks.WARM_CELLS, True)
    own, (opening, *sums) = sweep(recurrence, lattice.lengths, lattice.cell.shape[1])
    heads, tails, states, shifts, changes = own[:5]
    return [
        _grid.occupancy(lattice, heads, tails),
        states,
        torch.cat([opening.sum(2)[:, None], shifts], 1),
        torch.cat([changes, torch.zeros_like(changes[:, :1])], 1),
        own[5][:, 1:].contiguous() if varying else sums[0][:, None],
        opening.sum(1),
    ]


def trace(lattice: BeatLattice, messages: Tensor, noise: Tensor | None) -> Tensor:
    """The state is that of the cell after, or -1, and the shift of the boundary between."""
    walks, cells = Walks(lattice, noise), _Cells(lattice)
    every_state = torch.arange(lattice.cell.shape[2], device=messages.device)

    def step(later: Tensor, walk: Tensor, cell: Tensor) -> Step:
        item, (state, shift) = walks.item[walk], later.unbind(1)
        change = only(every_state != state[:, None], lattice.change[item, cell + 1, shift][:, None])
        moves = only(state >= 0, scores_into(lattice, item, cell, state) + change)
        state = walks.choose(messages[item, LEAVE, cell, shift] + moves, walk, cell, 0)
        row = torch.arange(len(walk), device=walk.device)
        entering = messages[item, ENTER, cell, :, state]
        entering = entering + cells.scores(item, cell)[0][row, :, shift, state]
        chosen = torch.stack([state, walks.choose(entering, walk, cell, 1)], 1)
        return chosen, (chosen,), ()

    def begin(walk: Tensor, cell: Tensor) -> Tensor:
        return torch.stack([torch.full_like(walk, n) for n in (-1, messages.shape[3] // 2)], 1)

    recurrence = Recurrence(begin, step, _chunks.EXACT, cells.elements, _chunks.WARM_CELLS, True)
    return walks.paths(sweep(recurrence, walks.lengths, messages.shape[2])[0][0])


_PASSES = Passes(_forward, _backward)
forward, backward = _PASSES.forward, _PASSES.backward
slope, curvature = _PASSES.slope, _PASSES.curvature
