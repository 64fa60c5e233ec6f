"""The key of each bar: the best path through the 24 keys, at a cost for each change."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sbs_torch._bars import TICKS, Bar
from sbs_torch.io.exports.rhythm import Span

# Percentages by semitones above the signature's major tonic, for the major and its relative minor.
_DEGREES = np.log(
    [
        [20, 0.2, 16, 0.4, 19, 9, 0.6, 19, 0.4, 9, 0.4, 6],
        [17, 0.4, 13, 0.4, 18, 4, 0.8, 9, 2, 22, 0.4, 13],
    ]
)
_TONICS = (0, 9)
_CADENCE = 2.0  # the log odds that a piece ends on its tonic
_CHANGE = 13.0  # the cost of a new signature, which a passing modulation does not repay
_MODE_CHANGE = 6.0
_SHARPS = np.arange(-6, 6)
_NAMES = ("Gb", "Db", "Ab", "Eb", "Bb", "F", "C", "G", "D", "A", "E", "B", "F#", "C#", "G#", "D#")


class Key(NamedTuple):
    sharps: int  # flats, if negative
    minor: bool

    @property
    def name(self) -> str:
        return _NAMES[self.sharps + 6 + 3 * self.minor] + "m" * self.minor


def find_keys(spans: Sequence[Span], bars: Sequence[Bar]) -> list[Key]:
    """For the notes of all the parts. The mode stays the same for as long as the signature does."""
    notes = np.array([span for span in spans if span.midi is not None], np.int64).reshape(-1, 3)
    if not len(notes):
        return [Key(0, False)] * len(bars)
    start, end, midi = notes.T
    bar = (np.searchsorted([b.start * TICKS for b in bars], start, "right") - 1).clip(0)
    weight = np.sqrt(((end - start) / (TICKS / 2)).clip(max=4))
    # The parts of a chord say much the same, so they share one voice's weight.
    weight *= min(1, 1.5 * len(set(start.tolist())) / len(start))
    fit = np.zeros((len(bars), 12, 2))
    degree = (midi[:, None] - 7 * _SHARPS) % 12
    np.add.at(fit, bar, weight[:, None, None] * _DEGREES.T[degree])
    bass = np.where(end > end.max() - TICKS // 8, midi, 128).argmin()
    fit[bar[bass]] += _CADENCE * (degree[bass][:, None] == _TONICS)
    fit[0] -= 0.01 * abs(_SHARPS)[:, None]

    sharps = _SHARPS.repeat(2)
    cost = np.where(sharps[:, None] == sharps, _MODE_CHANGE, _CHANGE) * (1 - np.eye(24))
    score, origins = fit[0].ravel(), []
    for index, own in enumerate(fit[1:], 1):
        arrivals = score - cost * (1 if index in bar else 2)  # a key comes with its first note
        origins.append(arrivals.argmax(1))
        score = arrivals.max(1) + own.ravel()
    path = [int(score.argmax())]
    for origin in origins[::-1]:
        path.append(int(origin[path[-1]]))
    states = np.array(path[::-1])
    keys: list[Key] = []
    for run in np.split(np.arange(len(bars)), np.flatnonzero(np.diff(states // 2)) + 1):
        column = states[run[0]] // 2
        own = int(_SHARPS[column])
        own = 6 if own == -6 and keys and keys[-1].sharps > 0 else own
        keys += [Key(own, bool(fit[run, column].sum(0).argmax()))] * len(run)
    return keys
