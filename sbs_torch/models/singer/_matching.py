"""Pairs sung notes with a score's by their intervals, so that key and drift do not matter."""

import math

import numpy as np

from sbs_torch.models.intended._statistics import Take

# Notes to go back in the take and in the score, and the log odds against doing so. Passing over
# a note of each costs more than two bad intervals, so that a wrong note stays paired.
_STEPS = ((1, 1, 0.0), (2, 1, 2.0), (1, 2, 2.0), (3, 1, 4.0), (1, 3, 4.0), (2, 2, 5.5))
_SPREAD, _WRONG, _CHANCE = 0.55, 0.15, 0.13  # semitones; a share; a density per semitone
_SIGNIFICANT = 3.0
_WINDOW = 1000  # sung notes matched at once, which bounds the memory


def match_score(sung: np.ndarray, written: np.ndarray) -> list[Take]:
    """The passages of ``written`` that ``sung`` follows, with NaN for notes that were left out.

    A take may cover part of the score, or repeat it. No passage is found for another tune.
    """
    passages, pending = [], [sung[at : at + _WINDOW] for at in range(0, len(sung), _WINDOW)]
    while pending and len(written):
        if len(part := pending.pop(0)) < 2:
            continue
        odds, heard, notes = _best_passage(part, written)
        if odds > math.log(len(part) * len(written)) + _SIGNIFICANT:
            pitch = np.full(notes[-1] + 1 - notes[0], np.nan)
            pitch[notes - notes[0]] = part[heard]
            passages.append((pitch, written[notes[0] : notes[-1] + 1]))
            pending += [part[: heard[0]], part[heard[-1] + 1 :]]
    return passages


def _best_passage(sung: np.ndarray, written: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Smith–Waterman on log likelihood ratios: the best total, and its indices in each."""
    total = np.zeros((len(sung), len(written)), np.float32)
    came = np.full(total.shape, -1, np.int8)
    for note in range(1, len(sung)):
        for step, (back, skip, cost) in enumerate(_STEPS):
            if back > note:
                continue
            error = sung[note] - sung[note - back] - (written[skip:] - written[:-skip])
            near = np.exp(-0.5 * (error / _SPREAD) ** 2) / (_SPREAD * math.sqrt(math.tau))
            odds = np.log((1 - _WRONG) * near / _CHANCE + _WRONG)
            offered = total[note - back, :-skip] + odds - cost
            better = offered > total[note, skip:]
            total[note, skip:][better], came[note, skip:][better] = offered[better], step
    path = [np.array(np.unravel_index(total.argmax(), total.shape))]
    while (step := came[tuple(path[-1])]) >= 0:
        path.append(path[-1] - _STEPS[step][:2])
    heard, notes = np.array(path[::-1]).T
    return float(total.max()), heard, notes
