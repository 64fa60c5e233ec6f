"""A tune repeats its phrases, while the singer's slips differ from one time to the next."""

import torch
from torch import Tensor
from torch.nn.functional import pad

_CONTEXT = 3  # notes on either side
_WEIGHT = 0.6  # of a perfect echo, against the note itself
_MISMATCH = 0.3  # squared semitones
_WIDEST_SLIP = 1.3  # semitones


def with_echoes(pitch: Tensor) -> Tensor:
    """Each pitch [T], drawn toward those that stand in the same surroundings elsewhere.

    A difference well beyond that of the surroundings is a variant of the tune, and is kept.
    """
    around = pad(pitch, (_CONTEXT, _CONTEXT), value=torch.nan).unfold(0, 2 * _CONTEXT + 1, 1)
    around = torch.cat([around[:, :_CONTEXT], around[:, _CONTEXT + 1 :]], 1)
    apart = around[:, None] - around
    drift = apart.nanmean(2)
    mismatch = (apart - drift[..., None]).square().nanmean(2)
    slip = pitch + drift - pitch[:, None]
    index = torch.arange(len(pitch), device=pitch.device)
    alike = (
        ((~apart.isnan()).sum(2) > _CONTEXT)
        & ((index - index[:, None]).abs() > _CONTEXT)
        & (drift.abs() < 1)
        & (slip.abs() < (4 * mismatch.sqrt()).clamp(max=_WIDEST_SLIP))
    )
    weight = torch.where(alike, _WEIGHT * (-mismatch / _MISMATCH).exp(), 0)
    return pitch + (weight * slip.where(alike, 0)).sum(1) / (1 + weight.sum(1))
