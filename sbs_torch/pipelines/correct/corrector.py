"""The corrections that a user can make. Each takes a draft and gives a new one."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch

from sbs_torch._values import HOP, InputError, Notes
from sbs_torch.models._heard import NoteEvidence, keeping_chains
from sbs_torch.models.free_time._clamped import sung_pitch
from sbs_torch.pipelines.correct.draft import (
    TOUCHING,
    Draft,
    Note,
    Span,
    free_notes,
    overlap,
    united,
    without,
)
from sbs_torch.pipelines.correct.mending import mended, written
from sbs_torch.pipelines.transcribe.take import Take
from sbs_torch.pipelines.transcribe.transcriber import Transcriber, Transcription

SHORTEST = 0.02
"""Seconds that a note must last."""
_BRIDGED = 1.0  # seconds of silence between two accepted notes that are accepted with them
_SPLIT_MARGIN = 0.06  # seconds


def heard_for_correcting(transcriber: Transcriber, take: Take) -> Transcription:
    with keeping_chains():
        return transcriber.many([take])[0]


class Corrector:
    """Corrects one recording. If its chains were kept, it mends the notes around a correction.

    Every method raises `InputError`, with a sentence for the user, if it cannot do as asked.
    """

    def __init__(self, result: Transcription, mend: bool = True) -> None:
        heard, self.fresh = result.heard, Draft(free_notes(result.notes))
        self.seconds = len(heard.track.frequency) * HOP
        pitch = torch.from_numpy(heard.track.pitch).float()
        none = pitch.new_zeros(len(pitch), 0)
        bare = NoteEvidence(Notes.empty(), pitch, torch.zeros_like(pitch), none, pitch[:0])
        self._evidence = heard.evidence or bare
        self._mends = mend and bool(self._evidence.chains)

    def put(self, draft: Draft, old: Sequence[Note], new: Sequence[Note]) -> Draft:
        """``new`` in the place of ``old``. Free notes give way to them, and held ones do not."""
        new = sorted(note._replace(confidence=1, corrected=True).rounded() for note in new)
        self._check(new, max([self.seconds, *(note.offset for note in old)]))
        spans, notes, checked = [note.span for note in new], list(new), draft.checked
        extent = spans[0][0], spans[-1][1]
        for note in set(draft.notes).difference(old):
            if not (overlap(note.span, extent) and any(overlap(note.span, x) for x in spans)):
                notes.append(note)
            elif note in draft.held:
                raise InputError("that would change a note which you have set or accepted")
            else:
                left = (x for x in without([note.span], *spans) if x[1] - x[0] >= 2 * SHORTEST)
                notes += [note._replace(onset=start, offset=end) for start, end in left]
        for span in spans:
            unchecked = sum(end - start for start, end in without([span], *draft.checked))
            mostly = 2 * unchecked < span[1] - span[0]
            checked = united([*checked, span]) if mostly else without(checked, span)
        draft = Draft(tuple(sorted(notes)), without(draft.rests, *spans), checked)
        return self._mended(draft, _extent([*old, *new]))

    def add(self, draft: Draft, span: Span, pitch: float | None = None) -> Draft:
        """A note at the sung pitch; or at ``pitch``, made exact if the voice is near it."""
        sung = self._sung(span, pitch) or pitch
        if sung is None:
            middle = sum(span) / 2
            nearest = min(draft.notes, key=lambda note: abs(note.middle - middle), default=None)
            sung = 60 if nearest is None else nearest.pitch
        return self.put(draft, [], [Note(*span, sung, written(draft, span[0], sung))])

    def delete(self, draft: Draft, span: Span) -> Draft:
        """The notes in ``span`` become a rest, in which the chain may put no other."""
        old = _chosen(draft, span)
        notes = tuple(note for note in draft.notes if note not in old)
        rests = united([*draft.rests, _extent(old)])
        return self._mended(Draft(notes, rests, draft.checked), _extent(old))

    def transpose(self, draft: Draft, span: Span, semitones: int) -> Draft:
        """A note takes the pitch that is sung near its new one, if any is."""
        old, new = _chosen(draft, span), []
        for note in old:
            pitch = self._sung(note.span, note.pitch + semitones) or note.pitch + semitones
            new.append(note._replace(pitch=pitch, midi=note.midi + semitones))
        return self.put(draft, old, new)

    def split(self, draft: Draft, span: Span, time: float | None = None) -> Draft:
        """The note under ``time``; or else the first in ``span``, at its likeliest inner onset."""
        if time is None:
            time = self._likeliest_onset(_chosen(draft, span)[0])
        note = next((note for note in draft.notes if note.onset < time < note.offset), None)
        if note is None:
            raise InputError("there is no note to split there")
        halves = (note.onset, time), (time, note.offset)
        return self.put(draft, [note], [self._resung(draft, note, half) for half in halves])

    def join(self, draft: Draft, span: Span) -> Draft:
        """The notes in ``span``, or the only one with the next."""
        old = _chosen(draft, span)
        if len(old) == 1:
            old = [note for note in draft.notes if note >= old[0]][:2]
        if len(old) == 1:
            raise InputError("there is no later note to join this one to")
        longest = max(old, key=lambda note: note.offset - note.onset)
        return self.put(draft, old, [self._resung(draft, longest, _extent(old))])

    def check(self, draft: Draft, span: Span) -> Draft:
        """Take all of ``span`` for right, with the whole of each note that it cuts."""
        return replace(draft, checked=united([*draft.checked, self._whole(draft, span)]))

    def accept(self, draft: Draft, span: Span) -> Draft:
        """Check the notes in ``span``, and a short silence up to a passage that is checked."""
        start, end = _extent(_chosen(draft, span))
        gaps = [(last, start) for _, last in draft.checked if 0 < start - last <= _BRIDGED]
        gaps += [(end, first) for first, _ in draft.checked if 0 < first - end <= _BRIDGED]
        silent = [gap for gap in gaps if not draft.within(gap)]
        return replace(draft, checked=united([*draft.checked, (start, end), *silent]))

    def uncheck(self, draft: Draft, span: Span) -> Draft:
        return replace(draft, checked=without(draft.checked, self._whole(draft, span)))

    def release(self, draft: Draft, span: Span) -> Draft:
        """Forget what the user did in ``span``, and take the model's notes there again."""
        span = self._whole(draft, span)
        notes = tuple(note for note in draft.notes if not overlap(note.span, span))
        freed = Draft(notes, without(draft.rests, span), without(draft.checked, span))
        return self.refresh(freed, span)

    def refresh(self, draft: Draft, span: Span) -> Draft:
        """The model's notes in ``span``, as far as they fit around what is held."""
        span = self._whole(draft, span)
        notes = [n for n in draft.notes if n in draft.held or not overlap(n.span, span)]
        walls = united([*(note.span for note in notes), *draft.rests, *draft.checked])
        for note in self.fresh.within(span):
            left = without([note.span], *(wall for wall in walls if overlap(wall, note.span)))
            half = (note.offset - note.onset) / 2
            notes += [note._replace(onset=a, offset=b) for a, b in left if b - a > half]
        return replace(draft, notes=tuple(sorted(notes)))

    def _mended(self, draft: Draft, changed: Span) -> Draft:
        return mended(draft, self._evidence, changed) if self._mends else draft

    def _check(self, notes: Sequence[Note], end: float) -> None:
        if not notes:
            raise InputError("select a note first")
        for note in notes:
            if not (note.onset >= 0 and note.offset <= end + TOUCHING):
                raise InputError("a note must lie within the recording")
            if not note.offset - note.onset >= SHORTEST - TOUCHING:
                raise InputError(f"a note must last at least {1000 * SHORTEST:.0f} ms")
            if not (1 <= note.pitch <= 127 and 1 <= note.midi <= 127):
                raise InputError("a pitch must be a MIDI number from 1 to 127")
        if any(overlap(first.span, second.span) for first, second in pairwise(notes)):
            raise InputError("notes cannot overlap")

    def _whole(self, draft: Draft, span: Span) -> Span:
        spans = [(max(span[0], 0), min(span[1], self.seconds))]
        spans += [note.span for note in draft.notes if overlap(note.span, span)]
        start, end = min(start for start, _ in spans), max(end for _, end in spans)
        if end - start < HOP:
            raise InputError("select a passage first")
        return round(start, 6), round(end, 6)

    def _sung(self, span: Span, near: float | None = None) -> float | None:
        return sung_pitch(self._evidence, _frames(span), near)

    def _resung(self, draft: Draft, note: Note, span: Span) -> Note:
        """``note`` over another span. It keeps any distance from the F0 that the user gave it."""
        was, now = self._sung(note.span), self._sung(span)
        if was is None or now is None:
            return Note(*span, note.pitch, note.midi)
        pitch = now + (note.pitch - was if note in draft.held else 0)
        return Note(*span, pitch, note.midi + round(pitch - note.pitch))

    def _likeliest_onset(self, note: Note) -> float:
        frames = _frames((note.onset + _SPLIT_MARGIN, note.offset - _SPLIT_MARGIN))
        onset = self._evidence.onset[frames.start : frames.stop].cpu().numpy()
        if not onset.any():
            return note.middle
        # The taper keeps the tails of the note's own onset, and of the next one's, from winning.
        return (frames.start + int(np.argmax(onset * np.hanning(len(onset) + 2)[1:-1]))) * HOP


def _frames(span: Span) -> range:
    first = max(round(span[0] / HOP), 0)
    return range(first, max(round(span[1] / HOP), first))


def _chosen(draft: Draft, span: Span) -> list[Note]:
    if not (notes := draft.within(span)):
        raise InputError("select a note first")
    return notes


def _extent(notes: Sequence[Note]) -> Span:
    return min(note.onset for note in notes), max(note.offset for note in notes)
