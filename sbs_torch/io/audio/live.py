"""Live audio: raw PCM from a pipe, or a microphone."""

import itertools
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from io import BufferedIOBase
from queue import Queue
from typing import Any, NamedTuple

import numpy as np

from sbs_torch._values import InputError

PCM_FORMATS = {"s16le": "<i2", "s32le": "<i4", "f32le": "<f4"}
_HEADERS = (b"RIFF", b"fLaC", b"OggS", b"FORM")
_BLOCKS_A_SECOND = 100
_QUEUED_SECONDS = 2
_SETTLING = 0.1  # seconds after an overflow in which the device's backlog is read


class Overflow(NamedTuple):
    """Audio that a device dropped."""

    time: float
    seconds: float


class Reading(NamedTuple):
    samples: np.ndarray
    overflowed: bool  # some were lost before these
    time: float  # on the wall clock


def pcm_blocks(stream: BufferedIOBase, encoding: str, channels: int) -> Iterator[np.ndarray]:
    """[N, channels] samples as soon as they arrive."""
    dtype = np.dtype(PCM_FORMATS[encoding])
    frame, left = dtype.itemsize * channels, b""
    for number in itertools.count():
        if not (data := stream.read1(2**14)):
            return
        if number == 0 and data.startswith(_HEADERS):
            raise InputError("standard input: is an audio file, not raw PCM; name the file instead")
        data = left + data
        whole = len(data) // frame * frame
        left = data[whole:]
        yield np.frombuffer(data[:whole], dtype).reshape(-1, channels)


def microphone_blocks(rate: int, report: Callable[[Overflow], None]) -> Iterator[np.ndarray]:
    """[N, 1] samples from the default input device, with silence for any that it dropped."""
    try:
        import sounddevice
    except (ImportError, OSError) as error:
        raise InputError(
            f"--mic needs sounddevice and PortAudio: pip install 'sbs-torch[mic]' ({error})"
        ) from error
    try:
        with closing(_readings(sounddevice, rate)) as readings:
            yield from on_true_clock(readings, rate, report)
    except sounddevice.PortAudioError as error:
        if "querying device -1" in str(error):  # PortAudio's number for no default device
            raise InputError("no microphone was found: the system has no default input") from error
        raise InputError(f"the microphone cannot be read at {rate} Hz: {error}") from error


def on_true_clock(
    readings: Iterable[Reading], rate: int, report: Callable[[Overflow], None]
) -> Iterator[np.ndarray]:
    """The samples, with as much silence at each overflow as was lost.

    A device does not say how much that is. But the samples run a steady time behind the wall
    clock, which the promptest of several readings shows, and a loss adds its length to that time.
    """
    count, lags = 0, deque[float](maxlen=_BLOCKS_A_SECOND)
    held: list[Reading] = []
    for reading in readings:
        held.append(reading)
        if held[0].overflowed and reading.time - held[0].time < _SETTLING:
            continue
        ends = count + np.cumsum([len(each.samples) for each in held])
        lag = float((np.array([each.time for each in held]) - ends / rate)[_since_loss(held)].min())
        lost = 0
        if held[0].overflowed:
            lost = max(round((lag - min(lags, default=lag)) * rate), 0)
            report(Overflow(count / rate, lost / rate))
            for first in range(0, lost, rate):
                yield np.zeros((min(rate, lost - first), 1), np.float32)
        lags.append(lag - lost / rate)
        yield from (each.samples for each in held)
        count, held = int(ends[-1]) + lost, []


def _since_loss(held: list[Reading]) -> slice:
    return slice(max((i for i, each in enumerate(held) if each.overflowed), default=0), None)


def _readings(sounddevice: Any, rate: int) -> Generator[Reading, None, None]:
    """A thread empties the device, whose own buffer is too short for a pause in the listener."""
    queue: Queue[Reading | BaseException] = Queue(_QUEUED_SECONDS * _BLOCKS_A_SECOND)
    done = threading.Event()

    def read() -> None:
        try:
            with sounddevice.InputStream(samplerate=rate, channels=1, dtype="float32") as stream:
                while not done.is_set():
                    samples, overflowed = stream.read(rate // _BLOCKS_A_SECOND)
                    queue.put(Reading(samples, overflowed, time.monotonic()))
        except BaseException as error:  # noqa: BLE001 (raised again below)
            queue.put(error)

    reader = threading.Thread(target=read, daemon=True)
    reader.start()
    try:
        while not isinstance(reading := queue.get(), BaseException):
            yield reading
        raise reading
    finally:
        done.set()
        while not queue.empty():
            queue.get()
        reader.join(1)


def in_real_time(blocks: Iterable[np.ndarray], rate: int) -> Iterator[np.ndarray]:
    """A recording's samples, no sooner than a microphone would give them."""
    start, played, size = time.monotonic(), 0, rate // _BLOCKS_A_SECOND
    for block in blocks:
        for first in range(0, len(block), size):
            played += len(piece := block[first : first + size])
            time.sleep(max(start + played / rate - time.monotonic(), 0))
            yield piece
