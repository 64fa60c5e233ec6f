"""Each written note as it was sung, and how flat or sharp each part was in each bar."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sbs_torch._values import Beats, Score
from sbs_torch.models.choir._following import Chords, Passage
from sbs_torch.models.choir._hearing import FRAME, Heard
from sbs_torch.models.choir._lines import Lines
from sbs_torch.models.choir._network import PITCHES
from sbs_torch.models.choir._parts import LOWEST

_HEARD, _HEARD_SHARE = 0.4, 0.3  # a frame's probability, and the share of such frames in a note
_ATTACK = 3  # frames of a note, or a third of it, in which it is still being found
_WRONG = 0.8  # semitones from the notes around, beyond which a note is wrong and not out of tune
_AROUND = 12  # notes on either side
_FEWEST_FRAMES = 3  # in a bar
_REACH = np.arange(-3, 4)  # frames by which a part may be early or late


class Followed(NamedTuple):
    """A performance of a score. Cents count from equal temperament at A = 440 Hz."""

    transposition: int  # semitones from the written key to the one in which the choir began
    notes: dict[str, np.ndarray]  # a row for each written note, each time that it is reached
    bars: dict[str, np.ndarray]  # bar, onset and offset
    cents: dict[str, np.ndarray]  # by part, in each of those bars; NaN where it was not heard
    choir: np.ndarray  # the median of the parts
    matched: float  # the share of the singing that is the score's


class _Note(NamedTuple):
    part: int
    number: int  # in its line
    first: int
    stop: int
    level: float  # NaN if it was not
    confidence: float
    steady: np.ndarray  # the frames that show its pitch
    pitch: np.ndarray  # in those


def measure(
    heard: Heard, score: Mapping[str, Score], chords: Chords, passages: Sequence[Passage]
) -> tuple[Lines, Followed]:
    """The lines of the notes that were heard, and the tables."""
    arrays, parts = [x.numpy() for x in heard], list(score.values())
    notes = [
        note for passage in passages for note in _notes(*arrays, chords=chords, passage=passage)
    ]
    notes.sort(key=lambda note: (note.first, note.part))
    written = np.array([parts[note.part].pitch[note.number] for note in notes])
    away = np.array([note.level for note in notes]) - written
    found = np.flatnonzero(np.isfinite(away))
    key = round(float(np.median(away[found[: 2 * _AROUND]]))) if len(found) else 0

    pitch, midi, confidence, cents = np.full((4, len(heard.sung), len(parts)), np.nan)
    start = np.zeros(pitch.shape, bool)
    for place, index in enumerate(found):
        note, around = notes[index], away[found[max(place - _AROUND, 0) : place + _AROUND + 1]]
        cells, slip = (slice(note.first, note.stop), note.part), away[index] - np.median(around)
        wrong = abs(slip) > _WRONG
        pitch[cells], confidence[cells] = note.level, note.confidence
        midi[cells], start[note.first, note.part] = round(written[index] + key + wrong * slip), True
        if not wrong:
            cents[note.steady, note.part] = 100 * (note.pitch - written[index] - key)

    quarter = np.array([_onsets(parts[note.part])[note.number] for note in notes])
    bar, beat = parts[0].bar_and_beat(quarter)
    table = {
        "onset": _seconds(np.array([note.first for note in notes])),
        "offset": _seconds(np.array([note.stop for note in notes])),
        "part": np.array([list(score)[note.part] for note in notes], str),
        "bar": bar,
        "beat": beat,
        "score_pitch": written,
        "shift_cents": 100 * (away - key),
        "confidence": np.array([note.confidence for note in notes]),
    }
    bars = np.array([row for x in passages for row in _bars(parts[0], chords, x)], int).reshape(
        -1, 3
    )
    means, choir = _means(cents, bars[:, 1:])
    return Lines(pitch, midi, np.nan_to_num(confidence), FRAME, start), Followed(
        key,
        table,
        {"bar": bars[:, 0], "onset": _seconds(bars[:, 1]), "offset": _seconds(bars[:, 2])},
        dict(zip(score, means.T, strict=True)),
        choir,
        _matched(arrays[0], chords, passages),
    )


def score_beats(score: Score, chords: Chords, passages: Sequence[Passage]) -> Beats | None:
    """The score's beats and bars, on the recording's clock."""
    unit = float(score.bars[:, 3].min()) if len(score.bars) else 1.0
    origin, times, places = -float(score.place_in_bar(np.zeros(1))[0]), [np.zeros(0)], [np.zeros(0)]
    for passage in passages:
        own = chords.quarter[passage.first :][: len(passage.edges)]
        low, high = np.ceil((own[[0, -1]] - origin) / unit - 1e-6)
        quarter = origin + unit * np.arange(low, high)
        times.append(_seconds(np.interp(quarter, own, passage.edges)))
        places.append(np.rint(score.place_in_bar(quarter) / unit) + 1)
    time, place = np.concatenate(times), np.concatenate(places).astype(np.int64)
    kept = np.diff(time, prepend=-1) > 0
    if place.max(initial=0) in (6, 9, 12):
        kept, place, unit = kept & (place % 3 == 1), place // 3 + 1, 3 * unit
    return Beats(time[kept], place[kept], unit) if kept.sum() > 1 else None


def _notes(
    sung: np.ndarray, start: np.ndarray, pitch: np.ndarray, *, chords: Chords, passage: Passage
) -> Iterator[_Note]:
    span, edges = slice(passage.first, passage.first + len(passage.keys)), passage.edges
    cells = np.where(chords.midi[span] < 0, -9, chords.midi[span] + passage.keys[:, None] - LOWEST)
    for part, numbers in enumerate(chords.note[span].T):
        runs = [*np.flatnonzero(np.diff(numbers, prepend=-2)), len(numbers)]
        own = edges[runs]
        for index, chord in enumerate(runs[:-1]):
            if 0 <= cells[chord, part] < PITCHES:
                earliest = own[index - 1] + 1 if index else edges[0]
                own[index] = _onset(
                    start[:, cells[chord, part]], own[index], earliest, own[index + 1]
                )
        for (a, b), (first, stop) in zip(pairwise(runs), pairwise(own), strict=True):
            if numbers[a] < 0:
                continue
            # A note that is far out of tune is heard on the next semitone, if that is nobody's.
            cell, frames = cells[a, part], np.arange(first, stop)
            near = [x for x in (cell - 1, cell + 1) if x not in cells[a:b]]
            near = [x for x in (cell, *near) if 0 <= x < PITCHES]
            weight = sung[first:stop, near]
            total = weight.sum(1)
            value = (weight * pitch[first:stop, near]).sum(1) / total.clip(min=1e-9)
            present = total > _HEARD
            lasts = min(stop - first, 2 / FRAME)  # the chord may hold a pause as well
            steady = present & (frames - first >= min(_ATTACK, (stop - first) // 3))
            level, confidence = np.nan, 0.0
            if steady.any() and present.sum() >= _HEARD_SHARE * lasts:
                stop = frames[present][-1] + 1 if stop - frames[present][-1] > _ATTACK else stop
                level = float(np.median(value[steady]))
                confidence = float(total[: stop - first].clip(max=1).mean())
                steady &= abs(value - level) < 1
            yield _Note(
                part, numbers[a], first, stop, level, confidence, frames[steady], value[steady]
            )


def _onset(start: np.ndarray, frame: int, earliest: int, stop: int) -> int:
    """A part's own start, near that of its chord."""
    frames = frame + _REACH
    frames = frames[(frames >= earliest) & (frames < stop)]
    odds = np.log(start[frames] + 0.05) - (frames - frame) ** 2 / 6
    return int(frames[odds.argmax()]) if len(frames) else frame


