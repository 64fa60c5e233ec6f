"""Syllables: one spelling for every format, and the notes that they go with.

A syllable ends in a hyphen where its word goes on. A note that carries on the syllable before it,
as in a melisma, has the empty one.
"""

import re
import unicodedata
from bisect import bisect_left
from collections.abc import Sequence
from itertools import zip_longest

from sbs_torch._values import joined_syllables
from sbs_torch.io.files import printable
from sbs_torch.io.scores.draft import Note

MAX_VERSES = 20
_LONGEST = 80  # characters
_VERSE_NUMBER = re.compile(r"^[0-9]{1,2}(?:\.|\)) ?(?![0-9])")


def syllable(text: str, goes_on: bool = False) -> str:
    """Without a verse's number before it. A mere extender line is no syllable."""
    text = printable(unicodedata.normalize("NFC", " ".join(text[: 4 * _LONGEST].split())))
    text = _VERSE_NUMBER.sub("", text).rstrip("_ ")[:_LONGEST]
    stem = text.strip("- ")
    return stem + "-" * (goes_on or text.endswith("-")) if stem else ""


def joined(first: tuple[str, ...], second: tuple[str, ...]) -> tuple[str, ...]:
    """In each verse, two syllables as those of one note."""
    return tuple(joined_syllables(*pair) for pair in zip_longest(first, second, fillvalue=""))


def worded(notes: Sequence[Note]) -> dict[float, tuple[str, ...]]:
    """The words at each onset that has any, in order. Those of the highest note count."""
    ordered = sorted(notes, key=lambda note: (round(note.onset, 6), note.pitch))
    return {round(note.onset, 6): note.words for note in ordered if any(note.words)}


def with_words_of(notes: Sequence[Note], source: Sequence[Note]) -> list[Note]:
    """A line that sings the words of another, each from its first note during that syllable."""
    words = worded(source)
    onsets, times = sorted({round(note.onset, 6) for note in notes}), [*words, float("inf")]
    given = {}
    for time, following in zip(words, times[1:], strict=True):
        index = bisect_left(onsets, time)
        if index < len(onsets) and onsets[index] < following:
            given[onsets[index]] = words[time]
    return [note._replace(words=given.get(round(note.onset, 6), ())) for note in notes]
