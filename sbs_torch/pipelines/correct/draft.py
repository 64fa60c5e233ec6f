"""A transcription under correction: its notes, and which parts of it are the user's."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sbs_torch._values import Notes
from sbs_torch.io.tables.kinds import merged_spans

Span = tuple[float, float]
"""A start and an end, in seconds."""
TOUCHING = 1e-5
"""Seconds within which two times are one."""


class Note(NamedTuple):
    onset: float
    offset: float
    pitch: float
    midi: int
    confidence: float = 1.0
    corrected: bool = True  # the user has set it

    @property
    def span(self) -> Span:
        return self.onset, self.offset

    @property
    def middle(self) -> float:
        return (self.onset + self.offset) / 2

    def rounded(self) -> "Note":
        """To the digits that a table of notes keeps."""
        times = round(self.onset, 6), round(self.offset, 6)
        sure = round(self.confidence, 4)
        return Note(*times, round(self.pitch, 3), self.midi, sure, self.corrected)


@dataclass(frozen=True)
class Draft:
    """Everything is in time order and apart. No note is partly in a checked passage."""

    notes: tuple[Note, ...] = ()
    rests: tuple[Span, ...] = ()  # where the user has deleted a note
    checked: tuple[Span, ...] = ()

    @property
    def touched(self) -> bool:
        return bool(self.rests or self.checked) or any(note.corrected for note in self.notes)

    @cached_property
    def held(self) -> frozenset[Note]:
        """The notes that the user has set or accepted, which nothing else may change."""
        middles = [note.middle for note in self.notes]
        accepted = np.searchsorted(np.ravel(self.checked), middles) % 2
        return frozenset(
            n for n, yes in zip(self.notes, accepted, strict=True) if yes or n.corrected
        )

    def within(self, span: Span) -> list[Note]:
        """The notes that have their middle in ``span``."""
        return [note for note in self.notes if span[0] <= note.middle <= span[1]]

    def as_notes(self) -> Notes:
        """With a confidence of 1 for what is held."""
        rows = [(*note[:4], 1 if note in self.held else note.confidence) for note in self.notes]
        onset, offset, pitch, midi, confidence = np.array(rows, float).reshape(-1, 5).T
        return Notes(onset, offset, pitch, midi.astype(np.int64), confidence)


def free_notes(notes: Notes) -> tuple[Note, ...]:
    """A model's notes. One that outlasts the start of the next is cut short there."""
    onset, offset, *rest = astuple(notes)
    offset = np.minimum(offset, np.append(onset[1:], np.inf))
    rows = zip(*(column.tolist() for column in (onset, offset, *rest)), strict=True)
    rounded = (Note._make((*row, False)).rounded() for row in rows)
    return tuple(note for note in rounded if note.offset > note.onset)


def overlap(first: Span, second: Span) -> bool:
    return min(first[1], second[1]) - max(first[0], second[0]) > TOUCHING


def united(spans: Iterable[Span]) -> tuple[Span, ...]:
    merged = merged_spans(np.array(list(spans), float).reshape(-1, 2)).round(6)
    return tuple((start, end) for start, end in merged.tolist())


def without(spans: Iterable[Span], *holes: Span) -> tuple[Span, ...]:
    for first, last in holes:
        sides = [((start, min(end, first)), (max(start, last), end)) for start, end in spans]
        spans = [side for pair in sides for side in pair if side[1] - side[0] > TOUCHING]
    return tuple(spans)
