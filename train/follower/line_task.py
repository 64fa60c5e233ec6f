"""Following a sung line, learned through the gradient of the particle filter itself."""

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import InputError
from sbs_torch.models.follower._events import Events
from sbs_torch.models.follower._line import LineEar, LineModel, Sung
from sbs_torch.models.follower._model import timing_of
from sbs_torch.models.follower._particles import Swarm
from sbs_torch.models.follower._tracker import Tracker
from sbs_torch.ops._lattices import within
from sbs_torch.train.corpus import Example
from sbs_torch.train.follower.truth import (
    duration_surprise,
    followed_shares,
    near_the_truth,
    whole_events,
)
from sbs_torch.train.task import NetworkTask

_TOLERANCES = 2.5, 7.5  # frames: 100 and 300 ms


class LineTask(NetworkTask):
    """The loss is the surprise of the particles, frame by frame, at the note that is being sung.

    ``timing`` and ``sound`` say what each is learned from: "filter", "nothing", or for the timing
    the likelihood of the true "durations".
    """

    autocasts = False

    def __init__(self, particles: int, timing: str, sound: str, **options: float) -> None:
        super().__init__(LineModel(), **options)
        if timing not in ("filter", "durations", "nothing"):
            raise InputError(f"model.timing must be filter, durations or nothing, not {timing!r}")
        if sound not in ("filter", "nothing") or sound == timing == "nothing":
            raise InputError(f"model.sound must be filter, or nothing beside a timing: {sound!r}")
        self._particles, self._timing = particles, timing
        self.network.requires_grad_(sound == "filter")
        self.network.timing.requires_grad_(timing != "nothing")

    def setup(self, stage: str) -> None:
        if not self.trainer.datamodule.whole:  # type: ignore[attr-defined]
            self.trainer.limit_val_batches = 0

    def training_step(self, batch: Example) -> Tensor:
        events, starts = Events(*(batch[name] for name in Events._fields)), batch["starts"]
        ear, losses = LineEar(self.network, events), {}
        if self._timing == "durations":
            losses["timing"] = duration_surprise(ear.timing, events, starts)
            if not self.network.drift.requires_grad:
                return self.log_losses(**losses)
            ear.timing = timing_of(self.network.timing.detach())
        generator = torch.Generator().manual_seed(torch.initial_seed() % 2**63)
        swarm = Swarm(events, ear.timing, ear.habits, generator, self._particles)
        sung = Sung(*(batch[name] for name in Sung._fields))
        live = within(batch["lengths"], sung.voiced.shape[1])
        sung = sung._replace(classes=sung.classes + 1e-6)  # the padding holds none
        mass = torch.stack([swarm.step(heard) for heard in ear.frames(sung)], 1)
        right = torch.stack(
            [
                (mass * near_the_truth(starts, events.counts, mass.shape[1], x + 1, x - 1)).sum(2)
                for x in _TOLERANCES
            ]
        )
        return self.log_losses(
            following=-((right + 0.01).log() * live).sum() / live.sum(), **losses
        )

    def validation_step(self, take: Example, index: int) -> None:
        events = whole_events(take)
        tracker = Tracker(LineEar(self.network, events), events, torch.Generator().manual_seed(0))
        frames = zip(*(take[name][:, None] for name in Sung._fields), strict=True)
        quarter = np.array([float(tracker.step(Sung(*frame)).quarter) for frame in frames])
        self.log_measures(**followed_shares(quarter, take))
