"""The chain over the last frames, whose scores the network goes on revising."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch.features._live_sound import STEP_FRAMES
from sbs_torch.models.free_time._notes import SHORTEST_NOTE
from sbs_torch.models.live.network import VOTED, Past
from sbs_torch.ops import HMM

REST, ONSET, HELD = 0, 1, SHORTEST_NOTE
"""The states: a rest, and a note in its first, second, third or any later frame."""


class Chain:
    """A note has one onset and a least length, and ends in a rest or at the next onset."""

    def __init__(self, device: torch.device | None = None) -> None:
        state = torch.arange(HELD + 1, device=device)
        free = (state == REST) | (state == HELD)
        allowed = (state[:, None] + 1 == state) | (free[:, None] & (state <= ONSET))
        allowed = allowed | (free & (state[:, None] == state))
        self.transition = allowed.float().log()
        self.scored = torch.stack([state == ONSET, state != REST]).float()

    def __call__(self, scores: Tensor) -> HMM:
        """For the ``tallied`` scores [B, S, VOTED, 2], a batch of B·S chains."""
        return HMM(scores.flatten(0, 1) @ self.scored, self.transition)


def tallied(votes: Tensor, past: Past | None = None) -> Tensor:
    """At each step, the sum of all the votes [B, S, VOTED, 2] so far on each of its last frames."""
    past, steps = past or Past(), 1
    while (moved := steps * STEP_FRAMES) < VOTED:  # each round doubles the steps that are summed
        earlier = past.before(("votes", steps), votes, steps)[:, :-steps, moved:]
        votes, steps = votes + pad(earlier, (0, 0, 0, moved)), 2 * steps
    return votes
