"""The HMM's passes."""

import torch
from torch import Tensor

from sbs_torch.ops._lattices import HMMLattice, within
from sbs_torch.ops.backends import _chunks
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


def _forward(lattice: HMMLattice, semiring: Sum) -> tuple[Tensor, Tensor]:
    """The state is a frame's messages."""
    emission, transition, initial, lengths, _ = lattice
    frames, sources = emission.shape[1], _sources(lattice)

    def step(message: Tensor, item: Tensor, frame: Tensor) -> Step:
        filtered = message + emission[item, frame]
        level = semiring.peak(filtered, 1)
        edges = (filtered - level)[:, sources] + table_at(lattice, item, frame)
        return semiring.combine(edges, 1), (message, level[:, 0]), ()

    def begin(item: Tensor, frame: Tensor) -> Tensor:
        return only(frame == 0, initial[item])

    tolerance = semiring.tolerance(_chunks.of_scores(emission.dtype))
    recurrence = Recurrence(begin, step, tolerance, transition.shape[2:].numel())
    (messages, levels), _ = sweep(recurrence, lengths, frames)
    last = torch.arange(len(lengths), device=lengths.device), lengths - 1
    rest = semiring.combine(messages[last] + emission[last], 1)
    return total_of(only(within(lengths - 1, frames), levels), rest), messages


def _backward(
    lattice: HMMLattice, messages: Tensor, semiring: Sum, pull: Tensor | None
) -> list[Tensor]:
    """The state is a frame's posterior."""
    emission, transition, _, lengths, lowest = lattice
    filtered, sources, varying = messages + emission, _sources(lattice), transition.shape[1] > 1

    def step(posterior: Tensor, item: Tensor, frame: Tensor) -> Step:
        before = (frame - 1).clamp(min=0)
        edges = filtered[item, before][:, sources] + table_at(lattice, item, before)
        mass = posterior if pull is None else posterior + pull[item, frame]
        flow = only(frame > 0, semiring.split(mass, edges, 1))
        if lowest is None:
            mass = flow.sum(2)
        else:
            targets = sources.flatten().expand(len(flow), -1)
            mass = torch.zeros_like(mass).scatter_add(1, targets, flow.flatten(1))
        mass = mass / semiring.unit(mass, 1)
        return (mass, (posterior, flow), ()) if varying else (mass, (posterior,), (flow,))

    def begin(item: Tensor, frame: Tensor) -> Tensor:
        return semiring.shares(filtered[item, frame], 1)

    tolerance = semiring.tolerance(_chunks.of_masses(emission.dtype))
    recurrence = Recurrence(begin, step, tolerance, transition.shape[2:].numel(), backwards=True)
    (occupancy, *flows), sums = sweep(recurrence, lengths, emission.shape[1])
    moves = flows[0][:, 1:].contiguous() if varying else sums[0][:, None]
    return [occupancy, moves, occupancy[:, 0] + (0 if pull is None else pull[:, 0])]


def trace(lattice: HMMLattice, messages: Tensor, noise: Tensor | None) -> Tensor:
    """The state is that of the frame after, or -1."""
    walks, filtered = Walks(lattice, noise), messages + lattice.emission

    def step(later: Tensor, walk: Tensor, frame: Tensor) -> Step:
        item, state = walks.item[walk], later[:, 0]
        moves = only(state >= 0, _moves_into(lattice, item, frame, state))
        chosen = walks.choose(filtered[item, frame] + moves, walk, frame, 0)[:, None]
        return chosen, (chosen,), ()

    def begin(walk: Tensor, frame: Tensor) -> Tensor:
        return walk.new_full((len(walk), 1), -1)

    recurrence = Recurrence(begin, step, _chunks.EXACT, filtered.shape[2], backwards=True)
    return walks.paths(sweep(recurrence, walks.lengths, filtered.shape[1])[0][0])


def moves_into(lattice: HMMLattice, frame: int, targets: Tensor) -> Tensor:
    """[B, P, K]: the score from each state at ``frame`` to [B, P] states at the next."""
    item = torch.arange(len(targets), device=targets.device)[:, None]
    return _moves_into(lattice, item, torch.full_like(item, frame), targets)


def _moves_into(lattice: HMMLattice, item: Tensor, frame: Tensor, target: Tensor) -> Tensor:
    column = scores_into(lattice, item, frame, target)
    if lattice.lowest is None:
        return column
    rows, states = lattice.transition.shape[2:]
    row = target[..., None] - lattice.lowest - torch.arange(states, device=target.device)
    inside = row.clamp(0, rows - 1)
    return torch.where(inside == row, column.gather(-1, inside), -torch.inf)


def _sources(lattice: HMMLattice) -> Tensor:
    """The state that each entry of a transition table leads from, [rows, K or 1]."""
    rows, states = lattice.transition.shape[2:]
    row = torch.arange(rows, device=lattice.emission.device)[:, None]
    if lattice.lowest is None:
        return row
    return (torch.arange(states, device=row.device) - lattice.lowest - row).clamp(0, states - 1)


_PASSES = Passes(_forward, _backward)
forward, backward = _PASSES.forward, _PASSES.backward
slope, curvature = _PASSES.slope, _PASSES.curvature
