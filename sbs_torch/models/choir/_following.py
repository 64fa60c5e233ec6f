"""Where in a recording each chord of a known piece is sung."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from sbs_torch._values import InputError, Score
from sbs_torch.features._framing import running_max
from sbs_torch.models.choir._hearing import FRAME, Heard
from sbs_torch.models.choir._network import PITCHES
from sbs_torch.models.choir._parts import LOWEST
from sbs_torch.ops import HMM, SemiMarkov

MOST_CHORDS = 3000
_GRID = 48  # to a quarter note, on which moments are told apart
_POOL = 4  # frames to a step of the search
_KEYS, _KEYS_TRIED, _KEY_STEPS = range(-6, 7), 3, 600
_WORTH = 4.0  # of a step in which exactly the written chord is heard
# Shares of that: for singing something else, for a silence that is not written, and lost a
# semitone away, as when a choir that has sunk takes its note again.
_ASTRAY, _UNWRITTEN_REST, _OFF_KEY = 0.5, 0.8, 0.12
_MOVE, _SKIP, _JUMP, _KEY_CHANGE = 0.7, 1.5, 10.0, 8.0
_FEWEST = 4  # chords in a passage
_BLOCK, _MARGIN = 64, 8  # chords that are timed at once
_LONGEST, _TIMING = 100, 0.25  # frames, and the spread of a chord's log length
_FRAME_WORTH, _START_WORTH = 3.0, 2.0


class Chords(NamedTuple):
    """A score cut wherever a note starts or ends."""

    quarter: np.ndarray  # [E + 1]
    seconds: np.ndarray  # [E + 1] at the written tempo
    note: np.ndarray  # [E, P] each part's, by its index; -1 in a rest
    midi: np.ndarray  # [E, P]; -1 in a rest

    def roll(self, chosen: np.ndarray | bool = True) -> Tensor:
        """[E, K]: 1 at the semitones of the ``chosen`` [E, P] notes."""
        semitones = LOWEST + np.arange(PITCHES)
        return torch.from_numpy(
            (np.where(chosen, self.midi, -1)[..., None] == semitones).any(1)
        ).float()


class Passage(NamedTuple):
    """Chords that were sung in a row."""

    first: int
    edges: np.ndarray  # [n + 1] frames
    keys: np.ndarray  # [n] semitones from the written chord to the one heard


def score_chords(lines: Sequence[Score]) -> Chords:
    spans = []
    for line in lines:
        assert line.onset is not None and line.duration is not None
        first = np.rint(line.onset * _GRID)
        stop = np.maximum(np.rint((line.onset + line.duration) * _GRID), first + 1)
        # A MIDI file's notes may end a little before the next begin.
        after = np.append(first[1:], np.inf)
        spans.append((first, np.where(after - stop < _GRID / 4, after, stop)))
    edges = np.unique(np.concatenate([x for span in spans for x in span]))
    if len(edges) > MOST_CHORDS + 1:
        raise InputError(f"has more than the limit of {MOST_CHORDS:,} chords; give one movement")
    note, midi = np.full((2, len(edges) - 1, len(lines)), -1)
    for part, (line, (first, stop)) in enumerate(zip(lines, spans, strict=True)):
        index = np.searchsorted(first, edges[:-1], "right") - 1
        sounds = (index >= 0) & (edges[:-1] < stop[index])
        note[sounds, part], midi[sounds, part] = index[sounds], np.rint(line.pitch[index[sounds]])
    return Chords(edges / _GRID, lines[0].seconds(edges / _GRID), note, midi)


def find_passages(heard: Heard, chords: Chords) -> list[Passage]:
    """In any key, from any bar, and with any number of verses, stops and fresh starts.

    An ``HMM`` that may leave the score and come back anywhere finds the passages, and a
    ``SemiMarkov`` chain then times their chords.
    """
    pooled = avg_pool1d(heard.sung.T, _POOL, ceil_mode=True).T
    sounds, roll = pooled.amax(1) > 0.5, chords.roll()
    if not sounds.any():
        return []
    moves, entry = _moves(np.diff(chords.seconds) / (_POOL * FRAME))

    def search(steps: Tensor, key: int) -> tuple[Tensor, Tensor]:
        fit = torch.maximum(_likeness(steps, roll, key - 1), _likeness(steps, roll, key + 1))
        fit = torch.maximum(fit - _OFF_KEY, _likeness(steps, roll, key))
        astray = _ASTRAY + (_UNWRITTEN_REST - _ASTRAY) * (1 - steps.amax(1, keepdim=True))
        return HMM(_WORTH * torch.cat([fit, astray], 1)[None], moves, entry).viterbi()

    held, written = pooled.sum(0).sqrt(), roll.sum(0).sqrt()
    likely = sorted(_KEYS, key=lambda key: -float(held @ written.roll(key)))[:_KEYS_TRIED]
    sample = pooled[sounds][max(int(sounds.sum()) - _KEY_STEPS, 0) // 2 :][:_KEY_STEPS]
    key = max(sorted({0, *likely}, key=abs), key=lambda key: float(search(sample, key)[1]))
    path, passages = search(pooled, key)[0][0].numpy(), []
    inside = np.flatnonzero(np.diff(path < len(roll), prepend=False, append=False))
    for begin, end in inside.reshape(-1, 2):
        steps = begin + np.flatnonzero(sounds[begin:end])
        if len(np.unique(path[steps])) >= min(_FEWEST, (len(roll) + 1) // 2):
            span = slice(steps[0], steps[-1] + 1)
            keys = _keys(pooled[span], roll[path[span]], key)
            passages.append(_timed(heard, chords, path[span], keys, _POOL * int(steps[0])))
    return passages


def _likeness(sung: Tensor, roll: Tensor, key: int) -> Tensor:
    """[T, E]: the cosine of what is heard and each chord. Silence suits any, and a rest best."""
    quiet, size = 1 - sung.amax(1, keepdim=True), roll.norm(dim=1)
    cosine = (sung / sung.norm(dim=1, keepdim=True).clamp(min=1)) @ _moved(roll, key).T
    return cosine / size.clamp(min=1) + quiet * torch.where(size > 0, _UNWRITTEN_REST, 1)


def _moved(roll: Tensor, key: int) -> Tensor:
    return pad(roll, (key, -key))


def _moves(steps: np.ndarray) -> tuple[Tensor, Tensor]:
    """Transition and initial scores for chords of so many ``steps``, and for being astray."""
    count = len(steps)
    index, skipped = torch.arange(count), torch.from_numpy(_SKIP * steps.clip(max=3)).float()
    ahead = index - index[:, None]
    cost = _MOVE + pad(skipped.cumsum(0), (1, 0))[:-1] - skipped.cumsum(0)[:, None]
    moves = pad(
        torch.where((ahead > 0) & (ahead <= 4), -cost, -torch.inf), (0, 1, 0, 1), value=-_JUMP
    )
    moves[-1, 0] = moves[-2, -1] = -_JUMP / 3
    moves.fill_diagonal_(0)
    return moves, moves[-1]


def _keys(sung: Tensor, roll: Tensor, key: int) -> np.ndarray:
    """For each step with its chord, ``key`` or a neighbour of it."""
    fit = torch.stack([(sung * _moved(roll, key + step)).sum(1) for step in (-1, 0, 1)], 1)
    return HMM(fit[None], _KEY_CHANGE * (torch.eye(3) - 1)).viterbi().states[0].numpy() + key - 1


def _timed(
    heard: Heard, chords: Chords, path: np.ndarray, keys: np.ndarray, origin: int
) -> Passage:
    """From the chord and key of each step, the first of which is at the frame ``origin``."""
    index = np.arange(path[0], path[-1] + 2)
    step = np.searchsorted(path, index)
    rough, keys = (origin + _POOL * step).clip(max=len(heard.sung)), keys[step[:-1]]
    begins = np.diff(chords.note, axis=0, prepend=-1) != 0
    rolls = [
        torch.stack(
            [_moved(row, int(key)) for row, key in zip(roll[index[:-1]], keys, strict=True)]
        )
        for roll in (chords.roll(), chords.roll(begins))
    ]
    lengths = _expected(rough, chords.seconds[index])
    edges = rough.copy()
    for wide, own in _blocks(len(keys)):
        frames = slice(rough[wide.start], rough[wide.stop])
        if frames.stop - frames.start > len(lengths[wide]):
            sung, start = heard.sung[frames], heard.start[frames]
            found = _starts(sung, start, rolls[0][wide], rolls[1][wide], lengths[wide])
            edges[own] = frames.start + found[own.start - wide.start : own.stop - wide.start]
    return Passage(int(path[0]), np.maximum.accumulate(edges), keys)


def _expected(edges: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Each chord's frames at the tempo around it, which a pause does not slow."""
    chord = np.arange(len(edges) - 1)
    low, high = (chord - 1).clip(0), (chord + 2).clip(max=len(chord))
    pace = (edges[high] - edges[low]) / (seconds[high] - seconds[low])
    usual = [np.median(pace[max(at - _MARGIN, 0) : at + _MARGIN + 1]) for at in chord]
    return (np.diff(seconds) * usual).clip(min=1)


