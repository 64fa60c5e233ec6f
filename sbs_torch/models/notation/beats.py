"""Tempo, metre and bar lines together: those under which the onsets make the likeliest score."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from sbs_torch._bars import TICKS, BarGrid, slot_ticks
from sbs_torch._values import Beats, Meter
from sbs_torch.features._accompaniment import Accompaniment, band_features
from sbs_torch.models._batching import Work, ask, together
from sbs_torch.models.notation.bars import Barring, Cues, find_bars
from sbs_torch.models.notation.model import NotationModel
from sbs_torch.models.notation.onsets import Onsets
from sbs_torch.models.notation.prior import METERS
from sbs_torch.models.notation.pulses import Pulse, even_beats, steady_pulses, tracked_pulses
from sbs_torch.models.notation.rhythm import Rhythm, sketch_rhythm
from sbs_torch.models.notation.tempo import fit_tempo, timing_fit

_USUAL_BPM = (110.0, 66.0)  # of a plain beat, and of a dotted one
_TEMPO_SPREAD = 0.21  # nepers
_RHYTHM_WEIGHT = 0.24
_STEADY_ODDS, _COMPOUND_ODDS = 0.8, -1.0
_MOST_NOTES = 60  # that count against the priors; a longer song repeats itself
_LIKELY = 0.3
_FINALISTS = 11
_PHASES = 12
_VOICE_SHARE, _BAND_WORTH = 0.5, 15.0  # a singer takes liberties with the beat that a band keeps
_SHORTEST_BEAT = 0.1
_FROM_A_BAR_LINE = 0.5  # the share of takes at a click's tempo whose file starts with a count-in
_AHEAD, _START_SCATTER = 0.015, 0.03  # seconds, of the sung beat against that bar line


class _Reading(NamedTuple):
    pulse: Pulse
    rhythm: Rhythm
    steady: bool
    fit: float  # the log likelihood of the onsets


def hear_accompaniment(waveform: Tensor) -> Work[Accompaniment]:
    """From a mono mixture [N] at 16 kHz."""
    samples = len(waveform)
    rises, chroma = yield from ask(band_features, (), waveform.cpu(), samples, size=15 * samples)
    return Accompaniment.of(rises, chroma, samples)


def find_beats(
    model: NotationModel,
    onsets: Onsets,
    end: float,
    *,
    bpm: float | None = None,
    meter: Meter | None = None,
    band: Accompaniment | None = None,
    usual: tuple[float, float] = _USUAL_BPM,
) -> Work[Beats]:
    """Beats from time 0 to ``end`` or beyond, at a steady ``bpm`` or else near a ``usual`` one."""
    onsets = onsets.take(onsets.probability > _LIKELY)
    if len(onsets.time) < 3:
        meter = meter or Meter(4)
        period, start = 60 / (bpm or usual[meter.compound]), onsets.time[:1].sum()
        time = even_beats(start, period, end)
        return _from_zero(time, np.rint((time - start) / period).astype(int) % meter.beats, meter)
    search = _Search(model, onsets, bpm, meter, band, usual)
    pulses = yield from search.pulses(end)
    readings = yield from together(map(search.read, pulses))
    readings = _distinct(sorted(readings, key=search.merit, reverse=True), onsets)
    finalists = yield from together(search.read(reading.pulse) for reading in readings)
    barrings = yield from together(map(search.bars, finalists))
    best, bars = max(
        zip(finalists, barrings, strict=True),
        key=lambda pair: search.merit(pair[0]) + pair[1].evidence,
    )
    return _from_zero(best.pulse.time, bars.place, bars.meter)


class _Search:
    """Proposes and judges the pulses of one recording."""

    def __init__(
        self,
        model: NotationModel,
        onsets: Onsets,
        bpm: float | None,
        meter: Meter | None,
        band: Accompaniment | None,
        usual: tuple[float, float],
    ) -> None:
        self._model, self._onsets, self._bpm, self._band = model, onsets, bpm, band
        self._meters, self._usual = METERS if meter is None else (meter,), usual

    def pulses(self, end: float) -> Work[list[Pulse]]:
        kinds, onsets = sorted({meter.compound for meter in self._meters}), self._onsets
        if self._bpm is not None:
            period = 60 / self._bpm
            starts = onsets.time[0] + np.arange(_PHASES) / _PHASES * period
            return [Pulse(even_beats(x, period, end), kind) for x in starts for kind in kinds]
        strength = None if self._band is None else self._band.strength
        steady = [p for p in steady_pulses(onsets, strength, end) if p.compound in kinds]
        tracked = yield from together(tracked_pulses(onsets, strength, end, x) for x in kinds)
        return steady + [pulse for own in tracked for pulse in own]

    def read(self, pulse: Pulse) -> Work[_Reading]:
        """The notes on a pulse, and then the pulse that suits those notes."""
        unit = 1.5 if pulse.compound else 1
        grid = BarGrid(Beats(pulse.time, np.ones(len(pulse.time), int), unit))
        rhythm = yield from sketch_rhythm(self._model.prior, self._onsets, grid)
        position, worth = slot_ticks(rhythm.slot, pulse.compound) / TICKS, rhythm.confidence
        sung, index = self._onsets.time[rhythm.onset], np.arange(len(grid.time))
        places, times = position, sung
        if self._band is not None:
            played, clarity = self._band.onsets_near(grid.time)
            places, times = np.append(position, index), np.append(sung, played)
            worth = np.append(worth, clarity)
        if self._bpm is None:
            time, steady, occam = fit_tempo(grid.time, places, times, worth)
            if np.diff(time).min() < _SHORTEST_BEAT:
                return _Reading(Pulse(grid.time, pulse.compound), rhythm, False, -np.inf)
        else:
            late = (times - grid.seconds(places)) @ worth / (worth.sum() + 1e-6)
            time, steady, occam = grid.time + late, True, 0.0
        before, after = (
            timing_fit(sung - np.interp(position, index, t)) for t in (grid.time, time)
        )
        fit = rhythm.evidence + occam + after - before
        return _Reading(Pulse(time, pulse.compound), rhythm, steady, fit)

    def merit(self, reading: _Reading) -> float:
        """Before the bars are known."""
        time, compound = reading.pulse
        merit = _RHYTHM_WEIGHT * reading.fit * min(1, _MOST_NOTES / len(self._onsets.time))
        if self._band is not None:
            merit = _VOICE_SHARE * merit + _BAND_WORTH * self._band.fit(time, compound)
        bpm = 60 / np.median(np.diff(time))
        merit -= (np.log(bpm / self._usual[compound]) / _TEMPO_SPREAD) ** 2 / 2
        merit += _STEADY_ODDS * reading.steady + _COMPOUND_ODDS * compound
        return float(merit)

    def bars(self, reading: _Reading) -> Work[Barring]:
        (time, compound), rhythm = reading.pulse, reading.rhythm
        accent = np.zeros(len(time)) if self._band is None else self._band.accents(time)
        density = np.exp(-0.5 * ((time + _AHEAD) / _START_SCATTER) ** 2) / (2.5 * _START_SCATTER)
        odds = _FROM_A_BAR_LINE / (1 - _FROM_A_BAR_LINE) * (time[1] - time[0]) * density
        cues = Cues(accent, odds * reading.steady)
        meters = [meter for meter in self._meters if meter.compound == compound]
        return find_bars(self._model, rhythm.slot, self._onsets.pitch[rhythm.onset], cues, meters)


def _distinct(readings: list[_Reading], onsets: Onsets) -> list[_Reading]:
    """The first few whose beats differ where the notes are."""
    kept: list[tuple[_Reading, np.ndarray]] = []
    for reading in readings:
        time, compound = reading.pulse
        place = np.interp(onsets.time, time, np.arange(len(time)))
        gaps = [place - other for earlier, other in kept if earlier.pulse.compound == compound]
        if all(abs(gap - gap[0].round()).max() > 0.1 for gap in gaps):
            kept.append((reading, place))
    return [reading for reading, _ in kept[:_FINALISTS]]


def _from_zero(time: np.ndarray, place: np.ndarray, meter: Meter) -> Beats:
    kept = time >= 0
    return Beats(time[kept], place[kept] + 1, meter.unit)
