"""The default follower: a particle filter over events, and a coarse search for when it is lost."""

import math
from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad

from sbs_torch._values import SAMPLE_RATE
from sbs_torch.features._live_spectrum import HOP_SAMPLES, TUNINGS, WINDOW, LiveSpectrum
from sbs_torch.models.follower._events import LOWEST, PITCHES, Events
from sbs_torch.models.follower._model import FLUX_LAG, SILENCE_FIT, FollowerModel
from sbs_torch.ops import ParticleFilter

HOP = HOP_SAMPLES / SAMPLE_RATE
FLOOR, LEAST_POWER, PEAK_DECAY = 1e-4, 1e-9, 0.994
"""Silence lies this far under the loudest partial, whose memory fades by this much a frame."""

_PARTICLES = 256
_SEARCH_EVERY = 4  # frames
_JUMP, _NEARBY, _SEARCH_WEIGHT = 1e-7, 3, 0.4
_STALE, _RISE_WEIGHT = 0.05, 0.3
_LOST, _FOUND, _NEWCOMERS, _THEIR_WEIGHT = 0.02, 0.35, 64, 0.02
_QUANTILE = 0.35  # the share of the particles that must have reached an event for it to be reported


class Estimate(NamedTuple):
    """[B] each."""

    quarter: Tensor
    speed: Tensor  # against the written tempo
    confidence: Tensor


class _Heard(NamedTuple):
    held: Tensor  # [B, J] log likelihoods
    attacked: Tensor  # [B, J] the same, if the event begins now
    sounding: Tensor  # [B, 1], from 0 to 1


def written_frames(events: Events) -> Tensor:
    return (events.seconds / HOP * (1 + 0.5 * events.fermata)).clamp(min=1)


