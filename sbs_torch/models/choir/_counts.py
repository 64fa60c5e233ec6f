"""Learning ``ChoirPriors``: counts from scores, smoothed toward broader tables."""

from collections.abc import Iterable
from itertools import combinations, pairwise, permutations

import numpy as np
import torch

from sbs_torch.models.choir._parts import LOWEST
from sbs_torch.models.choir._priors import NOTES, SHAPES, TRIOS, WIDEST_GAP, ChoirPriors
from sbs_torch.models.choir._score_lines import ScoreLines

_WORTH = 20.0  # of a broader table, in counts
_NEVER = 1e-6
_Counts = dict[str, np.ndarray]


def fit_priors(scores: Iterable[ScoreLines]) -> ChoirPriors:
    counts = {name: np.zeros(shape) for name, shape in SHAPES.items()}
    counts["change"] = np.zeros((len(counts["change"]), 2))
    for score in scores:
        for line, voice in zip(score.pitch.T, score.voice, strict=True):
            _count_line(counts, line, voice, score.bar)
        _count_together(counts, score)
    priors = ChoirPriors()
    tables = _smoothed(counts)
    priors.load_state_dict({name: torch.tensor(np.log(table)) for name, table in tables.items()})
    return priors


def _count_line(counts: _Counts, line: np.ndarray, voice: int, bar: np.ndarray) -> None:
    _add(counts["pitch"][voice], line - LOWEST)
    before, after = line[:-1], line[1:]
    moved = before != after
    _add(counts["change"][voice], moved[(before > 0) & (after > 0)].astype(int))
    _add(counts["transition"][voice], before[moved] - LOWEST, after[moved] - LOWEST)
    _add(counts["interval"][voice], (after - before)[moved] + 12)
    # A pitch track cannot show a repeated note, so a value lasts until the pitch or bar changes.
    start = np.flatnonzero(np.append(True, moved | (np.diff(bar) != 0)))
    value = np.diff(start, append=len(line)).clip(max=len(counts["value"])) - 1
    value[line[start] == 0] = -1
    same_bar = np.diff(bar[start]) == 0
    _add(counts["value"], value)
    _add(counts["rhythm"], value[:-1][same_bar], value[1:][same_bar])


def _count_together(counts: _Counts, score: ScoreLines) -> None:
    pitch, voice = score.pitch, score.voice
    sounds, moves = pitch > 0, np.diff(pitch, axis=0, prepend=0) != 0
    for u, v in permutations(range(len(voice)), 2):
        both = sounds[:, u] & sounds[:, v]
        _add(counts["apart"][voice[u], voice[v]], (pitch[:, u] - pitch[:, v])[both] + 12)
        if u < v:
            agree = (moves[:, u] == moves[:, v]).astype(int)
            _add(counts["synchrony"], score.place[both], agree[both])
    for trio in combinations(range(len(voice)), 3):
        chords = pitch[:, trio][sounds[:, trio].all(1)]
        _add(counts["joint"][TRIOS.index(tuple(voice[list(trio)]))], *-np.diff(chords).T)
    classes = np.bitwise_or.reduce(sounds.astype(int) << pitch % 12, 1)
    _add(counts["chord"], classes[classes > 0])


def _add(table: np.ndarray, *index: np.ndarray) -> None:
    """Count those that fall within the table."""
    inside = np.all([(i >= 0) & (i < n) for i, n in zip(index, table.shape, strict=True)], 0)
    np.add.at(table, tuple(i[inside] for i in index), 1)


def _smoothed(counts: _Counts) -> _Counts:
    changes = np.arange(25) != 12
    interval = _toward(counts["interval"], _toward(counts["interval"].sum(0), changes))
    interval = interval.clip(min=_NEVER)
    leap = np.arange(NOTES) - np.arange(NOTES)[:, None]
    by_interval = np.where(abs(leap) <= 12, interval[:, leap.clip(-12, 12) + 12], _NEVER)
    value = _toward(counts["value"], np.ones(len(counts["value"])))

    # Voices that no score has together are taken to lie as neighbouring parts do.
    adjacent = np.sum([counts["apart"][pair] for pair in pairwise(range(4))], 0)
    neighbours = _toward(adjacent, np.ones(49))
    gaps = neighbours[12 : 13 + WIDEST_GAP]
    joint = counts["joint"].reshape(len(TRIOS), -1)
    close = joint[[max(np.diff(trio)) <= 1 for trio in TRIOS]].sum(0)
    joint = _toward(joint, _toward(close, np.outer(gaps, gaps).ravel()))

    masks = np.arange(4096)
    keys = [(masks << step | masks >> 12 - step) & 4095 for step in range(12)]
    sizes = np.array([mask.bit_count() for mask in range(4096)])
    return {
        "interval": interval,
        "apart": _toward(counts["apart"], neighbours),
        "chord": _toward(counts["chord"][keys].mean(0), 0.3**sizes),
        "pitch": _toward(counts["pitch"], np.ones(NOTES)),
        "transition": _toward(counts["transition"], by_interval),
        "change": _toward(counts["change"], counts["change"].sum(0) + 1)[:, 1],
        "value": value,
        "rhythm": _toward(counts["rhythm"], value),
        "joint": joint.reshape(SHAPES["joint"]),
        "synchrony": _toward(counts["synchrony"], np.ones(2)),
    }


def _toward(counts: np.ndarray, broader: np.ndarray) -> np.ndarray:
    total = counts + _WORTH * broader / broader.sum(-1, keepdims=True)
    return total / total.sum(-1, keepdims=True)
