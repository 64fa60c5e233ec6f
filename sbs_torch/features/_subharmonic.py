"""Pitch candidates of a mixture by a subharmonic sum, and the strength of its soft onsets."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from sbs_torch._values import HOP, SAMPLE_RATE

WINDOW, HOP_SAMPLES = 2048, 1024
CANDIDATES = 15

_FFT, _BLOCK = 8192, 256
_LOWEST, _HIGHEST, _TOP = 34, 87, 114  # MIDI: the candidates' range, and the last partial heard
_BINS = 10  # to a semitone
_HARMONICS, _DECAY = 8, 0.9
_COMPRESSION, _FLOOR, _FLOOR_BINS = 0.5, 0.7, 101
_FUNDAMENTAL, _BELOW = 0.25, 0.5
_QUIETEST = 1e-4  # amplitude
_LEVEL_REACH, _TUNING_REACH = 60, 80  # frames


class Candidates(NamedTuple):
    pitch: Tensor  # [T, 15] fractional MIDI
    salience: Tensor  # [T, 15] against the loudest partial within 4 s; 0 where there is no peak
    tuning: Tensor  # [T] semitones from A = 440 Hz; it runs on past ±0.5 as a choir sinks


def pitch_candidates(waveform: Tensor) -> Candidates:
    """Of [N] samples at 16 kHz, in frames 64 ms apart from time 0."""
    pitches, saliences, levels = [], [], []
    for spectrum in _spectra(waveform, HOP_SAMPLES, _FFT):
        salience = _salience(_partials(spectrum))
        is_peak = salience == max_pool1d(salience, _BINS + 1, 1, _BINS // 2)
        best, index = (salience * is_peak).topk(CANDIDATES)
        pitches.append(_LOWEST + index / _BINS)
        saliences.append(best)
        levels.append(spectrum.amax(1))
    loudest = max_pool1d(torch.cat(levels)[None], 2 * _LEVEL_REACH + 1, 1, _LEVEL_REACH)[0]
    pitch = torch.cat(pitches)
    salience = torch.cat(saliences) / loudest.clamp(min=_QUIETEST)[:, None] ** _COMPRESSION
    return Candidates(pitch, salience, _tuning(pitch, salience))


def onset_strength(waveform: Tensor) -> np.ndarray:
    """[frames] at 10 ms: how much the semitones' levels rise from 40 ms before to 40 ms after.

    The long lag hears a legato change of note, and each semitone is compared with the louder of its
    own past and a share of its neighbours', so that vibrato adds little.
    """
    lag, notes, rises = 4, range(45, 100), []
    levels = [
        max_pool1d(_on_pitch_axis(spectrum, notes.start - 0.5, len(notes)), _BINS).sqrt()
        for spectrum in _spectra(waveform, round(HOP * SAMPLE_RATE), WINDOW)
    ]
    for index, level in enumerate(levels):
        before = levels[index - 1][-lag:] if index else level.new_zeros(lag, len(notes))
        after = levels[index + 1][:lag] if index + 1 < len(levels) else level[:0]
        around = torch.cat([before, level, after, level.new_zeros(lag - len(after), len(notes))])
        past = around[: -2 * lag]
        past = torch.maximum(past, 0.7 * max_pool1d(past, 3, 1, 1))
        rises.append((around[2 * lag :] - past).relu().sum(1))
    rise = torch.cat(rises)[None]
    usual = avg_pool1d(rise, 101, 1, 50, count_include_pad=False)
    return (rise - usual).relu()[0].cpu().double().numpy()


def _spectra(waveform: Tensor, hop: int, size: int) -> Iterator[Tensor]:
    """Blocks [frames, bins] of amplitude, under a Blackman window centred on each hop."""
    window = torch.blackman_window(WINDOW, device=waveform.device)
    frames = len(waveform) // hop + 1
    for first in range(0, frames, _BLOCK):
        start = first * hop - WINDOW // 2
        end = start + (min(_BLOCK, frames - first) - 1) * hop + WINDOW
        piece = waveform[max(start, 0) : end].float()
        block = pad(piece, (max(-start, 0), max(end - len(waveform), 0))).unfold(0, WINDOW, hop)
        block = block - block.mean(1, keepdim=True)
        yield torch.fft.rfft(block * window, size).abs() * (2 / window.sum())


def _on_pitch_axis(spectrum: Tensor, lowest: float, notes: int) -> Tensor:
    pitch = lowest + torch.arange(notes * _BINS, device=spectrum.device) / _BINS
    place = 440 * 2 ** ((pitch - 69) / 12) * (2 * (spectrum.shape[1] - 1) / SAMPLE_RATE)
    return spectrum[:, place.long()].lerp(spectrum[:, place.long() + 1], place % 1)


def _partials(spectrum: Tensor) -> Tensor:
    """What stands above the spectrum's local mean, compressed, from ``_LOWEST`` to ``_TOP``."""
    level = spectrum**_COMPRESSION
    floor = avg_pool1d(level, _FLOOR_BINS, 1, _FLOOR_BINS // 2, count_include_pad=False)
    return _on_pitch_axis((level - _FLOOR * floor).relu(), _LOWEST, _TOP - _LOWEST)


def _salience(partials: Tensor) -> Tensor:
    """A subharmonic sum with both octave errors suppressed.

    A pitch an octave too low has no fundamental, so the sum is scaled by its own first partial. One
    that is an overtone of another has that pitch's sum an octave or a twelfth below it.
    """
    bins = (_HIGHEST - _LOWEST) * _BINS
    shifts = [round(12 * _BINS * math.log2(harmonic)) for harmonic in range(1, _HARMONICS + 1)]
    padded = pad(partials, (0, shifts[-1]))
    total = torch.zeros_like(partials[:, :bins])
    for index, shift in enumerate(shifts):
        total += _DECAY**index * padded[:, shift : shift + bins]
    total = total ** (1 - _FUNDAMENTAL) * partials[:, :bins] ** _FUNDAMENTAL
    octave, twelfth = (pad(total, (shift, -shift)) for shift in shifts[1:3])
    return (total - _BELOW * torch.maximum(octave, twelfth)).relu()


def _tuning(pitch: Tensor, salience: Tensor) -> Tensor:
    """The circular mean of the candidates over some ten seconds."""
    angle, weight = 2 * math.pi * pitch, salience.square()
    phasor = torch.stack([(weight * angle.cos()).sum(1), (weight * angle.sin()).sum(1)])
    smooth = phasor
    for _ in range(2):
        smooth = avg_pool1d(pad(smooth, (_TUNING_REACH,) * 2), 2 * _TUNING_REACH + 1, 1)
    smooth = smooth + 0.2 * phasor.mean(1, keepdim=True)  # which bridges silences
    turns = torch.atan2(smooth[1], smooth[0]) / (2 * math.pi)
    return turns - pad(turns.diff().round().cumsum(0), (1, 0))
