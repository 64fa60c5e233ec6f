"""The written pitches of notes whose times are known: the singer's tuning, then key and line."""

import numpy as np
import torch
from torch import Tensor

from sbs_torch._transfers import sent
from sbs_torch.models._batching import Work, ask, together
from sbs_torch.models.notation.model import NotationModel
from sbs_torch.models.notation.prior import MODES, WIDEST_INTERVAL, MusicPrior
from sbs_torch.ops import HMM

_STEPS = 10  # tunings to a semitone
_MANNERS = ((0.12, 0, 0.3), (0.22, 0, 0.5), (0.33, 0, 0.5), (0.22, 0.07, 0.01), (0.25, 0.14, 0.002))
"""In semitones, the scatter of notes and the drift from one to the next; and the prior."""
_USUAL_TUNING = -0.1  # singers are flat more often than sharp, which settles a halfway case
_KEY_CHANGE = -9.0
_PASSAGE = 1000  # notes


def find_tuning(prior: MusicPrior, level: np.ndarray) -> Work[np.ndarray]:
    """[N] semitones from A = 440 Hz, by an ``HMM`` over the tonic, which may drift or modulate."""
    size = 16 * len(_MANNERS) * 12 * _STEPS * max(len(level), 12)
    (path,) = yield from ask(_tonics, (prior,), len(level), level, size=size)
    tuning = np.unwrap(path[: len(level)] / _STEPS, period=1)
    return tuning - round(np.median(tuning[:7]) - _USUAL_TUNING)


def _tonics(prior: MusicPrior, lengths: Tensor, level: Tensor) -> tuple[Tensor]:
    """[B, N]: the best path in the likeliest manner."""
    batch, device = len(level), level.device
    tonic = torch.arange(12 * _STEPS, device=device) / _STEPS
    scatter, drift, usual = sent(_MANNERS, device).T[..., None, None]
    above = (level[:, None, :, None] - tonic)[..., None]
    near = above.round() + torch.arange(-1, 2, device=device)
    degree = prior.degree[:, 0].exp().mean(0)[near.long() % 12]
    fit = (1 + ((above - near) / scatter[..., None]).square() / 4) ** -2.5
    emission = ((degree * fit).sum(4) / scatter).log()
    move = (tonic - tonic[:, None] + 6) % 12 - 6
    wander = (-0.5 * (move / drift.clamp(min=1e-3)).square()).log_softmax(2)
    modulation = torch.where((move - move.round()).abs() < 1e-3, _KEY_CHANGE, -torch.inf)
    concert = (0.1 + (-0.5 * ((tonic - tonic.round()) / 0.15).square()).exp()).log()
    moves, every = wander.logaddexp(modulation), lengths.repeat_interleave(len(_MANNERS))
    evidence = HMM(
        emission.flatten(0, 1), moves.repeat(batch, 1, 1), concert, every
    ).log_partition()
    best = (evidence.view(batch, -1) + usual.flatten().log()).argmax(1)
    emission = emission[torch.arange(batch, device=device), best]
    return (HMM(emission, moves[best], concert, lengths).viterbi().states,)


def find_pitches(
    model: NotationModel, features: Tensor, scores: Tensor, midi: np.ndarray, habit: Tensor | None
) -> Work[np.ndarray]:
    """The posterior [N, O] of the semitones ``midi`` [N, O], by an ``HMM`` over key and semitone.

    ``scores`` are added to what the contour network makes of ``features``. ``habit`` [25] is a
    singer's log odds on each interval.
    """
    odds = np.zeros(2 * WIDEST_INTERVAL + 1) if habit is None else habit
    parts = np.array_split(np.arange(len(midi)), -(-len(midi) // _PASSAGE))
    size = 3 * MODES * (12 * midi.shape[1]) ** 2
    found = yield from together(
        ask(_passages, (model,), len(x), features[x], scores[x], midi[x], odds, size=size * len(x))
        for x in parts
    )
    return np.concatenate([own[: len(part)] for (own,), part in zip(found, parts, strict=True)])


def _passages(
    model: NotationModel,
    lengths: Tensor,
    features: Tensor,
    scores: Tensor,
    midi: Tensor,
    habit: Tensor,
) -> tuple[Tensor]:
    (batch, count, options), prior = midi.shape, model.prior
    degree = (midi[:, :, None] - torch.arange(12, device=midi.device)[:, None]) % 12
    interval = (midi[:, 1:, None] - midi[:, :-1, :, None])[:, :, None]
    index = interval.clamp(-WIDEST_INTERVAL, WIDEST_INTERVAL) + WIDEST_INTERVAL
    anywhere = prior.degree[:, 0, degree]  # [MODES, B, N, key, O]
    line = prior.interval[:, degree[:, :-1, ..., None], index]
    line = line + habit.gather(1, index.flatten(1)).view_as(index)
    leap = anywhere[:, :, 1:, :, None] - 4
    line = torch.where(interval.abs() > WIDEST_INTERVAL, leap, line.logaddexp(leap)).flatten(0, 1)
    anywhere = anywhere.flatten(0, 1)
    moves = (anywhere[:, 1:, None, None] + _KEY_CHANGE).repeat(1, 1, 12, options, 1, 1)
    moves.diagonal(dim1=2, dim2=4).copy_(line.permute(0, 1, 3, 4, 2))
    chain = HMM(
        (model.contours(features)[..., 0] + scores).repeat(MODES, 1, 12),
        moves.view(MODES * batch, count - 1, 12 * options, 12 * options),
        anywhere[:, 0].flatten(1),
        lengths.repeat(MODES),
    )
    by_mode = chain.marginals().view(MODES, batch, count, 12, options).sum(3)
    return ((chain.log_partition().view(MODES, batch, 1, 1).softmax(0) * by_mode).sum(0),)
