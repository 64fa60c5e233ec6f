"""Judging a follower by ``starts``: the frame at which each event truly began."""

import numpy as np
import torch
from torch import Tensor

from sbs_torch._measures import following_scores
from sbs_torch.models.follower._events import HOP, Events, written_frames
from sbs_torch.models.follower._model import Timing
from sbs_torch.ops._lattices import within
from sbs_torch.train.corpus import Example


def near_the_truth(
    starts: Tensor, counts: Tensor, frames: int, early: float, late: float
) -> Tensor:
    """[B, T, J]: from ``early`` frames before each event began until ``late`` after it ended."""
    frame = torch.arange(frames, device=starts.device)[:, None]
    ends = starts.roll(-1, 1).masked_fill(~within(counts - 1, starts.shape[1]), torch.inf)
    return (frame >= starts[:, None] - early) & (frame < ends[:, None] + late)


def duration_surprise(timing: Timing, events: Events, starts: Tensor) -> Tensor:
    """The mean negative log probability of each event's true length, in frames."""
    lasted, written = starts.diff(), written_frames(events)
    counted = within(events.counts - 1, lasted.shape[1]) & (lasted < 1e3) & (starts[:, :-1] < 1e4)
    lasted = lasted.where(counted, written[:, :-1]).clamp(min=0.5)
    slowness, total = torch.zeros_like(starts[:, 0]), starts.new_zeros(())
    doubt = timing.doubt + slowness
    for index in range(1, lasted.shape[1]):
        expected, frames = written[:, index] * slowness.exp(), lasted[:, index]
        lasts = timing.survival(torch.stack([frames - 0.5, frames + 0.5]), expected, doubt)
        total = total - ((lasts[0] - lasts[1] + 1e-5).log() * counted[:, index]).sum()
        change, doubt = timing.updated(frames, expected, doubt)
        slowness = slowness + change
    return total / counted.sum().clamp(min=1)


def whole_events(take: Example) -> Events:
    """Of one recording, as a batch."""
    count = torch.tensor([len(take["starts"])], device=take["starts"].device)
    return Events._make([*(take[name][None] for name in Events._fields[:-1]), count])


def followed_shares(quarter: np.ndarray, take: Example) -> dict[str, float]:
    """``following_scores`` of a report for each frame."""
    onset = take["starts"].cpu().numpy() * HOP
    known = (onset > -1) & (onset < 1e5)
    truth = onset[known], take["quarter"].cpu().numpy()[known]
    shares = following_scores(HOP * np.arange(1, len(quarter) + 1), quarter, *truth)
    return dict(zip(("100ms", "300ms", "500ms"), shares, strict=True))
