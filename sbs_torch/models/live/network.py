"""The causal network: F0, votes on the last frames, and the pitch that the note will have had."""

from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, pad, softplus

from sbs_torch.features._live_sound import (
    BANDS,
    SEMITONES,
    STACK_CHANNELS,
    STEP_FRAMES,
    THIRDS,
    Sound,
    bin_pitch,
)

VOTED = 32
"""Each step votes on this many frames, of which its own are the last."""

F0_LAG, NOTE_LAG = 2, 3
"""How many frames before a step's end its F0 is taken, and the note is that it gives a pitch to."""

PLANES = ((1, 1), (3, 12))  # dilations in steps and in semitones
LOUDEST_STEPS = 200
LOUDEST_FLOOR, BANDS_RANGE = -9.0, 7.0  # bels
COMPARED = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 26)  # steps back, for the change in F0
WEIGHED = 16  # steps whose F0 a note's pitch is a mean of
STRAY = 2.5  # semitones from the weightiest of them, beyond which one is a slip
LEAST_SPREAD = 0.04  # semitones


class Past:
    """What the layers keep of the steps so far. A new one stands for the start of the audio."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Tensor] = {}

    def before(self, key: Hashable, values: Tensor, steps: int) -> Tensor:
        """``values`` [B, S, ...] after the last ``steps`` that came under ``key``, or zeros."""
        kept = self._kept.get(key)
        if kept is None:
            kept = values.new_zeros(len(values), steps, *values.shape[2:])
        joined = torch.cat([kept, values], 1)
        self._kept[key] = joined[:, -steps:]
        return joined


class Heard(NamedTuple):
    """What the network says at each step, [B, S]."""

    salience: Tensor  # [B, S, bins + 1] log probabilities of the F0; the last is of having none
    f0: Tensor  # MIDI, finite even where nothing is sung
    voiced: Tensor  # probability
    votes: Tensor  # [B, S, VOTED, 2] to add to each frame's scores for an onset and for a note
    pitch: Tensor  # of the whole of the note that is being sung, in MIDI
    spread: Tensor  # the scale of that pitch's error, in semitones
    recent: Tensor  # [B, S, n] the last steps' F0
    weights: Tensor  # [B, S, n] their log weights in the pitch


class LiveNetwork(nn.Module):
    """Nothing that it says at a step depends on a later one.

    The same code runs a batch of whole recordings and, handed one ``Past``, a step at a time.
    """

    def __init__(
        self,
        *,
        channels: int = 16,
        width: int = 128,
        dilations: tuple[int, ...] = (1, 2, 4, 8, 16, 1, 2, 4),
    ) -> None:
        super().__init__()
        self.config = {"channels": channels, "width": width, "dilations": list(dilations)}
        self.stem = nn.Sequential(
            nn.Linear(STACK_CHANNELS, 2 * channels), nn.ReLU(), nn.Linear(2 * channels, channels)
        )
        self.register = nn.Parameter(torch.zeros(SEMITONES, channels))
        self.planes = nn.ModuleList(
            nn.Conv2d(channels, channels, 3, padding=(0, step[1]), dilation=step) for step in PLANES
        )
        self.bins = nn.Linear(channels, THIRDS)
        inputs = 2 * STEP_FRAMES * BANDS + STACK_CHANNELS + channels + 3 * len(COMPARED) + 4
        self.gather = nn.Linear(inputs, width)
        self.layers = nn.ModuleList(nn.Linear(3 * width, width) for _ in dilations)
        self.mixes = nn.ModuleList(nn.Linear(width, width) for _ in dilations)
        self.head = nn.Linear(width, 2 * VOTED + WEIGHED + 3)
        nn.init.normal_(self.head.weight, std=0.003)
        self.dilations = dilations

    def forward(self, sound: Sound, past: Past | None = None) -> Heard:
        past = past or Past()
        salience, plane = self._salience(sound.stack, past)
        f0, voiced, best = _peak(salience.detach())
        semitone = (best // THIRDS)[..., None]
        at_f0 = [
            x.gather(2, semitone.expand(-1, -1, 1, x.shape[3]))[:, :, 0]
            for x in (sound.stack, plane)
        ]
        contour = past.before("contour", torch.stack([f0, voiced], 2), max(COMPARED))
        contour = contour.unfold(1, max(COMPARED) + 1, 1)
        inputs = [*_timbre(sound.bands, past), *_movement(contour), *at_f0]
        hidden = self.gather(torch.cat(inputs, 2)).float()
        steps, width = hidden.shape[1:]
        for layer, mix, gap in zip(self.layers, self.mixes, self.dilations, strict=True):
            run = past.before(layer, layer_norm(hidden, (width,)), 2 * gap)
            taps = torch.cat([run[:, :steps], run[:, gap : gap + steps], run[:, 2 * gap :]], 2)
            hidden = hidden + mix(layer(taps).relu())
        with torch.autocast(hidden.device.type, enabled=False):
            outputs = self.head(layer_norm(hidden, (width,)))
        votes, weights, emphasis, shift, spread = outputs.split([2 * VOTED, WEIGHED, 1, 1, 1], 2)
        emphasis = past.before("emphasis", emphasis[..., 0], WEIGHED - 1).unfold(1, WEIGHED, 1)
        weights = (weights + 2 * emphasis).log_softmax(2)
        recent = contour[:, :, 0, -WEIGHED:]
        pitch = _mean(recent, weights) + shift[..., 0] / 2
        votes = votes.unflatten(2, (VOTED, 2)) / 2
        spread = LEAST_SPREAD + softplus(spread[..., 0] - 1)
        return Heard(salience, f0, voiced, votes, pitch, spread, recent, weights)

    def _salience(self, stack: Tensor, past: Past) -> tuple[Tensor, Tensor]:
        hidden = self.stem(stack)
        hidden = hidden + self.register.to(hidden.dtype)
        for layer, (gap, _) in zip(self.planes, PLANES, strict=True):
            run = past.before(layer, hidden.relu(), 2 * gap)
            hidden = hidden + layer(run.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        hidden = hidden.relu()
        scores = 2 * self.bins(hidden).flatten(2).float() - 5
        return pad(scores, (0, 1)).log_softmax(2), hidden


def _peak(salience: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The F0 about the best bin, the probability of having one, and that bin [B, S, 1]."""
    best = salience[..., :-1].argmax(2, keepdim=True)
    near = (best + torch.arange(-2, 3, device=best.device)).clamp(0, SEMITONES * THIRDS - 1)
    f0 = bin_pitch((salience.gather(2, near).softmax(2) * near).sum(2))
    return f0, 1 - salience[..., -1].exp(), best


