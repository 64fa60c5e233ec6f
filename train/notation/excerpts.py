"""Excerpts of tunes as a transcription would have them: with slips, often on the wrong beats."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sbs_torch._bars import SLOTS, TICKS, nearest_slot, slot_ticks
from sbs_torch.models.notation.accents import MARGIN, beat_features
from sbs_torch.models.notation.counts import METER_SHARES, POPULAR_SHARES, swung
from sbs_torch.models.notation.prior import ANY_BEAT, METERS, Tune, key_degrees, roles

UNLABELLED = -100
_MOST_BEATS = 48
_WRONG = 0.45
_SCALES = (1, 1, 1, 1, 2, 2, 0.5, 0.5, 1.5, 2 / 3)  # of a wrong beat's rate


class Excerpts:
    """Draws metres and styles as often as the prior expects them."""

    def __init__(self, tunes: Sequence[Tune]) -> None:
        copies = [copy for tune in tunes for copy in swung(tune)]
        self._tunes = [*tunes, *copies]
        self._degrees = [key_degrees(tune.midi) for tune in self._tunes]
        meter = np.array([METERS.index(tune.meter) for tune in self._tunes])
        popular = np.array([tune.popular for tune in self._tunes])
        weight = np.sqrt([len(tune.slot) for tune in self._tunes])
        weight[len(tunes) :] *= 0.1
        group = 2 * meter + popular
        share = np.where(popular, POPULAR_SHARES[meter], 1 - POPULAR_SHARES[meter])
        weight *= METER_SHARES[meter] * share / np.bincount(group, weight)[group]
        self._total = (weight / weight.sum()).cumsum()

    def batch(self, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Features [B, C, beats] and roles [B, beats]."""
        features, labels = zip(*(self._draw(rng) for _ in range(count)), strict=True)
        pad = torch.nn.utils.rnn.pad_sequence
        return pad([x.T for x in features], True).mT, pad(list(labels), True, UNLABELLED)

    def _draw(self, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        choice = int(self._total[:-1].searchsorted(rng.random()))
        tune, degree = self._tunes[choice], self._degrees[choice]
        position = slot_ticks(tune.slot, tune.meter.compound) / TICKS
        note = _phrases(position, rng)
        note = note[(rng.random(len(note)) > rng.uniform(0, 0.15)) | (note == note[0])]
        # A scoop or an ornament is heard as a note of its own.
        extra = note[rng.random(len(note)) < rng.uniform(0, 0.1)]
        position = np.append(position[note], position[extra] + 1 / (4 - tune.meter.compound))
        slip = rng.choice([-1, 0, 1], len(position), p=[0.03, 0.94, 0.03])
        note, compound, wrong = np.append(note, extra), tune.meter.compound, rng.random() < _WRONG
        if wrong:
            scale = rng.choice(_SCALES)
            compound ^= scale in (1.5, 2 / 3) and (scale > 1) == compound
            parts = 3 if compound else rng.choice([2, 2, 4])
            position = position * scale + rng.integers(scale == 1, parts) / parts
        slot, kept = np.unique(nearest_slot(position, compound), return_index=True)
        inside = slot < slot[0] + _MOST_BEATS * SLOTS
        slot, note, slip = slot[inside], note[kept[inside]], slip[kept[inside]]
        features = beat_features(slot, tune.midi[note] + slip, (degree[note] + slip) % 12, compound)
        beat = np.arange(features.shape[1]) + slot[0] // SLOTS - MARGIN
        near = np.searchsorted(tune.slot // SLOTS, beat).clip(max=len(tune.slot) - 1)
        place = (tune.place[near] + beat - tune.slot[near] // SLOTS) % tune.meter.beats
        labels = np.full(len(beat), ANY_BEAT) if wrong else roles(place, tune.meter.beats)
        labels[:MARGIN] = labels[-MARGIN:] = UNLABELLED
        return features, torch.from_numpy(labels)


def _phrases(position: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The notes of a few whole phrases."""
    edges = np.concatenate([[0], np.flatnonzero(np.diff(position) >= 2) + 1, [len(position)]])
    starts = edges[:-1][position[edges[:-1]] <= max(position[-1] - 24, position[0])]
    first = rng.choice(starts)
    stop = edges[1:][
        position[edges[1:] - 1] >= min(position[first] + rng.uniform(12, 36), position[-1])
    ][0]
    return np.arange(first, stop)
