"""A coarse HMM over every event and key, which finds a performance that the particles have lost."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch.models.follower._events import Events, written_frames
from sbs_torch.models.follower._particles import Habits

NEARBY = 3  # events
_JUMP, _STUMBLE, _NEW_KEY = 1e-7, 30.0, 0.02


class Search:
    """It takes a step for each ``every`` frames."""

    def __init__(self, events: Events, habits: Habits, every: int) -> None:
        self._habits, last = habits, events.counts[:, None] - 1
        index = torch.arange(events.quarter.shape[1], device=last.device)
        self._inside, self._waiting = (index <= last)[..., None], index == 0
        self._rate = every / written_frames(events)
        self._key = habits.keys.expand(len(last), -1)  # the one that was last followed
        self.belief = (self._waiting + 1e-3 / last)[..., None] * self._inside * habits.keys
        """[B, J, K]."""

    def step(self, evidence: Tensor, sounding: Tensor, speed: Tensor, near: Tensor) -> Tensor:
        """From [B, J, K] log likelihoods. Returns the belief [B, J] in each event."""
        rate = (self._rate * speed[:, None]).clamp(max=0.9).masked_fill(self._waiting, 0.3)
        leaving = self.belief * (rate * sounding)[..., None]
        flow = leaving @ self._habits.drift
        hurried = flow * (0.1 + 0.4 * rate)[..., None]
        belief = self.belief - leaving + pad(flow - hurried, (0, 0, 1, -1))
        # After a stumble, the same passage is likelier than its repeat elsewhere.
        jump = _JUMP * sounding * (1 + _STUMBLE * near)
        key = self._key.lerp(self._habits.keys, _NEW_KEY)
        belief = torch.addcmul(belief + pad(hurried, (0, 0, 2, -2)), jump[..., None], key[:, None])
        evidence = (evidence - evidence.amax((1, 2), keepdim=True)).clamp(min=-30)
        belief = (belief + 1e-20) * evidence.exp() * self._inside
        self.belief = belief / belief.sum((1, 2), keepdim=True)
        return self.belief.sum(2)

    def remember(self, keys: Tensor, share: Tensor) -> None:
        """Expect a jump to land in ``keys`` [B, K], a little more than before."""
        self._key = self._key.lerp(keys, share)
