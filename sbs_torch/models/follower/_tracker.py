"""The default follower: particles over the score's events, and a search for when they are lost."""

from typing import Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch.models.follower._events import HOP, Events, written_frames
from sbs_torch.models.follower._model import Timing
from sbs_torch.models.follower._particles import Habits, Heard, Place, Swarm
from sbs_torch.models.follower._search import Search

_PARTICLES = 256
_MEMORIES = 0.6, 3.0  # seconds of sound over which the signs of being right are averaged
_ALIKE, _SHARED, _VERSES = 0.5, 0.9, 8
"""A place this likely against the best is its like. Up to so many may share this much belief."""
_LEAP = 4  # events: a longer move is to a new place

_Frame = TypeVar("_Frame", contravariant=True)


class Estimate(NamedTuple):
    """[B] each."""

    quarter: Tensor
    speed: Tensor  # against the written tempo
    confidence: Tensor
    transposition: Tensor  # semitones above the score


class Ear(Protocol[_Frame]):
    """Compares sound with a batch of scores."""

    habits: Habits
    timing: Timing

    @property
    def calibration(self) -> tuple[float, ...]:
        """The weights of ``Tracker.signs`` in the log odds of being right."""

    def hear(self, frame: _Frame, /) -> Heard: ...

    def search(self, events: Events) -> Search: ...

    def judge(self, place: Place) -> tuple[Tensor, Tensor]:
        """[B] each: how well the latest frame fits there, from 0 to 1, and the transposition."""


class Tracker(Generic[_Frame]):
    def __init__(self, ear: Ear[_Frame], events: Events, generator: torch.Generator) -> None:
        (batch, count), device = events.quarter.shape, events.quarter.device
        self._ear, self._steps = ear, 0
        self._swarm = Swarm(events, ear.timing, ear.habits, generator, _PARTICLES)
        self._search = ear.search(events)
        self._index = torch.arange(count, device=device)
        self._places = torch.stack(
            [events.quarter, events.span * (self._index > 0), written_frames(events)], 2
        )
        self._reported = events.quarter[:, 0]
        self._confidence = self._transposition = torch.zeros(batch, device=device)
        self._forgetting = self._search.every * HOP / torch.tensor(_MEMORIES, device=device)
        # For each memory: the fit, the particles' log likelihood, the search's agreement, and how
        # far these averages have filled since the start.
        self._recent = torch.zeros(batch, 4, len(_MEMORIES), device=device)
        self._settled = torch.zeros(batch, 1, device=device)  # toward 1, from 0 at each leap
        self._event = torch.zeros_like(events.counts)
        self._calibration = torch.tensor(ear.calibration, device=device)
        self.signs = torch.zeros(batch, len(ear.calibration), device=device)
        """What the confidence is made of."""

    def step(self, frame: _Frame) -> Estimate:
        heard = self._ear.hear(frame)
        self._search.hear(heard)
        place = self._swarm.place(self._swarm.step(heard))
        row = self._places.take_along_dim(place.event[:, None, None], 1)
        quarter, span, frames = row[:, 0].unbind(1)
        # Up to, but never onto, an event that has not been heard.
        quarter = quarter + span * (place.age * place.speed / frames).clamp(max=0.98)
        self._reported = torch.where(
            self._reported - quarter < 1, quarter.maximum(self._reported), quarter
        )
        self._steps += 1
        if self._steps % self._search.every == 0:
            self._look_around(place, heard.sounding)
        return Estimate(self._reported, place.speed, self._confidence, self._transposition)

    def _look_around(self, place: Place, sounding: Tensor) -> None:
        """Send particles where the search is sure and they are not, and weigh the confidence."""
        distance = (self._index - place.event[:, None]).abs()
        begun = place.event > 0
        share = self._forgetting * sounding * begun[:, None]
        belief = self._search.look(place, sounding, share[:, 1:] * self._confidence[:, None])
        trust = (belief * (distance <= self._search.handover.nearby)).sum(1, keepdim=True)
        self._hand_over(belief, trust[:, 0], place)

        fit, self._transposition = self._ear.judge(place)
        now = torch.stack([fit, self._swarm.foresight(), trust[:, 0], torch.ones_like(fit)], 1)
        self._recent = self._recent.lerp(now[..., None], share[:, None])
        stayed, self._event = (place.event - self._event).abs() <= _LEAP, place.event
        self._settled = (self._settled * stayed[:, None]).lerp(now[:, -1:], share[:, :1])
        together = (place.mass * (distance <= 1)).sum(1, keepdim=True)
        odds = torch.cat([trust, together], 1).logit(1e-3)
        self.signs = torch.cat([now[:, -1:], odds, self._recent.flatten(1), self._settled], 1)
        self._confidence = (self.signs * self._calibration).sum(1).sigmoid() * begun

    def _hand_over(self, belief: Tensor, trust: Tensor, place: Place) -> None:
        nearby, lead, found, weight = self._search.handover
        places = pad(belief[:, 1:], (nearby + 1, nearby)).unfold(1, 2 * nearby + 1, 1).sum(2)
        surest, centre = places.max(1)
        # Verses and repeats share the belief. Any of them is better than none.
        alike = (places >= _ALIKE * surest[:, None]) & (self._index > 0)
        shared = ((belief * alike).sum(1) > _SHARED) & (surest > 1 / _VERSES)
        lost = (surest > lead * trust) & ((surest > found) | shared)
        if lost.device.type != "cpu" or lost.any():  # elsewhere, asking would stall the device
            among = ((self._index - centre[:, None]).abs() <= nearby) & (self._index > 0)
            self._swarm.send(lost, self._search.guesses(among, place), weight)
