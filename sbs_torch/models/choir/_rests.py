"""Rests, by an HMM of two states on the salience that a line was given."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from sbs_torch.ops import HMM

_THRESHOLD, _SLOPE = 0.15, 30.0
_SWITCH = 0.02


def sounding(salience: Tensor) -> Tensor:
    """Whether each part sings, from salience [T, P]."""
    odds = _SLOPE * (salience.T.clamp(max=2 * _THRESHOLD) - _THRESHOLD)
    transition = odds.new_full((2, 2), math.log(_SWITCH)).fill_diagonal_(math.log1p(-_SWITCH))
    return HMM(logsigmoid(torch.stack([-odds, odds], 2)), transition).viterbi().states.T == 1
