"""Hearing one sung line, in any key and octave, from what the voice network says."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sbs_torch.features import _live_stack as stack
from sbs_torch.models.follower._events import LOWEST, Events
from sbs_torch.models.follower._line_search import LineSearch
from sbs_torch.models.follower._model import first_timing, timing_of
from sbs_torch.models.follower._particles import Habits, Place
from sbs_torch.models.follower._voice import AGES, Voice

KEYS = 12 * stack.THIRDS
"""Thirds of a semitone around the octave. Key 0 is the written one, in any octave."""

_STAGES = (2, 6, 15)  # ages in frames, past each of which a note is judged anew
_USUAL_AGES = (0.09, 0.09, 0.09, 0.08, 0.65)
_START, _RESTART = 0.007, 0.03
"""Not learned: the pieces that are trained on have much shorter introductions than songs do."""


class Sung(NamedTuple):
    """A ``Voice`` with its octaves folded: [B, T, ...], or [B, ...] for one frame."""

    classes: Tensor  # [KEYS] probabilities, from C
    height: Tensor  # the likeliest pitch, in MIDI
    voiced: Tensor  # probability
    age: Tensor  # [AGES] probabilities


def folded(voice: Voice) -> Sung:
    classes = voice.pitch.exp().unflatten(2, (-1, KEYS)).sum(2)
    return Sung(
        classes.roll(stack.THIRDS * stack.LOWEST - 1, 2),
        stack.LOWEST + (voice.pitch.argmax(2) - 1) / stack.THIRDS,
        voice.voiced.sigmoid(),
        voice.age.exp(),
    )


class LineModel(nn.Module):
    """How a sung note differs from the written one, how long it lasts, and how the key drifts.

    ``centre`` and ``age_bias`` are stored fourfold, so that one learning rate suits all.
    """

    def __init__(self) -> None:
        super().__init__()
        self.config: dict[str, int] = {}
        # For each stage of a note: the centre and the width of the sung pitch about the written,
        # the density of any other pitch against that peak, and the weight of a frame.
        self.centre = nn.Parameter(torch.zeros(len(_STAGES) + 1))
        self.width = nn.Parameter(torch.tensor([1.0, 0.6, 0.6, 0.6]).log())
        self.stray = nn.Parameter(torch.full_like(self.centre, 0.02).log())
        self.pitch_weight = nn.Parameter(torch.tensor([0.5, 0.5, 0.3, 0.15]).log())
        # The log odds of no voice: at each stage, at a note's end, in a rest, and before the first.
        self.unvoiced = nn.Parameter(torch.tensor([-2.0, -2.0, -2.0, -2.0, 0.0, 1.0, 1.0]))
        self.voicing_weight = nn.Parameter(torch.tensor(0.5).log())
        self.age_weight = nn.Parameter(torch.full((AGES,), 0.5).log())
        self.age_bias = nn.Parameter(torch.zeros(AGES))
        self.age_floor = nn.Parameter(torch.tensor([0.02, 0.1, 0.1, 0.1, 0.1]).log())
        self.drift = nn.Parameter(torch.tensor([-3.0, -8.0]))  # to a neighbour, and to any key
        self.timing = nn.Parameter(first_timing())


class _Note(NamedTuple):
    """One frame's likelihoods, or with a leading dimension those of many."""

    sounding: Tensor
    pitch: Tensor  # [B, stages · 13, K] for each pitch class, and for the wait, if there is a voice
    silence: Tensor  # [B, 1] if there is none
    age: Tensor  # [B, AGES]


class _Heard(NamedTuple):
    note: _Note
    ear: "LineEar"

    @property
    def sounding(self) -> Tensor:
        return self.note.sounding

    def held(self, event: Tensor, age: Tensor, expected: Tensor) -> Tensor:
        ear, waiting = self.ear, event == 0
        stage = torch.bucketize(age + 1, ear.stages)
        sounded = ear.sounded.gather(1, event)
        over = ((age + 1 - sounded * expected) / (1 + 0.1 * expected)).sigmoid()
        after = torch.where(sounded < 0.9, ear.unvoiced[-2], ear.unvoiced[-3])
        unvoiced = ear.unvoiced[stage].lerp(after, over).where(~waiting, ear.unvoiced[-1])
        aged = age.long().masked_fill(waiting, AGES).clamp(max=AGES - 1)
        return self._likelihood(event, stage, unvoiced, self.note.age.gather(1, aged))

    def begun(self, event: Tensor) -> Tensor:
        return self._likelihood(event, 0, self.ear.unvoiced[0], self.note.age[:, :1])

    def _likelihood(
        self, event: Tensor, stage: Tensor | int, unvoiced: Tensor, aged: Tensor
    ) -> Tensor:
        row = self.ear.classes.gather(1, event) + 13 * stage + self.ear.first
        pitch = self.note.pitch.flatten(0, 1).index_select(0, row.flatten()).view(*row.shape, -1)
        silent, sung = aged * unvoiced * self.note.silence, aged * (1 - unvoiced)
        return torch.addcmul(silent[..., None], pitch, sung[..., None])


