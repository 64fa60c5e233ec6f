"""Viterbi for the left-to-right HMM with a minimum note length."""

import torch
from torch import Tensor
from torch.nn.functional import pad

_RUN = 32  # notes whose costs are laid out at once


def best_starts(
    signal: Tensor,
    weight: Tensor,
    level: Tensor,
    lengths: Tensor,
    counts: Tensor,
    around: Tensor,
    reach: int,
    shortest: int,
) -> Tensor:
    """[B, I]: the first frame of each note that minimises Σ weight · (signal − level)².

    ``signal`` and ``weight`` are [B, T], and ``level`` is [B, I] for ``counts`` notes. Note ``i``
    starts within ``reach`` frames of ``around[:, i]``, which must itself be a possible path, so the
    cost is O(I · reach). Every path leaves as many notes and stays as often as any other, so the
    transition probabilities do not bear on the choice. Notes in the padding start at the end.
    """
    note = torch.arange(level.shape[1] + 1, device=level.device)
    around = torch.where(note < counts[:, None], pad(around, (0, 1)), lengths[:, None])
    offset = torch.arange(-reach, reach + 1, device=level.device)
    mass, moment = (pad(x.cumsum(1), (1, 0)) for x in (weight, weight * signal))
    free = (note > 0) & (note < counts[:, None])
    before, after = pad(level, (1, 0)), pad(level, (0, 1))
    room = pad(around.diff() - shortest * (note[1:] <= counts[:, None]), (1, 0))

    total, sources = signal.new_zeros(len(signal), len(offset)), []
    for run in note.split(_RUN):
        wanted = around[:, run, None] + offset
        frame = wanted.clamp(0, signal.shape[1])
        latest = room[:, run, None] + offset + reach
        # A note's cost is a difference of prefix sums, so it splits between its two boundaries.
        sums = [x.gather(1, frame.flatten(1)).view_as(frame) for x in (mass, moment)]
        left, right = before[:, run, None], after[:, run, None]
        cost = (left.square() - right.square()) * sums[0] - 2 * (left - right) * sums[1]
        barred = (wanted != frame) | (latest < 0) | (~free[:, run, None] & (offset != 0))
        cost, latest = cost.masked_fill(barred, torch.inf), latest.clamp(0, 2 * reach)
        for own, limit in zip(cost.unbind(1), latest.unbind(1), strict=True):
            best, source = total.cummin(1)
            total = best.gather(1, limit) + own
            sources.append(source.gather(1, limit).int())
    choices = [total.argmin(1, keepdim=True)]
    for source in reversed(sources[1:]):
        choices.append(source.gather(1, choices[-1]).long())
    return (around + torch.cat(choices[::-1], 1) - reach)[:, :-1]


def spread_evenly(weight: Tensor, lengths: Tensor, counts: Tensor, shortest: int) -> Tensor:
    """[B, I]: a possible path whose notes hold about the same ``weight`` each."""
    note = torch.arange(int(counts.max()), device=weight.device)
    mass = weight.cumsum(1)
    slack = torch.searchsorted(mass, mass[:, -1:] * note / counts[:, None]) - shortest * note
    spare = (lengths - shortest * counts)[:, None]
    return slack.cummax(1).values.minimum(spare) + shortest * note
