"""The moments at which a note may start, each with its probability."""

from typing import NamedTuple

import numpy as np
from torch.nn.functional import max_pool1d

from sbs_torch._values import HOP
from sbs_torch.models._heard import NoteEvidence
from sbs_torch.models.notation.contours import centre_line

MOST_SKIPPED = 3
"""Onsets in a row that a reading may pass over."""

_REACH = 4  # frames on either side of a peak that belong to it
_FAINTEST = 0.02
_UNVOICED = 15  # frames after an onset within which a pitch must be heard
_SURE = 0.85
_STEADY, _STEADY_SHARE = 0.25, 0.7  # semitones, and the share of a note within them
_LONGEST = 50  # frames that give a rough pitch


class Onsets(NamedTuple):
    """Each [N], in time order."""

    time: np.ndarray
    probability: np.ndarray
    spread: np.ndarray  # the standard deviation of ``time``
    pitch: np.ndarray  # roughly, of what follows
    plain: np.ndarray  # whether a sure onset leads from one steady pitch to another

    @property
    def frame(self) -> np.ndarray:
        return np.rint(self.time / HOP).astype(np.int64)

    def take(self, index: np.ndarray | slice) -> "Onsets":
        return Onsets(*(field[index] for field in self))


def heard_pitch(heard: NoteEvidence) -> np.ndarray:
    """[T]: the F0, and where a note sounds with none near, that note's pitch."""
    if not heard.states.numel():
        return heard.pitch.numpy()
    near = max_pool1d((~heard.pitch.isnan()).float()[None], 21, 1, 10)[0] > 0
    likeliest = heard.state_pitch[heard.states.argmax(1)]
    return heard.pitch.where(near | (heard.states.sum(1) < 0.5), likeliest).numpy()


def heard_onsets(heard: NoteEvidence) -> Onsets:
    """The peaks of the posterior. Between two likely ones, only the best few others are kept."""
    pitch, rows = heard_pitch(heard), _peaks(heard.onset.numpy())
    rows = [row for row in rows if not np.isnan(pitch[round(row[0]) :][:_UNVOICED]).all()]
    frame, probability, spread = np.array(rows).reshape(-1, 3).T
    likely = probability > 0.5
    gap, first = np.cumsum(likely), np.rint(frame).astype(np.int64)
    stop = np.append(first[likely], len(pitch))[gap].clip(max=first + _LONGEST)
    level, steady = np.zeros(len(first)), np.zeros(len(first), bool)
    for index, (a, b) in enumerate(zip(first, stop, strict=True)):
        unvoiced = int(np.isnan(pitch[a : a + _UNVOICED]).argmin())
        own = centre_line(pitch[a : max(b, a + unvoiced + 1)])
        level[index] = np.median(own)
        steady[index] = np.sum(abs(own - level[index]) < _STEADY) > max(_STEADY_SHARE * len(own), 6)
    plain = steady & (probability > _SURE) & np.append(True, steady[likely])[gap - likely]
    rank = np.arange(len(gap)) - np.searchsorted(gap, gap) - (gap > 0)
    kept = np.sort(np.lexsort((-probability, gap))[rank < MOST_SKIPPED])
    return Onsets(frame * HOP, probability, spread * HOP, level, plain).take(kept)


def _peaks(probability: np.ndarray) -> list[tuple[float, float, float]]:
    """Each one's mean frame, mass and deviation. The highest takes what two might share."""
    left = np.pad(probability.astype(float), 2 * _REACH)
    lag = np.arange(-_REACH, _REACH + 1)
    height = np.convolve(left, _REACH + 1 - abs(lag), "same")
    peaks = np.flatnonzero((height >= np.roll(height, 1)) & (height > np.roll(height, -1)))
    rows = []
    for peak in peaks[np.argsort(-height[peaks], kind="stable")]:
        own = left[peak + lag]
        if (mass := own.sum()) >= _FAINTEST:
            mean = own @ lag / mass
            spread = (own @ (lag - mean) ** 2 / mass) ** 0.5
            rows.append((max(peak - 2 * _REACH + mean, 0), min(mass, 1), spread))
            left[peak + lag] = 0
    return sorted(rows)
