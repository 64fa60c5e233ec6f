"""What tunes tend to do. Every figure is set by hand from common practice; none is fitted."""

import torch
from torch import Tensor

# By semitones above the major tonic. A minor key shares the notes of its relative major, and its
# leading note is the raised fifth.
_DEGREES = (1.0, 0.01, 1.0, 0.01, 1.0, 0.6, 0.02, 1.0, 0.02, 0.8, 0.02, 0.5)
# By size, from the unison to the octave; wider leaps fall off from `_WIDE`.
_INTERVALS = (0.7, 0.7, 1.0, 0.5, 0.3, 0.3, 0.03, 0.15, 0.04, 0.06, 0.015, 0.008, 0.03)
_WIDE, _WIDE_DECAY = 0.004, 0.9


def degree_weights() -> Tensor:
    """[12]: the probability of each degree."""
    weights = torch.tensor(_DEGREES)
    return weights / weights.sum()


def interval_weights(interval: Tensor) -> Tensor:
    """The relative frequency of written intervals, given in semitones."""
    size = interval.abs()
    narrow = torch.tensor(_INTERVALS, device=size.device)[size.clamp(max=12)]
    return torch.where(size <= 12, narrow, _WIDE * _WIDE_DECAY ** (size - 13))
