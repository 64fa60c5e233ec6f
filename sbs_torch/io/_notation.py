"""The choices of a copyist: rhythm on the sixteenth grid, key signature and spelling."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sbs_torch._values import Notes
from sbs_torch.io._bars import BarGrid

_VALUES = (16, 12, 8, 6, 4, 3, 2, 1)  # the lengths, in sixteenths, that one symbol can show


class Span(NamedTuple):
    """A note, or a rest if ``midi`` is None, in sixteenths from the first beat."""

    start: int
    end: int
    midi: int | None


def quantise(notes: Notes, grid: BarGrid) -> list[Span]:
    """One voice on the sixteenth grid. Of two notes that share a sixteenth, the longer stays."""
    spans: list[Span] = []
    last_on = last_off = 0.0
    times = 4 * grid.quarter(notes.onset), 4 * grid.quarter(notes.offset)
    for on, off, midi in zip(*times, notes.midi, strict=True):
        start, end = round(on), round(off)
        if spans and start <= spans[-1].start:
            if end > spans[-1].start + 1:
                start = spans[-1].start + 1
            elif off - on > last_off - last_on:
                start = spans.pop().start
            else:
                continue
        # A gap of less than a sixteenth is a consonant or a breath, not a rest.
        if spans and (spans[-1].end > start or (on - last_off < 0.9 and start - spans[-1].end < 2)):
            spans[-1] = spans[-1]._replace(end=start)
        spans.append(Span(start, max(end, start + 1), int(midi)))
        last_on, last_off = on, off
    return spans


def with_rests(spans: Sequence[Span], start: int, end: int) -> Iterator[Span]:
    """The notes that sound between ``start`` and ``end``, uncut, and the rests that fill it."""
    for span in spans:
        if span.end > start and span.start < end:
            if span.start > start:
                yield Span(start, span.start, None)
            yield span
            start = span.end
    if start < end:
        yield Span(start, end, None)


def note_values(start: int, end: int, bar: int, *, rest: bool) -> Iterator[int]:
    """Split a stretch of a bar, all in sixteenths, into symbols that leave the beats visible."""
    while start < end:
        value = next(v for v in _VALUES if _is_readable(start, v, end, bar, rest))
        yield value
        start += value


def _is_readable(start: int, value: int, end: int, bar: int, rest: bool) -> bool:
    stop = start + value
    if stop > end or (stop < end and stop % 4):
        return value == 1
    if start % 4 + value <= 4:
        return True
    hides_middle = bar == 16 and 0 < start < 8 < stop
    if rest:
        return start % 8 == 0 and value % 8 == 0
    if start % 4 == 0:
        return not hides_middle or value >= 8
    return start % 4 == 2 and value in (4, 6) and not hides_middle


def key_signature(spans: Sequence[Span]) -> int:
    """Sharps (flats if negative) that leave the least time on accidentals.

    Ties go to the key whose major or minor tonic triad sounds longest, then to the plainest.
    """
    weight = np.zeros(12)
    for span in spans:
        if span.midi is not None:
            weight[span.midi % 12] += span.end - span.start

    def merit(sharps: int) -> tuple[float, float, int]:
        degrees = np.roll(weight, -7 * sharps)
        triad = max(degrees[[0, 4, 7]].sum(), degrees[[9, 0, 4]].sum())
        return degrees[[0, 2, 4, 5, 7, 9, 11]].sum(), triad, -abs(sharps)

    return max(range(-6, 7), key=merit)


def spell(midi: int, sharps: int) -> tuple[str, int, int]:
    """Letter, alteration and octave: the spelling nearest the key on the line of fifths."""
    lowest = min(max(sharps - 3, -8), 1)  # counted from C; the limits rule out double accidentals
    fifths = (7 * midi - lowest) % 12 + lowest
    alteration, letter = divmod(fifths + 1, 7)
    return "FCGDAEB"[letter], alteration, (midi - alteration) // 12 - 1
