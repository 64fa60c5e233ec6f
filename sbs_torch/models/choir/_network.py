"""A learned, pitch-equivariant salience for each part."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, pad

from sbs_torch.features._log_spectrum import BINS_PER_NOTE, FIRST_NOTE, log_spectrum
from sbs_torch.models.choir._parts import HIGHEST, LOWEST

PITCHES = HIGHEST - LOWEST + 1
_HARMONICS = (1 / 3, 1 / 2, 2 / 3, 1, 3 / 2, 2, 5 / 2, 3, 4, 5, 6, 7, 8, 10)
_COUNTED = 4  # channels that are summed over the pitches above and below


class Salience(NamedTuple):
    sung: Tensor  # [B, T, K]: the logit that some part sings each semitone
    parts: Tensor  # [B, T, 4, K+1]: log probabilities for soprano to bass; the last is the rest


class ChoirNetwork(nn.Module):
    """A convolutional network over time and semitones, each of which sees its own harmonics.

    The network is the same at every pitch. Only a table of each voice's register is not.
    """

    def __init__(self, *, width: int = 32, dilations: tuple[int, ...] = (1, 2, 4, 8, 1)) -> None:
        super().__init__()
        self.config = {"width": width, "dilations": list(dilations)}
        self.stem = nn.Sequential(
            nn.Conv2d(2 * len(_HARMONICS) * BINS_PER_NOTE, 2 * width, 1, bias=False),
            nn.BatchNorm2d(2 * width),
            nn.ReLU(),
            nn.Conv2d(2 * width, width, 1),
        )
        self.blocks = nn.ModuleList(
            _Block(width, step, 12 if index == 1 else 1) for index, step in enumerate(dilations)
        )
        self.head = nn.Conv2d(width, 5, 1)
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
            level = torch.stack([log_spectrum(samples).level for samples in waveform])
        return self(level)

    def forward(self, level: Tensor) -> Salience:
        """From the levels [B, T, bins] of a ``LogSpectrum``."""
        contrast = 4 * (level - avg_pool1d(level, 19, 1, 9, count_include_pad=False))
        both = pad(torch.stack([3 * level - 1, contrast], 3), (0, 0, 0, 30))
        firsts = (
            (LOWEST - FIRST_NOTE) * BINS_PER_NOTE + round(12 * BINS_PER_NOTE * math.log2(harmonic))
            for harmonic in _HARMONICS
        )
        stack = [
            both[:, :, a : a + PITCHES * BINS_PER_NOTE].reshape(*level.shape[:2], PITCHES, -1)
            for a in firsts
        ]
        hidden = self.stem(torch.cat(stack, 3).permute(0, 3, 1, 2))
        for block in self.blocks:
            hidden = hidden + block(hidden)
        hidden = hidden.relu()
        logits = self.head(hidden).float().permute(0, 2, 1, 3)
        sung = logits[:, :, 0] - 3
        rest = self.rest(hidden.permute(0, 2, 3, 1).max(2).values).float()
        parts = logits[:, :, 1:] + sung[:, :, None] + self.register
        return Salience(sung, torch.cat([parts, rest[..., None]], 3).log_softmax(3))


class _Block(nn.Module):
    """A convolution that also knows how much sounds above and below each pitch."""

    def __init__(self, width: int, step: int, leap: int) -> None:
        super().__init__()
        reach = step, leap
        self.near = nn.Conv2d(width, width, 3, padding=reach, dilation=reach, bias=False)
        self.count = nn.Conv2d(width, _COUNTED, 1)
        self.around = nn.Conv2d(2 * _COUNTED, width, 1, bias=False)
        self.out = nn.Sequential(nn.BatchNorm2d(width), nn.ReLU(), nn.Conv2d(width, width, 1))

    def forward(self, hidden: Tensor) -> Tensor:
        present = (self.count(hidden) - 3).sigmoid()
        below = present.cumsum(3)
        counts = torch.cat([below - present, below[..., -1:] - below], 1).log1p()
        return self.out(
            self.near(hidden) + self.around(counts.contiguous(memory_format=torch.channels_last))
        )
