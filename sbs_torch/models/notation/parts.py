"""Several parts on one grid: they are read as a single rhythm, so that chords stay together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sbs_torch._bars import TICKS, BarGrid, nearest_slot, slot_ticks
from sbs_torch._values import HOP, Beats, Meter, Notes
from sbs_torch.features._accompaniment import HARMONY_STEP, Accompaniment
from sbs_torch.models._batching import Work
from sbs_torch.models.notation.beats import find_beats
from sbs_torch.models.notation.ends import written_ends
from sbs_torch.models.notation.given import complete_beats
from sbs_torch.models.notation.model import NotationModel
from sbs_torch.models.notation.onsets import Onsets
from sbs_torch.models.notation.prior import MusicPrior
from sbs_torch.models.notation.rhythm import find_rhythm, sketch_rhythm

_USUAL_BPM = (80.0, 52.0)  # of a choir's plain beat, and of its dotted one
_EARLY = 0.2  # beats by which a chord after a breath may come too soon
_FERMATA = 1.0  # the cost of one, in log likelihood
_TOGETHER = 0.13  # seconds within which the parts' onsets are one
_SURE_LENGTH = 0.3  # seconds; a shorter note may be a glide, or a slip of the ear
_PLAIN_LENGTH = 0.18  # seconds of a clear new pitch that are written, however odd the rhythm
_SURE = 0.8  # that a chord starts, on the word of one part
_BREATH = 0.1  # seconds
_SPREAD = 0.03  # seconds, of one part's onset


def beats_of_parts(
    model: NotationModel,
    parts: Sequence[Notes],
    end: float,
    given: Beats | float | None,
    meter: Meter | None,
) -> Work[Beats]:
    """The beats ``given`` with what they leave unsaid, those of a steady tempo, or those heard.

    A fermata throws any smooth pulse out of step. So the beats are sought again with each chord
    before a breath cut to whole beats, and that reading is taken if it is much the likelier.
    """
    if isinstance(given, Beats):
        onsets = _chord_onsets(parts)[0]
        band = _as_accompaniment(parts, onsets, end)
        return (yield from complete_beats(model, onsets, given, meter, band))
    beats, onsets, evidence = yield from _reading(model, parts, end, given, meter)
    if given is not None or len(beats.time) < 2:
        return beats
    holds = _breaths(parts, onsets)
    length, period = np.diff(holds)[:, 0], float(np.median(np.diff(beats.time)))
    extra = length - period * np.floor(length / period + _EARLY).clip(min=1)
    holds, extra = (x[extra > _EARLY * period / 2] for x in (holds, extra))
    if not len(holds):
        return beats
    sung = np.concatenate([[0], holds.ravel(), [2 * end + 60]])
    steady = sung - np.append(0, extra.cumsum()).repeat(2)
    cut = [
        replace(
            notes,
            onset=np.interp(notes.onset, sung, steady),
            offset=np.interp(notes.offset, sung, steady),
        )
        for notes in parts
    ]
    other, _, better = yield from _reading(model, cut, end - extra.sum(), None, meter)
    if better - evidence < _FERMATA * len(holds):
        return beats
    return replace(other, time=np.interp(other.time, steady, sung))


def write_parts(prior: MusicPrior, parts: Sequence[Notes], grid: BarGrid) -> Work[list[Notes]]:
    """Each part's notes, moved to the slots on which they are written."""
    onsets, chords = _chord_onsets(parts)
    if not len(onsets.time):
        return list(parts)
    rhythm, compound = (yield from find_rhythm(prior, onsets, grid)), grid.meter.compound
    time, tick = onsets.time[rhythm.onset], slot_ticks(rhythm.slot, compound)
    if not len(tick):
        time = onsets.time
        tick = slot_ticks(nearest_slot(grid.position(time), compound), compound)
    # What the rhythm passes over belongs to the nearest chord, early or late.
    start = tick[_nearest(time, onsets.time)]
    return [_placed(notes, start[own], grid) for notes, own in zip(parts, chords, strict=True)]


def _reading(
    model: NotationModel, parts: Sequence[Notes], end: float, bpm: float | None, meter: Meter | None
) -> Work[tuple[Beats, Onsets, float]]:
    """With the log likelihood of the chords on those beats."""
    onsets = _chord_onsets(parts)[0]
    band = _as_accompaniment(parts, onsets, end)
    beats = yield from find_beats(
        model, onsets, end, bpm=bpm, meter=meter, band=band, usual=_USUAL_BPM
    )
    if len(beats.time) < 2 or not len(onsets.time):
        return beats, onsets, 0.0
    if meter is None and BarGrid(beats).meter == Meter(2):  # which choirs seldom sing in
        unbarred = replace(beats, has_bars=False)
        beats = yield from complete_beats(model, onsets, unbarred, Meter(4), band)
    rhythm = yield from sketch_rhythm(model.prior, onsets, BarGrid(beats))
    return beats, onsets, rhythm.evidence


