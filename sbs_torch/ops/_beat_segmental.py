"""The beat-segmental lattice: a state per cell of a grid, and a shift per boundary."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch.ops._lattices import BeatLattice, within
from sbs_torch.ops._structure import (
    Structure,
    as_emission,
    as_indices,
    as_lengths,
    batched,
    pick,
    pick_pairs,
    total_where,
)


class GridPath(NamedTuple):
    states: Tensor  # [B, N]
    shifts: Tensor  # [B, N+1], in frames from -G to G; 0 at the outer boundaries and in padding
    score: Tensor  # [B], unnormalised


class GridMarginals(NamedTuple):
    states: Tensor  # [B, N, K]
    shifts: Tensor  # [B, N+1, W]
    changes: Tensor  # [B, N+1, W]: the boundary takes this shift and the state changes there


class BeatSegmental(Structure[GridPath]):
    """N cells whose inner boundaries may each move by up to G frames; W = 2G + 1.

    A cell costs O(K²·W + K·W²). A cell left with no frames is impossible.

    Args:
        emission: [B, T, K] frame scores.
        boundaries: [B, N+1] or [N+1] rising frame indices (ψ); cell ``n`` starts at boundary ``n``.
        transition: [K, K] or [B, K, K] between cells, from → to.
        shift: scores of the shifts (τ) from -G to G; [W], [B, W], or per boundary [B or 1, N+1, W].
        initial: [K] or [B, K]; zero if omitted.
        lengths: [B] cells, from 1 to N. What lies past them is ignored.
        cell: [B, N, K], added for each cell's state.
        change: shaped like ``shift``; added at a boundary where the state changes.
        frame_weight: [B, T], not negative, with no gradient. Frames of weight 0 are passed over,
            and a cell that has only those scores 0.
        reduction: whether a cell takes the weighted "mean" or "sum" of its frames' scores.
        backend: "auto", "reference", "cpu" or "cuda".

    >>> emission = torch.tensor([[[0.0, -9.0]] * 3 + [[-9.0, 0.0]]])
    >>> grid = torch.tensor([0, 2, 4])
    >>> path = BeatSegmental(emission, grid, torch.zeros(2, 2), torch.zeros(3)).viterbi()
    >>> path.states, path.shifts
    (tensor([[0, 1]]), tensor([[0, 1, 0]]))
    """

    _forward = torch.ops.sbs_torch.beat_segmental_forward
    _backward = torch.ops.sbs_torch.beat_segmental_backward
    _trace = torch.ops.sbs_torch.beat_segmental_trace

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
        backend: str = "auto",
    ) -> None:
        emission = as_emission(emission, transition, shift, initial, cell, change)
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
        boundaries = as_indices("boundaries", boundaries, emission, cells + 1)
        lengths = as_lengths(lengths, emission, cells)
        device = emission.device
        inner = within(lengths, cells + 1) & (torch.arange(cells + 1, device=device) > 0)
        pinned = torch.where(torch.arange(width, device=device) == width // 2, 0, -torch.inf)
        frame = torch.arange(frames, device=device)
        last = boundaries.gather(1, lengths.clamp(0, cells)[:, None])
        weight = batched("frame_weight", frame_weight, emission, frames, default=1.0).detach()
        lattice = BeatLattice(
            emission,
            batched("cell", cell, emission, cells, states),
            torch.where(inner[..., None], per_boundary("shift", shift), pinned),
            torch.where(inner[..., None], per_boundary("change", change), 0),
            batched("transition", transition, emission, states, states),
            batched("initial", initial, emission, states),
            torch.where((frame >= boundaries[:, :1]) & (frame < last), weight, 0),
            boundaries,
            lengths,
            reduction == "mean",
        )
        super().__init__(lattice, backend)

    def marginals(self) -> GridMarginals:
        """Posterior probabilities, without a gradient; 0 in the padding or with no path."""
        return GridMarginals(*self._counts()[1:4])

    def log_prob(self, path: GridPath | tuple[Tensor, Tensor]) -> Tensor:
        """[B]: the log probability of a path, or of ``(states, shifts)``. Differentiable."""
        emission, cells = self._lattice.emission, self._lattice.cell.shape[1]
        states = as_indices("path states", path[0], emission, cells)
        return self._log_prob(states, as_indices("path shifts", path[1], emission, cells + 1))

    def _path(self, steps: Tensor) -> tuple[Tensor, ...]:
        states, index = steps.unbind(2)
        shifts = torch.where(states >= 0, index - self._lattice.shift.shape[2] // 2, 0)
        return states, pad(shifts, (0, 1))

    def _result(self, *fields: Tensor) -> GridPath:
        return GridPath(*fields)

    def _score(self, *path: Tensor) -> Tensor:
        states, shifts = path
        lattice = self._lattice
        cells = states.shape[1]
        live, bounding = within(lattice.lengths, cells), within(lattice.lengths + 1, cells + 1)
        edges = lattice.boundaries + shifts
        cell = cell_of_frame(edges, lattice.lengths, lattice.emission.shape[1])
        weight = lattice.frame_weight
        if lattice.mean:
            mass = weight.new_zeros(states.shape).scatter_add(1, cell, weight)
            weight = torch.where(weight > 0, weight / mass.gather(1, cell), 0)
        index = shifts + lattice.shift.shape[2] // 2
        source, target = states[:, :-1], states[:, 1:]
        changed = live[:, 1:] & (source != target)
        score = (
            pick(lattice.initial, states[:, 0])
            + total_where(weight > 0, weight * pick(lattice.emission, states.gather(1, cell)))
            + total_where(live, pick(lattice.cell, states))
            + total_where(bounding, pick(lattice.shift, index))
            + total_where(changed, pick(lattice.change, index)[:, 1:-1])
            + total_where(live[:, 1:], pick_pairs(lattice.transition, source, target))
        )
        return torch.where((live & (edges.diff() <= 0)).any(1), -torch.inf, score)


def cell_of_frame(edges: Tensor, lengths: Tensor, frames: int) -> Tensor:
    """[B, T]: the cell between [B, N+1] edges that holds each frame, or the nearest one."""
    inner = within(lengths, edges.shape[1])[:, 1:].long()
    marks = edges.new_zeros(edges.shape[0], frames + 1)
    return marks.scatter_add(1, edges[:, 1:].clamp(0, frames), inner).cumsum(1)[:, :-1]