def _timbre(bands: Tensor, past: Past) -> list[Tensor]:
    """The spectrum against the loudest of the last seconds, and how it has just changed."""
    level = (bands.amax((2, 3)) - LOUDEST_FLOOR).clamp(min=0)
    loudest = past.before("level", level, LOUDEST_STEPS).unfold(1, LOUDEST_STEPS + 1, 1).amax(2)
    bands = (bands.flatten(2) - loudest[..., None] - LOUDEST_FLOOR + BANDS_RANGE).clamp(min=0)
    change = past.before("bands", bands, 1).diff(dim=1)
    return [(bands - 4) / 3, change.tanh(), (level - loudest)[..., None] / 2]


def _movement(contour: Tensor) -> list[Tensor]:
    """From the F0 and voicing [B, S, 2, n] of the last steps: how the one has moved."""
    f0, voiced = contour[..., -1:].unbind(2)
    earlier, were_voiced = contour[..., [-1 - steps for steps in COMPARED]].unbind(2)
    moved, both = f0 - earlier, voiced * were_voiced
    register = voiced * (f0 - 60) / 24
    slipped = (moved[..., :1].abs() > STRAY) * both[..., :1]
    return [2 * both * moved.tanh(), 2 * both * (moved / 5).tanh(), both, voiced, register, slipped]


def _mean(recent: Tensor, weights: Tensor) -> Tensor:
    anchor = recent.gather(2, weights.argmax(2, keepdim=True))
    weights = weights.masked_fill((recent - anchor).abs() > STRAY, -torch.inf)
    return (weights.softmax(2) * recent).sum(2)
