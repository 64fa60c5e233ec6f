"""The default model of the intended melody: scale degrees over a tonic that drifts.

A note's state is its degree and its *aim*: the pitch at which that degree stands in the singer's
tuning of the moment. Aims lie on a fine grid, and only those near the sung pitch are kept, so the
lattice is the same size for any range and any amount of drift. From one note to the next the aim
moves by the written interval plus a change of tuning.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sbs_torch.models.intended._melody import degree_weights, interval_weights
from sbs_torch.models.intended._statistics import IntervalStatistics
from sbs_torch.ops import HMM

_BINS = 4  # aims per semitone
_REACH = 5  # aims on either side of the sung pitch
_SLIPS = 3  # semitones by which a written interval can differ from the aim's move
_FREEDOM = 5.0  # of the Student-t scatter about the aim
_MODULATION = 0.003
_RESET_SCALE = 0.6
_IN_TUNE = 0.2
_OPENING = 7  # notes that fix the transposition


class _Manner(NamedTuple):
    """One way of singing a passage. Sizes are in semitones."""

    scatter: float
    wander: float
    reset: float
    in_key: bool
    prior: float


_MANNERS = (
    _Manner(0.13, 0.09, 1e-4, False, 0.05),
    _Manner(0.13, 0.09, 1e-4, True, 0.3),
    _Manner(0.22, 0.12, 0.005, True, 0.4),
    _Manner(0.35, 0.14, 0.01, True, 0.25),
)


class DriftingTonic(nn.Module):
    """Finds the written notes of one passage."""

    degrees: Tensor

    def __init__(self, statistics: IntervalStatistics | None = None) -> None:
        super().__init__()
        self.statistics = statistics or IntervalStatistics.population()
        self.register_buffer("degrees", degree_weights(), persistent=False)

    def forward(self, pitch: Tensor) -> tuple[Tensor, Tensor]:
        """Written notes [T], counted from the first, and their posterior probabilities [T]."""
        device = pitch.device
        aims = (pitch * _BINS).round().long()[:, None] + torch.arange(
            -_REACH, _REACH + 1, device=device
        )
        moves, index = (aims[1:, None, :] - aims[:-1, :, None]).unique(return_inverse=True)
        written = (moves / _BINS).round().long()[:, None] + torch.arange(
            -_SLIPS, _SLIPS + 1, device=device
        )
        best = None
        for manner in _MANNERS:
            joint = self._moves(manner, moves, written)
            size = joint.shape[-1]
            table = joint.sum(1).log()[index].transpose(2, 3).flatten(3).flatten(1, 2)
            error = (pitch[:, None] - aims / _BINS) / manner.scatter
            emission = -(_FREEDOM + 1) / 2 * torch.log1p(error**2 / _FREEDOM) - math.log(
                manner.scatter
            )
            initial = self.degrees.log().repeat(aims.shape[1]) if manner.in_key else None
            chain = HMM(emission.repeat_interleave(size, 1)[None], table[None], initial)
            score = float(chain.log_partition()) + math.log(manner.prior)
            if best is None or score > best[0]:
                best = score, chain, joint, size
        assert best is not None
        _, chain, joint, size = best
        path = chain.viterbi().states[0]
        aim, degree = path // size, path % size
        move = index[torch.arange(len(pitch) - 1), aim[:-1], aim[1:]]
        steps = written[move, joint[move, :, degree[:-1], degree[1:]].argmax(1)]
        mass = chain.marginals()[0].view(len(pitch), -1, size).sum(2)
        near = (aims - aims.gather(1, aim[:, None])).abs() <= _BINS // 2
        return torch.cat([steps.new_zeros(1), steps.cumsum(0)]), (mass * near).sum(1).clamp(0, 1)

    def _moves(self, manner: _Manner, moves: Tensor, written: Tensor) -> Tensor:
        singer = self.statistics
        change = moves[:, None] / _BINS - (1 - singer.compression) * written - singer.drift
        wander = torch.exp(-0.5 * (change / manner.wander) ** 2)
        reset = torch.exp(-change.abs() / _RESET_SCALE) / (2 * _RESET_SCALE)
        tuning = wander / (manner.wander * math.sqrt(math.tau)) + manner.reset * reset
        span = torch.arange(-36, 37, device=moves.device)
        free = interval_weights(written) / interval_weights(span).sum()
        if not manner.in_key:
            return (tuning * free)[..., None, None]
        source = torch.arange(12, device=moves.device)
        total = (self.degrees[(source[:, None] + span) % 12] * interval_weights(span)).sum(1)
        lands = (source[:, None] + written[..., None, None]) % 12 == source
        stay = lands * interval_weights(written)[..., None, None] / total[:, None]
        return tuning[..., None, None] * (stay + _MODULATION * free[..., None, None]) * self.degrees


def intended_notes(
    pitch: np.ndarray,
    onset: np.ndarray,
    offset: np.ndarray | None = None,
    statistics: IntervalStatistics | None = None,
    *,
    device: str | torch.device = "cpu",
) -> tuple[np.ndarray, np.ndarray]:
    """The written MIDI numbers of sung notes in time order, and their posterior probabilities."""
    if len(pitch) < 2:
        return np.rint(pitch).astype(np.int64), np.ones(len(pitch))
    model = DriftingTonic(statistics).to(device)
    notes, confidence = model(torch.tensor(pitch, dtype=torch.float32, device=device))
    tune = notes.cpu().numpy()
    return tune + round(np.median((pitch - tune)[:_OPENING])), confidence.cpu().double().numpy()
