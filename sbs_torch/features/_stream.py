"""Audio that arrives in chunks, at the analysis rate and in overlapping windows."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sbs_torch._values import SAMPLE_RATE

_ZERO_CROSSINGS = 12
_PHASES = 1024
_BLOCK = 8192


class StreamResampler:
    """To 16 kHz, with a delay under 2 ms. How the input is cut into chunks changes nothing."""

    def __init__(self, rate: int) -> None:
        cutoff = 0.95 * min(1, SAMPLE_RATE / rate)
        self._rate, self._reach = rate, math.ceil(_ZERO_CROSSINGS / cutoff)
        offset = np.arange(1 - self._reach, self._reach + 1) - np.arange(_PHASES)[:, None] / _PHASES
        taps = np.sinc(cutoff * offset) * np.cos(np.pi / 2 * offset / self._reach) ** 2
        self._taps = (taps / taps.sum(1, keepdims=True)).astype(np.float32)
        self._kept: np.ndarray | None = None
        self._dropped = self._made = 0

    def needed(self, count: int) -> int:
        """How many samples of input complete ``count`` of output."""
        if self._rate == SAMPLE_RATE:
            return count
        return (count - 1) * self._rate // SAMPLE_RATE + self._reach + 1

    def push(self, samples: np.ndarray) -> np.ndarray:
        """The output [..., M] that the input [..., N] completes."""
        if self._rate == SAMPLE_RATE:
            return samples
        if self._kept is None:
            self._kept = np.zeros((*samples.shape[:-1], self._reach - 1), np.float32)
        kept = np.concatenate([self._kept, samples], -1)
        ready = self._dropped + kept.shape[-1] - 2 * self._reach + 1
        stop, parts = max(-(-ready * SAMPLE_RATE // self._rate), self._made), [kept[..., :0]]
        for first in range(self._made, stop, _BLOCK):
            place, phase = np.divmod(
                np.arange(first, min(first + _BLOCK, stop)) * self._rate, SAMPLE_RATE
            )
            windows = sliding_window_view(kept, 2 * self._reach, -1)[..., place - self._dropped, :]
            parts.append((windows * self._taps[phase * _PHASES // SAMPLE_RATE]).sum(-1))
        needed = stop * self._rate // SAMPLE_RATE
        self._kept, self._dropped, self._made = kept[..., needed - self._dropped :], needed, stop
        return np.concatenate(parts, -1)


def at_analysis_rate(blocks: Iterable[tuple[np.ndarray, int]]) -> Iterator[np.ndarray]:
    resampler = None
    for samples, rate in blocks:
        resampler = resampler or StreamResampler(rate)
        yield resampler.push(samples)


def with_margins(
    chunks: Iterable[np.ndarray], size: int, margin: int
) -> Iterator[tuple[np.ndarray, int, bool]]:
    """Runs of ``size`` samples [..., N] with up to ``margin`` more at each side.

    Each comes with the length of its first margin, and whether it is the last, which runs to the
    end.
    """
    waiting: list[np.ndarray] = []
    count = before = 0
    for chunk in chunks:
        waiting.append(chunk)
        count += chunk.shape[-1]
        while count > before + size + margin:
            samples = np.concatenate(waiting, -1) if len(waiting) > 1 else waiting[0]
            yield samples[..., : before + size + margin], before, False
            waiting, before = [samples[..., before + size - margin :]], margin
            count = waiting[0].shape[-1]
    yield np.concatenate(waiting or [np.zeros(0, np.float32)], -1), before, True
