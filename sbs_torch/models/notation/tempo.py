"""A smooth tempo curve through notes whose places are known, as a ``BandedGaussian``."""

from typing import NamedTuple

import numpy as np
import torch

from sbs_torch.ops import BandedGaussian

_STIFFNESS = np.array([2e-4, 3e-3, 0.012, 0.035, 0.08])
"""How much a beat's length changes, as a share: from singing to a click to free rubato."""
_USUAL = np.log([0.4, 0.15, 0.15, 0.15, 0.15])
_SCATTER = 0.03  # seconds
_LOOSE_GRIP = 1e-2  # the precision of the earlier beats, which hold a curve with too few notes


class TempoCurve(NamedTuple):
    time: np.ndarray  # of the beats
    steady: bool
    occam: float  # the log of the marginal likelihood over the likelihood of these beats


def fit_tempo(
    beats: np.ndarray, position: np.ndarray, time: np.ndarray, worth: np.ndarray
) -> TempoCurve:
    """Move ``beats`` so that each ``position`` among them falls at its ``time``.

    The beat's length is a random walk, with the step that the times support best.
    """
    count, period = len(beats), float(np.median(np.diff(beats)))
    left = position.astype(int).clip(0, count - 2)
    share = position - left
    error = time - (beats[left] + share * np.diff(beats)[left])
    weight = worth * 1.25 / (_SCATTER**2 + error**2 / 4)

    def spread(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.bincount(left, first, count) + np.bincount(left + 1, second, count)

    data = np.zeros((count, 3))
    data[:, 0] = spread(weight * (1 - share) ** 2, weight * share**2) + _LOOSE_GRIP / count
    data[:, 1] = spread(0 * weight, weight * share * (1 - share))
    pull = spread(weight * (1 - share) * error, weight * share * error)
    ones, bend = np.ones(count - 2), np.diff(beats, 2)
    walk = np.stack([np.convolve(ones, row) for row in ([1, 4, 1], [0, -2, -2], [0, 0, 1])], 1)
    grip = (_STIFFNESS * period)[:, None] ** -2
    gaussian = BandedGaussian(
        torch.from_numpy(data + grip[..., None] * walk),
        torch.from_numpy(pull - grip * np.convolve(bend, [1, -2, 1])),
    )
    norm = (count - 2) * np.log(grip[:, 0] / (2 * np.pi)) / 2 - grip[:, 0] * (bend @ bend) / 2
    evidence = gaussian.log_partition().numpy() + norm + _USUAL
    move = gaussian.mean()[evidence.argmax()].numpy()
    rest = error - (move[left] + share * np.diff(move)[left])
    gain = weight @ (error**2 - rest**2) / 2
    occam = float(evidence.max() - gain - 2 * np.log(period))
    return TempoCurve(beats + move, evidence.argmax() == 0, occam)


def timing_fit(error: np.ndarray) -> float:
    """The log likelihood of notes that are so many seconds off their places, up to a constant."""
    return float(-2.5 * np.log1p((error / _SCATTER) ** 2 / 4).sum())
