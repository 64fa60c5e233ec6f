"""For every pitch that a voice may have, the latest spectrum at its harmonics and between them."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch._values import SAMPLE_RATE
from sbs_torch.features._framing import squared_magnitude
from sbs_torch.features._live_spectrum import WINDOW, leaning_window

LOWEST, SEMITONES, THIRDS = 33, 60, 3
"""Bin ``3 · n + 1`` is centred on MIDI note ``33 + n``: from A1 to G♯6."""

_FIRST, _NOTES, _FFT = 21, 96, 2048  # the spectrum's own range, up to 7 kHz
_MULTIPLES = (1 / 2, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12), (1 / 2, 1, 1.5, 2, 3, 4, 5, 6)
"""Of a short window, which follows a voice, and a long one, in which a band's notes are sharp."""
_RANGE_DB, _QUIETEST_DB = 70.0, -95.0
_FADING_DB = 0.6, 0.04  # a frame: of the level that spectra are measured against, and of loudness

STACK_CHANNELS = THIRDS * sum(map(len, _MULTIPLES))
OUTLINE_CHANNELS = _NOTES + 2


class LiveStack:
    """It is given a stream's windows in order. Neither of its results depends on gain."""

    def __init__(self, device: torch.device) -> None:
        short = pad(leaning_window(WINDOW // 2, 256, device), (WINDOW // 2, 0))
        self._windows = torch.stack([short, leaning_window(WINDOW, 320, device)])
        place = torch.arange(_NOTES * THIRDS, device=device)
        centre = 440 * 2 ** ((_FIRST + (place - 1) / THIRDS - 69) / 12)
        width = (centre * (2 ** (1 / 12 / THIRDS) - 1)).clamp(min=SAMPLE_RATE / _FFT)
        hz = torch.fft.rfftfreq(_FFT, 1 / SAMPLE_RATE, device=device)[:880, None]
        self._filters = (1 - (hz - centre).abs() / width).clamp(min=0)
        octave = ((place[:, None] - place).abs() <= 6 * THIRDS).float()
        self._whitening = (torch.eye(len(place), device=device) - 0.7 * octave / octave.sum(0)) / 10
        self._places = torch.tensor(_places(), device=device)
        self._fading = torch.tensor(_FADING_DB, device=device)
        self._peaks = torch.full((2,), _QUIETEST_DB, device=device)

    def __call__(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        """[B, T, SEMITONES, STACK_CHANNELS] and [B, T, OUTLINE_CHANNELS], of [B, T, WINDOW]."""
        windows = windows - windows.mean(2, keepdim=True)
        bins = torch.fft.rfft(windows[:, :, None] * self._windows, _FFT)[..., : len(self._filters)]
        power = squared_magnitude(bins) @ self._filters
        level = 10 * (power + 1e-20).log10()
        now = level[:, :, 0, 19 * THIRDS :].amax(2, keepdim=True).clamp(min=_QUIETEST_DB)
        faded = torch.arange(1, now.shape[1] + 1, device=now.device)[:, None] * self._fading
        peaks = (now + faded).cummax(1).values.maximum(self._peaks) - faded
        self._peaks = peaks[:, -1:]
        level = (level - peaks[..., :1, None] + _RANGE_DB).clamp(0, _RANGE_DB + 20)
        whitened = pad((level @ self._whitening).flatten(2) - 1, (0, 1), value=-1)
        shape = level[:, :, 0].unflatten(2, (_NOTES, THIRDS)).mean(3) - 35
        outline = torch.cat([shape, (now - peaks).clamp(min=-60) + 10], 2) / 20
        stack = whitened.gather(2, self._places.expand(*now.shape[:2], -1))
        return stack.unflatten(2, (SEMITONES, STACK_CHANNELS)), outline


def _places() -> list[int]:
    """Where each channel of each semitone lies in the two spectra; past them if out of range."""
    bins = _NOTES * THIRDS
    return [
        kind * bins + place if (place := THIRDS * note + step + third) < bins else 2 * bins
        for note in range(LOWEST - _FIRST, LOWEST - _FIRST + SEMITONES)
        for kind, multiples in enumerate(_MULTIPLES)
        for step in (round(12 * THIRDS * math.log2(multiple)) for multiple in multiples)
        for third in range(THIRDS)
    ]
