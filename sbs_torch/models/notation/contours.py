"""Which semitone a note's F0 contour stands for, given its scoops, glides and vibrato."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sbs_torch.models.free_time._evidence import without_vibrato

OPTIONS = 7
"""The semitones that a note may be, about the one nearest its level."""

_BINS, _WIDTH = 29, 0.25  # of a histogram about a semitone
_PARTS = 4  # of a note, in time
_EDGE = 6  # frames on either side of a note
_LONGEST = 150  # frames of a note that are looked at
_VIBRATO = 30  # frames
_VIEWS = _PARTS + 5


class Contours(NamedTuple):
    """Of N notes, in MIDI numbers."""

    level: np.ndarray  # [N] the pitch at which each is held
    samples: np.ndarray  # [N, views, _LONGEST] pitches
    weights: np.ndarray  # like ``samples``
    shape: np.ndarray  # [N, 4] lengths, and whether the neighbours are joined to it


def note_contours(pitch: np.ndarray, first: np.ndarray, stop: np.ndarray) -> Contours:
    """From the F0 [T], NaN where unvoiced, and notes of at least one voiced frame each."""
    count = len(first)
    samples, weights = np.zeros((2, count, _VIEWS, _LONGEST), np.float32)
    level, voiced = np.zeros((2, count))
    for note, (a, b) in enumerate(zip(first, stop, strict=True)):
        own = _voiced(pitch[a:b])[:_LONGEST]
        speed = abs(np.gradient(own)) if len(own) > 1 else np.zeros(1)
        held = np.linspace(0.3, 1, len(own)) / (1 + (speed / 0.1) ** 2)
        order = own.argsort()
        level[note] = own[order][np.searchsorted(held[order].cumsum(), held.sum() / 2)]
        voiced[note] = len(own)
        edges = _voiced(pitch[max(a - _EDGE, 0) : a]), _voiced(pitch[b : b + _EDGE])
        for view, part in enumerate([own, *np.array_split(own, _PARTS), *edges]):
            samples[note, view, : len(part)] = part
            weights[note, view, : len(part)] = (
                held / held.sum() if view == 0 else 1 / max(len(part), 1)
            )
    samples[1:, -2, 0], samples[:-1, -1, 0] = level[:-1], level[1:]
    weights[:, -2:, 0] = 0.5
    joined = first[1:] - stop[:-1] < 10
    shape = (
        np.log(voiced / 20),
        np.log((stop - first).clip(1, _LONGEST) / 20),
        np.append(0, joined),
        np.append(joined, 0),
    )
    return Contours(level, samples, weights, np.stack(shape, 1).astype(np.float32))


def contour_features(contours: Contours, tuning: np.ndarray) -> tuple[Tensor, np.ndarray]:
    """Features [N, OPTIONS, C] of the semitones [N, OPTIONS] at ``tuning`` [N] from A = 440."""
    count, fine = len(tuning), round(1 / _WIDTH)
    lowest = np.rint(contours.level - tuning).astype(np.int64) - OPTIONS // 2
    bins = _BINS + (OPTIONS - 1) * fine
    place = (contours.samples - (lowest + tuning)[:, None, None]) * fine + _BINS // 2
    place = torch.tensor(place, dtype=torch.float32).clamp(-1, bins) + 1
    weights, share = torch.from_numpy(contours.weights), place % 1
    counts = torch.zeros(count, _VIEWS, bins + 3).scatter_add_(
        2, place.long(), weights * (1 - share)
    )
    counts.scatter_add_(2, place.long() + 1, weights * share)
    windows = 3 * counts[..., 1 : bins + 1].unfold(2, _BINS, fine).transpose(1, 2).flatten(2)
    shape = torch.from_numpy(contours.shape)[:, None].expand(-1, OPTIONS, -1)
    return torch.cat([windows, shape], 2), lowest[:, None] + np.arange(OPTIONS)


class ContourNetwork(nn.Sequential):
    """Scores [N, OPTIONS, 1] from ``contour_features``. It knows neither key nor register."""

    def __init__(self, width: int) -> None:
        super().__init__(
            nn.Dropout(0.15),
            nn.Linear(_VIEWS * _BINS + 4, width),
            nn.ReLU(),
            nn.Linear(width, width // 2),
            nn.ReLU(),
            nn.Linear(width // 2, 1),
        )


def centre_line(pitch: np.ndarray) -> np.ndarray:
    """One note's voiced frames, with vibrato taken out if it is long enough to have any."""
    own = _voiced(pitch)
    return own if len(own) < _VIBRATO else without_vibrato(torch.from_numpy(own)).numpy()


def _voiced(pitch: np.ndarray) -> np.ndarray:
    return pitch[~np.isnan(pitch)]
