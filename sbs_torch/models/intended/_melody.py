"""What tunes tend to do: as counted from scores, or else as set by hand from common practice."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch._transfers import sent
from sbs_torch.models.notation.prior import WIDEST_INTERVAL, MusicPrior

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
_SPAN = 36
_COUNTED = 0.35  # the share of the counted intervals; the rest follow the degrees alone
_END_WEIGHT = 0.7


class Scale(NamedTuple):
    """The probabilities of one mode."""

    degrees: Tensor  # [3, 12]: of each degree, and its factors on a tune's first and last note
    moves: Tensor  # [12, 2 * _SPAN + 1]: of each interval from each degree


def scales(prior: MusicPrior | None) -> list[Scale]:
    """The major and the minor, and from a learned ``prior`` the pentatonic too."""
    span = torch.arange(-_SPAN, _SPAN + 1)
    degrees = torch.tensor(_DEGREES) if prior is None else prior.degree.cpu().exp()
    anywhere = degrees[:, :1] / degrees[:, :1].sum(2, keepdim=True)
    ends = degrees[:, 1:] if prior is None else (degrees[:, 1:] / anywhere) ** _END_WEIGHT
    ends = ends / (ends * anywhere).sum(2, keepdim=True)
    moves = anywhere[:, 0, (torch.arange(12)[:, None] + span) % 12] * interval_weights(span)
    moves /= moves.sum(2, keepdim=True)
    if prior is not None:
        counted = pad(prior.interval.cpu().exp(), 2 * [_SPAN - WIDEST_INTERVAL])
        moves = moves.lerp(counted, _COUNTED)
    return list(map(Scale, torch.cat([anywhere, ends], 1), moves))


def interval_weights(interval: Tensor) -> Tensor:
    """The relative frequency of written intervals, given in semitones."""
    size = interval.abs()
    narrow = sent(_INTERVALS, size.device)[size.clamp(max=12)]
    return torch.where(size <= 12, narrow, _WIDE * _WIDE_DECAY ** (size - 13))


def atonal_moves(interval: Tensor) -> Tensor:
    """[..., 1, 1]: the probability of each interval in a tune with no key."""
    span = torch.arange(-_SPAN, _SPAN + 1, device=interval.device)
    # The root evens out the preferences of tonal music, such as its dislike of the tritone.
    weights = interval_weights(interval).sqrt() / interval_weights(span).sqrt().sum()
    return weights[..., None, None]


def tonal_moves(interval: Tensor, scale: Scale) -> Tensor:
    """[..., 12, 12]: from each degree, the probability of the interval and the next degree.

    A next degree to which the interval does not lead is a change of key.
    """
    span = torch.arange(-_SPAN, _SPAN + 1, device=interval.device)
    degree = torch.arange(12, device=interval.device)
    share = scale.moves.T[interval.clamp(-_SPAN, _SPAN) + _SPAN][..., None]
    interval = interval[..., None, None]
    same_key = ((degree[:, None] + interval) % 12 == degree) * share
    new_key = _MODULATION * interval_weights(interval) / interval_weights(span).sum()
    return same_key + new_key * scale.degrees[0]
