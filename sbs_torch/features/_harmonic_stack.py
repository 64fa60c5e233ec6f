"""For every candidate pitch, the spectrum at its harmonics and between them."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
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
    squared_magnitude,
)

STRIDE = 2
"""The stack has every second frame of the 10 ms clock."""

LOWEST, SEMITONES, THIRDS = 26, 80, 3
"""Bin ``3 · n + 1`` is centred on MIDI note ``26 + n``: from D1 to A7."""

_FIRST, _NOTES = 20, 100  # the spectrum's own range, up to 8 kHz
_FFT, _SHORT = 2048, 1024
_CACHED_ROWS = 64  # of the stack, which a CPU converts before they leave its cache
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
    audio: Tensor, lengths: Tensor, levels: Levels, block: slice, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The stack [B, t, SEMITONES, STACK_CHANNELS] and an outline [B, t, OUTLINE_CHANNELS].

    ``audio`` is [B, 1 or 2, N]: mid, and side if there is one. ``block`` counts 10 ms frames from
    an even one. The stack has the given ``dtype``. Neither result depends on gain.
    """
    device = audio.device
    filters = [(rows, sent(table, device)) for rows, table in _filters()]
    reference = levels.reference[:, block][:, ::STRIDE, None]

    def spectrum(channel: int, size: int) -> Tensor:
        window = torch.hann_window(size, device=device)
        frames = samples_under(audio[:, channel], lengths, block, size)
        frames = frames.unfold(1, size, STRIDE * HOP_SAMPLES)
        parts = []
        for part in frames.split(block_frames(audio) // 4, 1):
            windowed = (part - part.mean(-1, keepdim=True)).mul_(window)
            power = squared_magnitude(torch.fft.rfft(windowed, _FFT))
            parts.append(torch.cat([power[..., rows] @ band for rows, band in filters], 2))
        energy = torch.cat(parts, 1) * (2 / size) ** 2
        return (10 * (energy + 1e-20).log10() - reference + _RANGE_DB).clamp(min=0)

    short = spectrum(0, _SHORT)
    width = torch.zeros_like(short)
    if audio.shape[1] > 1:
        side = spectrum(1, _SHORT)
        width = (side - short + 30).clamp(0, 40).minimum(side) / 12
    beyond = torch.full_like(reference, -1, dtype=short.dtype)
    spectra = torch.cat([_whitened(short), _whitened(spectrum(0, _FFT)), width, beyond], 2)
    loudness = (levels.power - levels.loudest)[:, block][:, ::STRIDE, None].clamp(min=-70)
    outline = torch.cat([short.unflatten(2, (_NOTES, THIRDS)).mean(3) - 35, loudness + 15], 2) / 20
    return _stacked(spectra, dtype), outline


def _whitened(level: Tensor) -> Tensor:
    """Less most of its mean over the octave around each bin."""
    reach, place = 6 * THIRDS, torch.arange(level.shape[2], device=level.device)
    count = 1 + place.clamp(max=reach) + place.flip(0).clamp(max=reach)
    sums = pad(level, (reach + 1, reach)).cumsum(2)
    octave = sums[..., 2 * reach + 1 :] - sums[..., : -2 * reach - 1]
    return torch.addcmul(level - 10, octave, -0.7 / count) / 10


def _stacked(spectra: Tensor, dtype: torch.dtype) -> Tensor:
    rows, places = spectra.flatten(0, 1), sent(_places(), spectra.device)
    stack = rows.new_empty(len(rows), len(places), dtype=dtype)
    step = _CACHED_ROWS if rows.device.type == "cpu" else len(rows)
    for first in range(0, len(rows), step):
        stack[first : first + step] = rows[first : first + step].index_select(1, places)
    return stack.view(*spectra.shape[:2], SEMITONES, STACK_CHANNELS)


@cache
def _places() -> np.ndarray:
    """Where each channel of each semitone lies in the three spectra; past them if out of range."""
    bins = _NOTES * THIRDS
    kind, steps = np.transpose(
        [
            (kind, round(12 * THIRDS * math.log2(multiple)) + third)
            for kind, multiples in enumerate(_MULTIPLES)
            for multiple in multiples
            for third in range(THIRDS)
        ]
    )
    place = THIRDS * (np.arange(SEMITONES)[:, None] + LOWEST - _FIRST) + steps
    inside = (place >= 0) & (place < bins)
    return np.where(inside, place + kind * bins, len(_MULTIPLES) * bins).ravel()


@cache
def _filters() -> list[tuple[slice, np.ndarray]]:
    """Triangles a third of a semitone apart, none narrower than the FFT's own bins.

    Each reads only a few bins, so they come in several tables, each with the bins it reads.
    """
    pitch = _FIRST + (np.arange(_NOTES * THIRDS) - 1) / THIRDS
    centre = 440 * 2 ** ((pitch - 69) / 12)
    width = np.maximum(centre * (2 ** (1 / 12 / THIRDS) - 1), SAMPLE_RATE / _FFT)
    hz = np.fft.rfftfreq(_FFT, 1 / SAMPLE_RATE)
    table = (1 - abs(hz[:, None] - centre) / width).clip(min=0).astype(np.float32)
    tables = []
    for part in np.split(table, [160, 224, 268], 1):
        read = np.flatnonzero(part.any(1))
        rows = slice(int(read[0]), int(read[-1]) + 1)
        tables.append((rows, part[rows].copy()))
    return tables