def _blocks(count: int) -> Iterator[tuple[slice, slice]]:
    for first, stop in pairwise([*range(0, count, _BLOCK), count]):
        yield slice(max(first - _MARGIN, 0), min(stop + _MARGIN, count)), slice(first, stop)


def _starts(
    sung: Tensor, start: Tensor, roll: Tensor, begun: Tensor, lengths: np.ndarray
) -> np.ndarray:
    """The first frame of each of a run of chords that fills the frames."""
    count, frames = len(roll), torch.arange(1, _LONGEST + 1)[:, None]
    ratio = ((frames + 1) / torch.from_numpy(lengths + 1).clamp(max=_LONGEST)).log().float()
    duration = -2.5 * (1 + (ratio / _TIMING).square() / 4).log()
    attack = (0.03 + start * running_max(sung.T, 1).T).log() - np.log(0.1)
    chord = torch.arange(count)
    chain = SemiMarkov(
        _FRAME_WORTH * _likeness(sung, roll, 0)[None],
        duration,
        (chord == chord[:, None] + 1).float().log(),
        (chord == 0).float().log(),
        start=_START_WORTH * (attack @ begun.T / begun.sum(1).clamp(min=1).sqrt())[None],
        tail=torch.full((count,), -0.01),
        final=(chord == count - 1).float().log(),
    )
    return np.flatnonzero(chain.viterbi().starts[0].numpy())
