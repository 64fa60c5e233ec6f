"""A choir's lines over a recording of any length, and their notes."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from sbs_torch._values import Notes
from sbs_torch.features._framing import running_max, shifted
from sbs_torch.models._batching import Work
from sbs_torch.models.choir._decode import REST, ChordDecoder
from sbs_torch.models.choir._hearing import FRAME, Block, hear_blocks
from sbs_torch.models.choir._network import ChoirNetwork
from sbs_torch.models.choir._parts import LOWEST, Part

_SOLO_SHARE = 0.12  # of the sounding frames may hold a second pitch, in what is one line
_SHORTEST = 4  # frames of a repeated note, and of the one before it
_REPEATED = 0.35  # the mean probability of a start over three frames, which is 2/3 for a sure one


class Lines(NamedTuple):
    """[T, P] each, in frames ``hop`` seconds apart from time 0."""

    pitch: np.ndarray  # MIDI as sung; NaN in rests
    midi: np.ndarray  # as written, which stays in key while the choir sinks
    confidence: np.ndarray
    hop: float
    start: np.ndarray | None = None  # true where a note begins, even on the pitch of the last

    def spans(self, part: int) -> tuple[np.ndarray, np.ndarray]:
        """Each note's first frame, and the frame after its last."""
        midi = np.nan_to_num(self.midi[:, part], nan=-1)
        changes = np.diff(midi, prepend=-2, append=-2) != 0
        if self.start is not None:
            changes[:-1] |= self.start[:, part]
        edges = np.flatnonzero(changes)
        sung = midi[edges[:-1]] >= 0
        return edges[:-1][sung], edges[1:][sung]

    def notes(self, part: int) -> Notes:
        first, stop = self.spans(part)

        def mean(values: np.ndarray) -> np.ndarray:
            sums = np.append(0, np.nancumsum(values[:, part], dtype=np.float64))
            return (sums[stop] - sums[first]) / (stop - first)

        onset, offset = (np.maximum(x - 0.5, 0) * self.hop for x in (first, stop))
        midi = self.midi[first, part].astype(np.int64)
        return Notes(onset, offset, mean(self.pitch), midi, mean(self.confidence).clip(0, 1))


def follow_lines(
    chunks: Iterable[np.ndarray], network: ChoirNetwork, decoder: ChordDecoder
) -> Work[Lines]:
    """From 16 kHz audio in chunks. Each note has one pitch, the level at which it is held."""
    found = yield from hear_blocks(chunks, network, decoder, _of_block)
    sung, written, posterior, begins = map(np.concatenate, zip(*found, strict=True))
    lines = Lines(sung, written, posterior, FRAME, begins)
    for part, line in enumerate(sung.T):
        for first, stop in zip(*lines.spans(part), strict=True):
            line[first:stop] = np.median(line[first:stop])
    return lines


def _of_block(block: Block) -> list[np.ndarray]:
    (states, confidence, *detail), tuning, tonal, turns, kept = block
    midi = (states + LOWEST).float().masked_fill((states == REST) | ~tonal[:, None], torch.nan)
    pitch, start = midi + tuning[:, None], torch.zeros_like(states, dtype=torch.bool)
    if detail:
        begins, bend = detail
        pitch, start = pitch + bend, _repeats(begins.sigmoid().T, midi.T).T
    return [x[kept].numpy() for x in (pitch, midi + turns, confidence, start)]


def _repeats(start: Tensor, midi: Tensor) -> Tensor:
    """[P, T]: the clear peaks of ``start`` that lie well within a run of one pitch."""
    mass = avg_pool1d(start, 3, 1, 1)
    peaks = (mass > _REPEATED) & (mass >= running_max(mass, _SHORTEST)) & (mass > shifted(mass, -1))
    changes = (midi != shifted(midi, -1)).float()
    changes[:, 0] = changes[:, -1] = 1
    return peaks & (running_max(changes, _SHORTEST - 1) == 0)


def as_solo(lines: Lines, parts: Sequence[Part]) -> Lines:
    """If only one pitch sounds at a time, that line alone, in the part that suits it best."""
    sounding = np.isfinite(lines.pitch).any(1)
    several = np.fmax.reduce(lines.midi, 1) > np.fmin.reduce(lines.midi, 1)
    if several.sum() >= _SOLO_SHARE * sounding.sum():
        return lines
    worth = np.where(np.isfinite(lines.pitch), 1 + lines.confidence, 0)
    best = worth.argmax(1)[:, None]
    pitch, midi = (np.take_along_axis(x, best, 1) for x in lines[:2])
    home = np.argmin([abs(np.nanmedian(pitch) - (part.low + part.high) / 2) for part in parts])
    mine = np.arange(len(parts)) == home
    confidence = np.broadcast_to(worth.max(1, keepdims=True) - 1, worth.shape).clip(0, 1)
    start = None if lines.start is None else np.take_along_axis(lines.start, best, 1) & mine
    pitch, midi = (np.where(mine, x, np.nan) for x in (pitch, midi))
    return Lines(pitch, midi, confidence, lines.hop, start)
