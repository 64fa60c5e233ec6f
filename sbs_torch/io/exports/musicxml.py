"""Notes on a beat grid as MusicXML, through music21."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sbs_torch._bars import TICKS, Bar, BarGrid
from sbs_torch._values import Beats, Meter, Notes
from sbs_torch.io.exports.keys import Key, find_keys
from sbs_torch.io.exports.notation import clef_for, spellings
from sbs_torch.io.exports.rhythm import Span, written_voices
from sbs_torch.io.exports.symbols import Symbol, bar_symbols
from sbs_torch.io.files import atomic_path, printable

if TYPE_CHECKING:
    from music21 import duration, stream

_NO_BEATS = Beats(np.array([0, 0.5]), np.array([1, 2]))  # 120 BPM, as in the MIDI file


def write_musicxml(path: Path, parts: Mapping[str, Notes], beats: Beats | None, title: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(musicxml(parts, beats, title))


def musicxml(parts: Mapping[str, Notes], beats: Beats | None, title: str) -> bytes:
    """A staff for each part, from the bar of the first note to that of the last."""
    from music21 import instrument, layout, metadata, stream, tempo
    from music21.musicxml.m21ToXml import ScoreExporter

    grid = BarGrid(beats or _NO_BEATS)
    voices = dict(zip(parts, written_voices(list(parts.values()), grid), strict=True))
    spans = [span for voice in voices.values() for span in voice]
    if spans:
        first = min(span.start for span in spans) // TICKS
        bars = grid.bars(first, max(span.end for span in spans) / TICKS)
    else:
        bars = grid.bars(0, 1)
        first = bars[0].start
    keys, unit = find_keys(spans, bars), grid.meter.unit

    score = stream.Score()
    score.metadata = metadata.Metadata(title=printable(title))
    for number, (name, voice) in enumerate(voices.items(), 1):
        part = _part(voice, bars, first, unit, keys, clef_for(name, voice))
        singer = instrument.Vocalist()
        singer.partId, singer.instrumentId = f"P{number}", f"I{number}"  # otherwise random
        singer.partName = singer.partAbbreviation = printable(name)
        opening = part.getElementsByClass(stream.Measure)[0]
        opening.insert(0, singer)
        if number == 1:
            mark = tempo.MetronomeMark(number=round(60 / grid.period), referent=unit)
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
    return exporter.asBytes(noCopy=True)


def _part(
    voice: Sequence[Span],
    bars: Sequence[Bar],
    first: int,
    unit: float,
    keys: Sequence[Key],
    sign: str,
) -> stream.Part:
    from music21 import bar as barlines
    from music21 import clef, key, meter, stream

    part, lines = stream.Part(), [bar.start * TICKS for bar in bars]
    spelled = spellings(voice, lambda tick: keys[bisect_right(lines, tick) - 1].sharps)
    pickup = first - bars[0].start
    for index, bar in enumerate(bars):
        measure = stream.Measure(number=index + (pickup == 0))
        if index == 0:
            measure.clef = clef.clefFromString(sign)
            if pickup:
                measure.paddingLeft = pickup * unit
                measure.showNumber = stream.enums.ShowNumber.NEVER
        if index == 0 or keys[index] != keys[index - 1]:
            mode = "minor" if keys[index].minor else "major"
            measure.keySignature = key.KeySignature(keys[index].sharps).asKey(mode)
        if index == 0 or bar.length != bars[index - 1].length:
            measure.timeSignature = meter.TimeSignature(str(Meter(bar.length, unit)))
        _fill(measure, voice, bar, max(first - bar.start, 0), unit, spelled)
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
    unit: float,
    spelled: Mapping[Span, tuple[str, int, int]],
) -> None:
    """From the bar's beat ``first``."""
    from music21 import note, pitch, tie

    origin, length = TICKS * bar.start, TICKS * bar.length
    names = {
        Span(span.start - origin, span.end - origin, span.midi): spelled[span]
        for span in voice
        if span.end > origin and span.start < origin + length
    }
    if not names and not first:
        measure.append(note.Rest(quarterLength=bar.length * unit, fullMeasure=True))
        return
    for symbol in bar_symbols(list(names), TICKS * first, length, Meter(1, unit).compound):
        span, value = symbol.span, _duration(symbol, unit)
        if span.midi is None:
            measure.append(note.Rest(duration=value, fullMeasure=False))
            continue
        letter, alteration, octave = names[span]
        head = pitch.Pitch(letter + {-1: "-", 0: "", 1: "#"}[alteration], octave=octave)
        written = note.Note(head, duration=value)
        tied_from, tied_on = symbol.start > span.start, symbol.start + symbol.length < span.end
        if tied_from or tied_on:
            written.tie = tie.Tie("start" if not tied_from else "continue" if tied_on else "stop")
        measure.append(written)


def _duration(symbol: Symbol, unit: float) -> duration.Duration:
    from music21 import duration

    tick, group = Fraction(unit) / TICKS, symbol.triplet
    if group is None:
        return duration.Duration(symbol.length * tick)
    value = duration.Duration(symbol.length * tick * 3 / 2)
    triplet = duration.Tuplet(3, 2, duration.Duration(len(group) * tick / 2).type)
    opens, closes = symbol.start == group.start, symbol.start + symbol.length == group.stop
    triplet.type = "start" if opens else "stop" if closes else None
    value.appendTuplet(triplet)
    return value
