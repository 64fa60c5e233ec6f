"""The frame clock that every feature shares, and cutting audio to it in bounded memory."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch._transfers import is_plain
from sbs_torch._values import HOP, SAMPLE_RATE

HOP_SAMPLES = round(HOP * SAMPLE_RATE)
SILENCE_DB = -120.0
_BLOCK_FRAMES_CPU = 512  # small enough to stay in cache
_BLOCK_FRAMES_GPU = 16_384
_POWER_WINDOW = 400


def frame_count(samples: int) -> int:
    return samples // HOP_SAMPLES + 1


def block_frames(waveform: Tensor) -> int:
    """How many frames of each item of ``waveform`` [B, ...] to analyse at once."""
    budget = _BLOCK_FRAMES_CPU if waveform.device.type == "cpu" else _BLOCK_FRAMES_GPU
    return max(16, budget // len(waveform))


def frame_blocks(waveform: Tensor) -> Iterator[slice]:
    """Runs of frames that cover ``waveform`` [B,N], each small enough to analyse at once."""
    step, total = block_frames(waveform), frame_count(waveform.shape[1])
    for first in range(0, total, step):
        yield slice(first, min(first + step, total))


def samples_under(waveform: Tensor, lengths: Tensor, block: slice, window: int) -> Tensor:
    """The samples under windows centred on a run of frames.

    Each item's first and last samples are held beyond its ends, so padding is never read and a DC
    offset makes no step.
    """
    first = block.start * HOP_SAMPLES - window // 2
    count = (block.stop - block.start - 1) * HOP_SAMPLES + window
    alone = len(lengths) == 1 and lengths.device.type == "cpu" and is_plain(lengths)
    if alone and (length := int(lengths)) > max(first, 0):  # many times quicker than the gather
        beyond = max(-first, 0), max(first + count - length, 0)
        inside = waveform[:, max(first, 0) : min(first + count, length)].float()
        return pad(inside, beyond, "replicate") if any(beyond) else inside
    index = torch.arange(first, first + count, device=waveform.device)
    index = torch.minimum(index, lengths[:, None] - 1).clamp_min(0)
    return torch.where(lengths[:, None] > 0, waveform.gather(1, index), 0).float()


def frame_power(waveform: Tensor, lengths: Tensor) -> Tensor:
    """Variance under a 25 ms Hann window, in dB of full scale: [B,T]."""
    window = torch.hann_window(_POWER_WINDOW, device=waveform.device)
    window = window / window.sum()
    parts = []
    for block in frame_blocks(waveform):
        samples = samples_under(waveform, lengths, block, _POWER_WINDOW)
        frames = samples.unfold(1, _POWER_WINDOW, HOP_SAMPLES)
        frames = frames - (frames * window).sum(-1, keepdim=True)
        parts.append((frames.square() * window).sum(-1))
    return (10 * torch.cat(parts, 1).clamp_min(1e-20).log10()).clamp_min(SILENCE_DB)


def squared_magnitude(spectrum: Tensor) -> Tensor:
    squares = torch.view_as_real(spectrum).square()
    return squares[..., 0] + squares[..., 1]


def neighbours(values: Tensor, reach: int, fill: float) -> Tensor:
    """A view [..., T, 2 * reach + 1] of the frames around each frame of ``values`` [..., T]."""
    padded = pad(values, (reach, reach), value=fill)
    return padded.unfold(-1, 2 * reach + 1, 1)


def running_max(values: Tensor, reach: int) -> Tensor:
    """The maximum of ``values`` [..., T] within ``reach`` frames, in O(T log reach)."""
    width, covered = 2 * reach + 1, 1
    values = pad(values, (reach, reach), value=-torch.inf)
    while covered < width:
        step = min(covered, width - covered)
        values, covered = torch.maximum(values[..., :-step], values[..., step:]), covered + step
    return values


def shifted(values: Tensor, frames: int) -> Tensor:
    """The value of [..., T] ``frames`` later, held at the ends."""
    index = torch.arange(values.shape[-1], device=values.device) + frames
    return values[..., index.clamp(0, values.shape[-1] - 1)]
