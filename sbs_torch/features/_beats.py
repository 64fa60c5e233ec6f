"""A beat grid from onset strength, for recordings that come without one.

The tempo is followed through a local autocorrelation, and beats are then placed by dynamic
programming, after Ellis (2007). A melody alone often syncopates, so an even grid wins if it fits
nearly as well. Everything here is NumPy on one recording, at 10 ms a frame.
"""

import numpy as np

from sbs_torch._values import HOP, Beats, Notes

_USUAL_BPM = 110.0
_TEMPO_SPREAD = 0.8  # octaves
_PERIODS = 60 / HOP / np.geomspace(200, 50, 241)
_MULTIPLES = (0.5, 1, 2, 3, 4, 8)
_TEMPO_STEP = 200  # frames between tempo estimates
_TEMPO_REACH = 800
_TEMPO_CHANGE_COST = 12.0  # per octave
_TIGHTNESS = 4000.0
_STEADY_ENOUGH = 0.75  # of the free beats' fit, for an even grid to be preferred
_OFFBEAT = 0.5  # the worth of an onset midway between beats
_ONSET_SPREAD = 2.5  # frames
_METERS = ((4, 1.0), (3, 1.5))  # beats in a bar, and how much clearer its accent must be


def note_onset_strength(notes: Notes, frames: int) -> np.ndarray:
    """Onset strength [frames]: an impulse per note, stronger the longer until the next one."""
    strength = np.zeros(frames)
    if len(notes) and frames:
        span = np.diff(notes.onset, append=notes.offset[-1])
        index = np.clip(np.round(notes.onset / HOP).astype(int), 0, frames - 1)
        np.add.at(strength, index, np.sqrt(span.clip(0, 0.8)) * (1 + notes.confidence) / 2)
    return strength


def track_beats(onset_strength: np.ndarray) -> Beats:
    """Beats that follow slow changes of tempo, from the start to at or beyond the last frame."""
    strength = _smoothed(onset_strength)
    if not strength.any() or len(strength) < 2 * _PERIODS[-1]:
        return beats_at_tempo(onset_strength, _USUAL_BPM)
    period = _local_period(strength)
    frames = _place_beats(strength / strength.std(), period)
    steady = _steady_grid(strength, float(np.median(period)) * np.linspace(0.985, 1.015, 301))
    if _fit(strength, steady) > _STEADY_ENOUGH * _fit(strength, frames):
        return _with_bars(steady, strength)
    before = np.arange(frames[0] - period[0], 0, -period[0])[::-1]
    after = np.arange(frames[-1], len(strength) - 1 + period[-1], period[-1])[1:]
    return _with_bars(np.concatenate([before, frames, after]), strength)


def beats_at_tempo(onset_strength: np.ndarray, bpm: float) -> Beats:
    """Evenly spaced beats, at the phase that meets the onsets best."""
    if not 10 <= bpm <= 1000:
        raise ValueError(f"the tempo must be from 10 to 1000 beats a minute, not {bpm}")
    strength = _smoothed(onset_strength)
    return _with_bars(_steady_grid(strength, np.array([60 / HOP / bpm])), strength)


def estimated_beats(
    onset_strength: np.ndarray, tempo: float | str | None, bar: int | None = None
) -> Beats:
    """At ``tempo`` if that is a number, or else tracked; in bars of ``bar`` beats if given."""
    if tempo is None or isinstance(tempo, str):
        beats = track_beats(onset_strength)
    else:
        beats = beats_at_tempo(onset_strength, tempo)
    if bar is None:
        return beats
    return _with_bars(beats.time / HOP, _smoothed(onset_strength), ((bar, 1.0),))


