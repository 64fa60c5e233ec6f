"""MusicXML as it sounds: transposed, with ties joined and repeats played out."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import accumulate, islice
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from sbs_torch._values import InputError
from sbs_torch.io.scores.draft import MAX_BARS, MAX_NOTES, Bar, Draft, Note, Part, check_count
from sbs_torch.io.scores.repeats import Signs, playing_order
from sbs_torch.io.scores.signs import pair_codas, read_barline, read_direction
from sbs_torch.io.scores.xml_tree import read_tree

_STEPS = {"C": 0, "D": 2, "E": 4, "F": 5, "G": 7, "A": 9, "B": 11}
_BEAT_UNITS = {"breve": 8, "whole": 4, "half": 2, "quarter": 1, "eighth": 0.5, "16th": 0.25}
_DECIMAL = re.compile(r"[-+]?([0-9]{1,9}(\.[0-9]{0,20})?|\.[0-9]{1,20})")
_MOST_VOICES = 16  # in which the other end of a tie is looked for
_SLACK = 0.03  # quarters by which tuplets in whole divisions may miss their sum


class _Written(NamedTuple):
    """A note head, timed from the start of its bar."""

    note: Note
    part: Part
    voice: str
    ties: set[str]


@dataclass
class _Measure:
    """One bar of every part."""

    label: str = ""
    length: float = 0
    metre: tuple[float, float] | None = None  # quarters to the bar, and to the beat
    notes: list[_Written] = field(default_factory=list)
    tempos: dict[float, float] = field(default_factory=dict)
    signs: Signs = field(default_factory=Signs)


def read_musicxml_score(path: Path) -> Draft:
    root = read_tree(path)
    columns = _measures_by_part(path, root)
    names = {
        entry.get("id"): entry.findtext("part-name", "").strip()
        or entry.findtext("score-instrument/instrument-name", "")
        for entry in root.iterfind("part-list/score-part")
    }
    count = max(map(len, columns.values()), default=0)
    check_count(path, count, MAX_BARS, "bars")
    # A spare bar at each end takes the signs that point off the page.
    measures = [_Measure() for _ in range(count + 2)]
    draft = Draft([Part(names.get(key, "")) for key in columns])
    for part, column in zip(draft.parts, columns.values(), strict=True):
        reader = _PartReader(path, part)
        for index, (label, element) in enumerate(column):
            reader.read(label, element, *measures[index : index + 3])
    measures = measures[1:-1]
    signs = [measure.signs for measure in measures]
    pair_codas(signs)
    _play(path, draft, measures, playing_order(path, signs))
    return draft


def _measures_by_part(path: Path, root: Element) -> dict[str | None, list[tuple[str, Element]]]:
    """For each part's id, each bar's number and content."""
    if root.tag == "score-partwise":
        cells = [(p, m, m) for p in root.iterfind("part") for m in p.iterfind("measure")]
    elif root.tag == "score-timewise":
        cells = [(p, m, p) for m in root.iterfind("measure") for p in m.iterfind("part")]
    else:
        raise InputError(f"{path}: not a MusicXML score (its root is {root.tag[:40]!r})")
    columns = defaultdict(list)
    for part, measure, content in cells:
        columns[part.get("id")].append((measure.get("number", ""), content))
    if root.tag == "score-partwise" and len(columns) < len({part for part, _, _ in cells}):
        raise InputError(f"{path}: the score is damaged: two parts have one id")
    return columns


class _PartReader:
    """Reads one part's bars in written order, keeping the attributes in force."""

    def __init__(self, path: Path, part: Part) -> None:
        self._path, self._part, self._label = path, part, ""
        self._divisions = 0.0
        self._transpositions: dict[str | None, float] = {}  # by staff; None is every staff
        self._drum_staves: set[str] = set()

    def read(
        self, label: str, content: Element, before: _Measure, measure: _Measure, after: _Measure
    ) -> None:
        self._label, measure.label = label, measure.label or label
        now = onset = longest = 0.0
        directions = []
        for element in content:
            if element.tag == "note" and element.find("grace") is None:
                duration = self._duration(element)
                if element.find("chord") is None:
                    onset, now = now, now + duration
                self._note(element, onset, duration, measure)
            elif element.tag == "forward":
                now += self._duration(element)
            elif element.tag == "backup":
                now = max(now - self._duration(element), 0)
            elif element.tag == "attributes":
                self._attributes(element, measure)
            elif element.tag == "barline":
                read_barline(element, before.signs, measure.signs, after.signs)
            elif element.tag in ("direction", "sound"):
                directions.append((now, element))
            longest = max(longest, now)
        measure.length = max(measure.length, longest)
        for position, element in directions:
            landing = after if position > longest / 2 else measure
            read_direction(element, measure.signs, landing.signs)
            if (bpm := _played_tempo(element)) is not None:
                measure.tempos[position] = bpm
            elif (bpm := _printed_tempo(element)) is not None:
                measure.tempos.setdefault(position, bpm)

    def _note(self, element: Element, onset: float, duration: float, measure: _Measure) -> None:
        pitch, staff = element.find("pitch"), element.findtext("staff", "1").strip()
        silent = element.find("cue") is not None or staff in self._drum_staves
        if pitch is None or silent or not duration:
            return
        if (step := pitch.findtext("step", "").strip().upper()) not in _STEPS:
            raise self._damaged("a note's <step> is not a letter from A to G")
        midi = 12 * self._number(pitch, "octave") + 12 + _STEPS[step]
        midi += self._number(pitch, "alter", 0)
        midi += self._transpositions.get(staff, self._transpositions.get(None, 0))
        if not 0 <= midi <= 127:
            raise self._damaged("a pitch is outside MIDI's range, 0 to 127")
        ties = {tie.get("type", "") for tag in ("tie", "tied") for tie in element.iter(tag)}
        if "continue" in ties:
            ties |= {"start", "stop"}
        note = Note(onset, duration, midi, next(element.iter("fermata"), None) is not None)
        measure.notes.append(_Written(note, self._part, element.findtext("voice", ""), ties))
        self._part.has_lyrics |= any((text.text or "").strip() for text in element.iter("text"))

    def _attributes(self, element: Element, measure: _Measure) -> None:
        self._divisions = self._number(element, "divisions", self._divisions)
        for transpose in element.iterfind("transpose"):
            if (staff := transpose.get("number")) is None:
                self._transpositions.clear()
            octaves = self._number(transpose, "octave-change", 0)
            self._transpositions[staff] = self._number(transpose, "chromatic", 0) + 12 * octaves
        # An octave clef, like an 8va line, only moves note heads: <pitch> already allows for it.
        for clef in element.iterfind("clef"):
            self._drum_staves.discard(clef.get("number", "1"))
            if clef.findtext("sign") == "percussion":
                self._drum_staves.add(clef.get("number", "1"))
        if (time := element.find("time")) is not None:
            measure.metre = measure.metre or _metre(time)

    def _duration(self, element: Element) -> float:
        duration = self._number(element, "duration")
        if self._divisions <= 0 or duration < 0:
            raise self._damaged("a <duration> is negative, or has no <divisions> before it")
        return duration / self._divisions

    def _number(self, parent: Element, tag: str, default: float | None = None) -> float:
        text = parent.findtext(tag, "").strip()
        if not text and default is not None:
            return default
        if not _DECIMAL.fullmatch(text):
            raise self._damaged(f"<{tag}> is missing or is not a number")
        return float(text)

    def _damaged(self, cause: str) -> InputError:
        return InputError(
            f"{self._path}: the score is damaged in bar {self._label[:20]!r}: {cause}"
        )


