"""How many times a score was sung. Its words cannot say: a second line may be a translation."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import Score
from sbs_torch.models.dynamics._aligner import NoteAligner, Placement
from sbs_torch.models.dynamics._alignment import LEAST_AGREEMENT, intervals_right

MOST_VERSES = 20
_FEWEST_NOTES = 8  # a shorter tune is found in anything, unless its score has verses
_WHOLE, _BEGUN = 0.7, 0.5  # of a verse's notes that must be sung; the last may break off


class Plan(NamedTuple):
    """A score as it is gone through, [rows]."""

    note: np.ndarray  # its index in the score
    verse: np.ndarray  # from 0

    @classmethod
    def of(cls, score: Score, verses: int, strophe: slice = slice(None)) -> "Plan":
        """What lies before or after the ``strophe`` is sung only once."""
        notes = np.arange(len(score))
        first, stop, _ = strophe.indices(len(score))
        each = [
            notes[first if verse else 0 : stop if verse < verses - 1 else None]
            for verse in range(verses)
        ]
        return cls(np.concatenate(each), np.repeat(np.arange(verses), list(map(len, each))))

    def syllables(self, score: Score) -> tuple[str, ...] | None:
        """With more verses than the score has words for, they begin again."""
        if score.syllables is None:
            return None
        return tuple(score.syllables[self.note, self.verse % score.syllables.shape[1]])


def place_verses(
    aligner: NoteAligner, pitch: Tensor, starts: Tensor, score: Score, verses: int | None
) -> tuple[Plan, Placement]:
    """Unless ``verses`` is given, add verses while singing is left over and each of them fits."""

    def place(count: int) -> tuple[Plan, Placement]:
        plans = [Plan.of(score, count, x) for x in _strophes(score)[: 1 if count == 1 else None]]
        tried = [(plan, _placed(aligner, pitch, starts, score, plan)) for plan in plans]
        return max(tried, key=lambda pair: _worth(score, *pair))

    best, count = place(verses or 1), 1
    strophic = score.syllables is not None and score.syllables.shape[1] > 1
    if verses or (len(score) < _FEWEST_NOTES and not strophic):
        return best
    voiced = torch.cat([starts.new_zeros(1), (~pitch.isnan()).cumsum(0)])
    shortest = min(len(range(len(score))[strophe]) for strophe in _strophes(score))
    while _fitting(score, *best):
        placed = best[1]
        covered = float((voiced[placed.stop] - voiced[placed.first]).sum())
        a_verse = covered * shortest / int((~placed.pitch.isnan()).sum())
        room = count + math.floor(
            (float(voiced[-1]) - covered) / max(a_verse, 1) + 1 - _BEGUN + 0.1
        )
        wanted = min(room, MOST_VERSES)
        while wanted > count and (fitting := _fitting(score, *(tried := place(wanted)))) < wanted:
            wanted = min(wanted - 1, fitting + 1) if fitting >= count else count
        if wanted <= count:
            break
        best, count = tried, wanted
    return best


def _strophes(score: Score) -> list[slice]:
    """The whole, and the passage whose verses differ: one line after it is a refrain or a coda."""
    if score.syllables is None:
        return [slice(None)]
    differs = np.flatnonzero((score.syllables != score.syllables[:, :1]).any(1))
    worded = np.flatnonzero((score.syllables != "").any(1))
    if not len(differs):
        return [slice(None)]
    first = int(differs[0]) if (worded < differs[0]).sum() >= 4 else 0
    after = worded[worded > differs[-1]]
    stop = int(after[0]) if len(after) >= 4 else len(score)
    spans = dict.fromkeys([(0, len(score)), (0, stop), (first, len(score)), (first, stop)])
    return [slice(*span) for span in spans]


def _placed(
    aligner: NoteAligner, pitch: Tensor, starts: Tensor, score: Score, plan: Plan
) -> Placement:
    spacing = None
    if score.onset is not None and score.duration is not None:
        times = score.seconds(np.append(score.onset, score.onset[-1] + score.duration[-1]))
        seconds = np.diff(times).clip(min=1e-3)[plan.note]
        seconds[:-1][np.diff(plan.verse) > 0] = np.nan  # any pause may part two verses
        spacing = pitch.new_tensor(seconds)
    return aligner.align(pitch, starts, pitch.new_tensor(score.pitch[plan.note]), spacing)


def _worth(score: Score, plan: Plan, placed: Placement) -> float:
    """Intervals that were sung right, less the others."""
    error = np.diff(placed.pitch.cpu().numpy() - score.pitch[plan.note])
    return float(2 * (np.abs(error) < 1).sum() - len(error))


def _fitting(score: Score, plan: Plan, placed: Placement) -> int:
    """How many verses were sung, and as they are written."""
    sung, last = placed.pitch.cpu().numpy(), plan.verse[-1]
    rows = [plan.verse == verse for verse in range(last + 1)]
    return sum(
        np.mean(~np.isnan(sung[own])) >= (_BEGUN if verse == last else _WHOLE)
        and intervals_right(sung[own], score.pitch[plan.note[own]]) >= LEAST_AGREEMENT
        for verse, own in enumerate(rows)
    )
