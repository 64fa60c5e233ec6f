"""Standard MIDI files of type 0 and 1 as scores."""

import io
import math
import struct
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import mido

from sbs_torch._values import InputError
from sbs_torch.io.scores.draft import (
    MAX_BARS,
    MAX_NOTES,
    Bar,
    Draft,
    Note,
    Part,
    check_count,
    check_size,
)

MAX_BYTES = 2 * 2**20

_DRUMS = 9
_DEFAULT_BPM = 120.0  # the standard's, until a tempo is set
# What mido raises on bytes that are not MIDI.
_DAMAGE = (OSError, ValueError, LookupError, struct.error, mido.KeySignatureError)


def read_midi_score(path: Path) -> Draft:
    """Each channel of each track is a part."""
    file = _load(path)
    draft = Draft([])
    signatures = {0.0: (4, 4)}
    lyrics: list[set[float]] = []
    for track in file.tracks:
        events = list(_timed(track, file.ticks_per_beat))
        for quarter, message in events:
            if message.type == "set_tempo" and message.tempo:
                draft.tempos[quarter] = 60e6 / message.tempo
            elif message.type == "time_signature" and message.numerator:
                signatures[quarter] = message.numerator, min(message.denominator, 256)
        channels = _notes(events)
        name = _text(track.name) if file.type == 1 else ""  # in type 0 it is the title
        words = {quarter for quarter, message in events if message.type == "lyrics"}
        for channel, notes in sorted(channels.items()):
            label = name if name and len(channels) == 1 else f"{name} Channel {channel + 1}"
            draft.parts.append(Part(label, notes, bool(words) and len(channels) == 1))
        if words and len(channels) != 1:
            lyrics.append(words)
        check_count(path, sum(len(part.notes) for part in draft.parts), MAX_NOTES, "notes")
    if lyrics:
        _attribute_lyrics(set().union(*lyrics), draft.parts)
    if draft.tempos:
        draft.tempos.setdefault(0.0, _DEFAULT_BPM)
    end = max((n.onset + n.duration for part in draft.parts for n in part.notes), default=0)
    draft.bars = _bars(path, signatures, end)
    return draft


def _load(path: Path) -> mido.MidiFile:
    check_size(path, MAX_BYTES)
    data = path.read_bytes()
    if not b"MThd".startswith(data[:4]):
        raise InputError(f"{path}: not a MIDI file, or a damaged one")
    # mido reads a run of high bytes as one number, in time that grows with the run's square.
    if b"\1" * 4096 in data.translate(bytes(128) + b"\1" * 128):
        raise InputError(f"{path}: the MIDI file is damaged (a number has no end)")
    check_count(path, _count_notes(data), MAX_NOTES, "notes")
    try:
        file = mido.MidiFile(file=io.BytesIO(data), clip=True)
    except EOFError as error:
        raise InputError(f"{path}: the MIDI file is truncated") from error
    except _DAMAGE as error:
        raise InputError(f"{path}: the MIDI file is damaged ({error})") from error
    if file.type not in (0, 1):
        raise InputError(f"{path}: MIDI type {file.type} is not read; export it as type 0 or 1")
    if file.ticks_per_beat <= 0:
        raise InputError(f"{path}: the MIDI file is not timed in beats; export it without SMPTE")
    if any(message.time >= 2**28 for track in file.tracks for message in track):
        raise InputError(f"{path}: the MIDI file is damaged (a time step is too long)")
    return file


def _count_notes(data: bytes) -> int:
    """Skim the events, as mido takes many seconds over a file that is past the limit."""
    notes, end = 0, 0
    with suppress(IndexError):  # mido names the damage
        while end < len(data):
            at, status, is_track = end + 8, 0, data.startswith(b"MTrk", end)
            end = at + int.from_bytes(data[at - 4 : at])
            while is_track and at < end:
                while data[at] > 127:  # the time step
                    at += 1
                at += 1
                if data[at] >= 0xF0:
                    at, size = at + 1 + (data[at] == 0xFF), 0
                    while data[at] > 127:
                        at, size = at + 1, (size | data[at] & 127) << 7
                    at += 1 + size + data[at]
                    continue
                if data[at] > 127:
                    at, status = at + 1, data[at]
                notes += status >> 4 == 9 and status & 15 != _DRUMS and data[at + 1] > 0
                at += 1 if 0xC0 <= status < 0xE0 else 2
    return notes


def _timed(track: mido.MidiTrack, resolution: int) -> Iterator[tuple[float, mido.Message]]:
    tick = 0
    for message in track:
        tick += message.time
        yield tick / resolution, message


def _notes(events: list[tuple[float, mido.Message]]) -> dict[int, list[Note]]:
    """Each channel's notes. A release ends the oldest note of its key."""
    starts: dict[tuple[int, int], list[float]] = defaultdict(list)
    releases: dict[tuple[int, int], list[float]] = defaultdict(list)
    for quarter, message in events:
        if message.type in ("note_on", "note_off") and message.channel != _DRUMS:
            key = message.channel, message.note
            if message.type == "note_on" and message.velocity:
                starts[key].append(quarter)
            elif len(releases[key]) < len(starts[key]):
                releases[key].append(quarter)
    channels: dict[int, list[Note]] = defaultdict(list)
    for (channel, pitch), onsets in starts.items():
        ends = releases[channel, pitch]
        if len(ends) < len(onsets):
            # A lost release would shift all later pairs, so end at whatever the key does next.
            times = sorted([*onsets, *ends, events[-1][0]])
            onsets = sorted(set(onsets))
            ends = [times[min(bisect_right(times, onset), len(times) - 1)] for onset in onsets]
        for onset, end in zip(onsets, ends, strict=True):
            if end > onset:
                channels[channel].append(Note(onset, end - onset, pitch))
    return channels


def _attribute_lyrics(syllables: set[float], parts: list[Part]) -> None:
    """Give words that stand apart from any one channel to the parts that move with them."""
    for part in parts:
        onsets = {note.onset for note in part.notes}
        part.has_lyrics |= len(onsets & syllables) > 0.7 * max(len(onsets), len(syllables))


def _bars(path: Path, signatures: dict[float, tuple[int, int]], end: float) -> list[Bar]:
    """A signature starts a bar. A lone first bar that is shorter than the next is a pickup."""
    changes = sorted(quarter for quarter in signatures if quarter < end or quarter == 0)
    spans: list[tuple[float, float, float]] = []
    for start, stop in zip(changes, [*changes[1:], end], strict=True):
        beats, unit = signatures[start]
        length = 4 * beats / unit
        count = math.ceil((stop - start) / length - 1e-9)
        check_count(path, len(spans) + count, MAX_BARS, "bars")
        spans += [(start + index * length, length, 4 / unit) for index in range(count)]
    pickup = len(spans) > 1 and spans[1][0] < spans[1][1]
    bars = [Bar(start, n, 1, beat) for n, (start, _, beat) in enumerate(spans, 0 if pickup else 1)]
    if pickup:
        start, length, beat = spans[1]
        bars[0] = Bar(0, 0, 1 + (length - start) / beat, beat)
    return bars


def _text(latin: str) -> str:
    """MIDI names no encoding, and mido assumes Latin-1."""
    try:
        return latin.encode("latin-1").decode().strip("\0")
    except UnicodeDecodeError:
        return latin.strip("\0")
