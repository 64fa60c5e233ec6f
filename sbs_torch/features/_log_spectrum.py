"""A spectrum on a scale of semitones that follows the music's own tuning."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from sbs_torch._transfers import sent
from sbs_torch._values import SAMPLE_RATE
from sbs_torch.features._framing import running_max, squared_magnitude

HOP_SAMPLES = 640
FIRST_NOTE, NOTES, BINS_PER_NOTE = 16, 103, 3
"""Bin ``3 · n + 1`` is centred on MIDI note ``16 + n``, plus the tuning."""

_WINDOW, _BRIEF_WINDOW, _FINE = 2048, 768, 6
_RANGE_DB, _QUIETEST_DB = 66.0, -95.0
_LEAST_CONTRAST_DB = 7.5
_LEVEL_REACH, _TUNING_REACH = 100, 100  # frames
_BLOCK_CPU, _BLOCK_GPU = 128, 1024  # frames of each item that are transformed at once


class LogSpectrum(NamedTuple):
    level: Tensor  # [T, bins], from 0 to 1 at the loudest peak nearby
    brief: Tensor  # the same under a short window, which shows consonants and attacks
    tuning: Tensor  # [T] semitones from A = 440 Hz; it runs on past ±0.5 as a choir sinks


def log_spectrum(waveform: Tensor, live: Tensor | None = None) -> LogSpectrum:
    """Of [..., N] samples at 16 kHz, in frames 40 ms apart from time 0.

    ``live`` [..., T] is false for the frames of a waveform's padding, which must be zeros.
    """
    fine, brief = (_decibels(waveform.float(), window) for window in (_WINDOW, _BRIEF_WINDOW))
    if live is not None:
        fine = fine.where(live[..., None], -torch.inf)
    loudest = running_max(fine[..., 20 * _FINE :].amax(-1), _LEVEL_REACH).clamp(min=_QUIETEST_DB)
    fine, brief = (((x - loudest[..., None]) / _RANGE_DB + 1).clamp(0, 1) for x in (fine, brief))

    tuning = _tuning(fine, torch.ones_like(loudest) if live is None else live.float())
    bins = torch.arange(NOTES * BINS_PER_NOTE, device=fine.device)
    place = ((bins - 1) / BINS_PER_NOTE + tuning[..., None]) * _FINE
    place = place.clamp(0, fine.shape[-1] - 1.001)
    low, share = place.long(), place % 1
    level, brief = (x.gather(-1, low).lerp(x.gather(-1, low + 1), share) for x in (fine, brief))
    return LogSpectrum(level, brief, tuning)


def _decibels(waveform: Tensor, size: int) -> Tensor:
    frames = pad(waveform, (size // 2, size // 2)).unfold(-1, size, HOP_SAMPLES)
    window = torch.hann_window(size, device=waveform.device)
    parts, filters = [], sent(_filters(2 * size), waveform.device)
    for block in frames.split(_BLOCK_CPU if waveform.device.type == "cpu" else _BLOCK_GPU, -2):
        spectrum = torch.fft.rfft((block - block.mean(-1, keepdim=True)) * window, 2 * size)
        parts.append(squared_magnitude(spectrum) @ filters)
    return 10 * (torch.cat(parts, -2) / window.sum().square() + 1e-20).log10()


def is_tonal(level: Tensor, live: Tensor | None = None) -> Tensor:
    """[..., T]: whether a partial from 160 to 3700 Hz stands out for longer than noise's peaks."""
    steady = avg_pool1d(level.mT, 7, 1, 3, count_include_pad=False)
    if live is not None:  # the padding's level is 0
        share = avg_pool1d(live[..., None, :].float(), 7, 1, 3, count_include_pad=False)
        steady = steady / share.clamp(min=0.1)
    contrast = steady.mT - avg_pool1d(steady.mT, 19, 1, 9, count_include_pad=False)
    peak = contrast[..., 36 * BINS_PER_NOTE : 90 * BINS_PER_NOTE].amax(-1)
    return peak > _LEAST_CONTRAST_DB / _RANGE_DB


def _tuning(fine: Tensor, live: Tensor) -> Tensor:
    """The circular mean of the peaks from 200 to 1300 Hz, over a few seconds."""
    band, live = (5 * fine[..., 40 * _FINE : 72 * _FINE]).exp(), live[..., None, :]
    peaks = (band - avg_pool1d(band, _FINE + 1, 1, _FINE // 2, count_include_pad=False)).relu()
    angle = 2 * math.pi / _FINE * torch.arange(band.shape[-1], device=fine.device)
    phasor = torch.stack([peaks @ angle.cos(), peaks @ angle.sin()], -2)
    smooth = phasor
    for _ in range(2):
        smooth = avg_pool1d(pad(smooth * live, (_TUNING_REACH,) * 2), 2 * _TUNING_REACH + 1, 1)
    mean = phasor.sum(-1, keepdim=True) / live.sum(-1, keepdim=True)
    cosine, sine = (smooth + 0.5 * mean).unbind(-2)  # which bridges silences and doubt
    turns = torch.atan2(sine, cosine) / (2 * math.pi)
    return turns - pad(turns.diff().round().cumsum(-1), (1, 0))


@cache
def _filters(size: int) -> Tensor:
    """[FFT bins, fine bins] triangles, none narrower than the FFT's own bins."""
    centre = 440 * 2 ** ((FIRST_NOTE + torch.arange(NOTES * _FINE) / _FINE - 69) / 12)
    width = (centre * (2 ** (1.5 / 12 / _FINE) - 1)).clamp(min=SAMPLE_RATE / size)
    hz = torch.fft.rfftfreq(size, 1 / SAMPLE_RATE)
    return (1 - (hz[:, None] - centre).abs() / width).clamp(min=0)