def _metre(time: Element) -> tuple[float, float] | None:
    """Sums such as 3+2/8 and 2/4 + 3/8 count in their shortest beat."""
    counts = [sum(map(int, re.findall("[0-9]{1,3}", e.text or ""))) for e in time.iterfind("beats")]
    units = [_positive(unit.text) for unit in time.iterfind("beat-type")]
    beats = [
        (count, 4 / unit) for count, unit in zip(counts, units, strict=False) if unit and count
    ]
    if not beats:
        return None
    return sum(count * length for count, length in beats), min(length for _, length in beats)


def _positive(text: str | None) -> float | None:
    found = _DECIMAL.search((text or "").replace(",", "."))
    return float(found[0]) if found and float(found[0]) > 0 else None


def _played_tempo(element: Element) -> float | None:
    sound = next(element.iter("sound"), None)
    return None if sound is None else _positive(sound.get("tempo"))


def _printed_tempo(element: Element) -> float | None:
    if (mark := next(element.iter("metronome"), None)) is None:
        return None
    unit = _BEAT_UNITS.get(mark.findtext("beat-unit", "").strip())
    rate = _positive(mark.findtext("per-minute"))
    dots = len(mark.findall("beat-unit-dot"))
    return rate * unit * (2 - 0.5**dots) if unit and rate else None


