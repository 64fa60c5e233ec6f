"""One part's candidate paths through a bar."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from sbs_torch.models.choir._parts import HIGHEST, LOWEST, Part, parse_parts
from sbs_torch.models.choir._priors import NOTES, ChoirPriors
from sbs_torch.ops import HMM

_SIGMA = 0.5  # semitones
_FAINTEST = 0.15  # of salience, so that a line can cross a frame that has no candidate near it
_REGISTER = 0.15  # the weight, in each frame, of how usual the pitch is for the voice
_MOVES = 0.4  # the weight of the transitions against the frames' evidence
_ROUNDS, _DETOUR = 6, 0.3


class Paths(NamedTuple):
    pitch: Tensor  # [N, T] MIDI
    likelihood: Tensor  # [N], the log of the paper's s_L


def heard(notes: Tensor, pitch: Tensor, salience: Tensor) -> Tensor:
    """[T, K]: for each of the notes [T or 1, K], its best candidate's Gaussian times salience."""
    distance = (notes[..., None] - pitch[:, None]) / _SIGMA
    return (salience[:, None] * (-0.5 * distance.square()).exp()).amax(2)


class PartChain(nn.Module):
    """An HMM over the semitones of a part's range, with its nearest voice's tables moved there."""

    notes: Tensor
    register: Tensor
    moves: Tensor

    def __init__(self, priors: ChoirPriors, part: Part) -> None:
        super().__init__()
        usual = parse_parts("SATB")[part.voice]
        shift = round((usual.low + usual.high - part.low - part.high) / 2)
        low, high = max(math.floor(part.low), LOWEST), min(math.ceil(part.high), HIGHEST)
        notes = torch.arange(low, high + 1, device=priors.pitch.device)
        row = (notes + shift - LOWEST).clamp(0, NOTES - 1)
        moves = priors.transition[part.voice][row][:, row].fill_diagonal_(-torch.inf)
        self.register_buffer("notes", notes)
        self.register_buffer("register", priors.pitch[part.voice, row].log_softmax(0))
        self.register_buffer("moves", moves.log_softmax(1))
        self._change = float(priors.change[part.voice].exp())

    def forward(self, pitch: Tensor, salience: Tensor, sixteenth: float, count: int) -> Paths:
        """At most ``count`` paths of distinct melodies, the best first; a sixteenth is in frames.

        The N best paths are mostly one melody with its changes a frame earlier or later. So the
        search is repeated with the best paths so far made dearer, before the duplicates are pruned.
        """
        emission = (heard(self.notes[None], pitch, salience) + _FAINTEST).log()
        emission = emission + _REGISTER * self.register
        change = min(self._change / sixteenth, 0.5)
        transition = (self.moves + math.log(change)).fill_diagonal_(math.log1p(-change))
        transition = _MOVES * transition
        rounds = [emission]
        for _ in range(_ROUNDS - 1):
            best = HMM(rounds[-1][None], transition).viterbi().states[0]
            rounds.append(rounds[-1] - _DETOUR * one_hot(best, len(self.notes)))
        states = HMM(torch.stack(rounds), transition).n_best(count).states.flatten(0, 1)
        states = states[states[:, 0] >= 0]
        score = emission.gather(1, states.T).sum(0)
        score = score + transition[states[:, :-1], states[:, 1:]].sum(1)
        kept = without_duplicates(states, score)[:count]
        return Paths(self.notes[states[kept]], score[kept] / len(emission))


def without_duplicates(paths: Tensor, score: Tensor) -> Tensor:
    """The indices, best first, of the paths [N, T] that no better path is a time warp of.

    Two paths are at a DP-matching distance of zero exactly when they have the same notes in order.
    """
    order = score.argsort(descending=True, stable=True)
    paths = paths[order]
    note = (paths.diff(dim=1, prepend=paths[:, :1]) != 0).cumsum(1)
    melodies = paths.new_full((len(paths), int(note.max()) + 1), -1).scatter(1, note, paths)
    first: dict[tuple[int, ...], int] = {}
    for index, melody in enumerate(melodies.tolist()):
        first.setdefault(tuple(melody), index)
    return order[list(first.values())]