class Tracker:
    """A particle is an event, its age in frames, and the mean and variance of the log slowness.

    Each frame it stays or moves to the next event. That choice is drawn from its exact posterior,
    so a few hundred particles are enough, and a particle waits for as long as no next event is
    heard.
    """

    window, hop = WINDOW, HOP_SAMPLES

    def __init__(self, model: FollowerModel, events: Events, generator: torch.Generator) -> None:
        (self._sound, self._timing), self._generator = model(events), generator
        (batch, count), device = events.quarter.shape, events.quarter.device
        self._spectrum = LiveSpectrum(LOWEST, PITCHES, device)
        self._index, self._item = (
            torch.arange(count, device=device),
            torch.arange(batch, device=device),
        )
        self._last = events.counts[:, None] - 1
        self._frames = written_frames(events)
        self._places = torch.stack(
            [events.quarter, events.span * (self._index > 0), self._frames], 2
        )
        self._halves = torch.tensor([-0.5, 0.5], device=device)[:, None, None]
        start = torch.tensor([0, 1, 0, float(self._timing.doubt)], device=device)
        self._filter = ParticleFilter(
            self._move, start.expand(batch, _PARTICLES, 4), generator=generator, common_noise=True
        )

        self._earlier = deque(
            [torch.zeros(batch, 1, 1, PITCHES, device=device)] * FLUX_LAG, FLUX_LAG
        )
        self._peak = torch.zeros(batch, 1, 1, 1, device=device)
        self._tuning_fit = torch.zeros(batch, len(TUNINGS), device=device)
        self._filters = self._spectrum.filters[torch.zeros_like(self._item)]
        self._search = (self._index == 0) + 1e-3 * (self._index <= self._last) / self._last
        self._evidence, self._steps = torch.zeros_like(self._frames), 0
        self._match = self._confidence = torch.zeros(batch, device=device)
        self._reported = events.quarter[:, 0]

    def step(self, samples: Tensor) -> Estimate:
        """From the latest [B, window] samples."""
        spectrum = self._spectrum(samples[:, None])
        power = (spectrum @ self._filters)[:, None]
        self._peak = torch.maximum(self._peak * PEAK_DECAY, power.amax(3, keepdim=True))
        floor = self._peak * FLOOR + LEAST_POWER
        features = self._sound.features(torch.cat([power, self._earlier[0]], 1), floor)
        self._earlier.append(power)
        fit, attack = (x[:, 0] for x in self._sound.scores(features))
        best = fit.amax(1, keepdim=True)
        sounding = ((best - SILENCE_FIT) * 8).clamp(max=1)
        held = self._sound.held * fit
        state, log_weights, _, _ = self._filter.step(_Heard(held, held + attack, sounding))

        weights, events = log_weights.exp(), state[..., 0].long()
        mass = torch.zeros_like(fit).scatter_add_(1, events, weights)
        event = (mass.cumsum(1) < 1 - _QUANTILE).sum(1)
        own = weights * (events == event[:, None])
        _, age, slowness, _ = ((own[:, None] @ state)[:, 0] / own.sum(1, keepdim=True)).unbind(1)
        speed = (-slowness).exp()
        quarter, span, frames = self._places[self._item, event].unbind(1)
        # Up to, but never onto, an event that has not been heard.
        quarter = quarter + span * (age * speed / frames).clamp(max=0.98)
        self._reported = torch.where(
            self._reported - quarter < 1, quarter.maximum(self._reported), quarter
        )

        # A held chord says little that is new, so a long wrong note cannot outweigh the rest.
        news = sounding * (_STALE + vector_norm(features[:, 1], dim=2))
        self._evidence = self._evidence.addcmul(held + _RISE_WEIGHT * attack, news)
        self._steps += 1
        if self._steps % _SEARCH_EVERY == 0:
            near = (self._index - event[:, None]).abs() <= _NEARBY
            quality = ((fit * mass).sum(1) / best[:, 0] * 2.5 - 1.25).clamp(0, 1)
            self._match = self._match.lerp(quality, 0.25 * sounding[:, 0])
            trust = self._look_around(near, sounding, speed)
            self._confidence = trust * self._match * (mass * near).sum(1) * (event > 0)
        if self._steps % _SEARCH_EVERY == 2:
            self._retune(spectrum, floor, event, sounding)
        return Estimate(self._reported, speed, self._confidence)

    def _move(
        self, state: Tensor, heard: _Heard, _: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        position, age, slowness, doubt = state.permute(2, 0, 1).contiguous()
        event = position.long()
        following, waiting = (event + 1).minimum(self._last), event == 0
        expected = self._frames.gather(1, event) * slowness.exp()
        lasted, lasts = self._timing.survival(age + self._halves, expected, doubt)
        hazard = (1 - lasts / lasted).clamp(min=0.01).masked_fill(waiting, 0.05)
        hazard = hazard * heard.sounding * (following > event)
        stay = heard.held.gather(1, event).exp() * (1 - hazard)
        total = torch.addcmul(stay, heard.attacked.gather(1, following).exp(), hazard)
        moves = self._uniform(_PARTICLES) * total > stay
        change, narrowed = self._timing.updated(age, expected, doubt)
        timed = moves & ~waiting
        slowness = torch.addcmul(slowness, change, timed).clamp(-1.1, 1.1)
        fields = (
            position + moves,
            age.masked_fill(moves, 0) + 1,
            slowness,
            narrowed.where(timed, doubt),
        )
        return torch.stack(fields, 2), total.log()

    def _retune(self, spectrum: Tensor, floor: Tensor, event: Tensor, sounding: Tensor) -> None:
        """Take the tuning at which the events that were followed have lately fitted best."""
        power = (spectrum[:, 0] @ self._spectrum.filters).transpose(0, 1)[:, None]
        peaks = self._sound.features(power.expand(-1, 2, -1, -1), floor)[:, 0]
        fits = (peaks @ self._sound.templates[self._item, 0, :, event, None])[..., 0]
        self._tuning_fit = self._tuning_fit.lerp(fits, 0.04 * sounding)
        self._filters = self._spectrum.filters.index_select(0, self._tuning_fit.argmax(1))

    def _look_around(self, near: Tensor, sounding: Tensor, speed: Tensor) -> Tensor:
        """Run an HMM over the whole score, and send particles where it is sure and they are not.

        Returns how far it agrees with them.
        """
        rate = (
            (_SEARCH_EVERY * speed[:, None] / self._frames)
            .clamp(max=0.9)
            .masked_fill(self._index == 0, 0.3)
        )
        flow = self._search * rate * sounding
        hurried = flow * (0.1 + 0.4 * rate)
        search = self._search - flow + pad(flow - hurried, (1, -1)) + pad(hurried, (2, -2))
        # After a stumble, the same passage is likelier than its repeat elsewhere.
        search = search + _JUMP * sounding * (1 + 30 * near)
        evidence = _SEARCH_WEIGHT * self._evidence
        search = (
            search
            * (evidence - evidence.amax(1, keepdim=True)).clamp(min=-30).exp()
            * (self._index <= self._last)
        )
        self._search, self._evidence = (
            search / search.sum(1, keepdim=True),
            torch.zeros_like(evidence),
        )
        trust = (self._search * near).sum(1)
        surest = pad(self._search, (_NEARBY, _NEARBY)).unfold(1, 2 * _NEARBY + 1, 1).sum(2).amax(1)
        lost = ((trust < _LOST) & (surest > _FOUND))[:, None]
        noise = self._uniform(2 * _NEWCOMERS).view(2, -1)
        if lost.device.type == "cpu" and not lost.any():
            return trust
        state, log_weights = self._filter.particles[:2]
        event = torch.searchsorted(self._search.cumsum(1), noise[0].repeat(len(lost), 1)).minimum(
            self._last
        )
        slowness = -0.5 * speed.log()[:, None].expand_as(event)
        age = 1 + (noise[1] * self._frames.gather(1, event)).floor()
        newcomers = torch.stack(
            [event.float(), age, slowness, self._timing.doubt.expand_as(age)], 2
        )
        weakest = log_weights.topk(_NEWCOMERS, largest=False).indices
        joined = log_weights.scatter(1, weakest, math.log(_THEIR_WEIGHT / _NEWCOMERS)).log_softmax(
            1
        )
        seeded = state.scatter(1, weakest[..., None].expand_as(newcomers), newcomers)
        self._filter.particles = self._filter.particles._replace(
            state=torch.where(lost[..., None], seeded, state),
            log_weights=torch.where(lost, joined, log_weights),
        )
        return trust

    def _uniform(self, count: int) -> Tensor:
        """The same draws for every stream, so that none depends on the rest of its batch."""
        return torch.rand(count, generator=self._generator).to(self._frames.device)
