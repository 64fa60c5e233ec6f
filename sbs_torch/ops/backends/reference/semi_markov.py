"""The semi-Markov model's passes.

The messages of frame t are ENTER (a segment starts at t), LONG (one has reached D frames or more
at t), LEAVE (one ends at t) and SHIFTED (the emission, less the frame's level). A segment that ends
at t has D + 1 options: it began 0 to D - 1 frames earlier, or it was already long.
"""

import torch
from torch import Tensor

from sbs_torch.ops._lattices import SemiMarkovLattice
from sbs_torch.ops.backends import _chunks
from sbs_torch.ops.backends.reference._semiring import (
    Max,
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

ENTER, LONG, LEAVE, SHIFTED = range(4)


class _Segments:
    """The segments that are open at [R] frames of [R] items, by age: [R, D+1, K]."""

    def __init__(self, lattice: SemiMarkovLattice) -> None:
        self._lattice, duration = lattice, lattice.duration
        self.longest, states = duration.shape[1:]
        self.whole = lattice.segment.shape[2] > 0
        self.ages = torch.arange(self.longest, device=duration.device)
        self.elements = states * max(states, self.longest + 1)
        self._duration = torch.cat([duration, duration[:, -1:]], 1)

    def options(self, messages: Tensor, item: Tensor, frame: Tensor) -> Tensor:
        """Their scores, with no duration score."""
        began = frame[:, None] - self.ages
        rows = messages[item[:, None], :, began.clamp(min=0)]
        recent = only(began >= 0, rows[:, :, ENTER] + rows[:, :, SHIFTED].cumsum(1), -torch.inf)
        long = messages[item, LONG, frame - 1] + self._lattice.tail[item] + rows[:, 0, SHIFTED]
        options = torch.cat([recent, only(frame > 0, long, -torch.inf)[:, None]], 1)
        self.add_full_length(options, item, frame)
        return options

    def add_full_length(self, options: Tensor, item: Tensor, frame: Tensor) -> None:
        """A segment takes its own score on reaching D frames, whether or not it ends there."""
        if self.whole:
            began = frame + 1 - self.longest
            options[:, -2] += only(began >= 0, self._lattice.segment[item, began.clamp(min=0), -1])

    def lasting(self, item: Tensor, frame: Tensor) -> Tensor:
        """What each takes only if it ends at the frame.

        A shorter segment's own score is among these, or a mask on it could set the frame's level.
        """
        lasting = self._duration[item]
        if self.whole:
            began = frame[:, None] - self.ages[:-1]
            own = self._lattice.segment[item[:, None], began.clamp(min=0), self.ages[:-1]]
            lasting[:, :-2] += only(began >= 0, own)
        return lasting


def _forward(lattice: SemiMarkovLattice, semiring: Sum) -> tuple[Tensor, Tensor]:
    """The state is the options of a frame, before any of that frame's own scores."""
    segments, lengths = _Segments(lattice), lattice.lengths

    def step(waiting: Tensor, item: Tensor, frame: Tensor) -> Step:
        emission, entering = (
            lattice.emission[item, frame],
            waiting[:, 0] + lattice.start[item, frame],
        )
        long = waiting[:, -1] + lattice.tail[item]
        options = torch.cat([entering[:, None], waiting[:, 1:-1], long[:, None]], 1)
        options += emission[:, None]
        segments.add_full_length(options, item, frame)
        level = semiring.peak(options, (1, 2))
        options -= level
        long = semiring.combine(options[:, -2:], 1)
        leaving = semiring.combine(options + segments.lasting(item, frame), 1)
        leaving = leaving + lattice.end[item, frame]
        arriving = semiring.combine(leaving[..., None] + table_at(lattice, item, frame), 1)
        message = torch.stack([entering, long, leaving, emission - level[:, 0]], 1)
        waiting = torch.cat([arriving[:, None], options[:, :-2], long[:, None]], 1)
        return waiting, (message, level[:, 0, 0]), ()

    def begin(item: Tensor, frame: Tensor) -> Tensor:
        initial = lattice.initial[item][:, None]
        none = torch.full_like(initial, -torch.inf).expand(-1, segments.longest, -1)
        return only(frame == 0, torch.cat([initial, none], 1))

    tolerance = semiring.tolerance(_chunks.of_scores(lattice.emission.dtype))
    warm = _chunks.WARM_FRAMES if isinstance(semiring, Max) else _chunks.WARM_SEGMENTS
    recurrence = Recurrence(begin, step, tolerance, segments.elements, warm)
    (messages, levels), _ = sweep(recurrence, lengths, lattice.emission.shape[1])
    last = messages[torch.arange(len(lengths), device=lengths.device), lengths - 1, LEAVE]
    return total_of(levels, semiring.combine(last, 1)), messages.transpose(1, 2).contiguous()


def _backward(
    lattice: SemiMarkovLattice, messages: Tensor, semiring: Sum, pull: Tensor | None
) -> list[Tensor]:
    """The state is a frame's posterior mass: D - 1 ages that go on, then long, then ending."""
    segments, varying = _Segments(lattice), lattice.transition.shape[1] > 1

    def step(state: Tensor, item: Tensor, frame: Tensor) -> Step:
        long, ending = state[:, -2], state[:, -1]
        if pull is not None:
            pulled = pull[item, :, frame]
            long, ending = long + pulled[:, LONG], ending + pulled[:, LEAVE]
        options = segments.options(messages, item, frame)
        ended = semiring.split(ending, options + segments.lasting(item, frame), 1)
        mass = ended + torch.cat([state[:, :-2], semiring.split(long, options[:, -2:], 1)], 1)
        inside, starting = mass.sum(1), mass[:, 0]
        if pull is not None:
            inside, starting = inside + pulled[:, SHIFTED], starting + pulled[:, ENTER]
        before = (frame - 1).clamp(min=0)
        edges = messages[item, LEAVE, before][..., None] + table_at(lattice, item, before)
        flow = only(frame > 0, semiring.split(starting, edges, 1))
        own, terms = [inside, starting, ending], [ended, mass[:, -1]]
        (own if varying else terms).append(flow)
        if segments.whole:
            own.append(torch.cat([ended[:, :-2], mass[:, -2:-1]], 1))
        state = torch.cat([mass[:, 1:], flow.sum(2)[:, None]], 1)
        return state / semiring.unit(state, (1, 2)), own, terms

    def begin(item: Tensor, frame: Tensor) -> Tensor:
        ending = semiring.shares(messages[item, LEAVE, frame], 1)[:, None]
        return torch.cat([torch.zeros_like(ending).expand(-1, segments.longest, -1), ending], 1)

    frames = lattice.emission.shape[1]
    tolerance = semiring.tolerance(_chunks.of_masses(messages.dtype))
    recurrence = Recurrence(begin, step, tolerance, segments.elements, _chunks.WARM_SEGMENTS, True)
    own, (ended, tail, *sums) = sweep(recurrence, lattice.lengths, frames)
    occupancy, starts, ends = own[:3]
    durations = ended[:, :-1].clone(memory_format=torch.contiguous_format)
    durations[:, -1] += ended[:, -1]
    moves = own[3][:, 1:].contiguous() if varying else sums[0][:, None]
    whole = occupancy.new_zeros(lattice.segment.shape)
    for age in range(min(whole.shape[2], frames)):  # from the frame of its end to that of its start
        whole[:, : frames - age, age] = own[-1][:, age:, age]
    return [occupancy, starts, ends, durations, tail, moves, starts[:, 0].clone(), whole]


def trace(lattice: SemiMarkovLattice, messages: Tensor, noise: Tensor | None) -> Tensor:
    """The state is that of the frame after, or -1, and the age of its segment."""
    walks, segments = Walks(lattice, noise), _Segments(lattice)
    longest = segments.longest

    def step(later: Tensor, walk: Tensor, frame: Tensor) -> Step:
        item, (state, age) = walks.item[walk], later.unbind(1)
        ending = age == 0
        moves = only(state >= 0, scores_into(lattice, item, frame, state))
        chosen = walks.choose(messages[item, LEAVE, frame] + moves, walk, frame, 0)
        state = torch.where(ending, chosen, state)
        column = state[:, None, None].expand(-1, longest + 1, 1)
        options = segments.options(messages, item, frame).gather(2, column)[..., 0]
        carried = longest - 1 + walks.choose(options[:, -2:], walk, frame, 1)
        age = torch.where(age == longest, carried, age - 1)
        lasting = segments.lasting(item, frame).gather(2, column)[..., 0]
        age = torch.where(ending, walks.choose(options + lasting, walk, frame, 1), age)
        return torch.stack([state, age], 1), (torch.stack([state, (age == 0).long()], 1),), ()

    def begin(walk: Tensor, frame: Tensor) -> Tensor:
        return torch.stack([torch.full_like(walk, -1), torch.zeros_like(walk)], 1)

    recurrence = Recurrence(begin, step, _chunks.EXACT, segments.elements, backwards=True)
    return walks.paths(sweep(recurrence, walks.lengths, messages.shape[2])[0][0])


_PASSES = Passes(_forward, _backward)
forward, backward = _PASSES.forward, _PASSES.backward
slope, curvature = _PASSES.slope, _PASSES.curvature
