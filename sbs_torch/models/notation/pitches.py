"""The written pitches of notes whose times are known: the singer's tuning, then key and line."""

import numpy as np
import torch
from torch import Tensor

from sbs_torch.models.notation.prior import MODES, WIDEST_INTERVAL, MusicPrior
from sbs_torch.ops import HMM

_STEPS = 10  # tunings to a semitone
_MANNERS = ((0.12, 0, 0.3), (0.22, 0, 0.5), (0.33, 0, 0.5), (0.22, 0.07, 0.01), (0.25, 0.14, 0.002))
"""In semitones, the scatter of notes and the drift from one to the next; and the prior."""
_USUAL_TUNING = -0.1  # singers are flat more often than sharp, which settles a halfway case
_KEY_CHANGE = -9.0
_PASSAGE = 1000  # notes


def find_tuning(prior: MusicPrior, level: np.ndarray) -> np.ndarray:
    """[N] semitones from A = 440 Hz, by an ``HMM`` over the tonic, which may drift or modulate."""
    tonic = torch.arange(12 * _STEPS) / _STEPS
    scatter, drift, usual = torch.tensor(_MANNERS).T[..., None, None]
    above = (torch.tensor(level, dtype=torch.float32)[:, None] - tonic)[..., None]
    near = above.round() + torch.arange(-1, 2)
    degree = prior.degree[:, 0].exp().mean(0)[near.long() % 12]
    fit = (1 + ((above - near) / scatter[..., None]).square() / 4) ** -2.5
    emission = ((degree * fit).sum(3) / scatter).log()
    move = (tonic - tonic[:, None] + 6) % 12 - 6
    wander = (-0.5 * (move / drift.clamp(min=1e-3)).square()).log_softmax(2)
    modulation = torch.where((move - move.round()).abs() < 1e-3, _KEY_CHANGE, -torch.inf)
    concert = (0.1 + (-0.5 * ((tonic - tonic.round()) / 0.15).square()).exp()).log()
    chain = HMM(emission, wander.logaddexp(modulation), concert)
    path = chain.viterbi().states[(chain.log_partition() + usual.flatten().log()).argmax()]
    tuning = np.unwrap(path.numpy() / _STEPS, period=1)
    return tuning - round(np.median(tuning[:7]) - _USUAL_TUNING)


def find_pitches(
    prior: MusicPrior, scores: Tensor, midi: np.ndarray, habit: Tensor | None = None
) -> Tensor:
    """The posterior [N, O] of the semitones ``midi`` [N, O], from the sound's ``scores``.

    An ``HMM`` over key and semitone. ``habit`` [25] is a singer's log odds on each interval.
    """
    parts = np.array_split(np.arange(len(midi)), -(-len(midi) // _PASSAGE))
    return torch.cat(
        [_passage(prior, scores[part], torch.tensor(midi[part]), habit) for part in parts]
    )


def _passage(prior: MusicPrior, scores: Tensor, midi: Tensor, habit: Tensor | None) -> Tensor:
    count, options = midi.shape
    degree = (midi[:, None] - torch.arange(12)[:, None]) % 12  # [N, key, O]
    interval = midi[1:, None] - midi[:-1, :, None]
    index = interval.clamp(-WIDEST_INTERVAL, WIDEST_INTERVAL) + WIDEST_INTERVAL
    anywhere = prior.degree[:, 0, degree]
    line = prior.interval[:, degree[:-1, ..., None], index[:, None]]
    if habit is not None:
        line = line + habit[index[:, None]]
    leap = anywhere[:, 1:, :, None] - 4
    line = torch.where(interval[:, None].abs() > WIDEST_INTERVAL, leap, line.logaddexp(leap))
    moves = (anywhere[:, 1:, None, None] + _KEY_CHANGE).repeat(1, 1, 12, options, 1, 1)
    moves.diagonal(dim1=2, dim2=4).copy_(line.permute(0, 1, 3, 4, 2))
    chain = HMM(
        scores.repeat(MODES, 1, 12),
        moves.view(MODES, count - 1, 12 * options, 12 * options),
        anywhere[:, 0].flatten(1),
    )
    by_mode = chain.marginals().view(MODES, count, 12, options).sum(2)
    return (chain.log_partition().softmax(0)[:, None, None] * by_mode).sum(0)