def _steady_grid(strength: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The even grid, of one of these periods, on which onsets gather most."""
    frames = np.flatnonzero(strength)
    weights = strength[frames]
    bins = 2 * round(periods[0])
    best = []
    for period in periods:
        folded = np.bincount((frames * (bins / period) + 0.5).astype(int) % bins, weights, bins)
        folded = folded + np.roll(folded, 1) + np.roll(folded, -1)
        fit = folded + _OFFBEAT * np.roll(folded, bins // 2)
        best.append((fit.max(), period, fit.argmax() / bins))
    _, period, phase = max(best)
    count = max(2, int(np.ceil((len(strength) - 1) / period - phase)) + 1)
    return (phase + np.arange(count)) * period


def _fit(strength: np.ndarray, frames: np.ndarray) -> float:
    offbeats = (frames[1:] + frames[:-1]) / 2
    return float(_at(strength, frames).sum() + _OFFBEAT * _at(strength, offbeats).sum())


def _smoothed(onset_strength: np.ndarray) -> np.ndarray:
    strength = np.asarray(onset_strength, float)
    if strength.ndim != 1 or not np.isfinite(strength).all():
        raise ValueError("onset strength must be one finite number a frame")
    if len(strength) == 0:
        return np.zeros(1)
    kernel = np.exp(-0.5 * (np.arange(-10, 11) / _ONSET_SPREAD) ** 2)
    return np.convolve(strength, kernel)[10:-10]


def _at(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.interp(places, np.arange(len(values)), values, left=0, right=0)


def _local_period(strength: np.ndarray) -> np.ndarray:
    """The beat period at each frame: the best path through a tempogram."""
    centres = np.arange(0, len(strength), _TEMPO_STEP)
    padded = np.pad(strength - strength.mean(), _TEMPO_REACH)
    window = np.hanning(2 * _TEMPO_REACH)
    floor = 0.2 * strength.var() * (window**2).sum() + 1e-12  # rests say nothing of tempo
    octave = np.log2(_PERIODS)
    prior = -0.5 * ((octave - np.log2(60 / HOP / _USUAL_BPM)) / _TEMPO_SPREAD) ** 2
    change = _TEMPO_CHANGE_COST * abs(octave[:, None] - octave)
    score = np.zeros(len(_PERIODS))
    origins = []
    for centre in centres:
        piece = padded[centre : centre + len(window)] * window
        correlation = np.fft.irfft(abs(np.fft.rfft(piece, 2 * len(window))) ** 2)
        correlation /= correlation[0] + floor
        salience = _at(correlation, np.outer(_MULTIPLES, _PERIODS)).mean(0)
        arrivals = score - change
        origins.append(arrivals.argmax(1))
        score = arrivals.max(1) + salience + 0.1 * prior
    path = [score.argmax()]
    for origin in origins[:0:-1]:
        path.append(origin[path[-1]])
    return np.interp(np.arange(len(strength)), centres, _PERIODS[path[::-1]])


def _place_beats(strength: np.ndarray, period: np.ndarray) -> np.ndarray:
    frames = np.arange(len(strength))
    score = strength + _OFFBEAT * _at(strength, frames + period / 2)
    previous = np.full(len(strength), -1)
    step = int(0.75 * period.min())  # frames this close cannot precede one another
    gaps = np.arange(step, int(1.3 * period.max()) + 1)
    for first in range(0, len(strength), step):
        now = frames[first : first + step]
        origin = now[:, None] - gaps
        arrival = np.where(origin >= 0, score[origin.clip(0)], 0)
        arrival -= _TIGHTNESS * np.log(gaps / period[now, None]) ** 2
        score[now] += arrival.max(1)
        previous[now] = now - gaps[arrival.argmax(1)]
    ending = frames[-round(period[-1]) :]
    beats = [ending[score[ending].argmax()]]
    while previous[beats[-1]] >= 0:
        beats.append(previous[beats[-1]])
    return np.array(beats[::-1], float)


def _with_bars(
    frames: np.ndarray, strength: np.ndarray, meters: tuple[tuple[int, float], ...] = _METERS
) -> Beats:
    """Number the beats so that the first of each bar is the most accented."""
    accent = _at(strength, frames[:, None] + np.arange(-3, 4)).max(1)
    index = np.arange(len(frames))
    best, places = 0.0, index % meters[0][0]
    for meter, margin in meters:
        for first in range(meter if len(frames) >= 2 * meter else 0):
            own = accent[first::meter]
            luck = (margin > 1) * 2 * accent.std() / np.sqrt(len(own))
            contrast = (own.mean() - accent.mean() - luck) / margin
            if contrast > best:
                best, places = contrast, (index - first) % meter
    return Beats(frames * HOP, places + 1)
