"""Searches of every event and key, which find a performance that the particles have lost."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch.models.follower._events import Events, written_frames
from sbs_torch.models.follower._model import Timing
from sbs_torch.models.follower._particles import Habits, Heard, Place, evenly_drawn

_JUMP, _STUMBLE, _NEW_KEY = 1e-6, 30.0, 0.02
_LOYALTY, _MOST_LOYAL = 3.0, 0.5
"""The followed place is spared this many times its usual shortfall, up to this log likelihood."""


class Handover(NamedTuple):
    """When particles are sent to the search's best place."""

    nearby: int  # events either way that count as the same place
    lead: float  # how many times likelier than the particles' place it must be
    found: float  # and how likely
    weight: float  # what they weigh together on arrival


class Search(Protocol):
    every: int  # frames from one look to the next
    handover: Handover

    def hear(self, heard: Heard) -> None: ...

    def look(self, place: Place, sounding: Tensor, sure: Tensor) -> Tensor:
        """The belief [B, J] in each event. ``sure`` [B, 1] is how much to learn from ``place``."""

    def guesses(self, among: Tensor, place: Place) -> Tensor:
        """States for new particles, drawn from the belief in the events ``among`` [B, J]."""


class ChordSearch:
    """A coarse HMM, since chords tell places apart with little help from their rhythm.

    ``evidence`` gives [B, J, K] log likelihoods, for the frames since it was last asked.
    """

    every = 4
    handover = Handover(nearby=3, lead=30, found=0.35, weight=0.02)

    def __init__(
        self, events: Events, timing: Timing, habits: Habits, evidence: Callable[[], Tensor]
    ) -> None:
        self._timing, self._habits, self._evidence = timing, habits, evidence
        last = events.counts[:, None] - 1
        index = torch.arange(events.quarter.shape[1], device=last.device)
        self._index, self._frames = index, written_frames(events)
        self._inside, self._waiting = (index <= last)[..., None], index == 0
        self._key = habits.keys.expand(len(last), -1)  # the one that was last followed
        self._shortfall = torch.zeros_like(self._frames[:, :1])
        self._belief = (self._waiting + 1e-3 / last)[..., None] * self._inside * habits.keys

    def hear(self, heard: Heard) -> None:
        """The ear itself gathers the evidence."""

    def look(self, place: Place, sounding: Tensor, sure: Tensor) -> Tensor:
        self._key = self._key.lerp(place.keys, sure)
        rate = self.every * place.speed[:, None] / self._frames
        rate = rate.clamp(max=0.9).masked_fill(self._waiting, 0.3)
        leaving = self._belief * (rate * sounding)[..., None]
        flow = leaving @ self._habits.drift
        hurried = flow * (0.1 + 0.4 * rate)[..., None]
        belief = self._belief - leaving + pad(flow - hurried, (0, 0, 1, -1))
        # After a stumble, the same passage is likelier than its repeat elsewhere.
        near = (self._index - place.event[:, None]).abs() <= self.handover.nearby
        jump = _JUMP * sounding * (1 + _STUMBLE * near)
        key = self._key.lerp(self._habits.keys, _NEW_KEY)
        belief = torch.addcmul(belief + pad(hurried, (0, 0, 2, -2)), jump[..., None], key[:, None])
        evidence = self._evidence()
        evidence = (evidence - evidence.amax((1, 2), keepdim=True)).clamp(min=-30)
        # Wrong notes fit some repeat of the passage better, which must not add up to a jump.
        own = (evidence * self._key[:, None]).sum(2)
        shortfall = own.amax(1, keepdim=True) - own.masked_fill(~near, -30).amax(1, keepdim=True)
        self._shortfall = self._shortfall.lerp(shortfall, 0.3 * sure)
        loyalty = (_LOYALTY * self._shortfall).clamp(max=_MOST_LOYAL) * sounding
        evidence = evidence + (loyalty * near)[..., None]
        belief = (belief + 1e-20) * evidence.exp() * self._inside
        self._belief = belief / belief.sum((1, 2), keepdim=True)
        return self._belief.sum(2)

    def guesses(self, among: Tensor, place: Place) -> Tensor:
        event = evenly_drawn(self._belief.sum(2) * among)
        phase = torch.arange(event.shape[1], device=event.device) * 0.618 % 1
        age = 1 + (phase * self._frames.gather(1, event)).floor()
        slowness = -0.5 * place.speed.log()[:, None].expand_as(age)
        fields = torch.stack([event.float(), age, slowness, self._timing.doubt.expand_as(age)], 2)
        keys = self._belief.take_along_dim(event[..., None], 1) + 1e-30
        return torch.cat([fields, keys / keys.sum(2, keepdim=True)], 2)
