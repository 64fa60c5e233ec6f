"""Hearing any score, by the templates of its events."""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad

from sbs_torch.features._live_spectrum import STEPS, TUNINGS, LiveSpectrum
from sbs_torch.models.follower._events import LOWEST, PITCHES, Events
from sbs_torch.models.follower._model import FLUX_LAG, SILENCE_FIT, FollowerModel, Sound
from sbs_torch.models.follower._particles import Habits, Place
from sbs_torch.models.follower._search import ChordSearch

FLOOR, LEAST_POWER, PEAK_DECAY = 1e-4, 1e-9, 0.994
"""Silence lies this far under the loudest partial, whose memory fades by this much a frame."""

_WIDEST = 12  # semitones of transposition, either way
_OTHER_KEY, _KEY_CHANGE, _START = 1e-3, 1e-12, 0.05
_WORST_FIT = 0.35  # any worse is a wrong note, at which the particles must not stick
_KEY_MEMORY = 0.05  # the share of each look in the key that is reported
_STALE, _RISE_WEIGHT, _SEARCH_WEIGHT = 0.05, 0.3, 0.4


class _Chord(NamedTuple):
    sounding: Tensor
    sound: Sound
    features: Tensor  # [B, 2, PITCHES, K], moved back by each key
    templates: Tensor  # [2, B · J, PITCHES]
    first: Tensor  # [B, 1]: each stream's first row there

    def held(self, event: Tensor, age: Tensor, expected: Tensor) -> Tensor:
        fit = self.product(0, event).masked_fill((event == 0)[..., None], SILENCE_FIT)
        return (self.sound.held * fit.clamp(min=_WORST_FIT)).exp()

    def begun(self, event: Tensor) -> Tensor:
        attack = torch.addcmul(self.sound.attack, self.product(1, event), self.sound.rising)
        return torch.addcmul(
            attack, self.product(0, event).clamp(min=_WORST_FIT), self.sound.held
        ).exp()

    def product(self, kind: int, event: Tensor) -> Tensor:
        rows = self.templates[kind].index_select(0, (event + self.first).flatten())
        return rows.view(*event.shape, -1) @ self.features[:, kind]


