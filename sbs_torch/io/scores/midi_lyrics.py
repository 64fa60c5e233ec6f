"""The words of a MIDI file: lyric events, or the text events of a karaoke file."""

import re
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from contextlib import suppress

from sbs_torch._values import joined_syllables
from sbs_torch.io.scores.draft import Part
from sbs_torch.io.scores.midi_events import LYRIC, META, TEXT, Event
from sbs_torch.io.scores.words import syllable

Lyrics = list[tuple[float, str]]
"""Syllables at their quarters, in order."""

_NEAR, _FARTHEST = 0.13, 0.5  # quarters from a note: to move with it, and to be given to it
_BREAK = re.compile(r"\\[rnt]|[\r\n\0]|^[/\\]+")  # of a line or a verse
_KANA = re.compile("[\u3041-\u30ff]")


def is_karaoke(tracks: Iterable[Sequence[Event]]) -> bool:
    """Whether it is marked as having its words in text events, and has no lyric events."""
    events = [event for track in tracks for event in track if event.status == META]
    marked = any(event.kind == TEXT and event.data.startswith(b"@K") for event in events)
    return marked and not any(event.kind == LYRIC for event in events)


def decoded(texts: Sequence[bytes]) -> list[str]:
    """MIDI names no encoding. These are UTF-8, else Shift JIS if that gives kana, else Western."""
    with suppress(UnicodeDecodeError):
        return [text.decode() for text in texts]
    with suppress(UnicodeDecodeError):
        japanese = [text.decode("cp932") for text in texts]
        if any(map(_KANA.search, japanese)):
            return japanese
    return [text.decode("cp1252", "replace") for text in texts]


def track_lyrics(track: Sequence[Event], karaoke: bool) -> Lyrics:
    """A file parts its words by spaces, or else joins their syllables by hyphens."""
    events = [x for x in track if x.status == META and x.kind == (TEXT if karaoke else LYRIC)]
    events = [event for event in events if not (karaoke and event.data.startswith(b"@"))]
    texts = decoded([event.data for event in events])
    spaced = karaoke or any(text.strip() and text != text.strip(" ") for text in texts)
    lyrics: Lyrics = []
    parted = True
    for event, text in zip(events, (_BREAK.sub(" ", text) for text in texts), strict=True):
        parted |= text[:1].isspace()
        if own := syllable(text):
            if spaced and not parted:
                lyrics[-1] = lyrics[-1][0], lyrics[-1][1].removesuffix("-") + "-"
            lyrics.append((event.quarter, own))
            parted = False
        parted |= text[-1:].isspace()
    return lyrics


def give_lyrics(lyrics: Lyrics, part: Part) -> None:
    """Each syllable goes to the nearest onset."""
    onsets, given = sorted({note.onset for note in part.notes}), dict[float, str]()
    for quarter, text in lyrics:
        if abs((onset := _nearest(onsets, quarter)) - quarter) <= _FARTHEST:
            given[onset] = joined_syllables(given.get(onset, ""), text)
    part.notes = [
        note._replace(words=(given[note.onset],)) if note.onset in given else note
        for note in part.notes
    ]


def singers_of(lyrics: Lyrics, parts: Sequence[Part]) -> list[Part]:
    """For words that stand apart from any one channel: the parts that move with them best."""
    times, shares = sorted({quarter for quarter, _ in lyrics}), []
    for part in parts:
        onsets = {note.onset for note in part.notes}
        nearest = ((onset, _nearest(times, onset)) for onset in onsets)
        met = {time for onset, time in nearest if abs(time - onset) <= _NEAR}
        shares.append(len(met) / max(len(onsets), len(times)))
    least = max(0.5, max(shares, default=0) - 0.1)
    return [part for part, share in zip(parts, shares, strict=True) if share > least]


def _nearest(rising: Sequence[float], value: float) -> float:
    index = bisect_left(rising, value)
    return min(rising[max(index - 1, 0) : index + 1], key=lambda other: abs(other - value))
