"""What the default follower can learn: how events sound, and how long they last."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.linalg import vector_norm
from torch.nn.functional import normalize

from sbs_torch.models.follower._events import PITCHES, Events

FLUX_LAG = 2  # frames
SILENCE_FIT = (
    0.38  # the fit of the wait before the first note; about the best that noise fits a template
)
_BELOW, _ABOVE = 13, 41  # semitones that a note's template reaches
_SHORT = 1.2  # frames added to every duration: a short one is no more exact than the frames are


class Sound(NamedTuple):
    """Scores a frame against each event: a template of its partials, and one of their rise."""

    templates: Tensor  # [B, 2, PITCHES, J], each of unit length
    sharpening: Tensor  # [PITCHES, PITCHES]: takes the local mean out of a spectrum
    least_rise: Tensor
    held: Tensor  # the weight of the fit
    rising: Tensor
    attack: Tensor  # log odds with no rise at all

    def features(self, power: Tensor, floor: Tensor) -> Tensor:
        """[B, 2, T, PITCHES]: peaks and their rise, from each frame's power and an earlier one's.

        Power far under ``floor`` [B, 1, T, 1] counts as silence.
        """
        least = floor.sqrt().sqrt()
        now, before = ((power + floor).sqrt().sqrt() - least).split(1, 1)
        both = torch.cat([now @ self.sharpening, now - before], 1).relu()
        size, risen = vector_norm(both, dim=3, keepdim=True).split(1, 1)
        size = size + least
        return both / torch.cat([size, torch.addcmul(risen, size, self.least_rise)], 1)

    def scores(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The fit [B, T, J] of each held event, and the log odds of its attack."""
        fit, rising = (features @ self.templates).unbind(1)
        return nn.functional.pad(fit[..., 1:], (1, 0), value=SILENCE_FIT), torch.addcmul(
            self.attack, rising, self.rising
        )


class Timing(NamedTuple):
    """Durations are log-logistic with a heavy tail, about a tempo that a Kalman filter carries."""

    spread: Tensor  # the variance of a log duration
    tail: Tensor
    drift: Tensor  # of the log tempo, in an event
    doubt: Tensor  # of the log tempo, at first

    def survival(self, age: Tensor, expected: Tensor, doubt: Tensor) -> Tensor:
        """The chance of lasting ``age`` frames, given those ``expected`` and the tempo's doubt."""
        early = ((expected + _SHORT) / (age + _SHORT)).log() * (0.3 * (doubt + self.spread)).rsqrt()
        return torch.lerp(early.sigmoid(), (0.25 * early + 0.5).sigmoid(), self.tail)

    def hazard(self, age: Tensor, expected: Tensor, doubt: Tensor) -> Tensor:
        """The chance of ending now, having lasted ``age`` frames."""
        lasted, lasts = self.survival(torch.stack([age - 0.5, age + 0.5]), expected, doubt)
        return (1 - lasts / lasted).clamp(min=0.01)

    def updated(self, lasted: Tensor, expected: Tensor, doubt: Tensor) -> tuple[Tensor, Tensor]:
        """The change of log slowness, and its new variance. A pause hardly moves the tempo."""
        error = ((lasted + _SHORT) / (expected + _SHORT)).log()
        surprise = error.square().square() / (10 * doubt + 0.1)
        gain = doubt / (doubt + self.spread + surprise + expected.square().reciprocal())
        return gain * error, doubt - doubt * gain + self.drift


def first_timing() -> Tensor:
    """The parameters of ``timing_of`` before any training."""
    return torch.tensor([0.15**2, 0.08, 0.04**2]).log()


def timing_of(parameters: Tensor) -> Timing:
    """The first doubt is not learned: the written tempo may be out by half, unlike in training."""
    spread, tail, drift = parameters.exp()
    return Timing(spread, tail, drift, parameters.new_tensor(0.4**2))


class FollowerModel(nn.Module):
    """The parameters of ``Sound`` and ``Timing``."""

    def __init__(self) -> None:
        super().__init__()
        self.config: dict[str, int] = {}
        offset = torch.arange(-_BELOW, _ABOVE + 1.0)
        partials = [
            (-((offset - 12 * math.log2(k)) / 0.7).square()).exp() * weight
            for k, weight in ((0.5, 0.1), *((k, k**-0.8) for k in range(1, 10)))
        ]
        self.partials = nn.Parameter(torch.stack(partials).sum(0).repeat(2, 1))  # held, rising
        # How much the notes that begin, are held and just ended count in each of the two.
        self.roles = nn.Parameter(torch.tensor([[1.0, 0.7, 0.15], [1.0, 0.0, -0.2]]))
        self.sound = nn.Parameter(torch.tensor([math.log(0.4), 8.0, 10.0, -3.0]))
        self.timing = nn.Parameter(first_timing())

    def forward(self, events: Events) -> tuple[Sound, Timing]:
        bins = torch.arange(PITCHES, device=self.partials.device)
        offset = bins - bins[:, None]
        spread = self.partials[:, (offset + _BELOW).clamp(0, _BELOW + _ABOVE)]
        spread = spread * ((offset >= -_BELOW) & (offset <= _ABOVE))
        templates = normalize(
            torch.einsum("bjrk,tr->btjk", events.rolls, self.roles) @ spread, dim=3
        )
        sharpening = (offset == 0).float() - 0.8 / 7 * (offset.abs() <= 3)
        sound = Sound(templates.mT.contiguous(), sharpening, self.sound[0].exp(), *self.sound[1:])
        return sound, timing_of(self.timing)
