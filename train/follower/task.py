"""The follower's sound by conditional likelihood through ``HMM``, and its timing by likelihood."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch.features._live_spectrum import windows_of
from sbs_torch.models.follower import FollowerModel
from sbs_torch.models.follower._chords import ChordEar
from sbs_torch.models.follower._events import HOP, Events
from sbs_torch.models.follower._model import FLUX_LAG
from sbs_torch.models.follower._tracker import Tracker
from sbs_torch.ops import HMM, Banded
from sbs_torch.ops._lattices import within
from sbs_torch.train.corpus import Example
from sbs_torch.train.figures import table
from sbs_torch.train.follower.truth import (
    duration_surprise,
    followed_shares,
    near_the_truth,
    whole_events,
)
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
        allowed = near_the_truth(starts, events.counts, power.shape[1], _EARLY, _LATE)
        free, true = (
            HMM(emission, Banded(moves, 0), None, batch["lengths"]).log_partition()
            for emission in (held, held - 8 * ~allowed)
        )
        return self.log_losses(
            sound=(free - true).sum() / known.sum(),
            timing=duration_surprise(timing, events, starts),
        )

    def validation_step(self, performance: Example, index: int) -> None:
        events = whole_events(performance)
        tracker = Tracker(ChordEar(self.network, events), events, torch.Generator().manual_seed(0))
        windows = windows_of(performance["samples"])
        quarter = np.array([float(tracker.step(window[None]).quarter) for window in windows])
        self.log_measures(**followed_shares(quarter, performance))
        if index == 0:
            self.log_figure("partials", table(self.network.partials[0], -13, 1, "semitones"))
