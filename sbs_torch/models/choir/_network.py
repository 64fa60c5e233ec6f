"""A learned, pitch-equivariant salience for each part."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, linear, pad

from sbs_torch.features._log_spectrum import BINS_PER_NOTE, FIRST_NOTE, log_spectrum
from sbs_torch.models.choir._parts import HIGHEST, LOWEST
from sbs_torch.models.choir._trunk import Trunk, only

PITCHES = HIGHEST - LOWEST + 1
_HARMONICS = (1 / 3, 1 / 2, 2 / 3, 1, 3 / 2, 2, 5 / 2, 3, 4, 5, 6, 7, 8, 10)
_COUNTED = 4  # channels that are summed over the pitches above and below


class Salience(NamedTuple):
    sung: Tensor  # [B, T, K]: the logit that some part sings each semitone
    parts: Tensor  # [B, T, 4, K+1]: log probabilities for soprano to bass; the last is the rest


class Detail(NamedTuple):
    """[B, T, K] each: how a semitone is sung, given that it is."""

    start: Tensor  # the logit that a note begins
    bend: Tensor  # semitones above it


class ChoirNetwork(nn.Module):
    """A convolutional network over time and semitones, each of which sees its own harmonics.

    Its filters are the same at every pitch. ``context`` is the width of a summary of all pitches
    over several seconds. A network that has one, as the bundled one does, also relates each pitch
    to every other, and hears where notes begin and how they bend. With 0 it does none of these.
    """

    def __init__(
        self, *, width: int = 32, dilations: tuple[int, ...] = (1, 2, 4, 8, 1), context: int = 0
    ) -> None:
        super().__init__()
        self.config = {"width": width, "dilations": list(dilations)}
        self.detailed, stacked = context > 0, len(_HARMONICS) * BINS_PER_NOTE
        self.trunk = Trunk(3 * stacked, PITCHES, width, dilations, context) if context else None
        if context:
            self.config["context"] = context
        else:
            self.stem = nn.Sequential(
                nn.Conv2d(2 * stacked, 2 * width, 1, bias=False),
                nn.BatchNorm2d(2 * width),
                nn.ReLU(),
                nn.Conv2d(2 * width, width, 1),
            )
            self.blocks = nn.ModuleList(
                _Block(width, step, 12 if index == 1 else 1) for index, step in enumerate(dilations)
            )
        self.head = nn.Conv2d(width, 7 if context else 5, 1)
        self.rest = nn.Linear(width, 4)
        middle = torch.tensor([69.0, 64, 58, 50])[:, None]
        self.register = nn.Parameter(-((LOWEST + torch.arange(PITCHES) - middle) / 8).square())

    def hear(self, waveform: Tensor) -> Salience:
        """From [B, N] samples at 16 kHz, in frames 40 ms apart. The gradient reaches them."""
        if waveform.ndim != 2 or 0 in waveform.shape or not waveform.is_floating_point():
            raise ValueError(
                "waveform must be floating point [batch, samples], "
                f"got {waveform.dtype} {list(waveform.shape)}"
            )
        with torch.autocast(waveform.device.type, enabled=False):
            level, brief, _ = log_spectrum(waveform)
        return self(level, brief)

    def forward(self, level: Tensor, brief: Tensor | None = None) -> Salience:
        """From the levels [B, T, bins] of a ``LogSpectrum``."""
        return self.analyse(level, level if brief is None else brief)[0]

    def analyse(
        self, level: Tensor, brief: Tensor, live: Tensor | None = None
    ) -> tuple[Salience, Detail | None]:
        """The salience, and from a network with ``context`` each note's start and bend.

        ``live`` [B, T] is false in the padding.
        """
        planes = [3 * level - 1, 4 * (level - avg_pool1d(level, 19, 1, 9, count_include_pad=False))]
        if self.trunk is None:
            hidden = self.stem(_stacked(planes).permute(0, 3, 1, 2))
            for block in self.blocks:
                hidden = hidden + block(hidden, live)
            hidden = hidden.permute(0, 2, 3, 1)
        else:
            hidden = self.trunk(_stacked([*planes, 6 * (brief - level)]), 3 * brief - 1, live)
        hidden = hidden.relu()
        logits = linear(hidden, self.head.weight.flatten(1), self.head.bias).float().mT
        sung = logits[:, :, 0] - 3
        rest = self.rest(hidden.max(2).values).float()
        parts = logits[:, :, 1:5] + sung[:, :, None] + self.register
        salience = Salience(sung, torch.cat([parts, rest[..., None]], 3).log_softmax(3))
        return salience, Detail(logits[:, :, 5] - 2, logits[:, :, 6] / 4) if self.detailed else None


def _stacked(planes: list[Tensor]) -> Tensor:
    """[B, T, K, channels]: the bins of [B, T, bins] planes at each semitone's harmonics."""
    bins = pad(torch.stack(planes, 3), (0, 0, 0, 30))
    if torch.is_autocast_enabled(bins.device.type):  # before it grows fourteenfold
        bins = bins.to(torch.get_autocast_dtype(bins.device.type))
    firsts = (
        (LOWEST - FIRST_NOTE) * BINS_PER_NOTE + round(12 * BINS_PER_NOTE * math.log2(harmonic))
        for harmonic in _HARMONICS
    )
    size = PITCHES * BINS_PER_NOTE
    return torch.cat(
        [bins[:, :, a : a + size].reshape(*bins.shape[:2], PITCHES, -1) for a in firsts], 3
    )


class _Block(nn.Module):
    """A convolution that also knows how much sounds above and below each pitch."""

    def __init__(self, width: int, step: int, leap: int) -> None:
        super().__init__()
        reach = step, leap
        self.near = nn.Conv2d(width, width, 3, padding=reach, dilation=reach, bias=False)
        self.count = nn.Conv2d(width, _COUNTED, 1)
        self.around = nn.Conv2d(2 * _COUNTED, width, 1, bias=False)
        self.out = nn.Sequential(nn.BatchNorm2d(width), nn.ReLU(), nn.Conv2d(width, width, 1))

    def forward(self, hidden: Tensor, live: Tensor | None) -> Tensor:
        present = (self.count(hidden) - 3).sigmoid()
        below = present.cumsum(3)
        counts = torch.cat([below - present, below[..., -1:] - below], 1).log1p()
        around = self.around(counts.contiguous(memory_format=torch.channels_last))
        return self.out(self.near(only(live, hidden)) + around)
