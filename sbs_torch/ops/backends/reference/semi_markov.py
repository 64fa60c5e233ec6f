"""The semi-Markov model's three passes.

The messages of frame t are ENTER (a segment starts at t), LONG (one has reached D frames or more
at t), LEAVE (one ends at t) and SHIFTED (the emission, less the frame's level). A segment that ends
at t has D + 1 options: it began 0 to D - 1 frames earlier, or it was already long.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch.ops._lattices import SemiMarkovLattice, within
from sbs_torch.ops.backends.reference._semiring import (
    choose,
    combine,
    only,
    peak,
    shares,
    uniform_at,
)

ENTER, LONG, LEAVE, SHIFTED = range(4)


def forward(lattice: SemiMarkovLattice, best: bool) -> tuple[Tensor, Tensor]:
    batch, frames, _ = lattice.emission.shape
    duration = _option_durations(lattice)
    messages = lattice.emission.new_empty(lattice.message_shape())
    levels = messages.new_empty(batch, frames)
    arriving = lattice.initial
    for frame in range(frames):
        messages[:, ENTER, frame] = arriving + lattice.start[:, frame]
        messages[:, SHIFTED, frame] = lattice.emission[:, frame]
        options = _options(lattice, messages, frame)
        level = peak(options, (1, 2))
        options = options - level
        levels[:, frame] = level[:, 0, 0]
        messages[:, SHIFTED, frame] -= level[:, 0]
        messages[:, LONG, frame] = combine(options[:, -2:], 1, best)
        leaving = combine(options + duration, 1, best) + lattice.end[:, frame]
        messages[:, LEAVE, frame] = leaving
        arriving = combine(leaving[..., None] + lattice.transition, 1, best)
    live = within(lattice.lengths, frames)
    total = only(live, levels).sum(1) + combine(_last(lattice, messages), 1, best)
    return total, only(live[:, None], messages)


def backward(lattice: SemiMarkovLattice, messages: Tensor) -> list[Tensor]:
    counts = [potential.new_zeros(potential.shape) for potential in lattice.potentials()]
    occupancy, starts, ends, durations, tail, moves, initial = counts
    duration, longest = _option_durations(lattice), durations.shape[1]
    last = shares(_last(lattice, messages), 1)
    ending, long = torch.zeros_like(last), torch.zeros_like(last)
    for frame in reversed(range(occupancy.shape[1])):
        ends[:, frame] = ending = only(lattice.lengths - 1 == frame, last, ending)
        options = _options(lattice, messages, frame)
        mass = shares(options + duration, 1) * ending[:, None]
        durations += mass[:, :-1]
        durations[:, -1] += mass[:, -1]
        mass[:, -2:] += shares(options[:, -2:], 1) * long[:, None]
        long = mass[:, -1]
        tail += long
        reach = min(longest, frame + 1)
        begun = mass[:, :reach].flip(1)
        starts[:, frame + 1 - reach : frame + 1] += begun
        occupancy[:, frame + 1 - reach : frame + 1] += begun.cumsum(1)
        occupancy[:, frame] += long
        if frame:
            edges = messages[:, LEAVE, frame - 1, :, None] + lattice.transition
            flow = shares(edges, 1) * starts[:, frame, None]
            moves += flow
            ending = flow.sum(2)
    initial += starts[:, 0]
    # Rounding lets the total mass wander from 1 over a long sequence; each frame knows by how much.
    total = occupancy.sum(2, keepdim=True).clamp(min=0.5)
    return [occupancy / total, starts / total, ends / total, *counts[3:]]


def trace(lattice: SemiMarkovLattice, messages: Tensor, noise: Tensor | None) -> Tensor:
    lengths = lattice.lengths
    item = torch.arange(len(lengths), device=lengths.device)
    duration, longest = _option_durations(lattice), lattice.duration.shape[1]
    path = lengths.new_empty(lattice.path_shape())
    state, age = torch.zeros_like(lengths), torch.zeros_like(lengths)
    for frame in reversed(range(path.shape[1])):
        final = lengths - 1 == frame
        ending = final | (age == 0)
        leaving = messages[:, LEAVE, frame] + only(~final, lattice.transition[item, :, state])
        state = torch.where(ending, choose(leaving, uniform_at(noise, frame, 0)), state)
        options = _options(lattice, messages, frame)[item, :, state]
        uniform = uniform_at(noise, frame, 1)
        carried = longest - 1 + choose(options[:, -2:], uniform)
        age = torch.where(age == longest, carried, age - 1)
        age = torch.where(ending, choose(options + duration[item, :, state], uniform), age)
        path[:, frame] = only(lengths > frame, torch.stack([state, (age == 0).long()], 1), -1)
    return path


def _options(lattice: SemiMarkovLattice, messages: Tensor, frame: int) -> Tensor:
    """[B, D+1, K]: the segments that are open at ``frame``, by age, with no duration score."""
    longest = lattice.duration.shape[1]
    window = messages[:, :, max(frame + 1 - longest, 0) : frame + 1]
    recent = window[:, ENTER].flip(1) + window[:, SHIFTED].flip(1).cumsum(1)
    options = pad(recent, (0, 0, 0, longest + 1 - recent.shape[1]), value=-torch.inf)
    if frame:
        options[:, -1] = messages[:, LONG, frame - 1] + lattice.tail + messages[:, SHIFTED, frame]
    return options


def _option_durations(lattice: SemiMarkovLattice) -> Tensor:
    return torch.cat([lattice.duration, lattice.duration[:, -1:]], 1)


def _last(lattice: SemiMarkovLattice, messages: Tensor) -> Tensor:
    item = torch.arange(len(messages), device=messages.device)
    return messages[item, LEAVE, lattice.lengths - 1]