def _lay_out(measures: list[_Measure]) -> list[Bar]:
    """Settle each bar's length, and give its number and first beat.

    A short bar is an upbeat if it comes first, or if it makes up the short bar before it.
    """
    bars: list[Bar] = []
    full, beat, number, missing = 4.0, 1.0, 0, 0.0
    for measure in measures:
        full, beat = measure.metre or (full, beat)
        if not measure.length or abs(measure.length - full) < _SLACK:
            measure.length = full
        short = max(full - measure.length, 0)
        completes = abs(measure.length - missing) < _SLACK
        upbeat = short > 0 and (not bars or completes)
        if printed := re.match("[0-9]{1,6}", measure.label.strip()):
            number = int(printed[0])
        elif not upbeat:
            number += 1
        bars.append(Bar(0, number, 1 + short / beat if upbeat else 1, beat))
        missing = 0 if upbeat else short
    return bars


def _play(path: Path, draft: Draft, measures: list[_Measure], order: list[int]) -> None:
    """Fill the draft with the bars in playing order."""
    heads = sum(len(measures[index].notes) for index in order)
    check_count(path, heads, MAX_NOTES, "notes once its repeats are unfolded")
    check_count(path, sum(len(measures[i].tempos) for i in order), MAX_NOTES, "tempo changes")
    bars = _lay_out(measures)
    changes = [[bpm for _, bpm in sorted(measure.tempos.items())] for measure in measures]
    first = next((bpms[0] for bpms in changes if bpms), None)
    in_force = list(accumulate(changes, lambda bpm, bpms: bpms[-1] if bpms else bpm, initial=first))
    for measure in measures:
        measure.notes.sort(key=lambda head: (round(head.note.onset, 6), "stop" not in head.ties))
    tied: dict[tuple[Part, float], dict[str, int]] = defaultdict(dict)
    start, previous = 0.0, -1
    for index in order:
        measure = measures[index]
        draft.bars.append(bars[index]._replace(start=start))
        # Going back restores that bar's tempo; skipping an ending does not take up its tempo.
        if index <= previous and (bpm := in_force[index]):
            draft.tempos[round(start, 9)] = bpm
        draft.tempos.update({round(start + at, 9): bpm for at, bpm in measure.tempos.items()})
        for head in measure.notes:
            _sound(head, start, tied[head.part, head.note.pitch], index == previous + 1)
        start, previous = start + measure.length, index


def _sound(head: _Written, bar_start: float, tied: dict[str, int], in_sequence: bool) -> None:
    """Add a note, or lengthen the one tied to it. ``tied`` holds its pitch's open ties by voice.

    Some writers mark only where a tie starts; that is enough within a voice, but not over a jump.
    """
    notes, note = head.part.notes, head.note._replace(onset=bar_start + head.note.onset)
    voices = [head.voice] if in_sequence or head.note.onset > 0 else []
    if "stop" in head.ties:
        voices = [head.voice, *islice(reversed(tied), _MOST_VOICES)]
    for voice in voices:
        held = notes[tied[voice]] if voice in tied else None
        if held and abs(held.onset + held.duration - note.onset) < _SLACK:
            index, end = tied.pop(voice), note.onset + note.duration
            notes[index] = held._replace(
                duration=end - held.onset, fermata=held.fermata or note.fermata
            )
            break
    else:
        index = len(notes)
        notes.append(note)
    if "start" in head.ties:
        tied[head.voice] = index
