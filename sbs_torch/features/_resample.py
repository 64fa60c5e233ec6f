"""Audio at any rate to the analysis rate."""

import math

import torch
from torch import Tensor

from sbs_torch._values import SAMPLE_RATE

_LARGEST_KERNEL = 500_000  # the product of the two rates in lowest terms
_OVERSAMPLING = 8
_ZERO_CROSSINGS = 16
_BLOCK = 1 << 18


def resample(waveform: Tensor, rate: int) -> Tensor:
    """``waveform`` [..., N] at ``rate`` Hz, at 16 kHz: [..., ceil(N * 16000 / rate)]."""
    if rate <= 0 or rate != int(rate):
        raise ValueError(f"the sample rate must be a positive whole number, not {rate}")
    rate = int(rate)
    if rate == SAMPLE_RATE or waveform.shape[-1] == 0:
        return waveform
    common = math.gcd(rate, SAMPLE_RATE)
    down, up = rate // common, SAMPLE_RATE // common
    polyphase = down * up <= _LARGEST_KERNEL

    # Blocks and their margins are whole periods of both clocks, so they join exactly.
    step = down * math.ceil(_BLOCK / down)
    margin = down * math.ceil(4 * _ZERO_CROSSINGS * max(1, down / up) / down)
    total = waveform.shape[-1]
    result = waveform.new_empty(*waveform.shape[:-1], -(-total * up // down))
    for first in range(0, total, step):
        left = max(0, first - margin)
        piece = waveform[..., left : first + step + margin]
        piece = _sinc(piece, down, up) if polyphase else _between_samples(piece, down, up)
        target = result[..., first // down * up : (first + step) // down * up]
        target.copy_(piece.narrow(-1, (first - left) // down * up, target.shape[-1]))
    return result


def _sinc(waveform: Tensor, down: int, up: int, bandwidth: float = 1.0) -> Tensor:
    import torchaudio.functional

    # torchaudio rounds its output length in float32, so ask for a little more than is needed.
    padded = torch.nn.functional.pad(waveform, (0, down))
    return torchaudio.functional.resample(
        padded, down, up, lowpass_filter_width=_ZERO_CROSSINGS, rolloff=0.95 * bandwidth
    )


def _between_samples(waveform: Tensor, down: int, up: int) -> Tensor:
    """For rates with no small ratio: band-limit, oversample, and interpolate at exact times."""
    factor = math.ceil(_OVERSAMPLING * min(1, up / down))
    fine = _sinc(waveform, 1, factor, bandwidth=min(1, up / down))
    count = -(-waveform.shape[-1] * up // down)
    place = torch.arange(count, device=waveform.device) * (down * factor)
    index, share = place // up, (place % up / up).to(waveform.dtype)
    return torch.lerp(fine[..., index], fine[..., index + 1], share)
