"""What the live pipelines share: chunks of any size to windows on one clock, and Ctrl-C."""

import signal
import threading
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
from torch import Tensor

from sbs_torch._values import InputError
from sbs_torch.features._stream import StreamResampler
from sbs_torch.io.audio.channels import ChannelMixer


def as_floats(samples: np.ndarray | Tensor) -> np.ndarray:
    chunk = np.asarray(samples.detach().cpu() if isinstance(samples, Tensor) else samples)
    if chunk.dtype in (np.int16, np.int32):
        chunk = chunk / -float(np.iinfo(chunk.dtype).min)
    if not np.isfinite(chunk).all():
        raise InputError("the audio holds NaN or infinite samples")
    return chunk.astype(np.float32, copy=False)


class Mono:
    """Checks and mixes the chunks of one stream."""

    def __init__(self) -> None:
        self._mixer = ChannelMixer(1)

    def push(self, samples: np.ndarray | Tensor) -> np.ndarray:
        """[N] floats, of [N] or [N, channels] samples."""
        chunk = as_floats(samples)
        if chunk.ndim not in (1, 2) or (chunk.ndim == 2 and not 1 <= chunk.shape[1] <= 32):
            raise InputError(f"samples must be [N] or [N, channels], not {list(chunk.shape)}")
        if chunk.ndim == 1:
            return chunk
        if chunk.shape[1] != self._mixer.channels:
            self._mixer = ChannelMixer(chunk.shape[1])
        return self._mixer.push(chunk)


class Windows:
    """The latest ``size`` samples at 16 kHz after every ``hop``, however the streams are cut."""

    def __init__(self, streams: int, rate: int, size: int, hop: int) -> None:
        if not 4000 <= rate <= 768_000 or rate != int(rate):
            raise InputError(f"the sample rate must be from 4000 to 768000 Hz, not {rate}")
        self._rate, self._resampler = int(rate), StreamResampler(int(rate))
        self._size, self._hop, self._steps = size, hop, 0
        self._waiting = np.zeros((streams, size - hop), np.float32)

    def push(self, chunk: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """Each window [streams, size] that [streams, N] completes, after the seconds it needed."""
        self._waiting = np.concatenate([self._waiting, self._resampler.push(chunk)], 1)
        while self._waiting.shape[1] >= self._size:
            window = self._waiting[:, : self._size].copy()
            self._waiting, self._steps = self._waiting[:, self._hop :], self._steps + 1
            yield self._resampler.needed(self._steps * self._hop) / self._rate, window
        self._waiting = self._waiting.copy()  # lets go of a long chunk


@contextmanager
def until_stopped(blocks: Iterable[np.ndarray]) -> Iterator[Iterator[np.ndarray]]:
    """``blocks`` until Ctrl-C or SIGTERM, which break into nothing but the wait for a block."""
    waiting = stopped = False

    def stop(*_: object) -> None:
        nonlocal waiting, stopped
        was_waiting, waiting, stopped = waiting, False, True
        if was_waiting:
            raise KeyboardInterrupt

    def guarded() -> Iterator[np.ndarray]:
        nonlocal waiting
        with suppress(KeyboardInterrupt):
            try:
                waiting = True
                for block in blocks:
                    waiting = False
                    yield block
                    waiting = True
                    if stopped:
                        return
            finally:
                waiting = False

    ours = threading.current_thread() is threading.main_thread()
    usual = {x: signal.signal(x, stop) for x in (signal.SIGINT, signal.SIGTERM) if ours}
    try:
        yield guarded()
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
        if isinstance(blocks, Generator):
            blocks.close()
