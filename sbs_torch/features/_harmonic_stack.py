"""For every candidate pitch, the spectrum at its harmonics and between them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch._transfers import sent
from sbs_torch._values import SAMPLE_RATE
from sbs_torch.features._framing import (
    HOP_SAMPLES,
    block_frames,
    frame_power,
    running_max,
    samples_under,
)

STRIDE = 2
"""The stack has every second frame of the 10 ms clock."""

LOWEST, SEMITONES, THIRDS = 26, 80, 3
"""Bin ``3 · n + 1`` is centred on MIDI note ``26 + n``: from D1 to A7."""

_FIRST, _NOTES = 20, 100  # the spectrum's own range, up to 8 kHz
_FFT, _SHORT = 2048, 1024
_RANGE_DB, _QUIETEST_DB, _FOLLOWED_DB = 75.0, -90.0, 45.0
_MULTIPLES = (
    (1 / 3, 1 / 2, 2 / 3, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 16),
    (1 / 2, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8),
    (1, 2, 3, 4, 5, 6),
)
"""Of the short window, which follows a voice; of the long one, in which only what is steady stays
sharp; and of the stereo width."""

STACK_CHANNELS = THIRDS * sum(map(len, _MULTIPLES))
OUTLINE_CHANNELS = _NOTES + 1


class Levels(NamedTuple):
    """Decibels of full scale, [B, T] every 10 ms."""

    power: Tensor
    loudest: Tensor  # within three seconds
    reference: Tensor  # what spectra are measured against: it follows soft passages down


def measure_levels(mid: Tensor, lengths: Tensor) -> Levels:
    power = frame_power(mid, lengths)
    centre = torch.arange(power.shape[1], device=power.device) * HOP_SAMPLES
    power = power.masked_fill(centre > lengths[:, None], 2 * _QUIETEST_DB)
    loudest = running_max(power, 300).clamp(min=_QUIETEST_DB)
    return Levels(power, loudest, running_max(power, 8).maximum(loudest - _FOLLOWED_DB))


def bin_pitch(device: torch.device) -> Tensor:
    """The MIDI pitch of each candidate bin."""
    return LOWEST + (torch.arange(SEMITONES * THIRDS, device=device) - 1) / THIRDS


def harmonic_stack(
    audio: Tensor, lengths: Tensor, levels: Levels, block: slice
) -> tuple[Tensor, Tensor]:
    """The stack [B, t, SEMITONES, STACK_CHANNELS] and an outline [B, t, OUTLINE_CHANNELS].

    ``audio`` is [B, 1 or 2, N]: mid, and side if there is one. ``block`` counts 10 ms frames from
    an even one. Neither result depends on gain.
    """
    filters, place = _filters(audio.device), torch.arange(_NOTES * THIRDS, device=audio.device)
    octave = ((place[:, None] - place).abs() <= 6 * THIRDS).float()
    octave = octave / octave.sum(0)
    reference = levels.reference[:, block][:, ::STRIDE, None]

    def spectrum(channel: int, size: int) -> Tensor:
        window = torch.hann_window(size, device=audio.device)
        frames = samples_under(audio[:, channel], lengths, block, size)
        frames = frames.unfold(1, size, STRIDE * HOP_SAMPLES)
        parts = []
        for part in frames.split(block_frames(audio) // 4, 1):
            bins = torch.fft.rfft((part - part.mean(-1, keepdim=True)) * window, _FFT)
            power = bins.real.square() + bins.imag.square()
            parts.append(torch.cat([power[..., rows] @ band for rows, band in filters], 2))
        energy = torch.cat(parts, 1) * (2 / size) ** 2
        return (10 * (energy + 1e-20).log10() - reference + _RANGE_DB).clamp(min=0)

    def whitened(level: Tensor) -> Tensor:
        return (level - 0.7 * level @ octave - 10) / 10

    short = spectrum(0, _SHORT)
    width = torch.zeros_like(short)
    if audio.shape[1] > 1:
        side = spectrum(1, _SHORT)
        width = (side - short + 30).clamp(0, 40).minimum(side) / 12
    spectra = torch.cat([whitened(short), whitened(spectrum(0, _FFT)), width], 2)
    stack = pad(spectra, (0, 1), value=-1).gather(
        2, _places(audio.device).expand(*spectra.shape[:2], -1)
    )
    loudness = (levels.power - levels.loudest)[:, block][:, ::STRIDE, None].clamp(min=-70)
    outline = torch.cat([short.unflatten(2, (_NOTES, THIRDS)).mean(3) - 35, loudness + 15], 2) / 20
    return stack.unflatten(2, (SEMITONES, STACK_CHANNELS)), outline


def _places(device: torch.device) -> Tensor:
    """Where each channel of each semitone lies in the three spectra; past them if out of range."""
    bins = _NOTES * THIRDS
    kind, steps = sent(
        [
            (kind, round(12 * THIRDS * math.log2(multiple)) + third)
            for kind, multiples in enumerate(_MULTIPLES)
            for multiple in multiples
            for third in range(THIRDS)
        ],
        device,
    ).T
    place = THIRDS * (torch.arange(SEMITONES, device=device)[:, None] + LOWEST - _FIRST) + steps
    inside = (place >= 0) & (place < bins)
    return torch.where(inside, place + kind * bins, len(_MULTIPLES) * bins).flatten()


def _filters(device: torch.device) -> list[tuple[slice, Tensor]]:
    """Triangles a third of a semitone apart, none narrower than the FFT's own bins.

    Most of them read only the lowest bins, so they come in two tables, each with the bins it reads.
    """
    pitch = _FIRST + (torch.arange(_NOTES * THIRDS, device=device) - 1) / THIRDS
    centre = 440 * 2 ** ((pitch - 69) / 12)
    width = (centre * (2 ** (1 / 12 / THIRDS) - 1)).clamp(min=SAMPLE_RATE / _FFT)
    hz = torch.fft.rfftfreq(_FFT, 1 / SAMPLE_RATE, device=device)
    table = (1 - (hz[:, None] - centre).abs() / width).clamp(min=0)
    low, high, split = slice(220), slice(200, None), 72 * THIRDS  # at 1.6 kHz, or bin 209
    return [(low, table[low, :split]), (high, table[high, split:])]
