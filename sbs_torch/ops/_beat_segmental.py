"""The beat-segmental lattice: a state per cell of a grid, and a shift per boundary."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch.ops._arguments import (
    as_emission,
    as_indices,
    as_paths,
    as_transition,
    batched,
    centred,
    with_final,
)
from sbs_torch.ops._extent import Extent
from sbs_torch.ops._lattices import BeatLattice, within
from sbs_torch.ops._library import BEAT_OPERATORS
from sbs_torch.ops._scoring import one_hot, pick, pick_moves, total_where
from sbs_torch.ops._structure import Structure


class GridPath(NamedTuple):
    states: Tensor  # [B, N]
    shifts: Tensor  # [B, N+1], in frames from -G to G; 0 at the outer boundaries and in padding
    score: Tensor  # [B], unnormalised


class GridMarginals(NamedTuple):
    states: Tensor  # [B, N, K]
    shifts: Tensor  # [B, N+1, W]
    changes: Tensor  # [B, N+1, W]: the boundary takes this shift and the state changes there


class BeatSegmental(Structure[GridPath, GridMarginals]):
    """N cells whose inner boundaries may each move by up to G frames; W = 2G + 1.

    A cell costs O(K²·W + K·W²). A cell left with no frames is impossible.

    Args:
        emission: [B, T, K] frame scores.
        boundaries: [B, N+1] or [N+1] rising frame indices (ψ); cell ``n`` starts at boundary ``n``.
        transition: [K, K] or [B, K, K] between cells, from → to, or [B or 1, N-1, K, K].
        shift: scores of the shifts (τ) from -G to G; [W], [B, W], or per boundary [B or 1, N+1, W].
        initial: [K] or [B, K]; zero if omitted.
        lengths: [B] cells, from 1 to N. What lies past them is ignored.
        cell: [B, N, K], added for each cell's state.
        change: shaped like ``shift``; added at a boundary where the state changes.
        frame_weight: [B, T], not negative, with no gradient. Frames of weight 0 are passed over,
            and a cell that has only those scores 0.
        reduction: whether a cell takes the weighted "mean" or "sum" of its frames' scores.
        final: [K] or [B, K], added for the state of each item's last cell.
        backend: "auto", "reference", "cpu" or "cuda".

    >>> emission = torch.tensor([[[0.0, -9.0]] * 3 + [[-9.0, 0.0]]])
    >>> grid = torch.tensor([0, 2, 4])
    >>> path = BeatSegmental(emission, grid, torch.zeros(2, 2), torch.zeros(3)).viterbi()
    >>> path.states, path.shifts
    (tensor([[0, 1]]), tensor([[0, 1, 0]]))
    """

    _operators, _per_step = BEAT_OPERATORS, "cell"

    def __init__(
        self,
        emission: Tensor,
        boundaries: Tensor,
        transition: Tensor,
        shift: Tensor,
        initial: Tensor | None = None,
        lengths: Tensor | Sequence[int] | None = None,
        *,
        cell: Tensor | None = None,
        change: Tensor | None = None,
        frame_weight: Tensor | None = None,
        reduction: Literal["mean", "sum"] = "mean",
        final: Tensor | None = None,
        backend: str = "auto",
    ) -> None:
        emission = as_emission(emission, transition, shift, initial, cell, change, final)
        batch, frames, states = emission.shape
        cells, width = boundaries.shape[-1] - 1, shift.shape[-1]
        if cells < 1:
            raise ValueError(f"a grid needs at least two boundaries, got {cells + 1}")
        if width % 2 == 0:
            raise ValueError(f"shift must have an odd width, from -G to G, got {width}")
        if reduction not in ("mean", "sum"):
            raise ValueError(f"reduction must be 'mean' or 'sum', got {reduction!r}")

        def per_boundary(name: str, scores: Tensor | None) -> Tensor:
            if scores is not None and scores.ndim == 3:
                return batched(name, scores, emission, cells + 1, width)
            return batched(name, scores, emission, width)[:, None].expand(-1, cells + 1, -1)

        boundaries = boundaries.expand(batch, -1) if boundaries.ndim == 1 else boundaries
        boundaries = as_indices("boundaries", boundaries, batch, cells + 1)
        extent = Extent.of(lengths, emission, cells)
        boundaries, wrong = extent.safe_grid(boundaries, frames)
        lengths, device = extent.lengths, emission.device
        inner = within(lengths, cells + 1) & (torch.arange(cells + 1, device=device) > 0)
        pinned = torch.where(torch.arange(width, device=device) == width // 2, 0, -torch.inf)
        frame = torch.arange(frames, device=device)
        last = boundaries.gather(1, lengths.clamp(0, cells)[:, None])
        weight = batched("frame_weight", frame_weight, emission, frames, default=1.0).detach()
        weight = torch.where((frame >= boundaries[:, :1]) & (frame < last), weight, 0)
        cell, offset = centred(
            batched("cell", cell, emission, cells, states), within(lengths, cells)
        )
        if reduction == "sum":  # under a mean, what a path pays for a frame depends on its shifts
            emission, common = centred(emission, weight)
            offset = offset + common
        lattice = BeatLattice(
            emission,
            with_final(cell, final, lengths),
            torch.where(inner[..., None], per_boundary("shift", shift), pinned),
            torch.where(inner[..., None], per_boundary("change", change), 0),
            as_transition(transition, emission, cells, states),
            batched("initial", initial, emission, states),
            weight,
            boundaries,
            lengths,
            reduction == "mean",
        )
        super().__init__(lattice, extent, offset, backend, wrong)

    def log_prob(
        self, path: GridPath | tuple[Tensor, Tensor], *, ignore_index: int | None = None
    ) -> Tensor:
        """[B]: the log probability of a path, or of ``(states, shifts)``. Differentiable.

        Cells whose state is ``ignore_index`` are summed out, and so are the shifts of both their
        boundaries. Paths of [B, S, N] states give [B, S].
        """
        emission, cells = self._lattice.emission, self._lattice.cell.shape[1]
        states = as_paths("path states", path[0], emission, cells)
        shifts = as_paths("path shifts", path[1], emission, cells + 1)
        shifts = shifts.expand(-1, states.shape[1], -1)
        several = torch.as_tensor(path[0]).ndim == 3
        return self._log_prob(states, shifts, several=several, ignore_index=ignore_index)

    def _path(self, steps: Tensor) -> tuple[Tensor, ...]:
        states, index = steps.unbind(3)
        shifts = torch.where(states >= 0, index - self._lattice.shift.shape[2] // 2, 0)
        return states, pad(shifts, (0, 1))

    def _as_path(self, *fields: Tensor) -> GridPath:
        return GridPath(*fields)

    def _marginal_counts(self, counts: Sequence[Tensor]) -> Sequence[Tensor]:
        return counts[1:4]

    def _as_marginals(self, *fields: Tensor) -> GridMarginals:
        return GridMarginals(*fields)

    def _indicators(self, *path: Tensor) -> Sequence[Tensor]:
        (states, shifts), width = path, self._lattice.shift.shape[2]
        before, after = pad(states, (1, 0), value=-1), pad(states, (0, 1), value=-1)
        taken = one_hot(shifts + width // 2, width) & ((before >= 0) | (after >= 0))[..., None]
        changed = (before >= 0) & (after >= 0) & (before != after)
        return [one_hot(states, self._lattice.cell.shape[2]), taken, taken & changed[..., None]]

    def _clamped(self, known: Tensor, *path: Tensor) -> BeatLattice:
        lattice, width = super()._clamped(known, *path), self._lattice.shift.shape[2]
        fixed = pad(known, (1, 0)) & pad(known, (0, 1))
        wrong = fixed[..., None] & ~one_hot(path[1] + width // 2, width)
        return lattice._replace(shift=lattice.shift.masked_fill(wrong, -torch.inf))

    def _score(self, *path: Tensor) -> Tensor:
        states, shifts = path
        lattice = self._lattice
        (batch, draws, cells), frames = states.shape, lattice.emission.shape[1]
        live = within(lattice.lengths, cells)[:, None]
        bounding = within(lattice.lengths + 1, cells + 1)[:, None]
        edges = lattice.boundaries[:, None] + shifts
        lengths = lattice.lengths[:, None].expand(-1, draws).flatten()
        cell = cell_of_frame(edges.flatten(0, 1), lengths, frames).view(batch, draws, frames)
        weight = lattice.frame_weight[:, None].expand(-1, draws, -1).to(self._offset.dtype)
        if lattice.mean:
            mass = weight.new_zeros(states.shape).scatter_add(2, cell, weight)
            weight = torch.where(weight > 0, weight / mass.gather(2, cell), 0)
        frame, edge = (torch.arange(n, device=states.device) for n in (frames, cells + 1))
        index = shifts + lattice.shift.shape[2] // 2
        source, target = states[..., :-1], states[..., 1:]
        changed = live[..., 1:] & (source != target)
        score = (
            total_where(weight > 0, weight * pick(lattice.emission, frame, states.gather(2, cell)))
            + total_where(live, pick(lattice.cell, edge[:-1], states))
            + total_where(bounding, pick(lattice.shift, edge, index))
            + total_where(changed, pick(lattice.change, edge, index)[..., 1:-1])
            + total_where(live[..., 1:], pick_moves(lattice.transition, source, target))
            + pick(lattice.initial, states[..., 0])
        )
        return torch.where((live & (edges.diff() <= 0)).any(2), -torch.inf, score)


def cell_of_frame(edges: Tensor, lengths: Tensor, frames: int) -> Tensor:
    """[B, T]: the cell between [B, N+1] edges that holds each frame, or the nearest one."""
    inner = within(lengths, edges.shape[1])[:, 1:].long()
    marks = edges.new_zeros(edges.shape[0], frames + 1)
    return marks.scatter_add(1, edges[:, 1:].clamp(0, frames), inner).cumsum(1)[:, :-1]
