"""What a network hears of a voice besides its F0: a log-mel spectrum, noisiness and level."""

import torch
from torch import Tensor

from sbs_torch._values import SAMPLE_RATE
from sbs_torch.features._framing import (
    HOP_SAMPLES,
    SILENCE_DB,
    frame_blocks,
    running_max,
    samples_under,
    squared_magnitude,
)
from sbs_torch.features._tracker import PitchFrames

BANDS = 48
CHANNELS = BANDS + 4
"""The mel bands, level, aperiodicity and its logarithm, and a 1 that says there is audio."""

SILENT_FRAME = (*[-2.0] * (BANDS + 1), 2.0, 1.5, 1.0)

_WINDOW = 512
_LEVEL_REACH = 300
_RANGE_DB = 70.0


def sound_features(waveform: Tensor, lengths: Tensor, frames: PitchFrames) -> Tensor:
    """[B, T, CHANNELS], from audio and YIN's frames of it. They do not depend on gain."""
    power, noise = frames.power, frames.aperiodicity
    assert power is not None and noise is not None
    loudest = running_max(power, _LEVEL_REACH).clamp_min(SILENCE_DB + 40)
    window = torch.hann_window(_WINDOW, device=waveform.device)
    filters = mel_filters(_WINDOW, waveform.device) / window.sum().square()
    features = power.new_ones(*power.shape, CHANNELS)
    for block in frame_blocks(waveform):
        samples = samples_under(waveform, lengths, block, _WINDOW).unfold(1, _WINDOW, HOP_SAMPLES)
        spectrum = torch.fft.rfft((samples - samples.mean(-1, keepdim=True)) * window)
        energy = squared_magnitude(spectrum) @ filters
        features[:, block, :BANDS] = 10 * (energy + 1e-20).log10()
    features[..., BANDS] = power
    levels = features[..., : BANDS + 1]
    levels.sub_(loudest[..., None]).clamp_(min=-_RANGE_DB).div_(20).add_(1.5)
    features[..., BANDS + 1] = 2 * noise
    features[..., BANDS + 2] = (noise + 0.003).log() / 2 + 1.5
    return features


def mel_filters(size: int, device: torch.device) -> Tensor:
    """[bins, BANDS] triangles from 40 to 7600 Hz, for an FFT of ``size``."""
    mel = (torch.fft.rfftfreq(size, 1 / SAMPLE_RATE, device=device) / 700).log1p()
    edges = torch.linspace(0.0556, 2.473, BANDS + 2, device=device)
    return (1 - (mel[:, None] - edges[1:-1]).abs() / (edges[1] - edges[0])).clamp_min(0)
