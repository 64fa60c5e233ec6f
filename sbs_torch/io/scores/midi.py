"""Standard MIDI files of type 0 and 1 as scores."""

import math
from bisect import bisect_right
from collections import defaultdict
from pathlib import Path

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
from sbs_torch.io.scores.midi_events import (
    META,
    NOTE_OFF,
    NOTE_ON,
    TEMPO,
    TIME_SIGNATURE,
    TRACK_NAME,
    Event,
    read_events,
)
from sbs_torch.io.scores.midi_lyrics import (
    Lyrics,
    decoded,
    give_lyrics,
    is_karaoke,
    singers_of,
    track_lyrics,
)

MAX_BYTES = 2 * 2**20

_DRUMS = 9
_DEFAULT_BPM = 120.0  # the standard's, until a tempo is set


def read_midi_score(path: Path) -> Draft:
    """Each channel of each track is a part."""
    check_size(path, MAX_BYTES)
    file, draft, signatures = read_events(path), Draft([]), {0.0: (4, 4)}
    karaoke, count = is_karaoke(file.tracks), 0
    apart: Lyrics = []
    for track in file.tracks:
        metas = [event for event in track if event.status == META]
        for quarter, _, kind, data in metas:
            if kind == TEMPO and len(data) >= 3 and any(data[:3]):
                draft.tempos[quarter] = 60e6 / int.from_bytes(data[:3])
            elif kind == TIME_SIGNATURE and len(data) >= 2 and data[0]:
                signatures[quarter] = data[0], 2 ** min(data[1], 8)
        channels, lyrics = _notes(track), track_lyrics(track, karaoke)
        # In type 0 the name is the title.
        names = [event.data for event in metas if event.kind == TRACK_NAME and file.type == 1]
        name = "".join(decoded(names[:1])).strip("\0")
        for channel, notes in sorted(channels.items()):
            label = name if name and len(channels) == 1 else f"{name} Channel {channel + 1}"
            draft.parts.append(Part(label, notes))
            check_count(path, count := count + len(notes), MAX_NOTES, "notes")
        if len(channels) != 1:
            apart += lyrics
        elif lyrics:
            give_lyrics(lyrics, draft.parts[-1])
    if apart:
        lyrics = sorted(dict.fromkeys(apart), key=lambda lyric: lyric[0])
        for part in singers_of(lyrics, draft.parts):
            if not any(note.words for note in part.notes):
                give_lyrics(lyrics, part)
    if draft.tempos:
        draft.tempos.setdefault(0.0, _DEFAULT_BPM)
    end = max((n.onset + n.duration for part in draft.parts for n in part.notes), default=0)
    draft.bars = _bars(path, signatures, end)
    return draft


def _notes(events: list[Event]) -> dict[int, list[Note]]:
    """Each channel's notes. A release ends the oldest note of its key."""
    starts: dict[tuple[int, int], list[float]] = defaultdict(list)
    releases: dict[tuple[int, int], list[float]] = defaultdict(list)
    for quarter, status, _, data in events:
        if status & 0xF0 in (NOTE_ON, NOTE_OFF) and status & 15 != _DRUMS:
            key = status & 15, min(data[0], 127)
            if status & 0xF0 == NOTE_ON and data[1]:
                starts[key].append(quarter)
            elif len(releases[key]) < len(starts[key]):
                releases[key].append(quarter)
    channels: dict[int, list[Note]] = defaultdict(list)
    for (channel, pitch), onsets in starts.items():
        ends = releases[channel, pitch]
        if len(ends) < len(onsets):
            # A lost release would shift all later pairs, so end at whatever the key does next.
            times = sorted([*onsets, *ends, events[-1].quarter])
            onsets = sorted(set(onsets))
            ends = [times[min(bisect_right(times, onset), len(times) - 1)] for onset in onsets]
        for onset, end in zip(onsets, ends, strict=True):
            if end > onset:
                channels[channel].append(Note(onset, end - onset, pitch))
    return channels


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
