"""The semi-Markov model's passes.

The messages of frame t are ENTER (a segment starts at t), LONG (one has reached D frames or more
at t), LEAVE (one ends at t) and SHIFTED (the emission, less the frame's level). A segment that ends
at t has D + 1 options: it began 0 to D - 1 frames earlier, or it was already long.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch.ops._lattices import SemiMarkovLattice, within
from sbs_torch.ops.backends.reference._semiring import (
    Passes,
    Sum,
    choose,
    only,
    table_at,
    total_of,
    uniform_at,
)

ENTER, LONG, LEAVE, SHIFTED = range(4)


def _forward(lattice: SemiMarkovLattice, semiring: Sum) -> tuple[Tensor, Tensor]:
    batch, frames, _ = lattice.emission.shape
    messages = lattice.emission.new_empty(lattice.message_shape())
    levels = messages.new_empty(batch, frames)
    arriving = lattice.initial
    for frame in range(frames):
        messages[:, ENTER, frame] = arriving + lattice.start[:, frame]
        messages[:, SHIFTED, frame] = lattice.emission[:, frame]
        options = _options(lattice, messages, frame)
        level = semiring.peak(options, (1, 2))
        options = options - level
        levels[:, frame] = level[:, 0, 0]
        messages[:, SHIFTED, frame] -= level[:, 0]
        messages[:, LONG, frame] = semiring.combine(options[:, -2:], 1)
        leaving = semiring.combine(options + _lasting(lattice, frame), 1) + lattice.end[:, frame]
        messages[:, LEAVE, frame] = leaving
        arriving = semiring.combine(leaving[..., None] + table_at(lattice, frame), 1)
    live = within(lattice.lengths, frames)
    total = total_of(only(live, levels), semiring.combine(_last(lattice, messages), 1))
    return total, only(live[:, None], messages)


def _backward(
    lattice: SemiMarkovLattice, messages: Tensor, semiring: Sum, pull: Tensor | None
) -> list[Tensor]:
    counts = [potential.new_zeros(potential.shape) for potential in lattice.potentials()]
    occupancy, starts, ends, durations, tail, moves, initial, segments = counts
    longest = durations.shape[1]
    last = semiring.shares(_last(lattice, messages), 1)
    ending, long = torch.zeros_like(last), torch.zeros_like(last)
    for frame in reversed(range(occupancy.shape[1])):
        ending, live = only(lattice.lengths - 1 == frame, last, ending), frame < lattice.lengths
        if pull is not None:
            ending, long = ending + pull[:, LEAVE, frame], long + pull[:, LONG, frame]
            starts[:, frame] += pull[:, ENTER, frame]
            occupancy[:, frame] += pull[:, SHIFTED, frame]
        ends[:, frame] = ending
        options = only(live, _options(lattice, messages, frame))
        mass = semiring.split(ending, options + only(live, _lasting(lattice, frame)), 1)
        durations += mass[:, :-1]
        durations[:, -1] += mass[:, -1]
        mass[:, -2:] += semiring.split(long, options[:, -2:], 1)
        long = mass[:, -1]
        tail += long
        reach = min(longest, frame + 1)
        begun = mass[:, :reach].flip(1)
        starts[:, frame + 1 - reach : frame + 1] += begun
        occupancy[:, frame + 1 - reach : frame + 1] += begun.cumsum(1)
        occupancy[:, frame] += long
        if segments.shape[2]:
            age = torch.arange(reach, device=mass.device)
            segments[:, frame - age, age] = mass[:, :reach]
        if frame:
            edges = messages[:, LEAVE, frame - 1, :, None] + table_at(lattice, frame - 1)
            flow = only(live, semiring.split(starts[:, frame], edges, 1))
            moves[:, min(frame, moves.shape[1]) - 1] += flow
            ending = flow.sum(2)
    initial += starts[:, 0]
    # Rounding lets the total mass wander from 1 over a long sequence; each frame knows by how much.
    unit = semiring.unit(occupancy, 2)
    for count in (occupancy, starts, ends, segments.movedim(2, 0)):
        count /= unit
    return counts


def trace(lattice: SemiMarkovLattice, messages: Tensor, noise: Tensor | None) -> Tensor:
    lengths = lattice.lengths
    item = torch.arange(len(lengths), device=lengths.device)[:, None]
    longest = lattice.duration.shape[1]
    path = lengths.new_empty(lattice.path_shape() if noise is None else noise.shape)
    state = age = lengths.new_zeros(path.shape[:2])
    for frame in reversed(range(path.shape[2])):
        final = lengths - 1 == frame
        ending = final[:, None] | (age == 0)
        moves = only(~final, table_at(lattice, frame)[item, :, state])
        leaving = messages[:, LEAVE, frame, None] + moves
        state = torch.where(ending, choose(leaving, uniform_at(noise, frame, 0)), state)
        options = _options(lattice, messages, frame)[item, :, state]
        uniform = uniform_at(noise, frame, 1)
        carried = longest - 1 + choose(options[..., -2:], uniform)
        age = torch.where(age == longest, carried, age - 1)
        lasting = _lasting(lattice, frame)[item, :, state]
        age = torch.where(ending, choose(options + lasting, uniform), age)
        path[:, :, frame] = only(lengths > frame, torch.stack([state, (age == 0).long()], 2), -1)
    return path


def _options(lattice: SemiMarkovLattice, messages: Tensor, frame: int) -> Tensor:
    """[B, D+1, K]: the segments that are open at ``frame``, by age, with no duration score."""
    longest = lattice.duration.shape[1]
    window = messages[:, :, max(frame + 1 - longest, 0) : frame + 1]
    recent = window[:, ENTER].flip(1) + window[:, SHIFTED].flip(1).cumsum(1)
    options = pad(recent, (0, 0, 0, longest + 1 - recent.shape[1]), value=-torch.inf)
    if frame:
        options[:, -1] = messages[:, LONG, frame - 1] + lattice.tail + messages[:, SHIFTED, frame]
    if lattice.segment.shape[2] and frame >= longest - 1:
        options[:, -2] += lattice.segment[:, frame + 1 - longest, -1]
    return options


def _lasting(lattice: SemiMarkovLattice, frame: int) -> Tensor:
    """[B, D+1, K]: what each option takes only if it ends at ``frame``.

    A shorter segment's own score is among these, or a mask on it could set the frame's level.
    """
    lasting = torch.cat([lattice.duration, lattice.duration[:, -1:]], 1)
    if lattice.segment.shape[2]:
        age = torch.arange(min(frame + 1, lattice.duration.shape[1] - 1), device=lasting.device)
        lasting[:, : len(age)] += lattice.segment[:, frame - age, age]
    return lasting


def _last(lattice: SemiMarkovLattice, messages: Tensor) -> Tensor:
    item = torch.arange(len(messages), device=messages.device)
    return messages[item, LEAVE, lattice.lengths - 1]


_PASSES = Passes(_forward, _backward)
forward, backward = _PASSES.forward, _PASSES.backward
slope, curvature = _PASSES.slope, _PASSES.curvature