def _bars(score: Score, chords: Chords, passage: Passage) -> Iterator[tuple[int, int, int]]:
    """Each bar's number, its first frame and the frame after its last."""
    own = chords.quarter[passage.first :][: len(passage.edges)]
    lines = np.arange(0, own[-1], 4)
    if len(score.bars):  # one that is written in two pieces counts once
        start, number, beat, _ = score.bars.T
        lines = start[(np.diff(number, prepend=-1) != 0) | (beat == 1)]
    quarter = np.array(
        [own[0], *lines[(lines > own[0] + 1e-6) & (lines < own[-1] - 1e-6)], own[-1]]
    )
    frames = np.rint(np.interp(quarter, own, passage.edges)).astype(int)
    return zip(score.bar_and_beat(quarter[:-1])[0], frames[:-1], frames[1:], strict=True)


def _means(cents: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[bars, P] over the frames that are known, and [bars] their median."""
    counts, sums = (
        np.diff(np.pad(x.cumsum(0), ((1, 0), (0, 0)))[spans], axis=1)[:, 0]
        for x in (np.isfinite(cents), np.nan_to_num(cents))
    )
    means = np.where(counts >= _FEWEST_FRAMES, sums / counts.clip(min=1), np.nan)
    return means, np.ma.median(np.ma.masked_invalid(means), 1).filled(np.nan)


def _matched(sung: np.ndarray, chords: Chords, passages: Sequence[Passage]) -> float:
    """Any two pieces have passages that are alike, so it is the notes that are counted."""
    written = np.zeros(sung.shape, bool)
    for first, edges, keys in passages:
        for midi, key, (a, b) in zip(chords.midi[first:], keys, pairwise(edges), strict=False):
            written[a:b] = np.isin(LOWEST + np.arange(PITCHES), midi + key)
    clear = sung > 0.5
    return float((clear & written).sum() / max(clear.sum(), 1))


def _onsets(line: Score) -> np.ndarray:
    assert line.onset is not None
    return line.onset


def _seconds(frame: np.ndarray) -> np.ndarray:
    return np.maximum(frame - 0.5, 0) * FRAME
