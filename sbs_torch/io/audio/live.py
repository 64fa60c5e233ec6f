"""Live audio: raw PCM from a pipe, or a microphone."""

from collections.abc import Iterator
from io import BufferedIOBase
from itertools import count

import numpy as np

from sbs_torch._values import InputError

PCM_FORMATS = {"s16le": "<i2", "s32le": "<i4", "f32le": "<f4"}
_HEADERS = (b"RIFF", b"fLaC", b"OggS", b"FORM")


def pcm_blocks(stream: BufferedIOBase, encoding: str, channels: int) -> Iterator[np.ndarray]:
    """[N, channels] samples as soon as they arrive."""
    dtype = np.dtype(PCM_FORMATS[encoding])
    frame, left = dtype.itemsize * channels, b""
    for number in count():
        if not (data := stream.read1(2**14)):
            return
        if number == 0 and data.startswith(_HEADERS):
            raise InputError("standard input: is an audio file, not raw PCM; name the file instead")
        data = left + data
        whole = len(data) // frame * frame
        left = data[whole:]
        yield np.frombuffer(data[:whole], dtype).reshape(-1, channels)


def microphone_blocks(rate: int) -> Iterator[np.ndarray]:
    """10 ms at a time from the default input device."""
    try:
        import sounddevice
    except (ImportError, OSError) as error:
        raise InputError(
            f"--mic needs sounddevice and PortAudio: pip install 'sbs-torch[mic]' ({error})"
        ) from error
    try:
        with sounddevice.InputStream(samplerate=rate, channels=1, dtype="float32") as stream:
            while True:
                yield stream.read(rate // 100)[0]
    except sounddevice.PortAudioError as error:
        raise InputError(f"the microphone cannot be read at {rate} Hz: {error}") from error