class ChordEar:
    """Its keys are whole semitones, and it follows the tuning between them for all particles."""

    calibration = (-2.25, 0.22, 0.17, 1.22, 7.29, 0.21, -0.3, -2.1, 10.05, 1.64, -10.7, -2.37)

    def __init__(self, model: FollowerModel, events: Events) -> None:
        self._sound, self.timing = model(events)
        (batch, count), device = events.quarter.shape, events.quarter.device
        self._shifts = torch.arange(-_WIDEST, _WIDEST + 1, device=device)
        prior = _OTHER_KEY + (self._shifts == 0)
        drift = _KEY_CHANGE + torch.eye(len(prior), device=device)
        self.habits = Habits(prior / prior.sum(), drift / drift.sum(1), prior.new_tensor(_START))

        self._spectrum = LiveSpectrum(LOWEST, PITCHES, device)
        self._templates = self._sound.templates.permute(1, 0, 3, 2).flatten(1, 2).contiguous()
        self._first = count * torch.arange(batch, device=device)[:, None]
        self._spectra = deque([torch.zeros(batch, TUNINGS, PITCHES, device=device)], FLUX_LAG + 1)
        self._peak = torch.zeros(batch, 1, 1, 1, device=device)
        self._tunings = torch.arange(TUNINGS, device=device)
        self._tuning_fit = torch.zeros(batch, TUNINGS, device=device)
        self._tuning = torch.full((batch, 1, 1), TUNINGS // 2, device=device)
        self._event = torch.zeros_like(self._first)
        self._key = torch.full_like(self._tuning, _WIDEST)
        self._keys = 1e-3 * self.habits.keys.expand(batch, -1)
        self._news = torch.zeros(batch, 2, PITCHES, device=device)
        self._silence = torch.zeros(batch, 1, 1, device=device)
        self._weights = _SEARCH_WEIGHT * torch.stack(
            [self._sound.held, _RISE_WEIGHT * self._sound.rising]
        )

    def hear(self, samples: Tensor) -> _Chord:
        """From the latest [B, WINDOW] samples."""
        self._spectra.append(self._spectrum(samples))
        both = torch.stack([self._spectra[i].take_along_dim(self._tuning, 1) for i in (-1, 0)], 1)
        self._peak = torch.maximum(self._peak * PEAK_DECAY, both[:, :1].amax(3, keepdim=True))
        features = self._sound.features(both, self._floor())[:, :, 0]
        heard = _Chord(
            self._peak, self._sound, _in_every_key(features), self._templates, self._first
        )
        # The best fit: of any event in this key, or of the first event in any key.
        peaks = heard.features[:, 0].take_along_dim(self._key, 2).mT
        self._fit = (peaks @ self._sound.templates[:, 0])[:, 0]
        opening = heard.product(0, torch.ones_like(self._event)).amax(2) * (self._event == 0)
        self._best = self._fit.amax(1, keepdim=True).maximum(opening).clamp(min=SILENCE_FIT)
        self._sounding = ((self._best - SILENCE_FIT) * 8).clamp(max=1)

        # A held chord says little that is new, so a long wrong note cannot outweigh the rest.
        news = (self._sounding * (_STALE + vector_norm(features[:, 1:], dim=2)))[..., None]
        self._news, self._silence = self._news.addcmul(features, news), self._silence + news
        return heard._replace(sounding=self._sounding)

    def search(self, events: Events) -> ChordSearch:
        return ChordSearch(events, self.timing, self.habits, self._evidence)

    def _evidence(self) -> Tensor:
        news = _in_every_key(self._news * self._weights[:, None]).flatten(1, 2)
        evidence = self._sound.templates.flatten(1, 2).mT @ news
        evidence[:, :1] = self._silence * self._weights[0] * SILENCE_FIT
        self._news, self._silence = torch.zeros_like(self._news), torch.zeros_like(self._silence)
        return evidence

    def judge(self, place: Place) -> tuple[Tensor, Tensor]:
        self._keys = self._keys.lerp(place.keys, _KEY_MEMORY * self._sounding)
        self._event, self._key = place.event[:, None], self._keys.argmax(1)[:, None, None]
        self._retune()
        fit = (self._fit * place.mass).sum(1) / self._best[:, 0]
        tuning = (self._tuning - TUNINGS // 2) / STEPS
        return (fit * 2.5 - 1.25).clamp(0, 1), (self._key - _WIDEST + tuning)[:, 0, 0]

    def _retune(self) -> None:
        """Step toward the tuning at which the events that were followed have lately fitted best."""
        power = self._spectra[-1][:, None].expand(-1, 2, -1, -1)
        peaks = self._sound.features(power, self._floor())[:, 0]
        template = _in_every_key(self._templates[0][self._event + self._first])[:, 0]
        fits = peaks @ template.take_along_dim(2 * _WIDEST - self._key, 2)
        self._tuning_fit = self._tuning_fit.lerp(fits[..., 0], 0.04 * self._sounding)
        reach = (self._tunings - self._tuning[:, 0]).abs() <= 1
        lean = 1e-9 * (self._tunings == self._tuning[:, 0])
        self._tuning = ((self._tuning_fit + lean) * reach).argmax(1)[:, None, None]

    def _floor(self) -> Tensor:
        return self._peak * FLOOR + LEAST_POWER


def _in_every_key(features: Tensor) -> Tensor:
    """[..., PITCHES, K]: what lies each key's semitones above each pitch."""
    return pad(features, (_WIDEST, _WIDEST)).unfold(-1, 2 * _WIDEST + 1, 1).contiguous()
