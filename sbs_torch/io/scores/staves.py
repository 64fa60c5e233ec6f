"""The two lines of a staff that two voices share, as in a hymn book."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate
from statistics import fmean

from sbs_torch.io.scores.draft import Note, Part
from sbs_torch.io.scores.words import with_words_of, worded

_SLACK = 0.03  # quarters
_SHARED = 0.3  # of a staff's onsets: where two notes sound, for it to hold two voices


def staves(part: Part) -> list[Part]:
    """From the top."""
    found: dict[int, Part] = defaultdict(lambda: Part(part.name))
    for note in part.notes:
        found[note.staff].notes.append(note)
    for rest in part.rests:
        if rest.staff in found:
            found[rest.staff].rests.append(rest)
    return [found[staff] for staff in sorted(found)]


def shared_share(staff: Part) -> float:
    """At what share of its onsets two notes sound."""
    chords, end, shared = _chords(staff.notes), -float("inf"), 0
    for chord in chords:
        shared += len(chord) > 1 or end > chord[0].onset + _SLACK
        end = max(end, *(note.onset + note.duration for note in chord))
    return shared / len(chords)


def is_shared(staff: Part) -> bool:
    return shared_share(staff) >= _SHARED


def upper_and_lower(staff: Part) -> tuple[list[Note], list[Note]]:
    """Each line is its own voice where two are written, though they cross.

    Where one is written, they take the top and the bottom of its chords, and share a single note.
    """
    voices: dict[str, list[Note]] = defaultdict(list)
    for note in staff.notes:
        voices[note.voice].append(note)
    order = sorted(voices, key=lambda voice: (len(voice), voice))
    first = voices.pop(order[0])
    others = [note for notes in voices.values() for note in notes]
    rests = [
        [rest for rest in staff.rests if (rest.voice == order[0]) == own] for own in (True, False)
    ]
    # The first voice is the upper by convention, but not every engraver keeps to it.
    beside = [note for note, met in zip(first, _during(first, others), strict=True) if met]
    if beside and fmean(n.pitch for n in beside) < fmean(n.pitch for n in others):
        first, others, rests = others, first, rests[::-1]
    return _line(first, rests[0], others, -1), _line(others, rests[1], first, 0)


def _line(own: list[Note], rests: list[Note], other: list[Note], place: int) -> list[Note]:
    """The note at ``place`` of each chord, from ``other`` where this voice has nothing written.

    It sings the words of the whole staff, unless most of its own notes have some.
    """
    written = _during(other, own + rests)
    spare = [note for note, met in zip(other, written, strict=True) if not met]
    line: list[Note] = []
    for chord in _chords(own + spare):
        note = chord[place]
        # A lone note that moves while this line holds one belongs to the other line.
        held = line and line[-1].onset + line[-1].duration - note.onset > note.duration / 2 + _SLACK
        if len(chord) > 1 or not held:
            line.append(note._replace(words=next((n.words for n in chord if any(n.words)), ())))
    return line if 2 * len(worded(own)) > len(_chords(own)) else with_words_of(line, own + other)


def _chords(notes: Iterable[Note]) -> list[list[Note]]:
    """Notes that start together, lowest first."""
    chords: list[list[Note]] = []
    for note in sorted(notes, key=lambda note: note.onset):
        if not chords or note.onset - chords[-1][0].onset > _SLACK:
            chords.append([])
        chords[-1].append(note)
    return [sorted(chord, key=lambda note: note.pitch) for chord in chords]


def _during(notes: Sequence[Note], others: Sequence[Note]) -> list[bool]:
    """Whether each note starts while one of the others lasts."""
    spans = sorted((other.onset, other.onset + other.duration) for other in others)
    starts, ends = [start for start, _ in spans], list(accumulate((end for _, end in spans), max))
    places = (bisect_right(starts, note.onset + _SLACK) for note in notes)
    return [
        place > 0 and ends[place - 1] > note.onset + _SLACK
        for note, place in zip(notes, places, strict=True)
    ]
