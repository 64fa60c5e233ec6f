"""The HMM's passes."""

import torch
from torch import Tensor

from sbs_torch.ops._lattices import HMMLattice, within
from sbs_torch.ops.backends.reference._semiring import (
    Passes,
    Sum,
    choose,
    only,
    table_at,
    total_of,
    uniform_at,
)


def _forward(lattice: HMMLattice, semiring: Sum) -> tuple[Tensor, Tensor]:
    batch, frames, _ = lattice.emission.shape
    sources = _sources(lattice)
    messages = lattice.emission.new_empty(lattice.message_shape())
    levels = messages.new_zeros(batch, frames)
    messages[:, 0] = lattice.initial
    for frame in range(frames - 1):
        filtered = messages[:, frame] + lattice.emission[:, frame]
        level = semiring.peak(filtered, 1)
        levels[:, frame] = level[:, 0]
        edges = (filtered - level)[:, sources] + table_at(lattice, frame)
        messages[:, frame + 1] = semiring.combine(edges, 1)
    last = semiring.combine(_last(lattice, messages), 1)
    total = total_of(only(within(lattice.lengths - 1, frames), levels), last)
    return total, only(within(lattice.lengths, frames), messages)


def _backward(
    lattice: HMMLattice, messages: Tensor, semiring: Sum, pull: Tensor | None
) -> list[Tensor]:
    emission, transition, _, lengths, _ = lattice
    sources = _sources(lattice)
    targets = sources.flatten().expand(len(emission), -1)
    last = semiring.shares(_last(lattice, messages), 1)
    occupancy, moves = emission.new_empty(emission.shape), transition.new_zeros(transition.shape)
    posterior = torch.zeros_like(last)
    for frame in reversed(range(emission.shape[1])):
        if frame < emission.shape[1] - 1:
            edges = (messages[:, frame] + emission[:, frame])[:, sources] + table_at(lattice, frame)
            flow = only(frame < lengths - 1, semiring.split(posterior, edges, 1))
            moves[:, min(frame, moves.shape[1] - 1)] += flow
            posterior = torch.zeros_like(last).scatter_add(1, targets, flow.flatten(1))
            posterior = posterior / semiring.unit(posterior, 1)
        occupancy[:, frame] = posterior = only(lengths - 1 == frame, last, posterior)
        if pull is not None:
            posterior = posterior + pull[:, frame]
    return [occupancy, moves, posterior.contiguous()]


def trace(lattice: HMMLattice, messages: Tensor, noise: Tensor | None) -> Tensor:
    emission, lengths = lattice.emission, lattice.lengths
    path = lengths.new_empty(lattice.path_shape() if noise is None else noise.shape)
    state = lengths.new_zeros(path.shape[:2])
    for frame in reversed(range(emission.shape[1])):
        options = (messages[:, frame] + emission[:, frame])[:, None]
        if frame < emission.shape[1] - 1:
            options = options + only(frame < lengths - 1, moves_into(lattice, frame, state))
        state = choose(options, uniform_at(noise, frame, 0))
        path[:, :, frame, 0] = only(lengths > frame, state, -1)
    return path


def moves_into(lattice: HMMLattice, frame: int, targets: Tensor) -> Tensor:
    """[B, P, K]: the score from each state at ``frame`` to [B, P] states at the next."""
    table = table_at(lattice, frame)
    _, rows, states = table.shape
    columns = table.gather(2, targets[:, None].expand(-1, rows, -1)).transpose(1, 2)
    if lattice.lowest is None:
        return columns
    row = targets[..., None] - lattice.lowest - torch.arange(states, device=table.device)
    inside = row.clamp(0, rows - 1)
    return torch.where(inside == row, columns.gather(2, inside), -torch.inf)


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


_PASSES = Passes(_forward, _backward)
forward, backward = _PASSES.forward, _PASSES.backward
slope, curvature = _PASSES.slope, _PASSES.curvature
