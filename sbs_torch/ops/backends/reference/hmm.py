"""The HMM's three passes."""

import torch
from torch import Tensor

from sbs_torch.ops._lattices import HMMLattice, within
from sbs_torch.ops.backends.reference._semiring import (
    choose,
    combine,
    only,
    peak,
    shares,
    uniform_at,
)


def forward(lattice: HMMLattice, best: bool) -> tuple[Tensor, Tensor]:
    batch, frames, _ = lattice.emission.shape
    sources = _sources(lattice)
    messages = lattice.emission.new_empty(lattice.message_shape())
    levels = messages.new_zeros(batch, frames)
    messages[:, 0] = lattice.initial
    for frame in range(frames - 1):
        filtered = messages[:, frame] + lattice.emission[:, frame]
        level = peak(filtered, 1)
        levels[:, frame] = level[:, 0]
        edges = (filtered - level)[:, sources] + _table(lattice, frame)
        messages[:, frame + 1] = combine(edges, 1, best)
    total = only(within(lattice.lengths - 1, frames), levels).sum(1)
    total = total + combine(_last(lattice, messages), 1, best)
    return total, only(within(lattice.lengths, frames), messages)


def backward(lattice: HMMLattice, messages: Tensor) -> list[Tensor]:
    emission, transition, _, lengths, _ = lattice
    sources = _sources(lattice)
    targets = sources.flatten().expand(len(emission), -1)
    last = shares(_last(lattice, messages), 1)
    occupancy, moves = emission.new_empty(emission.shape), transition.new_zeros(transition.shape)
    posterior = torch.zeros_like(last)
    for frame in reversed(range(emission.shape[1])):
        if frame < emission.shape[1] - 1:
            edges = (messages[:, frame] + emission[:, frame])[:, sources] + _table(lattice, frame)
            flow = only(frame < lengths - 1, shares(edges, 1) * posterior[:, None])
            moves[:, min(frame, moves.shape[1] - 1)] += flow
            posterior = torch.zeros_like(last).scatter_add(1, targets, flow.flatten(1))
            posterior = posterior / posterior.sum(1, keepdim=True).clamp(min=0.5)
        occupancy[:, frame] = posterior = only(lengths - 1 == frame, last, posterior)
    return [occupancy, moves, posterior.contiguous()]


def trace(lattice: HMMLattice, messages: Tensor, noise: Tensor | None) -> Tensor:
    emission, lengths = lattice.emission, lattice.lengths
    path = lengths.new_empty(lattice.path_shape())
    state = torch.zeros_like(lengths)
    for frame in reversed(range(emission.shape[1])):
        options = messages[:, frame] + emission[:, frame]
        if frame < emission.shape[1] - 1:
            moves = moves_into(lattice, frame, state[:, None])[:, 0]
            options = options + only(frame < lengths - 1, moves)
        state = choose(options, uniform_at(noise, frame, 0))
        path[:, frame, 0] = only(lengths > frame, state, -1)
    return path


def moves_into(lattice: HMMLattice, frame: int, targets: Tensor) -> Tensor:
    """[B, P, K]: the score from each state at ``frame`` to [B, P] states at the next."""
    table = _table(lattice, frame)
    _, rows, states = table.shape
    columns = table.gather(2, targets[:, None].expand(-1, rows, -1)).transpose(1, 2)
    if lattice.lowest is None:
        return columns
    row = targets[..., None] - lattice.lowest - torch.arange(states, device=table.device)
    inside = row.clamp(0, rows - 1)
    return torch.where(inside == row, columns.gather(2, inside), -torch.inf)


def _table(lattice: HMMLattice, frame: int) -> Tensor:
    return lattice.transition[:, min(frame, lattice.transition.shape[1] - 1)]


def _sources(lattice: HMMLattice) -> Tensor:
    """The state that each entry of a transition table leads from."""
    rows, states = lattice.transition.shape[2:]
    row = torch.arange(rows, device=lattice.emission.device)[:, None]
    if lattice.lowest is None:
        return row.expand(-1, states)
    return (torch.arange(states, device=row.device) - lattice.lowest - row).clamp(0, states - 1)


def _last(lattice: HMMLattice, messages: Tensor) -> Tensor:
    index = torch.arange(len(messages), device=messages.device), lattice.lengths - 1
    return messages[index] + lattice.emission[index]
