"""Filtering: the state's distribution at each frame, given the frames up to it.

A chunk is continued by putting what is carried over in front of the next chunk, as extra frames.
The ordinary forward pass then does the work, and the results are read off its messages.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch.ops._arguments import checked
from sbs_torch.ops._lattices import HMMLattice, SemiMarkovLattice, swamped, wide, within
from sbs_torch.ops._library import HMM_OPERATORS, SEMI_MARKOV_OPERATORS
from sbs_torch.ops.backends.reference._semiring import only, peak, shares
from sbs_torch.ops.backends.reference.semi_markov import ENTER, LONG, SHIFTED

_BLOCK = 2**22  # open segments that are scored at once


class Filtered(NamedTuple):
    """What is known after a chunk. Hand it to the next chunk's ``filter``."""

    states: Tensor  # [B, T, K]: the probabilities at each frame of this chunk; 0 in the padding
    log_partition: Tensor  # [B]: of all the chunks so far
    carry: tuple[Tensor, ...]  # private; its size does not grow

    def detach(self) -> "Filtered":
        """The same, but the gradients of later chunks stop here."""
        carry = tuple(part.detach() for part in self.carry)
        return Filtered(self.states.detach(), self.log_partition.detach(), carry)


def entry_table(
    lattice: HMMLattice | SemiMarkovLattice,
    past: Filtered | None,
    entry: Tensor | None,
    *,
    varying: bool,
) -> Tensor | None:
    """[B or 1, 1, K, K or W]: the transition into a chunk, unless it is the chunk's own."""
    if past is None:
        return None
    if entry is None:
        if varying:
            raise ValueError("transition varies in time, so entry must give the step from past")
        return None
    width, states = lattice.transition.shape[2:]
    return checked("entry", entry, lattice.emission, states, width)[:, None]


def filter_hmm(
    lattice: HMMLattice, offset: Tensor, backend: str, past: Filtered | None, entry: Tensor | None
) -> Filtered:
    """It carries the last frame's scores [B, K], and their level [B]."""
    frames = lattice.emission.shape[1]
    if past is not None:
        scores, level = _carried(past, lattice.initial.shape, lattice.lengths.shape)
        offset = offset + level
        lattice = lattice._replace(
            emission=torch.cat([scores[:, None].to(lattice.emission), lattice.emission], 1),
            transition=_entered(lattice.transition, entry, 1, frames),
            initial=torch.zeros_like(lattice.initial),
            lengths=lattice.lengths + 1,
        )
    emission, lengths = lattice.emission, lattice.lengths
    _, _, total, messages = HMM_OPERATORS.forward(lattice, backend)
    scores = only(within(lengths, emission.shape[1]), messages + emission, -torch.inf)
    last = _at(scores, lengths[:, None] - 1)[:, 0]
    last = last - peak(last.detach(), 1)
    level = total - _log_sum(last, 1).masked_fill(total == -torch.inf, 0) + offset
    return _result(shares(scores[:, -frames:], 2), total, offset, emission, (last, level))


