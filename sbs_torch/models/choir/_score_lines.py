"""A score of any layout as a choir's lines, on a grid of sixteenths."""

import re
from typing import NamedTuple

import numpy as np

from sbs_torch._values import InputError, Score
from sbs_torch.models.choir._parts import HIGHEST, LOWEST
from sbs_torch.models.choir._priors import PLACES

_USUAL_PITCH = np.array([70.5, 65.0, 59.5, 51.0])
_NEAR = 5  # semitones from the usual pitch, within which four lines are plainly SATB
_MOST_LINES, _MOST_STEPS = 16, 200_000
_ACCOMPANIMENT = re.compile(r"piano|organ|orgel|klavier|keyboard|harp|continuo|guitar|accomp", re.I)


class ScoreLines(NamedTuple):
    pitch: np.ndarray  # [T, L] MIDI, 0 in rests, the highest line first
    voice: np.ndarray  # [L]
    bar: np.ndarray  # [T]
    place: np.ndarray  # [T] the nearest of the 16 places in the bar


def score_lines(score: Score) -> ScoreLines:
    """A staff of chords gives as many lines as it mostly has notes. Keyboards count only alone."""
    if score.onset is None or score.duration is None:
        raise InputError("the score has no rhythm")
    start = np.rint(4 * score.onset).astype(int)
    end = np.rint(4 * (score.onset + score.duration)).astype(int)
    if (steps := int(end.max())) > _MOST_STEPS:
        raise InputError(f"the score is longer than the limit of {_MOST_STEPS // 4} quarter notes")
    pitch = np.rint(score.pitch).astype(int)
    singable = (pitch >= LOWEST) & (pitch <= HIGHEST)
    sung = [i for i, name in enumerate(score.part_names) if not _ACCOMPANIMENT.search(name)]
    lines: list[np.ndarray] = []
    for part in sung or range(len(score.part_names)):
        roll = np.zeros((steps, HIGHEST + 1), np.int8)
        for note in np.flatnonzero((score.part == part) & singable):
            roll[start[note] : end[note], pitch[note]] = pitch[note]
        lines += _lines(roll)
        if len(lines) > _MOST_LINES:
            raise InputError(f"the score has more than the limit of {_MOST_LINES} lines")
    if not lines:
        raise InputError("the score has no notes that a choir could sing (B1 to D6)")
    mean = np.array([line[line > 0].mean() for line in lines])
    order = np.argsort(-mean, kind="stable")
    distance = abs(mean[order, None] - _USUAL_PITCH)
    mixed = len(lines) == 4 and distance.diagonal().max() < _NEAR
    voice = np.arange(4) if mixed else distance.argmin(1)
    return ScoreLines(np.stack(lines, 1)[:, order], voice, *_bars(score, steps))


def _lines(roll: np.ndarray) -> list[np.ndarray]:
    """Where a chord has too few notes, its lowest is doubled."""
    count = (roll > 0).sum(1)
    if not count.any():
        return []
    falling, steps = -np.sort(-roll, 1), np.arange(len(roll))
    usual = int(np.median(count[count > 0]))
    return [falling[steps, np.minimum(line, count - 1)].astype(int) for line in range(usual)]


def _bars(score: Score, steps: int) -> tuple[np.ndarray, np.ndarray]:
    quarter = np.arange(steps) / 4
    if len(score.bars):
        start, _, beat, unit = score.bars.T
        downbeats = np.unique((start - (beat - 1) * unit).round(6))
    else:
        downbeats = np.arange(0, quarter[-1] + 1, 4)
    lengths = np.diff(downbeats)
    lengths = np.append(lengths, lengths[-1] if len(lengths) else 4)
    bar = (np.searchsorted(downbeats, quarter + 1e-6) - 1).clip(0)
    place = np.rint((quarter - downbeats[bar]) / lengths[bar] * PLACES).astype(int) % PLACES
    return bar, place
