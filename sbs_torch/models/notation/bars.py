"""The metre and the bar lines of notes whose slots are known: an ``HMM`` over the beats."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbs_torch._bars import SLOTS
from sbs_torch._values import Meter
from sbs_torch.models.notation.accents import MARGIN, beat_features
from sbs_torch.models.notation.model import NotationModel
from sbs_torch.models.notation.prior import ANY_BEAT, STYLES, key_degrees, roles
from sbs_torch.ops import HMM

_SHORT_BAR = -6.0  # the log probability that a bar ends early
_PHRASES = 32  # beats that are worth one opinion; a longer song repeats itself
_VALUE_WEIGHT, _NETWORK_WEIGHT = 0.12, 0.7
_PRIOR_WEIGHT, _GROUPING_WEIGHT = 0.6, 1.5
_TRIPLE = torch.from_numpy(np.isin(np.arange(ANY_BEAT), roles(np.arange(3), 3)))
_ACCENTS = 0.3 * np.array([1, -1, 1, -0.5, -0.5, 1.1, -0.65, 0.2, -0.65])
"""By role, the log odds for an accompaniment's accent of one standard deviation."""


class Barring(NamedTuple):
    meter: Meter
    place: np.ndarray  # of each beat, from 0
    evidence: float


class Cues(NamedTuple):
    """What is known of each of N beats, beside the notes."""

    accent: np.ndarray  # [N] in the accompaniment, as a z-score
    opening: np.ndarray  # [N] the odds, for each beat of a bar, that a silent count-in starts here


def find_bars(
    model: NotationModel, slot: np.ndarray, pitch: np.ndarray, cues: Cues, meters: Sequence[Meter]
) -> Barring:
    """Among ``meters``, which are all simple or all compound."""
    beats, prior, compound = len(cues.accent), model.prior, meters[0].compound
    inside = (slot >= 0) & (slot < beats * SLOTS)
    slot, pitch = slot[inside], pitch[inside]
    odds = torch.tensor(_ACCENTS[:, None] * cues.accent, dtype=torch.float32)
    sung = len(np.unique(slot // SLOTS))
    in_three = torch.zeros(2)
    if sung:
        said = _by_network(model, slot, pitch, beats, compound)
        odds += _VALUE_WEIGHT * _by_values(model, slot, beats, compound)
        odds += _NETWORK_WEIGHT * said / min(sung, _PHRASES)
        # The network is surer of how beats are grouped than of where a group starts.
        groups = torch.stack([said[~_TRIPLE].logsumexp(0), said[_TRIPLE].logsumexp(0)])
        in_three = groups[:, np.unique(slot // SLOTS)].mean(1).log_softmax(0)
    found = []
    for meter in meters:
        place = torch.arange(meter.beats)
        moves = torch.full((meter.beats, meter.beats), -torch.inf)
        moves[:, 0], moves[place, place.roll(-1)] = _SHORT_BAR, 0
        emission = odds[roles(place.numpy(), meter.beats)].T
        plain = float(HMM(emission[None], moves).log_partition())
        counted_in = np.arange(beats) + meter.beats <= slot.min(initial=beats * SLOTS) // SLOTS
        emission[:, 0] += torch.from_numpy(
            np.log1p(meter.beats * cues.opening * counted_in)
        ).float()
        chain = HMM(emission[None], moves)
        evidence = float(chain.log_partition()) - plain * max(0, 1 - _PHRASES / max(sung, 1))
        usual = float(prior.styles(meter).logsumexp(0) - np.log(meter.beats))
        evidence += _PRIOR_WEIGHT * usual + _GROUPING_WEIGHT * float(
            in_three[int(meter.beats == 3)]
        )
        found.append(Barring(meter, chain.viterbi().states[0].numpy(), evidence))
    return max(found, key=lambda barring: barring.evidence)


def _by_values(model: NotationModel, slot: np.ndarray, beats: int, compound: bool) -> Tensor:
    """[roles, beats]: the log odds of the notes in each beat, in their likeliest style."""
    prior, kind = model.prior, int(compound)
    notes = torch.zeros(STYLES, ANY_BEAT + 1, len(slot))
    notes[..., :-1] = prior.steps(
        compound, np.arange(ANY_BEAT + 1)[:, None], slot[:-1], np.diff(slot)
    )
    notes[..., 0] += prior.opening[kind, ..., slot[0] % SLOTS]
    notes[..., -1] += prior.closing[kind, ..., slot[-1] % SLOTS]
    style = (notes[:, ANY_BEAT].sum(1) + prior.family(compound)).softmax(0)
    odds = (style[:, None, None] * (notes[:, :ANY_BEAT] - notes[:, ANY_BEAT:])).sum(0)
    return torch.zeros(ANY_BEAT, beats).index_add_(1, torch.from_numpy(slot // SLOTS), odds)


def _by_network(
    model: NotationModel, slot: np.ndarray, pitch: np.ndarray, beats: int, compound: bool
) -> Tensor:
    """[roles, beats]: log probabilities at the beats in which a note starts, and 0 elsewhere."""
    tuning = np.angle(np.exp(2j * np.pi * pitch).sum()) / (2 * np.pi)
    midi = np.rint(pitch - tuning).astype(np.int64)
    said = model.accents(beat_features(slot, midi, key_degrees(midi), compound)[None])[0]
    sung, scores = np.unique(slot // SLOTS), torch.zeros(ANY_BEAT, beats)
    scores[:, sung] = said[:ANY_BEAT, sung - sung[0] + MARGIN].clamp(min=-10)
    return scores
