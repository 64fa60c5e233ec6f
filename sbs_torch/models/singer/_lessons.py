"""What corrected notes teach: adapters, kept only if they do better on notes held back."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from sbs_torch._measures import NoteScores, note_scores
from sbs_torch._values import HOP, Notes
from sbs_torch.models.free_time._adapter import (
    OUTPUTS,
    NoteAdapter,
    Weights,
    adapted,
    width_of,
)
from sbs_torch.models.free_time._notes import decoded
from sbs_torch.models.singer._corrections import Excerpts, batched, sings_when_muted
from sbs_torch.models.singer._fitting import Leeway, fit_free, weights_of

FEWEST_NOTES = 15
_MOST_FRAMES = 48_000  # that are fitted, so that the wait has a bound
_ENOUGH_HELD_BACK = 12_000  # frames
_FOLDS = 3
_SURELY = 1.5  # standard errors
_LEAST_GAIN = 0.02  # in the mean F-measure; a smaller one may not carry over to other takes
_CALIBRATION_SPREAD = 0.3


class Lessons(NamedTuple):
    network: str  # the digest of the one that they were learned and checked with
    notes: int
    seconds: float
    held_back: int  # notes; 0 if there were too few for a check
    before: NoteScores  # on those
    after: NoteScores
    own: NoteAdapter | None = None  # which reads that network's hidden units
    general: NoteAdapter | None = None  # which any network can take

    @property
    def gained(self) -> bool:
        return self.own is not None or self.general is not None

    def adapter(self, network: str) -> NoteAdapter | None:
        return (self.own if network == self.network else None) or self.general


class _Trial(NamedTuple):
    """One kind of adapter on the excerpts that it was not fitted to."""

    width: int
    with_pitch: bool
    found: list[Notes]
    errors: np.ndarray  # [excerpts, 3] notes missed and invented, by each measure


def learn(excerpts: Sequence[Excerpts], leeway: Leeway, network: str) -> Lessons:
    """Thirds of the excerpts are held back in turn, and then all of them are fitted."""
    excerpts = _spread_over(excerpts, _MOST_FRAMES)
    counts = np.array([len(one.notes[0]) for one in excerpts])
    size = int(counts.sum()), sum(one.frames for one in excerpts) * HOP
    if size[0] < FEWEST_NOTES or np.count_nonzero(counts) < _FOLDS:
        return Lessons(network, *size, 0, NoteScores(0, 0, 0), NoteScores(0, 0, 0))
    folds = list(_folds(excerpts, counts))
    truth = [notes for _, held in folds for batch in held for notes in batch.notes]
    usual = [notes for _, held in folds for notes in _decode(held, None)]
    base = best = _Trial(0, False, usual, _errors(usual, truth))

    everything, adapters = batched(excerpts), []
    wanted = np.mean(_scores(base, truth)) + _LEAST_GAIN
    for width in (0, width_of(excerpts[0].inputs)):
        passed = [
            trial
            for trial in _trials(folds, truth, leeway, width)
            if _gains(trial, base) and np.mean(_scores(trial, truth)) >= wanted
        ]
        trial = min(passed, key=lambda trial: trial.errors.sum(), default=base)
        adapter = None
        if trial.errors.sum() < best.errors.sum():
            adapter, best = _fitted(everything, leeway, width), trial
            adapter = adapter if trial.with_pitch else _without_pitch(adapter)
            adapter = adapter._replace(calibration=_calibration(trial.found, truth))
        adapters.append(adapter)
    general, own = adapters
    scores = _scores(base, truth), _scores(best, truth)
    return Lessons(network, *size, sum(map(len, truth)), *scores, own, general)


def _spread_over(excerpts: Sequence[Excerpts], frames: int) -> Sequence[Excerpts]:
    share = min(frames / max(sum(one.frames for one in excerpts), 1), 1)
    return [one for i, one in enumerate(excerpts) if int((i + 1) * share) > int(i * share)]


def _folds(
    excerpts: Sequence[Excerpts], counts: np.ndarray
) -> Iterator[tuple[list[Excerpts], list[Excerpts]]]:
    """What is held back is one run, so that it is other takes wherever there are enough."""
    sung, held_back = np.cumsum(counts > 0), 0
    fold = (sung - 1).clip(min=0) * _FOLDS // sung[-1]
    for turn in range(_FOLDS):
        fitted, held = (
            batched([excerpts[i] for i in np.flatnonzero(own).tolist()])
            for own in (fold != turn, fold == turn)
        )
        yield fitted, held
        if (held_back := held_back + sum(batch.frames for batch in held)) >= _ENOUGH_HELD_BACK:
            return


def _trials(
    folds: Sequence[tuple[list[Excerpts], list[Excerpts]]],
    truth: Sequence[Notes],
    leeway: Leeway,
    width: int,
) -> list[_Trial]:
    plain, pitched = [], []
    for fitted, held in folds:
        adapter = _fitted(fitted, leeway, width)
        plain += _decode(held, _without_pitch(adapter))
        pitched += _decode(held, adapter)
    first = _Trial(width, False, plain, _errors(plain, truth))
    second = _Trial(width, True, pitched, _errors(pitched, truth))
    return [first, second] if _gains(second, first) else [first]


def _fitted(batches: Sequence[Excerpts], leeway: Leeway, width: int) -> NoteAdapter:
    weights = weights_of(fit_free(batches, leeway, width), leeway, width)
    return NoteAdapter({k: v.cpu() for k, v in weights.items()}, sings_when_muted(batches))


def _without_pitch(adapter: NoteAdapter) -> NoteAdapter:
    others = torch.tensor([name != "scoops" for name in OUTPUTS])
    weights: Weights = {
        name: value * (others if value.shape[-1] == len(OUTPUTS) else name != "pitch")
        for name, value in adapter.weights.items()
    }
    return adapter._replace(weights=weights)


@torch.no_grad()
def _decode(batches: Sequence[Excerpts], adapter: NoteAdapter | None) -> list[Notes]:
    found = []
    for batch in batches:
        reading = batch.reading
        if adapter is not None:
            reading = adapted(reading, batch.inputs, batch.muted, adapter)
        found += [one.notes for one in decoded(reading, calibrations=batch.calibrations).pieces]
    return found


def _errors(found: Sequence[Notes], truth: Sequence[Notes]) -> np.ndarray:
    pairs = zip(found, truth, strict=True)
    return np.array([(len(a) + len(b)) * (1 - np.array(note_scores(a, b))) for a, b in pairs])


def _scores(trial: _Trial, truth: Sequence[Notes]) -> NoteScores:
    notes = sum(map(len, (*trial.found, *truth)))
    return NoteScores(*(1 - trial.errors.sum(0) / max(notes, 1)).tolist())


def _gains(trial: _Trial, base: _Trial) -> bool:
    """Whether the three measures together surely rise, and none of them surely falls."""
    saved = base.errors - trial.errors
    saved = np.column_stack([saved.sum(1), saved])
    total, doubt = saved.sum(0), _SURELY * saved.std(0, ddof=1) * len(saved) ** 0.5
    return bool(total[0] > doubt[0] + 1e-6 and (total[1:] >= -doubt[1:] - 1e-6).all())


def _calibration(found: Sequence[Notes], truth: Sequence[Notes]) -> tuple[float, float]:
    """A logistic regression of being right in onset and pitch, shrunk toward no change."""
    right = np.concatenate(
        [
            (
                (abs(own.onset[:, None] - true.onset) <= 0.05)
                & (abs(own.pitch[:, None] - true.pitch) <= 0.5)
            ).any(1)
            for own, true in zip(found, truth, strict=True)
        ]
    )
    sure = np.concatenate([notes.confidence for notes in found]).clip(1e-4, 1 - 1e-4)
    logit = np.log(sure / (1 - sure))

    def loss(point: np.ndarray) -> float:
        said = np.exp(point[0]) * logit + point[1]
        prior = (point**2).sum() / (2 * _CALIBRATION_SPREAD**2)
        return np.logaddexp(0, np.where(right, -said, said)).sum() + prior

    from scipy.optimize import minimize  # a third of a second, which a transcription is spared

    slope, shift = minimize(loss, np.zeros(2)).x
    return float(np.exp(slope)), float(shift)
