"""Audio at any rate to the analysis rate."""

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import SAMPLE_RATE, InputError
from sbs_torch.features._stream import with_margins

_LARGEST_KERNEL = 500_000  # the product of the two rates in lowest terms
_OVERSAMPLING = 8
_ZERO_CROSSINGS = 16
_BLOCK = 1 << 18


def resample(waveform: Tensor, rate: int) -> Tensor:
    """``waveform`` [..., N] at ``rate`` Hz, at 16 kHz: [..., ceil(N * 16000 / rate)]."""
    if rate <= 0 or rate != int(rate):
        raise ValueError(f"the sample rate must be a positive whole number, not {rate}")
    if rate == SAMPLE_RATE or waveform.shape[-1] == 0:
        return waveform
    down, up, step, margin = _plan(int(rate))
    starts = range(0, waveform.shape[-1], step)
    runs = (
        (waveform[..., max(0, at - margin) : at + step + margin], min(at, margin)) for at in starts
    )
    return torch.cat([_resampled(run, before, step, down, up) for run, before in runs], -1)


def resample_blocks(blocks: Iterator[tuple[np.ndarray, int]]) -> Tensor:
    """``resample`` of a file's blocks, without ever holding it whole at its own rate."""
    first, rate = next(blocks)
    chunks = chain([first], (block for block, _ in blocks))
    if rate == SAMPLE_RATE or not first.shape[-1]:
        return torch.from_numpy(np.concatenate(list(chunks), -1))
    down, up, step, margin = _plan(rate)
    return torch.cat(
        [
            _resampled(torch.from_numpy(run), before, run.shape[-1] if last else step, down, up)
            for run, before, last in with_margins(chunks, step, margin)
        ],
        -1,
    )


def _plan(rate: int) -> tuple[int, int, int, int]:
    """The ratio, and a block and its margin: whole periods of both clocks, so they join exactly."""
    common = math.gcd(rate, SAMPLE_RATE)
    down, up = rate // common, SAMPLE_RATE // common
    margin = down * math.ceil(4 * _ZERO_CROSSINGS * max(1, down / up) / down)
    return down, up, down * math.ceil(_BLOCK / down), margin


def _resampled(run: Tensor, before: int, size: int, down: int, up: int) -> Tensor:
    """The output of at most ``size`` samples of ``run``, after its first ``before``."""
    result = (
        _sinc(run, down, up) if down * up <= _LARGEST_KERNEL else _between_samples(run, down, up)
    )
    return result.narrow(
        -1, before // down * up, -(-min(size, run.shape[-1] - before) * up // down)
    )


def _sinc(waveform: Tensor, down: int, up: int, bandwidth: float = 1.0) -> Tensor:
    try:
        import torchaudio.functional
    except (ImportError, OSError) as error:
        raise InputError(
            f"resampling needs the torchaudio that was built for torch {torch.__version__}; "
            f"install the two together, as https://pytorch.org/get-started/locally/ says ({error})"
        ) from error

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
