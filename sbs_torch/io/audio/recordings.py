"""Audio files: libsndfile where it can, FFmpeg (through PyAV) for MP3, m4a and video."""

import io
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from sbs_torch._values import InputError
from sbs_torch.io.audio.channels import ChannelMixer
from sbs_torch.io.audio.surround import fold_down, guessed_speakers, is_fourth_microphone
from sbs_torch.io.audio.timeline import on_the_clock
from sbs_torch.io.files import MAX_DURATION, atomic_path, is_table, require_file

_MAX_SAMPLES = 2**30  # over all channels: 4 GB of float32
_KEPT_SAMPLES = 2**25  # a song of six minutes in stereo, which is then decoded only once
_BLOCK = 2**18  # frames
_FAINTEST, _MOST_GAIN = 0.003, 1000.0  # a peak of -50 dB, below which the models hear silence
_UNKNOWN_FRAMES = 2**62  # libsndfile's count for a stream that states no length is above this
_UNKNOWN_BYTES = 0x7F000000  # recorders that write to a pipe put a size above this in the header
_RESTARTING = ("mpegts", "mpeg", "ogg")  # formats that are joined end to end, each with its clock
_LONGEST_DROPOUT, _LATEST_START = 10.0, 600.0  # seconds
_SHORT_CHUNK = re.compile(r"^\s*(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", re.M)


Blocks = Iterator[tuple[np.ndarray, int]]
"""Runs of samples, each with its rate. There is at least one, which may be empty."""


def read_audio(path: Path) -> tuple[np.ndarray, int]:
    """Return mono float32 samples and their rate, which is the file's own."""
    blocks = list(stream_audio(path))
    return np.concatenate([block for block, _ in blocks]), blocks[0][1]


def stream_audio(path: Path) -> Blocks:
    """What ``read_audio`` gives, in bounded memory."""
    return AudioFile(path).blocks()


class AudioFile:
    """A recording that can be heard any number of times, in bounded memory.

    Opening it is a first pass, which finds any fault. Only a long file is decoded again.
    """

    def __init__(self, path: Path) -> None:
        kept: list[tuple[np.ndarray, int]] = []
        frames, swing, mixer = 0, 0.0, None
        for block, rate in _decode(path):
            mixer = mixer or ChannelMixer(block.shape[1])
            mixer.hear(block)
            frames += len(block)
            if swing < _FAINTEST and len(block):
                swing = max(swing, float(np.ptp(block, axis=0).max()) / 2)
            kept.append((block, rate)) if frames * mixer.channels <= _KEPT_SAMPLES else kept.clear()
        assert mixer is not None
        gain = min(_FAINTEST / swing, _MOST_GAIN) if 0 < swing < _FAINTEST else 1
        self._path, self._kept, self._weights = path, kept, mixer.mid_and_side() * gain
        self.rate, self.seconds = rate, frames / rate

    def blocks(self) -> Blocks:
        """Mono samples."""
        return self._mixed(self._weights[0])

    def stereo_blocks(self) -> Blocks:
        """[1 or 2, N]: the mono samples and, of true stereo, the side signal."""
        return self._mixed(self._weights)

    def unmixed(self) -> Iterator[np.ndarray]:
        """[N, channels] as a live stream would give them, owing nothing to the first pass."""
        return (block for block, _ in self._kept or _decode(self._path))

    def _mixed(self, weights: np.ndarray) -> Blocks:
        return ((weights @ block.T, rate) for block, rate in self._kept or _decode(self._path))


def refuse_table(path: Path) -> None:
    if is_table(path):
        raise InputError(f"{path}: is a table, but this needs audio; give the recording itself")


def _decode(path: Path) -> Blocks:
    """Blocks of [frames, channels], with surround sound folded to stereo."""
    refuse_table(path)
    file, frames, fold = _open_sndfile(path), 0, None
    if file is not None and file.channels > 2:
        # libsndfile would not say in which order. A plain WAV states none, whatever PyAV guesses.
        heard = _excerpts(path), file.samplerate
        if file.format != "WAV" and _states_surround(path) and not is_fourth_microphone(*heard):
            with file:
                _check_whole(path, file.extra_info)
            file = None
        else:
            fold = fold_down(guessed_speakers(*heard))
    for block, rate in _read_ffmpeg(path) if file is None else _read_sndfile(path, file):
        frames += len(block)
        _check_size(path, frames, block.shape[1], rate)
        if not np.isfinite(block).all():
            raise InputError(
                f"{path}: the audio is damaged: it holds non-finite samples (NaN or inf)"
            )
        yield block if fold is None else block @ fold, rate