def _chord_onsets(parts: Sequence[Notes]) -> tuple[Onsets, list[np.ndarray]]:
    """The moments at which parts move, and for each part's notes which of them is theirs."""
    counts = [len(notes) for notes in parts]
    time, end, midi, confidence = (
        np.concatenate([getattr(notes, name) for notes in parts])
        for name in ("onset", "offset", "midi", "confidence")
    )
    owner = np.repeat(np.arange(len(parts)), counts)
    sure = _SURE * ((end - time) / _SURE_LENGTH).clip(0.1, 1) * (1 + confidence) / 2
    moves = (np.diff(midi, prepend=-1) != 0) | (np.diff(owner, prepend=-1) != 0)
    plain = moves & (end - time > _PLAIN_LENGTH) & (confidence > _SURE)
    chords: list[list[int]] = []
    for note in np.argsort(time, kind="stable").tolist():
        last = chords[-1] if chords else []
        if last and time[note] - time[last].mean() <= _TOGETHER and owner[note] not in owner[last]:
            last.append(note)
        else:
            chords.append([note])
    chord, rows = np.zeros(len(time), np.int64), []
    for index, own in enumerate(chords):
        chord[own] = index
        middle = np.average(time[own], weights=sure[own])
        top = midi[(time <= time[own].max()) & (end > middle)].max(initial=midi[own].max())
        rows.append((middle, 1 - np.prod(1 - sure[own]), _SPREAD / np.sqrt(len(own)), top))
    moment, probability, spread, pitch = np.array(rows).reshape(-1, 4).T
    onsets = Onsets(moment, probability, spread, pitch, np.bincount(chord, plain) > 0)
    return onsets, np.split(chord, np.cumsum(counts)[:-1])


def _as_accompaniment(parts: Sequence[Notes], onsets: Onsets, end: float) -> Accompaniment:
    """The parts say what a band would: where chords are struck and where the harmony changes."""
    frames = round(end / HOP) + 1
    strength, bass, chroma = (
        np.zeros(frames),
        np.zeros(frames),
        np.zeros((frames // HARMONY_STEP + 1, 12)),
    )
    for notes in parts:
        first, stop = (
            np.rint(x / HOP).astype(int).clip(max=frames - 1) for x in (notes.onset, notes.offset)
        )
        weight = np.sqrt((notes.offset - notes.onset).clip(max=2))
        moment = onsets.frame[_nearest(onsets.time, notes.onset)].clip(max=frames - 1)
        np.add.at(strength, moment, weight / len(parts))
        np.add.at(bass, moment, weight**2 / len(parts))
        for a, b, midi in zip(first, stop, notes.midi, strict=True):
            chroma[a // HARMONY_STEP : b // HARMONY_STEP, midi % 12] += 1
    return Accompaniment(strength, bass, chroma)


def _breaths(parts: Sequence[Notes], onsets: Onsets) -> np.ndarray:
    """[H, 2]: from each chord after which half of the parts break off, to the next chord."""
    resting = np.zeros(len(onsets.time))
    for notes in parts:
        again = notes.onset[1:][notes.onset[1:] - notes.offset[:-1] > _BREATH]
        resting[_nearest(onsets.time, again)] += 1
    after = 1 + np.flatnonzero(resting[1:] >= len(parts) / 2)
    likely = onsets.time[onsets.probability > _SURE]
    before = np.append(onsets.time[:1], likely)[
        np.searchsorted(likely, onsets.time[after] - _SURE_LENGTH)
    ]
    before = np.maximum(before, np.append(0, onsets.time[after])[:-1])
    return np.stack([before, onsets.time[after]], 1)


def _placed(notes: Notes, start: np.ndarray, grid: BarGrid) -> Notes:
    """Of the notes that share a slot, the longest stays."""
    if not len(notes):
        return notes
    order = np.lexsort((notes.onset - notes.offset, start))
    ticks, first = np.unique(start[order], return_index=True)
    kept = order[first]
    onset = np.minimum.reduceat(notes.onset[order], first)
    end = written_ends(ticks, onset, np.maximum.reduceat(notes.offset[order], first), grid)
    onset, offset = (grid.seconds(tick / TICKS) for tick in (ticks, end))
    return Notes(onset.clip(0), offset, notes.pitch[kept], notes.midi[kept], notes.confidence[kept])


def _nearest(rising: np.ndarray, time: np.ndarray) -> np.ndarray:
    return np.searchsorted((rising[1:] + rising[:-1]) / 2, time)
