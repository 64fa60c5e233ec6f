"""Notes on a beat grid as MusicXML, through music21."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sbs_torch._values import Beats, Notes
from sbs_torch.io.exports.bars import Bar, BarGrid
from sbs_torch.io.exports.notation import (
    clef_for,
    key_signature,
    note_values,
    spellings,
    with_rests,
)
from sbs_torch.io.exports.rhythm import Span, quantise
from sbs_torch.io.files import atomic_path, printable

if TYPE_CHECKING:
    from music21 import stream

_NO_BEATS = Beats(np.array([0, 0.5]), np.array([1, 2]))  # 120 BPM, as in the MIDI file


def write_musicxml(path: Path, parts: Mapping[str, Notes], beats: Beats | None, title: str) -> None:
    """Write a staff for each part, from the bar of the first note to that of the last."""
    from music21 import instrument, layout, metadata, stream, tempo
    from music21.musicxml.m21ToXml import ScoreExporter

    grid = BarGrid(beats or _NO_BEATS)
    voices = dict(zip(parts, quantise(list(parts.values()), grid), strict=True))
    spans = [span for voice in voices.values() for span in voice]
    if spans:
        first = min(span.start for span in spans) // 4
        bars = grid.bars(first, max(span.end for span in spans) / 4)
    else:
        bars = grid.bars(0, 1)
        first = bars[0].start
    sharps = key_signature(spans)

    score = stream.Score()
    score.metadata = metadata.Metadata(title=printable(title))
    for number, (name, voice) in enumerate(voices.items(), 1):
        part = _part(voice, bars, first, sharps, clef_for(name, voice))
        singer = instrument.Vocalist()
        singer.partId, singer.instrumentId = f"P{number}", f"I{number}"  # otherwise random
        singer.partName = singer.partAbbreviation = printable(name)
        opening = part.getElementsByClass(stream.Measure)[0]
        opening.insert(0, singer)
        if number == 1:
            mark = tempo.MetronomeMark(number=round(60 / grid.period))
            mark.placement = "above"  # type: ignore[assignment]
            opening.insert(0, mark)
        score.insert(0, part)
    if len(voices) > 1:
        score.insert(0, layout.StaffGroup(list(score.parts), symbol="bracket", barTogether=False))

    exporter = ScoreExporter(score, makeNotation=False)
    root = exporter.parse()
    # music21 names itself as the composer, repeats the title, and stamps the date.
    for parent in list(root.iter()):
        for child in list(parent):
            if child.tag in ("creator", "movement-title", "encoding-date", "part-abbreviation"):
                parent.remove(child)
    with atomic_path(path) as temporary:
        temporary.write_bytes(exporter.asBytes(noCopy=True))


def _part(
    voice: Sequence[Span], bars: Sequence[Bar], first: int, sharps: int, sign: str
) -> stream.Part:
    from music21 import bar as barlines
    from music21 import clef, key, meter, stream

    part = stream.Part()
    spelled = spellings(voice, sharps)
    pickup = first - bars[0].start
    for index, bar in enumerate(bars):
        measure = stream.Measure(number=index + (pickup == 0))
        if index == 0:
            measure.clef = clef.clefFromString(sign)
            measure.keySignature = key.KeySignature(sharps)
            if pickup:
                measure.paddingLeft = pickup
                measure.showNumber = stream.enums.ShowNumber.NEVER
        if index == 0 or bar.length != bars[index - 1].length:
            measure.timeSignature = meter.TimeSignature(f"{bar.length}/4")
        _fill(measure, voice, bar, max(first, bar.start), spelled)
        part.append(measure)
    measure.rightBarline = barlines.Barline("final")
    part.makeAccidentals(inPlace=True, cautionaryNotImmediateRepeat=False)
    part.makeBeams(inPlace=True)
    return part


def _fill(
    measure: stream.Measure,
    voice: Sequence[Span],
    bar: Bar,
    first: int,
    spelled: Mapping[Span, tuple[str, int, int]],
) -> None:
    from music21 import note, pitch, tie

    origin, length = 4 * bar.start, 4 * bar.length
    for span in with_rests(voice, 4 * first, origin + length):
        if span == Span(origin, origin + length, None):
            measure.append(note.Rest(quarterLength=bar.length, fullMeasure=True))
            continue
        now, end = max(span.start, origin), min(span.end, origin + length)
        for value in note_values(now - origin, end - origin, length, rest=span.midi is None):
            if span.midi is None:
                measure.append(note.Rest(quarterLength=value / 4, fullMeasure=False))
            else:
                letter, alteration, octave = spelled[span]
                head = pitch.Pitch(letter + {-1: "-", 0: "", 1: "#"}[alteration], octave=octave)
                symbol = note.Note(head, quarterLength=value / 4)
                tied_from, tied_on = now > span.start, now + value < span.end
                if tied_from or tied_on:
                    kind = "start" if not tied_from else "continue" if tied_on else "stop"
                    symbol.tie = tie.Tie(kind)
                measure.append(symbol)
            now += value
