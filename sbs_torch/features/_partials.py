"""A close look at one voice in a sound, given roughly where its pitch is."""

import torch
from torch import Tensor

from sbs_torch._values import SAMPLE_RATE
from sbs_torch.features._framing import HOP_SAMPLES, samples_under, squared_magnitude
from sbs_torch.features._harmonic_stack import Levels
from sbs_torch.features._sound import BANDS, mel_filters

_WINDOW, _FFT = 576, 1024
_HARMONICS, _VALLEYS = 16, 6
_RANGE_DB = 75.0
_RESOLVED = 43.0  # the lowest pitch whose harmonics the window tells apart
_PULL = 0.25  # semitones within which a peak is taken for the voice's

PARTIAL_CHANNELS = BANDS + _HARMONICS + _VALLEYS + 3


def partials(
    mid: Tensor, lengths: Tensor, levels: Levels, pitch: Tensor, block: slice
) -> tuple[Tensor, Tensor, Tensor]:
    """Of a block of 10 ms frames: the exact pitch, the voice's level in dB, and features.

    ``pitch`` [B, t] is in MIDI, and finite in every frame. The features [B, t, PARTIAL_CHANNELS]
    are mel bands, the levels of the harmonics and of the valleys between them, and loudness.
    """
    device = mid.device
    window = torch.hann_window(_WINDOW, device=device)
    frames = samples_under(mid, lengths, block, _WINDOW).unfold(1, _WINDOW, HOP_SAMPLES)
    windowed = (frames - frames.mean(-1, keepdim=True)).mul_(window * (2 / _WINDOW))
    energy = squared_magnitude(torch.fft.rfft(windowed, _FFT)).add_(1e-20)

    fundamental = 440 * 2 ** ((pitch[..., None] - 69) / 12) * (_FFT / SAMPLE_RATE)
    number = torch.arange(1, _HARMONICS + 1, device=device)
    place = fundamental * number
    heard = place < _FFT // 2 - 2
    nearest = place.round().long().clamp(1, _FFT // 2 - 1)
    below, at, above = (energy.gather(2, nearest + step) for step in (-1, 0, 1))
    between = (fundamental * (number[:_VALLEYS] - 0.5)).round().long().clamp(max=_FFT // 2)
    valleys = energy.gather(2, between)

    # A parabola through each harmonic's logarithm gives its frequency.
    curvature = (at.log() * 2 - below.log() - above.log()).clamp(min=0.05)
    peak = nearest + ((above.log() - below.log()) / (2 * curvature)).clamp(-2, 2)
    error = 12 * (peak.clamp(min=0.1) / place).log2()
    weight = (at / at.amax(2, keepdim=True)).sqrt() * heard * (-((error / _PULL) ** 2) / 2).exp()
    shift = (weight * error).sum(2) / (weight.sum(2) + 0.03)
    exact = pitch + shift * ((pitch - _RESOLVED) / 4).clamp(0, 1)

    peaks = at.where(heard, 1e-20)
    voice = 10 * (2 * peaks.sum(2)).log10()
    power, loudest, reference = (level[:, block] for level in levels)
    spectra = 10 * torch.cat([energy @ mel_filters(_FFT, device), peaks, valleys], 2).log10()
    overall = torch.stack([power, voice, reference], 2)
    # The reference would hide every swell, so these are measured against a slower level.
    features = (torch.cat([spectra, overall], 2) - loudest[..., None]).clamp(min=-_RANGE_DB - 15)
    return exact, voice, features / 20 + 1.7
