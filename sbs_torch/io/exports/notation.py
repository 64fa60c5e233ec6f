"""The choices of a copyist: note values, clef, key signature and spelling."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from sbs_torch.io.exports.rhythm import Span

_VALUES = (16, 12, 8, 6, 4, 3, 2, 1)  # the lengths, in sixteenths, that one symbol can show
_CLEFS = {
    "soprano": "treble",
    "mezzo": "treble",
    "alto": "treble",
    "tenor": "treble8vb",
    "baritone": "bass",
    "bass": "bass",
}
_SCALE = [0, 2, 4, 5, 7, 9, 11]
_CADENCE = 0.04  # the share of the time on accidentals that ending on the tonic makes up for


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


def clef_for(name: str, voice: Sequence[Span]) -> str:
    """The clef that a choir's part is used to, or else the one that suits the range."""
    middle = np.median([span.midi for span in voice if span.midi is not None] or [60])
    by_range = "treble" if middle >= 62 else "treble8vb" if middle >= 54 else "bass"
    return _CLEFS.get(name.casefold().rstrip("0123456789 _"), by_range)


def key_signature(spans: Sequence[Span]) -> int:
    """Sharps (flats if negative) that leave little time on accidentals and suit the last bass note.

    Ties go to the key whose major or minor tonic triad sounds longest, then to the plainest.
    """
    weight, last = np.zeros(12), np.zeros(12)
    notes = [
        (span.end, span.end - span.start, span.midi) for span in spans if span.midi is not None
    ]
    for _, length, midi in notes:
        weight[midi % 12] += length
    if notes:
        close = max(end for end, _, _ in notes) - 4
        last[min(midi for end, _, midi in notes if end > close) % 12] = _CADENCE * weight.sum()

    def merit(sharps: int) -> tuple[float, float, int]:
        degrees = np.roll(weight, -7 * sharps)
        triad = max(degrees[[0, 4, 7]].sum(), degrees[[9, 0, 4]].sum())
        cadence = np.roll(last, -7 * sharps)[[0, 9]].sum()
        return degrees[_SCALE].sum() + cadence, triad, -abs(sharps)

    return max(range(-6, 7), key=merit)


def spell(midi: int, sharps: int, neighbours: Sequence[int] = ()) -> tuple[str, int, int]:
    """Letter, alteration and octave: the spelling nearest the key on the line of fifths.

    Where two are about as near, as D♯ and E♭ are to C major, the first of ``neighbours`` that is a
    semitone away gets another letter: D♯ goes to E, and E♭ to D.
    """
    step = next((other - midi for other in neighbours if abs(other - midi) == 1), 0)
    if step < 0 and (7 * midi - sharps) % 12 == 8 and set(neighbours) != {midi - 1}:
        step = 0  # the minor key's leading note, unless it only decorates the note below
    # Counted from C; the limits rule out double accidentals.
    lowest = min(max(sharps - 3 + step, -8), 1)
    fifths = (7 * midi - lowest) % 12 + lowest
    alteration, letter = divmod(fifths + 1, 7)
    return "FCGDAEB"[letter], alteration, (midi - alteration) // 12 - 1


def spellings(voice: Sequence[Span], sharps: int) -> dict[Span, tuple[str, int, int]]:
    """Each note spelled by where the line goes next, or else by where it came from."""
    runs = [(midi, list(run)) for midi, run in groupby(voice, lambda s: s.midi) if midi is not None]
    spelled = {}
    for index, (midi, run) in enumerate(runs):
        beside = [runs[i][0] for i in (index + 1, index - 1) if 0 <= i < len(runs)]
        spelled.update(dict.fromkeys(run, spell(midi, sharps, beside)))
    return spelled
