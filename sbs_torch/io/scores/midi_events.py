"""The events of a Standard MIDI File. Only their lengths are checked, so none is refused for its
content: a reader that does not use an event need not mind that it makes no sense.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from sbs_torch._values import InputError

META = 0xFF
TEXT, TRACK_NAME, LYRIC, END, TEMPO, TIME_SIGNATURE = 0x01, 0x03, 0x05, 0x2F, 0x51, 0x58
NOTE_OFF, NOTE_ON = 0x80, 0x90
_SYSTEM_SIZES = {0xF1: 1, 0xF2: 2, 0xF3: 1}  # the others that do not belong in a file have none


class Event(NamedTuple):
    quarter: float
    status: int  # with the channel in its low four bits
    kind: int  # of a meta event
    data: bytes


class MidiFile(NamedTuple):
    type: int
    tracks: list[list[Event]]


class _DamageError(Exception):
    pass


def read_events(path: Path) -> MidiFile:
    data = path.read_bytes()
    if not b"MThd".startswith(data[:4]):
        raise InputError(f"{path}: not a MIDI file, or a damaged one")
    chunks = _chunks(path, data)
    if len(header := next(chunks)[1]) < 6:
        raise InputError(f"{path}: the MIDI file is damaged (its header is too short)")
    kind, count = int.from_bytes(header[:2]), int.from_bytes(header[2:4])
    resolution = int.from_bytes(header[4:6], signed=True)
    if kind not in (0, 1):
        raise InputError(f"{path}: MIDI type {kind} is not read; export it as type 0 or 1")
    if resolution <= 0:
        raise InputError(f"{path}: the MIDI file is not timed in beats; export it without SMPTE")
    tracks: list[list[Event]] = []
    while len(tracks) < count:
        tag, content = next(chunks)
        if tag == b"MTrk":  # the standard has readers pass over other chunks
            try:
                tracks.append(list(_events(content, resolution)))
            except _DamageError as error:
                raise InputError(f"{path}: the MIDI file is damaged ({error})") from error
    return MidiFile(kind, tracks)


def _chunks(path: Path, data: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = 0
    while True:
        tag, end = data[at : at + 4], at + 8 + int.from_bytes(data[at + 4 : at + 8])
        if not all(32 <= byte < 127 for byte in tag):
            raise InputError(f"{path}: the MIDI file is damaged (a track has a wrong length)")
        if end > len(data):
            raise InputError(f"{path}: the MIDI file is truncated")
        yield tag, data[at + 8 : end]
        at = end


def _events(track: bytes, resolution: int) -> Iterator[Event]:
    """Whatever cannot be read after the mark of the track's end is padding."""
    at, tick, running, ended = 0, 0, 0, False
    try:
        while at < len(track):
            step, at = _number(track, at)
            tick, status, kind = tick + step, track[at], 0
            if status > 127:
                at += 1
            elif not (status := running):
                raise _DamageError("an event has no status")
            if status < 0xF0:
                running, size = status, 1 if 0xC0 <= status < 0xE0 else 2
            elif status == META:
                kind = track[at]
                ended |= kind == END
                size, at = _number(track, at + 1)
            elif status in (0xF0, 0xF7):
                size, at = _number(track, at)
            else:
                size = _SYSTEM_SIZES.get(status, 0)
            if (at := at + size) > len(track):
                raise IndexError
            yield Event(tick / resolution, status, kind, track[at - size : at])
    except IndexError:
        if not ended:
            raise _DamageError("an event runs past the end of its track") from None
    except _DamageError:
        if not ended:
            raise


def _number(track: bytes, at: int) -> tuple[int, int]:
    """A number of variable length, and where it ends."""
    value = 0
    for end in range(at, at + 4):
        value = value << 7 | track[end] & 127
        if track[end] < 128:
            return value, end + 1
    raise _DamageError("a number has no end")
