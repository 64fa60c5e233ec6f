"""A causal spectrum in semitones, at several tunings."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch._values import SAMPLE_RATE
from sbs_torch.features._framing import squared_magnitude

WINDOW, HOP_SAMPLES = 1792, 640
STEPS, _REACH = 6, 3
TUNINGS = 2 * _REACH * STEPS + 1
"""In sixths of a semitone, from three semitones flat to three sharp."""
_FFT, _FALL, _BINS = 2048, 320, 600


def leaning_window(size: int, fall: int, device: torch.device | None) -> Tensor:
    """It rises slowly and falls fast, so that it hears mostly the latest sound."""
    up, down = (torch.hann_window(2 * half, device=device) for half in (size - fall, fall))
    window = torch.cat([up[: size - fall], down[fall:]])
    return window / window.sum()


def windows_of(samples: Tensor) -> Tensor:
    """[..., T, WINDOW]: what a live listener has heard after each hop of [..., N] samples."""
    return pad(samples, (WINDOW - HOP_SAMPLES, 0)).unfold(-1, WINDOW, HOP_SAMPLES)


class LiveSpectrum:
    def __init__(self, lowest: int, pitches: int, device: torch.device | None = None) -> None:
        self._window = leaning_window(WINDOW, _FALL, device)
        steps = torch.arange((pitches - 1) * STEPS + TUNINGS, device=device)
        centre = 440 * 2 ** ((lowest - _REACH + steps / STEPS - 69) / 12)
        hz = torch.fft.rfftfreq(_FFT, 1 / SAMPLE_RATE, device=device)[:_BINS, None]
        width = (0.05 * centre).clamp(min=SAMPLE_RATE / _FFT)
        self._filters = (1 - (hz - centre).abs() / width).clamp(min=0)

    def __call__(self, windows: Tensor) -> Tensor:
        """Power [..., TUNINGS, pitches] of [..., WINDOW] samples."""
        windows = windows - windows.mean(-1, keepdim=True)
        spectrum = torch.fft.rfft(windows * self._window, _FFT)[..., :_BINS]
        power = squared_magnitude(spectrum) @ self._filters
        return power.unfold(-1, TUNINGS, STEPS).mT