def filter_segments(
    lattice: SemiMarkovLattice,
    offset: Tensor,
    backend: str,
    past: Filtered | None,
    entry: Tensor | None,
) -> Filtered:
    """It carries the open segments' scores by age [B, D, K], the last frame's ``end`` [B, K], the
    last D rows of ``segment``, and the level of the open segments [B]."""
    batch, frames, states = lattice.emission.shape
    longest = lattice.duration.shape[1]
    if past is not None:
        rows = (batch, longest, *lattice.segment.shape[2:])
        *carry, level = _carried(past, lattice.duration.shape, (batch, states), rows, (batch,))
        lattice = _continued(lattice, entry, *(part.to(lattice.emission) for part in carry))
        offset = offset + level
    emission, lengths = lattice.emission, lattice.lengths
    _, _, total, messages = SEMI_MARKOV_OPERATORS.forward(lattice, backend)
    live = within(lengths, emission.shape[1])
    survival = _survival(lattice.duration, lattice.tail)[:, None, :, :states]
    parts = []
    every = torch.arange(emission.shape[1] - frames, emission.shape[1], device=emission.device)
    for block in every.split(max(_BLOCK // max(batch * longest * states, 1), 1)):
        opened = _open(messages, block.expand(batch, -1), longest)[..., :states]
        parts.append(shares(only(live[:, block], opened + survival, -torch.inf), (2, 3)).sum(2))

    last = lengths[:, None] - 1
    opened = _open(messages, last, longest)[:, 0, :, :states]
    top = peak(opened.detach(), (1, 2))
    window = last - torch.arange(longest - 1, -1, -1, device=last.device)
    carry = [
        opened - top,
        _at(lattice.end, last)[:, 0, :states],
        only(window >= 0, _at(lattice.segment, window)[..., :states]),
        _levels(emission, messages[:, SHIFTED], live) + top[:, 0, 0] + offset,
    ]
    return _result(torch.cat(parts, 1), total, offset, emission, tuple(carry))


def _continued(
    lattice: SemiMarkovLattice, entry: Tensor | None, opened: Tensor, end: Tensor, rows: Tensor
) -> SemiMarkovLattice:
    """The lattice after D frames on which the open segments begin, each with its score so far.

    A further state waits there, one frame at a time, for the segment that a path begins with.
    """
    batch, longest, states = opened.shape
    never, device = -torch.inf, opened.device
    place = torch.arange(longest, device=device)[:, None]
    waiting = torch.arange(states + 1, device=device) == states

    def joined(before: Tensor, after: Tensor, wait: float = 0.0) -> Tensor:
        return torch.cat([pad(before, (0, 1)), pad(after, (0, 1), value=wait)], 1)

    emission = joined(torch.zeros_like(opened), lattice.emission, never)
    frame = torch.arange(emission.shape[1], device=device)[:, None]
    if rows.shape[2]:  # the oldest segment's score has its own part of ``segment`` already
        rows = rows.masked_fill(((place == 0) & (longest - 1 == place.T))[..., None], 0)
    transition = _entered(lattice.transition, entry, longest, lattice.emission.shape[1])
    return SemiMarkovLattice(
        emission.masked_fill(waiting & (frame == longest - 1), never),
        joined(opened.flip(1), lattice.start),
        joined(end[:, None].where(place == longest - 1, never), lattice.end),
        pad(lattice.duration, (0, 1)).masked_fill(waiting & (place > 0), never),
        pad(lattice.tail, (0, 1), value=never),
        pad(pad(transition, (0, 1), value=never), (0, 0, 0, 1)),
        opened.new_zeros(batch, states + 1),
        joined(rows, lattice.segment),
        lattice.lengths + longest,
    )


def _open(messages: Tensor, frames: Tensor, longest: int) -> Tensor:
    """[B, n, D, K]: by age, the segments open at [B, n] frames. The last age takes in all older."""
    began = frames[..., None] - torch.arange(longest - 1, device=frames.device)
    young = _at(messages[:, ENTER], began) + _at(messages[:, SHIFTED], began).cumsum(2)
    old = _at(messages[:, LONG], frames[..., None])
    return torch.cat([only(began >= 0, young, -torch.inf), old], 2)


def _survival(duration: Tensor, tail: Tensor) -> Tensor:
    """[B, D, K]: by age, the log sum of the duration scores that an open segment may yet take."""
    longest = duration.shape[1]
    beyond = -(-tail.where(tail < 0, -torch.inf).expm1()).log()  # a geometric series, if it ends
    last = torch.arange(longest, device=tail.device)[:, None] == longest - 1
    sums, step = duration + beyond[:, None].where(last, 0), 1
    while step < longest:
        later = pad(sums[:, step:], (0, 0, 0, step), value=-torch.inf)
        sums, step = _log_sum(torch.stack([sums, later]), 0), 2 * step
    return sums


def _levels(emission: Tensor, shifted: Tensor, live: Tensor) -> Tensor:
    """[B]: all that the forward pass took off the emission, as each frame's best state shows it."""
    best = shifted.argmax(2, keepdim=True)
    after, before = (x.gather(2, best)[..., 0].to(wide(live.device)) for x in (shifted, emission))
    return (before - after).where(live & after.isfinite(), 0).sum(1)


def _entered(transition: Tensor, entry: Tensor | None, added: int, frames: int) -> Tensor:
    """The tables of a chunk that has ``added`` frames put before it."""
    if entry is None:
        return transition
    batch = len(entry) if len(transition) == 1 else len(transition)
    own = transition.expand(batch, frames - 1, -1, -1)
    return torch.cat([entry.expand(batch, added, -1, -1), own], 1)


def _carried(past: Filtered, *shapes: tuple[int, ...]) -> tuple[Tensor, ...]:
    found, needed = [list(part.shape) for part in past.carry], [list(shape) for shape in shapes]
    if found != needed:
        raise ValueError(
            "past must come from the same kind of structure, with the same batch, states and "
            f"durations: it carries {found}, and this needs {needed}"
        )
    return past.carry


def _result(
    states: Tensor, total: Tensor, offset: Tensor, like: Tensor, carry: tuple[Tensor, ...]
) -> Filtered:
    spoilt = total.isnan() | swamped(total)
    level = carry[-1].masked_fill(spoilt, torch.nan)
    states = states.masked_fill((spoilt | offset.isnan())[:, None, None], torch.nan)
    return Filtered(states.to(like.dtype), (total + offset).to(like.dtype), (*carry[:-1], level))


def _at(values: Tensor, frames: Tensor) -> Tensor:
    """``values[b, frames]``; the first frame stands in for those before it."""
    item = torch.arange(len(values), device=values.device).view(-1, *[1] * (frames.ndim - 1))
    return values[item, frames.clamp(min=0)]


def _log_sum(scores: Tensor, dim: int) -> Tensor:
    """``logsumexp`` whose gradient is 0, not NaN, where every score is ``-inf``."""
    top = peak(scores.detach(), dim)
    total = (scores - top).exp().sum(dim)
    return (total.clamp(min=0.5).log() + top.squeeze(dim)).masked_fill(total == 0, -torch.inf)