def _states_surround(path: Path) -> bool:
    import av

    with suppress(av.FFmpegError, ValueError, IndexError), _open_ffmpeg(path) as container:
        return _fold_for(container.streams.audio[0].layout) is not None
    return False


def _fold_for(layout: Any) -> np.ndarray | None:
    return fold_down([channel.name for channel in layout.channels])


def _excerpts(path: Path) -> np.ndarray:
    """[frames, channels]: a second at each of 16 places. A fault is left for the reading."""
    pieces = [np.zeros((0, 1), np.float32)]
    with suppress(soundfile.LibsndfileError), soundfile.SoundFile(path) as file:
        pieces = [np.zeros((0, file.channels), np.float32)]
        for first in range(0, file.frames, max(file.frames // 16, file.samplerate)):
            file.seek(first)
            pieces.append(file.read(min(file.samplerate, _BLOCK // file.channels), "float32"))
    return np.concatenate(pieces)


def write_audio(path: Path, samples: np.ndarray, rate: int) -> None:
    """Write in the format that the extension names, scaled down if it would clip."""
    peak = float(np.abs(samples).max(initial=1.0))
    encoded = io.BytesIO()  # libsndfile would not say that the disk is full
    try:
        soundfile.write(encoded, samples / peak, rate, format=path.suffix[1:])
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path}: cannot be written ({error.error_string})") from error
    with atomic_path(path) as temporary:
        temporary.write_bytes(encoded.getbuffer())


def _open_sndfile(path: Path) -> soundfile.SoundFile | None:
    require_file(path)
    # libsndfile's MP3 decoder prints to the terminal, and its RAW format needs a stated rate.
    if path.suffix.lower() in (".mp3", ".raw"):
        return None
    try:
        file = soundfile.SoundFile(path)
    except (soundfile.LibsndfileError, UnicodeEncodeError):
        _check_whole(path, log="")
        return None
    if 0 < file.frames < _UNKNOWN_FRAMES:
        return file
    with file:
        _check_whole(path, file.extra_info)
    return None


def _check_whole(path: Path, log: str) -> None:
    """Both decoders read a file that was cut short without complaint; libsndfile may log it."""
    cut = any(int(have) + 8 < int(say) < _UNKNOWN_BYTES for say, have in _SHORT_CHUNK.findall(log))
    if cut or _ends_inside_ogg_page(path) or _ends_inside_matroska_segment(path):
        raise InputError(f"{path}: the audio is truncated: the file ends before the recording does")


def _ends_inside_ogg_page(path: Path) -> bool:
    """The end-of-stream flag is no test, because live recorders leave it out of whole files."""
    with path.open("rb") as file:
        if file.read(4) != b"OggS":
            return False
        file.seek(max(path.stat().st_size - 2**16, 0))  # no page is longer
        tail = file.read()
    page = tail[max(tail.rfind(b"OggS\0"), 0) :]
    # A page is 27 bytes of header, then its segments' lengths, then the segments.
    return len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]])


def _ends_inside_matroska_segment(path: Path) -> bool:
    """WebM and Matroska are a header and a segment, each a 4-byte tag, a size and the content."""
    with path.open("rb") as file:
        for tag in (b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67"):
            start, head = file.tell(), file.read(12)
            if len(head) < 12 or head[:4] != tag or not head[4]:
                return False
            width = 9 - head[4].bit_length()
            unknown = 2 ** (7 * width) - 1  # as live recorders leave it
            if (size := int.from_bytes(head[4 : 4 + width]) & unknown) == unknown:
                return False
            if start + 4 + width + size > path.stat().st_size:
                return True
            file.seek(start + 4 + width + size)
    return False


def _read_sndfile(path: Path, file: soundfile.SoundFile) -> Blocks:
    with file:
        _check_whole(path, file.extra_info)
        rate, stated, frames = file.samplerate, file.frames, 0
        _check_size(path, stated, file.channels, rate)
        for first in range(0, stated, _BLOCK):
            try:
                block = file.read(min(_BLOCK, stated - first), dtype="float32", always_2d=True)
            except soundfile.LibsndfileError as error:
                cause = error.error_string.removeprefix("Error : ").rstrip(".")
                raise InputError(f"{path}: the audio is damaged or truncated ({cause})") from error
            frames += len(block)
            yield block, rate
    _check_complete(path, frames / rate, stated / rate)


def _open_ffmpeg(path: Path) -> Any:
    import av

    # An absolute path and the whitelist keep a name or a playlist from being taken as a URL.
    return av.open(
        str(path.absolute()), options={"protocol_whitelist": "file"}, metadata_errors="ignore"
    )


def _read_ffmpeg(path: Path) -> Blocks:
    import av

    try:
        with _open_ffmpeg(path) as container:
            if not container.streams.audio:
                raise InputError(f"{path}: the file has no audio track")
            stream = container.streams.audio[0]
            rate = stream.rate if stream.codec_context else 0
            if not rate:
                raise InputError(f"{path}: not audio in a known format, or damaged")
            stated = 0.0
            if stream.duration and stream.time_base and _states_length(path, container.format.name):
                stated = float(stream.duration * stream.time_base)
            _check_size(path, round(stated * rate), 1, rate)
            frames, leaps = 0, container.format.name in _RESTARTING
            packets = _packets(container.decode(stream), rate, _origin(container))
            timed = on_the_clock(packets, rate, _LONGEST_DROPOUT if leaps else math.inf)
            for block in _gathered(timed):
                frames += len(block)
                yield block, rate
    except InputError:
        raise
    except (av.FFmpegError, ValueError) as error:
        raise InputError(f"{path}: not audio in a known format, or damaged or truncated") from error
    _check_complete(path, frames / rate, stated)
    if not frames:
        yield np.zeros((0, 1), np.float32), rate


def _gathered(packets: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """Joined into blocks, since each block costs every later step some overhead."""
    waiting, frames = [], 0
    for packet in packets:
        waiting.append(packet)
        if (frames := frames + len(packet)) >= _BLOCK // 4:
            yield np.concatenate(waiting)
            waiting, frames = [], 0
    if waiting:
        yield np.concatenate(waiting)


def _origin(container: Any) -> float:
    """The time stamp at which the file's clock reads 0: where the first of its tracks starts.

    MP4 and Matroska count from 0 whatever comes first, unless they are cut from a long stream.
    """
    start = (container.start_time or 0) / 1e6
    absolute = "mp4" in container.format.name or "matroska" in container.format.name
    return 0.0 if absolute and start < _LATEST_START else start


def _packets(
    frames: Iterator[Any], rate: int, origin: float
) -> Iterator[tuple[float | None, np.ndarray]]:
    """Each frame's time and samples. A broadcast may change between stereo and surround."""
    import av

    kind, channels = None, 0
    for frame in frames:
        earlier, kind = kind, (frame.format.name, frame.layout.name, frame.rate)
        if kind != earlier:
            # Packed, since PyAV can crash on the planes of eight channels.
            resampler, fold = av.AudioResampler(format="flt", rate=rate), _fold_for(frame.layout)
            width = len(frame.layout.channels)
        time = None if frame.time is None else frame.time - origin
        for block in resampler.resample(frame):
            plane: Any = block.planes[0]  # read in place, which is quicker than ``to_ndarray``
            samples = np.frombuffer(plane, np.float32, block.samples * width).reshape(-1, width)
            samples = samples if fold is None else samples @ fold
            if samples.shape[1] != (channels := channels or samples.shape[1]):
                samples = samples.mean(1, keepdims=True).repeat(channels, 1)
            yield time, samples
            time = None


def _states_length(path: Path, container: str) -> bool:
    """Whether FFmpeg's duration comes from the file, rather than a guess from the bit rate."""
    if container != "mp3":
        return container == "flac" or "mp4" in container
    with path.open("rb") as file:
        head = file.read(10)
        if head.startswith(b"ID3"):
            file.seek(sum(byte << 7 * place for place, byte in enumerate(head[:5:-1])), 1)
        return re.search(b"Xing|Info|VBRI", file.read(64)) is not None


def _check_size(path: Path, frames: int, channels: int, rate: int) -> None:
    limit = min(MAX_DURATION, _MAX_SAMPLES / channels / rate)
    if frames / rate > limit:
        raise InputError(
            f"{path}: the audio is longer than the limit of {limit / 60:.0f} minutes; split it"
        )


def _check_complete(path: Path, decoded: float, stated: float) -> None:
    if decoded < stated - 0.3:  # lossy codecs count their padding in the stated length
        raise InputError(
            f"{path}: the audio is truncated: it holds {decoded:.1f} s of its {stated:.1f} s"
        )
