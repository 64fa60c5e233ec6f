"""The default model, applied to a whole take."""

import math
from itertools import pairwise

import numpy as np

from sbs_torch.models._batching import Work, on_cpu, together
from sbs_torch.models.intended._statistics import IntervalStatistics
from sbs_torch.models.intended._tonic import DriftingTonic, written_intervals
from sbs_torch.models.notation.prior import MusicPrior

_DRAWS = 200  # of tunes from the posterior
_PAUSE = 6.0  # seconds of silence after which the singer starts afresh
_USUAL_LENGTH = 2.0  # seconds allowed for a note whose end is not known
_WINDOW, _CONTEXT = 128, 12  # notes decided at a time, and those consulted on either side
_MOST_DRIFT = 4.0  # semitones, past which a long passage is brought back to the sung pitch
_OPENING = 7  # notes that fix the transposition
_LEEWAY = 0.15  # semitones by which the rest of a passage can move that estimate
_LEVEL = 0.65  # a quantile above the median, as singers miss flat more often than sharp


def intended_notes(
    pitch: np.ndarray,
    onset: np.ndarray,
    offset: np.ndarray | None = None,
    statistics: IntervalStatistics | None = None,
    *,
    prior: MusicPrior | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """``meant`` for one take, on the CPU."""
    return on_cpu(meant(DriftingTonic(statistics, prior), pitch, onset, offset))


def meant(
    model: DriftingTonic,
    pitch: np.ndarray,
    onset: np.ndarray,
    offset: np.ndarray | None,
    draws: int = _DRAWS,
) -> Work[tuple[np.ndarray, np.ndarray]]:
    """The written MIDI numbers of sung notes in time order, and their posterior probabilities.

    Each passage between long pauses is written at the pitch at which it starts, so a doubt about
    the drift lowers the probability of every note after it. With no ``draws`` there are no
    probabilities, only ones.
    """
    pitch, onset = np.asarray(pitch, dtype=np.float64), np.asarray(onset)
    ends = onset + _USUAL_LENGTH if offset is None else np.asarray(offset)
    if pitch.ndim != 1 or not pitch.shape == onset.shape == ends.shape:
        raise ValueError("pitch, onset and offset must be flat arrays of one length")
    if not np.isfinite(pitch).all():
        raise ValueError("the pitches must be finite")
    passages = np.split(pitch, np.flatnonzero(onset[1:] - ends[:-1] > _PAUSE) + 1)
    found = yield from together(_passage(model, passage, draws) for passage in passages)
    midi, confidence = zip(*found, strict=True)
    return np.concatenate(midi), np.concatenate(confidence)


def anchored(tune: np.ndarray, pitch: np.ndarray) -> np.ndarray:
    """A tune in whole semitones, transposed to where its opening notes were sung.

    An opening that lies between two semitones goes the way of the rest of the passage.
    """
    above = pitch - tune
    opening = np.quantile(above[:_OPENING], _LEVEL)
    shift = opening + np.clip(np.quantile(above, _LEVEL) - opening, -_LEEWAY, _LEEWAY)
    return (tune + round(shift)).astype(np.int64).clip(0, 127)


def _passage(
    model: DriftingTonic, pitch: np.ndarray, draws: int
) -> Work[tuple[np.ndarray, np.ndarray]]:
    count = len(pitch)
    if count < 2:
        return np.rint(pitch).astype(np.int64).clip(0, 127), np.ones(count)
    edges = np.linspace(0, count, math.ceil(count / _WINDOW) + 1).astype(int).tolist()
    windows = [(max(a - _CONTEXT, 0), a, min(b + _CONTEXT, count)) for a, b in pairwise(edges)]
    found = yield from together(
        written_intervals(model, pitch[first:last], first == 0, last == count, draws)
        for first, _, last in windows
    )
    tune, slips = np.zeros(count, np.int64), np.zeros((draws, count), np.int64)
    for (first, start, last), (steps, drawn) in zip(windows, found, strict=True):
        notes = np.concatenate([[0], steps.cumsum()])
        if start:  # joined by all the shared notes, so that a doubtful one shifts nothing else
            shared = tune[first : start + _CONTEXT]
            notes += round(np.median(shared - notes[: len(shared)]))
            drift = np.median(pitch[first:last] - notes) - np.median(
                pitch[:_OPENING] - tune[:_OPENING]
            )
            notes += round(drift) if abs(drift) > _MOST_DRIFT else 0
        tune[start:last] = notes[start - first :]
        slips[:, start + 1 : last] = (drawn - np.diff(notes))[:, start - first :]
    if not draws:
        return anchored(tune, pitch), np.ones(count)
    away = slips.cumsum(1)
    away -= np.quantile(away[:, :_OPENING], 0.5, axis=1, method="lower", keepdims=True)
    confidence = (away == 0).mean(0)
    return anchored(tune, pitch), confidence
