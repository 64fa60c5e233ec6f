"""What has just been sung, every 20 ms, from no later audio."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch._values import SAMPLE_RATE
from sbs_torch.features._framing import HOP_SAMPLES, squared_magnitude
from sbs_torch.features._live_spectrum import leaning_window

STEP_FRAMES = 2
STEP_SAMPLES = STEP_FRAMES * HOP_SAMPLES
WINDOW = 928
"""A step looks at this many samples, which end with its own."""

LOWEST, SEMITONES, THIRDS = 34, 64, 3
"""Bin ``3 · n + 1`` is centred on MIDI note ``34 + n``: from 58 Hz to 2.2 kHz."""

BANDS = 40

FFT, _FALL, _SHORT, SHORT_FFT = 2048, 288, 400, 512
_FIRST, _NOTES = 22, 97  # the spectrum's own range, up to 7.5 kHz
_HARMONICS = (1 / 2, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10)
_PERIODS = (1 / 2, 1, 2, 3)  # multiples of the pitch at which the autocorrelation is read
RANGE = 6.0  # bels under a step's strongest bin
_LAG_BINS = 512  # the autocorrelation hears up to 4 kHz
SILENCE = 1e-12

STACK_CHANNELS = THIRDS * (len(_HARMONICS) + len(_PERIODS))


class Sound(NamedTuple):
    stack: Tensor  # [B, S, SEMITONES, STACK_CHANNELS]: harmonics and periodicity; free of gain
    bands: Tensor  # [B, S, STEP_FRAMES, BANDS]: a mel spectrum of each frame, in bels


class LiveSound:
    """Holds the tables, which take longer to make than a step does."""

    def __init__(self, device: torch.device | None = None) -> None:
        self.window = leaning_window(WINDOW, _FALL, device)
        self.short = torch.hann_window(_SHORT, device=device) / (_SHORT / 2)
        pitch = _FIRST + (torch.arange(_NOTES * THIRDS, device=device) - 1) / THIRDS
        centre = 440 * 2 ** ((pitch - 69) / 12)
        hz = torch.fft.rfftfreq(FFT, 1 / SAMPLE_RATE, device=device)[:, None]
        width = (centre * (2 ** (1 / 12 / THIRDS) - 1)).clamp(min=SAMPLE_RATE / FFT)
        self.filters = (1 - (hz - centre).abs() / width).clamp(min=0)
        taper = (1 - hz[:_LAG_BINS] / hz[_LAG_BINS]) * (hz[:_LAG_BINS] > 40)
        self.lags = taper * (2 * math.pi * hz[:_LAG_BINS] / centre).cos()
        self.taper = taper
        place = torch.arange(len(pitch), device=device)
        octave = ((place[:, None] - place).abs() <= 6 * THIRDS).float()
        self.whitening = torch.eye(len(pitch), device=device) - 0.7 * octave / octave.sum(0)
        self.places = _places(device)
        mel = (torch.fft.rfftfreq(SHORT_FFT, 1 / SAMPLE_RATE, device=device) / 700).log1p()
        band = mel[:, None] / mel[-1] * (BANDS + 1.5) - 1.5
        self.mel = (1 - (band - torch.arange(BANDS, device=device)).abs()).clamp(min=0)

    def __call__(self, windows: Tensor) -> Sound:
        """Of ``windows`` [B, S, WINDOW]."""
        windows = windows - windows.mean(2, keepdim=True)
        power = _power(windows * self.window, FFT)
        level = (power @ self.filters + SILENCE).log10()
        level = (level - level.amax(2, keepdim=True) + RANGE).clamp(min=0)
        root = power[..., :_LAG_BINS].sqrt()
        periodicity = 4 * (root @ self.lags) / (root @ self.taper + SILENCE**0.5)
        both = pad(torch.cat([level @ self.whitening - 1, periodicity], 2), (0, 1), value=-1)
        stack = both.gather(2, self.places.expand(*both.shape[:2], -1))
        frames = windows[..., -_SHORT - HOP_SAMPLES :].unfold(2, _SHORT, HOP_SAMPLES)
        bands = (_power(frames * self.short, SHORT_FFT) @ self.mel + SILENCE).log10()
        return Sound(stack.unflatten(2, (SEMITONES, STACK_CHANNELS)), bands)


def step_windows(samples: Tensor) -> Tensor:
    """[B, S, WINDOW] for the whole steps of ``samples`` [B, N], after silence."""
    return pad(samples, (WINDOW - STEP_SAMPLES, 0)).unfold(1, WINDOW, STEP_SAMPLES)


def bin_pitch(bins: Tensor) -> Tensor:
    """The MIDI pitch of candidate bins, which may be fractional."""
    return LOWEST + (bins - 1) / THIRDS


def _power(frames: Tensor, size: int) -> Tensor:
    return squared_magnitude(torch.fft.rfft(frames, size))


def _places(device: torch.device | None) -> Tensor:
    """Where each channel of each semitone lies in the two tables; past them if out of range."""
    bins = _NOTES * THIRDS
    kind, steps = torch.tensor(
        [
            (kind, round(12 * THIRDS * math.log2(multiple)) + third)
            for kind, multiples in enumerate((_HARMONICS, _PERIODS))
            for multiple in multiples
            for third in range(THIRDS)
        ],
        device=device,
    ).T
    place = THIRDS * (torch.arange(SEMITONES, device=device)[:, None] + LOWEST - _FIRST) + steps
    return torch.where(place < bins, place + kind * bins, 2 * bins).flatten()
