"""The metre and the bar lines of notes whose slots are known: an ``HMM`` over the beats."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbs_torch._bars import SLOTS
from sbs_torch._transfers import sent
from sbs_torch._values import Meter
from sbs_torch.models._batching import Work, ask
from sbs_torch.models.notation.accents import CHANNELS, MARGIN, beat_features
from sbs_torch.models.notation.model import NotationModel
from sbs_torch.models.notation.prior import ANY_BEAT, STYLES, key_degrees, roles
from sbs_torch.ops import HMM
from sbs_torch.ops._lattices import within

_SHORT_BAR = -6.0  # the log probability that a bar ends early
_PHRASES = 32  # beats that are worth one opinion; a longer song repeats itself
_VALUE_WEIGHT, _NETWORK_WEIGHT = 0.12, 0.7
_PRIOR_WEIGHT, _GROUPING_WEIGHT = 0.6, 1.5
_TRIPLE = np.isin(np.arange(ANY_BEAT), roles(np.arange(3), 3))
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
) -> Work[Barring]:
    """Among ``meters``, which are all simple or all compound."""
    beats, prior, compound = len(cues.accent), model.prior, meters[0].compound
    inside = (slot >= 0) & (slot < beats * SLOTS)
    slot, pitch = slot[inside], pitch[inside]
    odds = torch.tensor(_ACCENTS[:, None] * cues.accent, dtype=torch.float32)
    sung = np.unique(slot // SLOTS)
    features, shown = torch.zeros(CHANNELS, 1), np.zeros(beats, np.int64)
    if len(sung):
        odds += _VALUE_WEIGHT * _by_values(model, slot, beats, compound)
        features, shown[sung] = _features(slot, pitch, compound), sung - sung[0] + MARGIN
    counts = np.array([[meter.beats] for meter in meters])
    counted_in = np.arange(beats) + counts <= sung.min(initial=beats)
    places, plain, whole, in_three = yield from ask(
        _barrings,
        (model, tuple(meters)),
        beats,
        odds,
        np.log1p(counts * cues.opening * counted_in),
        features.shape[1],
        features,
        shown,
        size=4 * CHANNELS * (beats + 2 * MARGIN),
    )
    found, repeated = [], max(0, 1 - _PHRASES / max(len(sung), 1))
    for index, meter in enumerate(meters):
        evidence = float(whole[index]) - float(plain[index]) * repeated
        evidence += _PRIOR_WEIGHT * float(prior.styles(meter).logsumexp(0) - np.log(meter.beats))
        if len(sung):
            evidence += _GROUPING_WEIGHT * float(in_three[int(meter.beats == 3)])
        found.append(Barring(meter, places[index, :beats], evidence))
    return max(found, key=lambda barring: barring.evidence)


def _barrings(
    model: NotationModel,
    meters: Sequence[Meter],
    lengths: Tensor,  # [B] beats
    odds: Tensor,  # [B, roles, beats]
    opening: Tensor,  # [B, meters, beats], for a bar that starts there
    columns: Tensor,  # [B] of the features
    features: Tensor,
    shown: Tensor,  # [B, beats] the column of each beat in which a note starts, and otherwise 0
) -> tuple[Tensor, ...]:
    """By metre, the best places and the log partition without and with ``opening``; and the log
    probability that the beats are not, and are, grouped in threes."""
    device, sung = odds.device, shown[:, None] > 0
    said = model.accents(features, within(columns, features.shape[2]))
    said = said.gather(2, shown[:, None].expand_as(odds)).clamp(min=-10) * sung
    count = sung.sum(2, keepdim=True).clamp(min=1)
    odds = odds + _NETWORK_WEIGHT * said / count.clamp(max=_PHRASES)
    # The network is surer of how beats are grouped than of where a group starts.
    kinds = sent(np.stack([~_TRIPLE, _TRIPLE]), device)[..., None]
    groups = said[:, None].where(kinds, -torch.inf).logsumexp(2)
    in_three = (groups * sung / count).sum(2).log_softmax(1)
    found = []
    for meter, bonus in zip(meters, opening.unbind(1), strict=True):
        place = np.arange(meter.beats)
        table = np.full((meter.beats, meter.beats), -np.inf, np.float32)
        table[:, 0], table[place, np.roll(place, -1)] = _SHORT_BAR, 0
        emission, moves = odds[:, sent(roles(place, meter.beats), device)].mT, sent(table, device)
        plain = HMM(emission, moves, None, lengths).log_partition()
        emission[..., 0] += bonus
        chain = HMM(emission, moves, None, lengths)
        found.append((chain.viterbi().states, plain, chain.log_partition()))
    return *(torch.stack(column, 1) for column in zip(*found, strict=True)), in_three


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


def _features(slot: np.ndarray, pitch: np.ndarray, compound: bool) -> Tensor:
    tuning = np.angle(np.exp(2j * np.pi * pitch).sum()) / (2 * np.pi)
    midi = np.rint(pitch - tuning).astype(np.int64)
    return beat_features(slot, midi, key_degrees(midi), compound)
