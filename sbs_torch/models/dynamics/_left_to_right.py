"""Viterbi for the left-to-right HMM with a minimum note length."""

import torch
from torch import Tensor
from torch.nn.functional import pad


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
    frame = (around[..., None] + offset).clamp(0, signal.shape[1])
    pinned = ((note == 0) | (note >= counts[:, None]))[..., None] & (offset != 0)
    barred = pinned | (around[..., None] + offset != frame)
    mass, moment = (
        pad(x.cumsum(1), (1, 0)).gather(1, frame.flatten(1)).view_as(frame)
        for x in (weight, weight * signal)
    )
    # A note's cost is a difference of prefix sums, so it splits between its two boundaries.
    before, after = (pad(level, side)[..., None] for side in ((1, 0), (0, 1)))
    cost = (before.square() - after.square()) * mass - 2 * (before - after) * moment
    cost = cost.masked_fill(barred, torch.inf)
    least = torch.where(note[1:] <= counts[:, None], shortest, 0)
    latest = (around.diff() - least)[..., None] + offset + reach
    cost[:, 1:].masked_fill_(latest < 0, torch.inf)
    latest = latest.clamp(0, 2 * reach)

    total, sources = cost[:, 0], []
    for own, limit in zip(cost[:, 1:].unbind(1), latest.unbind(1), strict=True):
        best, source = total.cummin(1)
        total = best.gather(1, limit) + own
        sources.append(source.gather(1, limit))
    choices = [total.argmin(1, keepdim=True)]
    for source in reversed(sources):
        choices.append(source.gather(1, choices[-1]))
    return (around + torch.cat(choices[::-1], 1) - reach)[:, :-1]


def spread_evenly(weight: Tensor, lengths: Tensor, counts: Tensor, shortest: int) -> Tensor:
    """[B, I]: a possible path whose notes hold about the same ``weight`` each."""
    note = torch.arange(int(counts.max()), device=weight.device)
    mass = weight.cumsum(1)
    slack = torch.searchsorted(mass, mass[:, -1:] * note / counts[:, None]) - shortest * note
    spare = (lengths - shortest * counts)[:, None]
    return slack.cummax(1).values.minimum(spare) + shortest * note