class LineEar:
    """For events of one note each. It tells keys apart within the octave, and the octave after."""

    calibration = (-0.47, 1.08, -0.11, -0.68, -1.3, 1.83, 7.52, -4.11, 1.12, 3.82, -3.37, -0.04)

    def __init__(self, model: LineModel, events: Events) -> None:
        (batch, _), device = events.quarter.shape, events.quarter.device
        self._model, self.timing = model, timing_of(model.timing)
        self._pitch = LOWEST + events.rolls[:, :, 0].argmax(2)
        self.classes = pad(self._pitch[:, 1:] % 12, (1, 0), value=12)
        self.sounded, self.unvoiced = events.sounded, model.unvoiced.sigmoid()
        self.stages = events.sounded.new_tensor(_STAGES)
        self.first = 13 * len(model.centre) * torch.arange(batch, device=device)[:, None]

        key, off = torch.arange(KEYS, device=device), _semitones(device)
        apart = (key - key[:, None]) % KEYS
        prior = 0.1 + (-(off / 0.4).square() / 2).exp()
        near, far = model.drift.exp()
        drift = (off == 0) + near * (-(off / 0.3).square() / 2).exp() * (off != 0) * 2 + far
        self.habits = Habits(
            prior / prior.sum(), (drift / drift.sum())[apart], *prior.new_tensor([_START, _RESTART])
        )
        distance = (off - model.centre[:, None] / 4) / model.width.exp()[:, None]
        density = (-distance.square() / 2).exp() + model.stray.exp()[:, None]
        self._kernels = (
            (density / density.mean(1, keepdim=True))[:, apart].permute(2, 0, 1).flatten(1)
        )
        self._rows = (stack.THIRDS * key[:12, None] + key) % KEYS
        self._usual = events.sounded.new_tensor(_USUAL_AGES)
        self._turn = torch.stack([(off * math.tau / 12).cos(), (off * math.tau / 12).sin()], 1)

        self._key = torch.zeros(batch, 2, device=device)  # as a point on the circle
        self._above, self._voiced = torch.zeros(2, batch, device=device)

    def frames(self, sung: Sung) -> list[_Heard]:
        """The frames of [B, T], for training."""
        columns = (field.unbind(1) for field in self._note(sung))
        return [_Heard(_Note(*frame), self) for frame in zip(*columns, strict=True)]

    def hear(self, sung: Sung) -> _Heard:
        self._sung = sung
        return _Heard(self._note(sung), self)

    def search(self, events: Events) -> LineSearch:
        return LineSearch(events, self.timing, self.habits)

    def judge(self, place: Place) -> tuple[Tensor, Tensor]:
        event, sung = place.event[:, None], self._sung
        written = self._pitch.gather(1, event)
        near = (sung.classes @ self._kernels)[:, KEYS : 2 * KEYS]
        fit = (near.gather(1, self._rows[written[:, 0] % 12]) * place.keys).sum(1)

        share = 0.1 * sung.voiced * (place.event > 0)
        self._key = self._key.lerp(place.keys @ self._turn, 3 * share[:, None])
        self._above = self._above.lerp(sung.height - written[:, 0], share)
        self._voiced = self._voiced.lerp(torch.ones_like(share), share)
        key = torch.atan2(self._key[:, 1], self._key[:, 0]) * (12 / math.tau)
        octaves = ((self._above / self._voiced.clamp(min=1e-9) - key) / 12).round()
        return fit / (fit + 1), key + 12 * octaves

    def _note(self, sung: Sung) -> _Note:
        model, voiced = self._model, sung.voiced[..., None]
        near = (sung.classes @ self._kernels).unflatten(-1, (-1, KEYS))
        near = 1 + (near - 1) * voiced[..., None].square()  # a doubtful voice may be the band
        pitch = near.pow(model.pitch_weight.exp()[:, None])[..., self._rows]
        voice, silence = (
            (0.002 + chance).pow(model.voicing_weight.exp()) for chance in (voiced, 1 - voiced)
        )
        pitch = pad(pitch, (0, 0, 0, 1), value=1).flatten(-3, -2) * voice[..., None]
        age = (sung.age / self._usual + model.age_floor.exp()).pow(model.age_weight.exp())
        age = age * (model.age_bias / 4).exp()
        return _Note(0.02 + 0.98 * voiced, pitch, silence, age)


def _semitones(device: torch.device | None) -> Tensor:
    """Of each key, from -6 to 6."""
    return ((torch.arange(KEYS, device=device) + KEYS // 2) % KEYS - KEYS // 2) / stack.THIRDS
