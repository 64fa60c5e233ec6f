"""What tunes tend to do. Every figure is set by hand from common practice; none is fitted."""

import torch
from torch import Tensor

MAJOR, MINOR = 0, 1

# By semitones above the tonic: the frequency of each degree, then how much likelier it is on the
# first and on the last note. The major table also covers the pentatonic and the natural minor.
_DEGREES = (
    (
        (1.0, 0.01, 1.0, 0.01, 1.0, 0.6, 0.02, 1.0, 0.02, 0.8, 0.02, 0.5),
        (2.0, 1.0, 1.0, 1.0, 2.0, 0.4, 1.0, 2.0, 1.0, 1.5, 1.0, 0.4),
        (4.0, 0.5, 0.6, 0.5, 0.6, 0.2, 0.5, 1.3, 0.5, 2.0, 0.5, 0.2),
    ),
    (
        (1.0, 0.01, 0.8, 1.0, 0.01, 0.7, 0.02, 1.0, 0.4, 0.06, 0.25, 0.3),
        (2.5, 1.0, 0.5, 1.5, 1.0, 0.5, 1.0, 2.0, 0.4, 0.4, 0.4, 0.4),
        (6.0, 0.3, 0.3, 0.6, 0.3, 0.2, 0.3, 0.8, 0.2, 0.2, 0.2, 0.2),
    ),
)
# By size, from the unison to the octave; wider leaps fall off from `_WIDE`.
_INTERVALS = (0.7, 0.7, 1.0, 0.5, 0.3, 0.3, 0.03, 0.15, 0.04, 0.06, 0.015, 0.008, 0.03)
_WIDE, _WIDE_DECAY = 0.004, 0.9
_MODULATION = 0.004


def degree_weights() -> Tensor:
    """[2, 3, 12]: by mode, the probability of each degree, and its factors at a tune's two ends."""
    weights = torch.tensor(_DEGREES)
    weights[:, :1] /= weights[:, :1].sum(2, keepdim=True)
    weights[:, 1:] /= (weights[:, 1:] * weights[:, :1]).sum(2, keepdim=True)
    return weights


def interval_weights(interval: Tensor) -> Tensor:
    """The relative frequency of written intervals, given in semitones."""
    size = interval.abs()
    narrow = torch.tensor(_INTERVALS, device=size.device)[size.clamp(max=12)]
    return torch.where(size <= 12, narrow, _WIDE * _WIDE_DECAY ** (size - 13))


def atonal_moves(interval: Tensor) -> Tensor:
    """[..., 1, 1]: the probability of each interval in a tune with no key."""
    span = torch.arange(-36, 37, device=interval.device)
    # The root evens out the preferences of tonal music, such as its dislike of the tritone.
    weights = interval_weights(interval).sqrt() / interval_weights(span).sqrt().sum()
    return weights[..., None, None]


def tonal_moves(interval: Tensor, degrees: Tensor) -> Tensor:
    """[..., 12, 12]: from each degree, the probability of the interval and the next degree.

    A next degree to which the interval does not lead is a change of key.
    """
    span = torch.arange(-36, 37, device=interval.device)
    degree = torch.arange(12, device=interval.device)
    total = (degrees[(degree[:, None] + span) % 12] * interval_weights(span)).sum(1)
    interval = interval[..., None, None]
    same_key = ((degree[:, None] + interval) % 12 == degree) / total[:, None]
    new_key = _MODULATION / interval_weights(span).sum()
    return (same_key + new_key) * interval_weights(interval) * degrees
