"""Decoding the notes around a correction again, with everything that the user holds clamped."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sbs_torch._values import HOP
from sbs_torch.models._heard import NoteEvidence
from sbs_torch.models.free_time._clamped import notes_between
from sbs_torch.pipelines.correct.draft import (
    TOUCHING,
    Draft,
    Note,
    Span,
    free_notes,
    overlap,
    without,
)

REACH = 2.0
"""Seconds on either side of a correction that are decoded again."""
_SAME_TIME, _SAME_PITCH = 0.025, 0.3  # seconds and semitones, within which a note is as it was
_TUNING_NOTES = 7
_SCRAP = 0.15  # seconds: a new note that is shorter is only the sound that a correction gave up


def mended(draft: Draft, evidence: NoteEvidence, changed: Span) -> Draft:
    """The draft with the free notes in and around ``changed`` as the chain now gives them.

    Changes spread outward, and stop at the first note that comes out as it was, or that is held.
    """
    first, last = max(changed[0] - REACH, 0), min(changed[1] + REACH, len(evidence.pitch) * HOP)
    near = [note for note in draft.notes if overlap(note.span, (first, last))]
    walls = [n.span for n in near if n in draft.held or n.onset < first or n.offset > last]
    walls += [span for span in (*draft.rests, *draft.checked) if overlap(span, (first, last))]
    notes = set(draft.notes)
    for stretch in without([(first, last)], *walls):
        if stretch[0] <= changed[1] + TOUCHING and stretch[1] >= changed[0] - TOUCHING:
            if not (old := draft.within(stretch)) and stretch[1] - stretch[0] < _SCRAP:
                continue
            new = _decoded(draft, evidence, stretch)
            reached = _reached(old, new, changed)
            notes -= {note for note in old if overlap(note.span, reached)}
            new = [n for n in new if _inside(n, reached) and not _scrap(n, old)]
            notes |= {_successor(note, old, reached) for note in new}
    return replace(draft, notes=tuple(sorted(notes)))


def written(draft: Draft, time: float, pitch: float) -> int:
    """The semitone that ``pitch`` stands for, in the tuning of the notes around ``time``."""
    near = sorted(draft.notes, key=lambda note: abs(note.middle - time))[:_TUNING_NOTES]
    tuning = float(np.median([note.pitch - note.midi for note in near])) if near else 0
    return min(max(round(pitch - tuning), 0), 127)


def _decoded(draft: Draft, evidence: NoteEvidence, stretch: Span) -> list[Note]:
    """A note that reaches the stretch's first or last frame meets its edge exactly."""
    start, end = stretch
    frames = range(round(start / HOP), round(end / HOP))
    before = next((n.pitch for n in draft.notes if abs(n.offset - start) < TOUCHING), None)
    after = next((n.pitch for n in draft.notes if abs(n.onset - end) < TOUCHING), None)
    return [
        note._replace(
            onset=start if round(note.onset / HOP) == frames.start else note.onset,
            offset=end if round(note.offset / HOP) == frames.stop else note.offset,
            midi=written(draft, note.middle, note.pitch),
        )
        for note in free_notes(notes_between(evidence, frames, before, after))
    ]


def _reached(old: Sequence[Note], new: Sequence[Note], changed: Span) -> Span:
    """The time between the nearest old notes, on either side, that have come out as they were."""
    kept = [
        was
        for was in old
        if not (was.onset <= changed[1] + TOUCHING and was.offset >= changed[0] - TOUCHING)
        and any(_same_start(was, now) and abs(was.offset - now.offset) < _SAME_TIME for now in new)
    ]
    return (
        max((note.offset for note in kept if note.middle < changed[0]), default=-np.inf),
        min((note.onset for note in kept if note.middle > changed[1]), default=np.inf),
    )


def _inside(note: Note, span: Span) -> bool:
    return span[0] < note.middle < span[1]


def _scrap(note: Note, old: Sequence[Note]) -> bool:
    short = note.offset - note.onset < _SCRAP
    return short and not any(overlap(note.span, n.span) for n in old)


def _successor(note: Note, old: Sequence[Note], span: Span) -> Note:
    """``note`` within ``span``, with what it shares with an old one left exactly as that has it."""
    note = note._replace(onset=max(note.onset, span[0]), offset=min(note.offset, span[1]))
    for was in old:
        if _same_start(was, note):
            return was._replace(onset=note.onset, offset=note.offset)
        if _inside(note, was.span) and abs(was.pitch - note.pitch) < _SAME_PITCH:
            note = note._replace(midi=was.midi)
    return note


def _same_start(was: Note, now: Note) -> bool:
    return abs(was.onset - now.onset) < _SAME_TIME and abs(was.pitch - now.pitch) < _SAME_PITCH
