"""From a grid's cells to its frames, with no loop over either.

A cell's frames are counted from its *origin*, G before its left boundary. With shifts ``left`` and
``right``, a cell of ``size`` frames runs from ``left`` up to ``size + right``. The frames under
``size`` are the cell's *own*, and no other's. The W - 1 after them are its *tail*.
"""

import torch
from torch import Tensor

from sbs_torch.ops._lattices import BeatLattice, within


def edges_of(lattice: BeatLattice) -> Tensor:
    """[B, N+1]: the boundaries, with an item's last in place of its padding."""
    boundaries, lengths = lattice.boundaries, lattice.lengths
    last = boundaries.gather(1, lengths[:, None])
    return boundaries.where(within(lengths, boundaries.shape[1]), last).contiguous()


def owners(lattice: BeatLattice, edges: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """[B, T] each: the cell that owns a frame, the frame's place in it, and whether one does."""
    batch, frames, _ = lattice.emission.shape
    moved = torch.arange(frames, device=edges.device).repeat(batch, 1) + lattice.shift.shape[2] // 2
    cell = (torch.searchsorted(edges, moved, right=True) - 1).clamp(0, edges.shape[1] - 2)
    place = moved - edges.gather(1, cell)
    return cell, place, (place >= 0) & (moved < edges[:, -1:])


def occupancy(lattice: BeatLattice, heads: Tensor, tails: Tensor) -> Tensor:
    """The emission's gradient, from what each cell gives a frame of weight 1, [B, N, W, K].

    ``heads`` is by the place of an own frame, and its last row serves all later places. Row ``j``
    of ``tails`` is for the frame that a right shift of ``j`` brings in. Both are 0 in the padding.
    """
    (batch, frames, states), width = lattice.emission.shape, lattice.shift.shape[2]
    edges = edges_of(lattice)
    cell, place, owned = owners(lattice, edges)
    item = torch.arange(batch, device=edges.device)[:, None]
    total = heads[item, cell, place.clamp(0, width - 1)].where(owned[..., None], 0)
    frame = edges[:, 1:, None] + torch.arange(width - 1, device=edges.device) - width // 2
    inside = frame.clamp(0, frames - 1)
    late = tails[:, :, 1:].where((inside == frame)[..., None], 0).flatten(1, 2)
    total.scatter_add_(1, inside.flatten(1)[..., None].expand(-1, -1, states), late)
    weight = lattice.frame_weight[..., None]
    return (total * weight).where(weight > 0, 0)
