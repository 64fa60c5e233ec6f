"""MusicXML as it sounds: transposed, with ties joined and repeats played out."""

import math
import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from sbs_torch._values import InputError, joined_syllables
from sbs_torch.io.scores.draft import MAX_BARS, Draft, Note, Part, check_count
from sbs_torch.io.scores.playing import SLACK, Head, Measure, lay_out, play
from sbs_torch.io.scores.repeats import Signs, playing_order
from sbs_torch.io.scores.signs import pair_codas, read_barline, read_direction
from sbs_torch.io.scores.words import syllable
from sbs_torch.io.scores.xml_tree import read_tree

_STEPS = {"C": 0, "D": 2, "E": 4, "F": 5, "G": 7, "A": 9, "B": 11}
_BEAT_UNITS = {"breve": 8, "whole": 4, "half": 2, "quarter": 1, "eighth": 0.5, "16th": 0.25}
_DECIMAL = re.compile(r"[-+]?([0-9]{1,9}(\.[0-9]{0,20})?|\.[0-9]{1,20})")
_MOST_CUTS = 8  # in one bar


class _Sign(NamedTuple):
    """A bar line or a direction."""

    element: Element
    position: float
    end: float  # of its part's bar
    past_cut: bool = False  # it is written after a bar line at the same place

    @property
    def cuts(self) -> bool:
        inside = self.element.get("location") == "middle" and self.position > SLACK
        return inside and any(x.tag in ("repeat", "ending", "segno", "coda") for x in self.element)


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
    measures, marks = [Measure() for _ in range(count)], [list[_Sign]() for _ in range(count)]
    draft = Draft([Part(names.get(key, "")) for key in columns])
    for part, column in zip(draft.parts, columns.values(), strict=True):
        reader = _PartReader(path, part)
        for (label, element), measure, own in zip(column, measures, marks, strict=False):
            own += reader.read(label, element, measure)
    lay_out(measures)
    measures = _with_signs(path, measures, marks)
    signs = [measure.signs for measure in measures]
    pair_codas(signs)
    play(path, draft, measures, playing_order(path, signs))
    return draft


def _with_signs(path: Path, measures: list[Measure], marks: list[list[_Sign]]) -> list[Measure]:
    """The bars, cut in every part where any part has a repeat sign inside one."""
    pieces, edges_of = [], []
    for measure, own in zip(measures, marks, strict=True):
        places = {round(sign.position, 6) for sign in own if sign.cuts}
        edges = [0.0, *sorted(x for x in places if x < measure.length - SLACK), measure.length]
        check_count(path, len(edges) - 2, _MOST_CUTS, "repeat signs in one bar")
        pieces += [measure.piece(*x) for x in pairwise(edges)] if edges[2:] else [measure]
        edges_of.append(edges)
    # A spare bar at each end takes the signs that point off the page.
    signs, first = [Signs(), *(piece.signs for piece in pieces), Signs()], 0
    for edges, own in zip(edges_of, marks, strict=True):
        for element, position, end, past_cut in own:
            find = bisect_right if past_cut else bisect_left
            index, side = find(edges[1:-1], round(position, 6)), element.get("location", "right")
            if element.tag == "barline" and side != "middle":
                index = 0 if side == "left" else len(edges) - 2
            before, here, after = signs[first + index : first + index + 3]
            if element.tag != "barline":
                late = position > (edges[index] + min(edges[index + 1], end)) / 2
                read_direction(element, here, after if late else here)
            elif side == "middle" and position <= SLACK:
                read_barline(element, Signs(), before, here)
            else:
                read_barline(element, before, here, after)
        first += len(edges) - 1
    return pieces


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
        self._graced: dict[str, str] = {}  # lyrics that began on a grace note

    def read(self, label: str, content: Element, measure: Measure) -> list[_Sign]:
        """Fill in the bar, and return its signs, which may point at other bars."""
        self._label, measure.label = label, measure.label or label
        now = onset = longest = 0.0
        signs, cut = [], -1.0
        for element in content:
            if element.tag == "note" and element.find("grace") is None:
                duration = self._duration(element)
                if element.find("chord") is None:
                    onset, now = now, now + duration
                self._note(element, onset, duration, measure)
            elif element.tag == "note":
                self._graced = _lyrics(element, self._graced)
            elif element.tag == "forward":
                now += self._duration(element)
            elif element.tag == "backup":
                now = max(now - self._duration(element), 0)
            elif element.tag == "attributes":
                self._attributes(element, measure)
            elif element.tag == "barline":
                signs.append(_Sign(element, cut := now, 0))
            elif element.tag in ("direction", "sound"):
                signs.append(_Sign(element, now, 0, now == cut))
            longest = max(longest, now)
        measure.length = max(measure.length, longest)
        for element, position, _, _ in signs:
            if (bpm := _played_tempo(element)) is not None:
                measure.tempos[position] = bpm
            elif (bpm := _printed_tempo(element)) is not None:
                measure.tempos.setdefault(position, bpm)
        return [sign._replace(end=longest) for sign in signs]

    def _note(self, element: Element, onset: float, duration: float, measure: Measure) -> None:
        pitch, staff = element.find("pitch"), element.findtext("staff", "1").strip()
        silent = element.find("cue") is not None or staff in self._drum_staves
        number = int(staff) if re.fullmatch("[0-9]{1,4}", staff) else 1
        note = Note(onset, duration, math.nan, False, (), number, element.findtext("voice", ""))
        # A hidden rest only fills up a voice that sings along with the other one there.
        if element.find("rest") is not None and element.get("print-object") != "no":
            measure.heads.append(Head(note, self._part, frozenset(), {}))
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
        note = note._replace(pitch=midi, fermata=next(element.iter("fermata"), None) is not None)
        lyrics, self._graced = _lyrics(element, self._graced), {}
        measure.heads.append(Head(note, self._part, frozenset(ties), lyrics))

    def _attributes(self, element: Element, measure: Measure) -> None:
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


def _lyrics(note: Element, earlier: dict[str, str]) -> dict[str, str]:
    """A note's syllable in each line of words, after any ``earlier`` that had no note."""
    lyrics = dict(earlier)
    for place, lyric in enumerate(note.iterfind("lyric"), 1):
        line, goes_on = lyric.get("number", str(place))[:40], False
        for element in lyric:  # several texts are syllables elided onto one note
            if element.tag == "syllabic":
                goes_on = (element.text or "").strip() in ("begin", "middle")
            elif element.tag == "text" and (text := syllable(element.text or "", goes_on)):
                lyrics[line] = joined_syllables(lyrics.get(line, ""), text)
    return lyrics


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
