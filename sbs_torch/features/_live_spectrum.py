"""A causal spectrum in semitones, at several tunings."""

import torch
from torch import Tensor

from sbs_torch._values import SAMPLE_RATE

WINDOW, HOP_SAMPLES = 1792, 640
TUNINGS = (0.0, -0.18, 0.18, -0.36, 0.36, -0.54, 0.54)
_FFT, _FALL, _BINS = 2048, 320, 600


def leaning_window(size: int, fall: int, device: torch.device | None) -> Tensor:
    """It rises slowly and falls fast, so that it hears mostly the latest sound."""
    up, down = (torch.hann_window(2 * half, device=device) for half in (size - fall, fall))
    window = torch.cat([up[: size - fall], down[fall:]])
    return window / window.sum()


class LiveSpectrum:
    def __init__(self, lowest: int, pitches: int, device: torch.device | None = None) -> None:
        self._window = window = leaning_window(WINDOW, _FALL, device)
        pitch = lowest + torch.arange(pitches, device=device) + window.new_tensor(TUNINGS)[:, None]
        centre = 440 * 2 ** ((pitch[:, None] - 69) / 12)
        hz = torch.fft.rfftfreq(_FFT, 1 / SAMPLE_RATE, device=device)[:_BINS, None]
        width = (0.05 * centre).clamp(min=SAMPLE_RATE / _FFT)
        self.filters = (1 - (hz - centre).abs() / width).clamp(min=0)
        """[tunings, bins, pitches]."""

    def __call__(self, windows: Tensor) -> Tensor:
        """Power [..., bins] of [..., WINDOW] samples."""
        windows = windows - windows.mean(-1, keepdim=True)
        spectrum = torch.fft.rfft(windows * self._window, _FFT)[..., :_BINS]
        return spectrum.real.square() + spectrum.imag.square()
