"""The default model, applied to a whole take."""

import math
from itertools import pairwise

import numpy as np
import torch

from sbs_torch.models.intended._statistics import IntervalStatistics
from sbs_torch.models.intended._tonic import DRAWS, DriftingTonic
from sbs_torch.models.notation.prior import MusicPrior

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
    device: str | torch.device = "cpu",
) -> tuple[np.ndarray, np.ndarray]:
    """The written MIDI numbers of sung notes in time order, and their posterior probabilities.

    Each passage between long pauses is written at the pitch at which it starts, so a doubt about
    the drift lowers the probability of every note after it.
    """
    pitch, onset = np.asarray(pitch, dtype=np.float64), np.asarray(onset)
    ends = onset + _USUAL_LENGTH if offset is None else np.asarray(offset)
    if pitch.ndim != 1 or not pitch.shape == onset.shape == ends.shape:
        raise ValueError("pitch, onset and offset must be flat arrays of one length")
    if not np.isfinite(pitch).all():
        raise ValueError("the pitches must be finite")
    model = DriftingTonic(statistics, prior).to(device)
    passages = np.split(pitch, np.flatnonzero(onset[1:] - ends[:-1] > _PAUSE) + 1)
    midi, confidence = zip(*(_passage(model, passage) for passage in passages), strict=True)
    return np.concatenate(midi), np.concatenate(confidence)


def anchored(tune: np.ndarray, pitch: np.ndarray) -> np.ndarray:
    """A tune in whole semitones, transposed to where its opening notes were sung.

    An opening that lies between two semitones goes the way of the rest of the passage.
    """
    above = pitch - tune
    opening = np.quantile(above[:_OPENING], _LEVEL)
    shift = opening + np.clip(np.quantile(above, _LEVEL) - opening, -_LEEWAY, _LEEWAY)
    return (tune + round(shift)).astype(np.int64).clip(0, 127)


def _passage(model: DriftingTonic, pitch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = len(pitch)
    if count < 2:
        return np.rint(pitch).astype(np.int64).clip(0, 127), np.ones(count)
    sung = torch.tensor(pitch, dtype=torch.float32, device=model.degrees.device)
    edges = np.linspace(0, count, math.ceil(count / _WINDOW) + 1).astype(int).tolist()
    tune, slips = np.zeros(count, np.int64), np.zeros((DRAWS, count), np.int64)
    for start, end in pairwise(edges):
        first, last = max(start - _CONTEXT, 0), min(end + _CONTEXT, count)
        steps, draws = model(sung[first:last], first == 0, last == count)
        notes = np.concatenate([[0], steps.cumsum(0).cpu().numpy()])
        if start:  # joined by all the shared notes, so that a doubtful one shifts nothing else
            shared = tune[first : start + _CONTEXT]
            notes += round(np.median(shared - notes[: len(shared)]))
            drift = np.median(pitch[first:last] - notes) - np.median(
                pitch[:_OPENING] - tune[:_OPENING]
            )
            notes += round(drift) if abs(drift) > _MOST_DRIFT else 0
        tune[start:last] = notes[start - first :]
        slips[:, start + 1 : last] = (draws - np.diff(notes))[:, start - first :]
    away = slips.cumsum(1)
    away -= np.quantile(away[:, :_OPENING], 0.5, axis=1, method="lower", keepdims=True)
    confidence = (away == 0).mean(0)
    return anchored(tune, pitch), confidence
