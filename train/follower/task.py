"""The follower's sound by conditional likelihood through ``HMM``, and its timing by likelihood."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch._measures import following_scores
from sbs_torch.models.follower import FollowerModel
from sbs_torch.models.follower._events import Events
from sbs_torch.models.follower._model import FLUX_LAG, Timing
from sbs_torch.models.follower._tracker import HOP, Tracker, written_frames
from sbs_torch.ops import HMM, Banded
from sbs_torch.ops._lattices import within
from sbs_torch.train.corpus import Example
from sbs_torch.train.figures import table
from sbs_torch.train.task import NetworkTask

_EARLY, _LATE = 1.2, 1.5  # frames around its true onset within which an event's attack must fall


class FollowerTask(NetworkTask):
    autocasts = False  # its products are of spectra, which span more than 8 bits can tell apart

    def __init__(self, **options: float) -> None:
        super().__init__(FollowerModel(), **options)

    def setup(self, stage: str) -> None:
        if not self.trainer.datamodule.whole:  # type: ignore[attr-defined]
            self.trainer.limit_val_batches = 0

    def training_step(self, batch: Example) -> Tensor:
        events, power, starts = (
            Events(*(batch[name] for name in Events._fields)),
            batch["power"],
            batch["starts"],
        )
        sound, timing = self.network(events)
        both = torch.stack([power, pad(power, (0, 0, FLUX_LAG, -FLUX_LAG))], 1)
        fit, attack = sound.scores(sound.features(both, batch["floor"].clamp(min=1e-9)[:, None]))
        known = within(events.counts, starts.shape[1])
        held = (sound.held * fit).masked_fill(~known[:, None], -torch.inf)
        rate = (HOP / events.seconds.clamp(min=2 * HOP))[:, None]
        moves = torch.stack(
            [(-rate).log1p().expand_as(attack), rate.log() + attack.roll(-1, 2)], 3
        )[:, 1:]
        frame = torch.arange(power.shape[1], device=self.device)[:, None]
        ends = starts.roll(-1, 1).masked_fill(~pad(known, (-1, 1)), torch.inf)
        allowed = (frame >= starts[:, None] - _EARLY) & (frame < ends[:, None] + _LATE)
        free, true = (
            HMM(emission, Banded(moves, 0), None, batch["lengths"]).log_partition()
            for emission in (held, held - 8 * ~allowed)
        )
        return self.log_losses(
            sound=(free - true).sum() / known.sum(),
            timing=self._surprise(timing, events, starts, known),
        )

    def _surprise(self, timing: Timing, events: Events, starts: Tensor, known: Tensor) -> Tensor:
        """The mean negative log probability of each event's true length, in frames."""
        lasted, written = starts.diff(), written_frames(events)
        counted = known[:, 1:] & (lasted < 1e3) & (starts[:, :-1] < 1e4)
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

    def validation_step(self, performance: Example, index: int) -> None:
        fields = (performance[name][None] for name in Events._fields[:-1])
        events = Events._make(
            [*fields, torch.tensor([len(performance["starts"])], device=self.device)]
        )
        tracker = Tracker(self.network, events, torch.Generator().manual_seed(0))
        windows = pad(performance["samples"], (tracker.window - tracker.hop, 0)).unfold(
            0, tracker.window, tracker.hop
        )
        quarter = np.array([float(tracker.step(window[None]).quarter) for window in windows])
        onset = performance["starts"].cpu().numpy() * HOP
        known = (onset > -1) & (onset < 1e5)
        truth = onset[known], events.quarter[0].cpu().numpy()[known]
        shares = following_scores(HOP * np.arange(1, len(quarter) + 1), quarter, *truth)
        self.log_measures(**dict(zip(("100ms", "300ms", "500ms"), shares, strict=True)))
        if index == 0:
            self.log_figure("partials", table(self.network.partials[0], -13, 1, "semitones"))
