"""Written bars played out: repeats unfolded, ties joined, and each pass given its verse."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import accumulate, islice
from pathlib import Path
from typing import NamedTuple

from sbs_torch.io.scores.draft import MAX_NOTES, Bar, Draft, Note, Part, check_count
from sbs_torch.io.scores.repeats import Signs
from sbs_torch.io.scores.words import MAX_VERSES, joined

SLACK = 0.03  # quarters by which tuplets in whole divisions may miss their sum
_MOST_VOICES = 16  # in which the other end of a tie is looked for


class Head(NamedTuple):
    """A note or a rest as it is written, timed from the start of its bar."""

    note: Note  # with a pitch of NaN for a rest
    part: Part
    ties: frozenset[str]
    lyrics: Mapping[str, str]  # by the name of their line


@dataclass
class Measure:
    """One bar of every part, or the piece of one on either side of a repeat sign."""

    label: str = ""
    length: float = 0
    metre: tuple[float, float] | None = None  # quarters to the bar, and to the beat
    heads: list[Head] = field(default_factory=list)
    tempos: dict[float, float] = field(default_factory=dict)
    signs: Signs = field(default_factory=Signs)
    bar: Bar = field(default_factory=lambda: Bar(0, 0, 1, 1))

    def piece(self, start: float, stop: float) -> "Measure":
        """Without its signs. A note that lasts across either end is tied there."""
        heads = []
        for head in self.heads:
            first, last = head.note.onset, _end(head.note)
            early, late = first < start - SLACK, last > stop + SLACK
            if first < stop - SLACK and (not early or last > start + SLACK):
                first, last = max(first, start), stop if late else last
                note = head.note._replace(onset=first - start, duration=last - first)
                ties = head.ties | {tie for tie, cut in (("stop", early), ("start", late)) if cut}
                heads.append(Head(note, head.part, ties, {} if early else head.lyrics))
        last_piece = stop >= self.length
        tempos = {
            at - start: bpm
            for at, bpm in self.tempos.items()
            if start <= at and (at < stop or last_piece)
        }
        bar = self.bar._replace(first_beat=self.bar.first_beat + start / self.bar.beat_length)
        return Measure(self.label, stop - start, None, heads, tempos, Signs(), bar)


def lay_out(measures: list[Measure]) -> None:
    """Settle each bar's length, its number and its first beat.

    A short bar is an upbeat if it comes first, or if it makes up the short bar before it.
    """
    full, beat, number, missing = 4.0, 1.0, 0, 0.0
    for index, measure in enumerate(measures):
        full, beat = measure.metre or (full, beat)
        if not measure.length or abs(measure.length - full) < SLACK:
            measure.length = full
        short = max(full - measure.length, 0)
        completes = abs(measure.length - missing) < SLACK
        upbeat = short > 0 and (not index or completes)
        if printed := re.match("[0-9]{1,6}", measure.label.strip()):
            number = int(printed[0])
        elif not upbeat:
            number += 1
        measure.bar = Bar(0, number, 1 + short / beat if upbeat else 1, beat)
        missing = 0 if upbeat else short


def play(path: Path, draft: Draft, measures: list[Measure], order: list[int]) -> None:
    """Fill the draft with the bars in playing order."""
    heads = [head for measure in measures for head in measure.heads]
    sounds = [sum(not math.isnan(head.note.pitch) for head in bar.heads) for bar in measures]
    for counts, limit, things in (
        (sounds, MAX_NOTES, "notes"),
        ([len(measure.heads) for measure in measures], 3 * MAX_NOTES, "notes and rests"),
    ):
        total = sum(counts[index] for index in order)
        check_count(path, total, limit, f"{things} once its repeats are unfolded")
    check_count(path, sum(len(measures[i].tempos) for i in order), MAX_NOTES, "tempo changes")
    changes = [[bpm for _, bpm in sorted(measure.tempos.items())] for measure in measures]
    first = next((bpms[0] for bpms in changes if bpms), None)
    in_force = list(accumulate(changes, lambda bpm, bpms: bpms[-1] if bpms else bpm, initial=first))
    for measure in measures:
        measure.heads.sort(key=lambda head: (round(head.note.onset, 6), "stop" not in head.ties))
    verses = _Verses(measures, order) if any(head.lyrics for head in heads) else None
    tied: dict[tuple[Part, float], dict[str, int]] = defaultdict(dict)
    start, reach, previous, visits = 0.0, 0.0, -1, Counter[int]()
    for index in order:
        measure, in_sequence = measures[index], index == previous + 1
        draft.bars.append(measure.bar._replace(start=start))
        # Going back restores that bar's tempo; skipping an ending does not take up its tempo.
        if index <= previous and (bpm := in_force[index]):
            draft.tempos[round(start, 9)] = bpm
        draft.tempos.update({round(start + at, 9): bpm for at, bpm in measure.tempos.items()})
        reach = reach if in_sequence else start
        for head in measure.heads:
            words = verses.words(head, index, visits[index]) if verses and head.lyrics else ()
            note = head.note._replace(onset=start + head.note.onset, words=words)
            if math.isnan(note.pitch):
                head.part.rests.append(note)
            else:
                _sound(note, head, tied[head.part, note.pitch], in_sequence, reach)
        visits[index] += 1
        start, reach, previous = start + measure.length, start, index


class _Verses:
    """Each pass through a bar takes its next line of words.

    Lines that the repeats leave over are sung by going through the whole piece again.
    """

    def __init__(self, measures: list[Measure], order: list[int]) -> None:
        present: dict[Part, dict[int, set[str]]] = defaultdict(lambda: defaultdict(set))
        for index, measure in enumerate(measures):
            for head in measure.heads:
                if head.lyrics:
                    present[head.part][index].update(head.lyrics)
        self._visits, self._count = Counter(order), 1
        self._lines: dict[tuple[Part, int], list[str]] = {}
        for part, bars in present.items():
            own: list[set[str]] = [set(), *bars.values(), set()]
            for index, before, here, after in zip(bars, own, own[1:], own[2:], strict=False):
                # A verse may have no syllable in this bar, and go on in the next.
                lines = sorted(here | (before & after), key=lambda line: (len(line), line))
                self._lines[part, index] = lines
                needed = math.ceil(len(lines) / max(self._visits[index], 1))
                self._count = min(max(self._count, needed), MAX_VERSES)

    def words(self, head: Head, index: int, visit: int) -> tuple[str, ...]:
        """For each time through the whole piece."""
        lines, visits = self._lines[head.part, index], self._visits[index]
        turns = (time * visits + visit for time in range(self._count))
        return tuple(head.lyrics.get(lines[turn % len(lines)], "") for turn in turns)


def _sound(note: Note, head: Head, tied: dict[str, int], in_sequence: bool, reach: float) -> None:
    """Add a note, or lengthen the one tied to it. ``tied`` holds its pitch's open ties by voice.

    Some writers mark only where a tie starts; that is enough within a voice, but not over a jump.
    With both ends marked it may pass other notes, as from a broken chord into a held one, if it
    starts no earlier than ``reach``.
    """
    notes, marked = head.part.notes, "stop" in head.ties
    voices = [note.voice] if in_sequence or head.note.onset > 0 else []
    if marked:
        voices = [note.voice, *islice(reversed(tied), _MOST_VOICES)]
    ends = {voice: _end(notes[tied[voice]]) for voice in voices if voice in tied}
    fitting = [voice for voice, end in ends.items() if abs(end - note.onset) < SLACK]
    fitting += [voice for voice, end in ends.items() if marked and reach + SLACK < end < note.onset]
    if fitting:
        held = notes[index := tied.pop(fitting[0])]
        notes[index] = held._replace(
            duration=_end(note) - held.onset,
            fermata=held.fermata or note.fermata,
            words=joined(held.words, note.words),
        )
    else:
        index = len(notes)
        notes.append(note)
        if note.voice in tied and _end(notes[tied[note.voice]]) < note.onset + SLACK:
            del tied[note.voice]  # struck again, so that tie led nowhere
    if "start" in head.ties:
        tied[note.voice] = index


def _end(note: Note) -> float:
    return note.onset + note.duration
