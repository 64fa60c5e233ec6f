"""The follower's guesses: each is an event with its age, a tempo, and a distribution over keys."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from sbs_torch.models.follower._events import Events, written_frames
from sbs_torch.models.follower._model import Timing
from sbs_torch.ops import ParticleFilter

_FIELDS = 4  # before the keys: event, age in frames, and mean and variance of the log slowness
_NEWCOMERS = 64
_OPENING = 8  # events over which the chance of a false start falls to 1/e
_QUANTILE = 0.35  # the share of the particles that must have reached an event for it to be reported


class Habits(NamedTuple):
    """How performers begin, and which of K keys they take."""

    keys: Tensor  # [K] at first
    drift: Tensor  # [K, K] from and to, at each new event
    start: Tensor  # the chance in a frame of sound that the wait ends
    restart: Tensor | None = None  # the same that an opening was false, and the first note is now


class Heard(Protocol):
    """One frame of sound."""

    @property
    def sounding(self) -> Tensor:
        """[B, 1], from 0 to 1. Time stands still in silence."""

    def held(self, event: Tensor, age: Tensor, expected: Tensor) -> Tensor:
        """[B, P, K] likelihoods, if ``event`` is ``age`` frames old of those ``expected``."""

    def begun(self, event: Tensor) -> Tensor:
        """[B, P, K] likelihoods, if ``event`` begins now."""


class Place(NamedTuple):
    """What the particles say together."""

    mass: Tensor  # [B, J] their weight on each event
    event: Tensor  # [B]; the rest is of the particles in it
    age: Tensor
    speed: Tensor
    keys: Tensor  # [B, K]


def evenly_drawn(weights: Tensor) -> Tensor:
    """[B, newcomers] indices into ``weights`` [B, N], each about as often as its weight says."""
    points = (torch.arange(_NEWCOMERS, device=weights.device) + 0.5) / _NEWCOMERS
    total = weights.cumsum(1)
    return torch.searchsorted(total, points * total[:, -1:])


class Swarm:
    """Each frame a particle stays or moves to the next event.

    That choice is drawn from its exact posterior, and the tempo and the key are summed out, so a
    few hundred particles are enough. The weights carry the gradient of every parameter.
    """

    def __init__(
        self, events: Events, timing: Timing, habits: Habits, generator: torch.Generator, count: int
    ) -> None:
        self._timing, self._habits, self._generator = timing, habits, generator
        self._frames, self._last = written_frames(events), events.counts[:, None] - 1
        self._begun = torch.cat([self._frames.new_tensor([1, 1, 0]), timing.doubt[None]])
        start = torch.cat([self._begun.new_zeros(1), self._begun[1:], habits.keys])
        self._filter = ParticleFilter(
            self._move,
            start.expand(len(self._frames), count, -1),
            generator=generator,
            common_noise=True,
        )

    def step(self, heard: Heard) -> Tensor:
        """[B, J]: the weight on each event after one more frame."""
        state, log_weights, _, _ = self._filter.step(heard)
        return torch.zeros_like(self._frames).scatter_add(
            1, state[..., 0].long(), log_weights.exp()
        )

    def place(self, mass: Tensor) -> Place:
        state, log_weights, _, _ = self._filter.particles
        event = (mass.cumsum(1) < 1 - _QUANTILE).sum(1)
        own = log_weights.exp() * (state[..., 0] == event[:, None])
        mean = (own[:, None] @ state)[:, 0] / own.sum(1, keepdim=True)
        return Place(mass, event, mean[:, 1], (-mean[:, 2]).exp(), mean[:, _FIELDS:])

    def foresight(self) -> Tensor:
        """[B]: the log likelihood of the frames since it was last asked, if not far under 0."""
        particles = self._filter.particles
        nothing = torch.zeros_like(particles.log_likelihood)
        self._filter.particles = particles._replace(log_likelihood=nothing)
        return particles.log_likelihood.clamp(min=-3)

    def send(self, lost: Tensor, newcomers: Tensor, weight: float) -> None:
        """Where ``lost`` [B], put ``newcomers`` in place of the weakest, with that much weight."""
        state, log_weights, _, _ = self._filter.particles
        weakest = log_weights.topk(_NEWCOMERS, largest=False).indices
        joined = log_weights.scatter(1, weakest, math.log(weight / (1 - weight) / _NEWCOMERS))
        seeded = state.scatter(1, weakest[..., None].expand_as(newcomers), newcomers)
        self._filter.particles = self._filter.particles._replace(
            state=torch.where(lost[:, None, None], seeded, state),
            log_weights=torch.where(lost[:, None], joined.log_softmax(1), log_weights),
        )

    def _move(
        self, state: Tensor, heard: Heard, _: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        habits = self._habits
        fields, keys = state.split([_FIELDS, len(habits.keys)], 2)
        position, age, slowness, doubt = fields.permute(2, 0, 1).contiguous()
        position, age, event = position.detach(), age.detach(), position.long()
        following, waiting = (event + 1).minimum(self._last), event == 0
        expected = self._frames.gather(1, event) * slowness.exp()
        hazard = self._timing.hazard(age, expected, doubt).where(~waiting, habits.start)
        hazard = hazard * heard.sounding * (following > event)
        kept = keys * heard.held(event, age, expected)
        drifted = (keys @ habits.drift) * heard.begun(following)
        stay, go = kept.sum(2) * (1 - hazard), drifted.sum(2) * hazard
        total = onward = stay + go
        if habits.restart is not None:
            fresh = habits.keys * heard.begun(torch.ones_like(self._last))
            chance = habits.restart * heard.sounding * (-position / _OPENING).exp() * ~waiting
            again = chance * fresh.sum(2)
            stay, go = stay * (1 - chance), go * (1 - chance)
            onward = stay + go
            total = onward + again

        drawn = self._uniform(event.shape[1]) * total.detach()
        moves = drawn > stay
        change, narrowed = self._timing.updated(age, expected, doubt)
        timed = moves & ~waiting
        moved = (
            position + moves,
            age.masked_fill(moves, 0) + 1,
            torch.addcmul(slowness, change, timed).clamp(-1.1, 1.1),
            narrowed.where(timed, doubt),
        )
        fields, keys = torch.stack(moved, 2), drifted.where(moves[..., None], kept)
        chosen = go.where(moves, stay)
        if habits.restart is not None:
            restarts = (drawn > onward)[..., None]
            fields, keys = self._begun.where(restarts, fields), fresh.where(restarts, keys)
            chosen = again.where(restarts[..., 0], chosen)
        # The floor keeps a key within reach, and its number out of the slow subnormal range.
        keys = keys / keys.sum(2, keepdim=True) + 1e-20
        # The weight is the joint over the proposal, which the gradient holds fixed.
        gain = total.detach().log()
        if chosen.requires_grad:
            gain = gain + (chosen.log() - chosen.detach().log())
        return torch.cat([fields, keys], 2), gain

    def _uniform(self, count: int) -> Tensor:
        """The same draws for every stream, so that none depends on the rest of its batch."""
        return torch.rand(count, generator=self._generator).to(self._frames.device)
