"""A choir's lines over a recording of any length, and their notes."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from sbs_torch._values import SAMPLE_RATE, Notes
from sbs_torch.features._log_spectrum import HOP_SAMPLES, is_tonal, log_spectrum
from sbs_torch.features._stream import with_margins
from sbs_torch.models.choir._decode import REST, ChordDecoder
from sbs_torch.models.choir._network import ChoirNetwork
from sbs_torch.models.choir._parts import LOWEST, Part

_BLOCK, _MARGIN = 750, 100  # frames
_SOLO_SHARE = 0.12  # of the sounding frames may hold a second pitch, in what is one line


class Lines(NamedTuple):
    """[T, P] each, in frames ``hop`` seconds apart from time 0."""

    pitch: np.ndarray  # MIDI as sung; NaN in rests
    midi: np.ndarray  # as written, which stays in key while the choir sinks
    confidence: np.ndarray
    hop: float

    def notes(self, part: int) -> Notes:
        midi = np.nan_to_num(self.midi[:, part], nan=-1).astype(np.int64)
        edges = np.flatnonzero(np.diff(midi, prepend=-2, append=-2))
        first, stop = (x[midi[edges[:-1]] >= 0] for x in (edges[:-1], edges[1:]))

        def mean(values: np.ndarray) -> np.ndarray:
            sums = np.append(0, np.nancumsum(values[:, part], dtype=np.float64))
            return (sums[stop] - sums[first]) / (stop - first)

        onset, offset = (np.maximum(x - 0.5, 0) * self.hop for x in (first, stop))
        return Notes(onset, offset, mean(self.pitch), midi[first], mean(self.confidence).clip(0, 1))


@torch.no_grad()
def follow_lines(
    chunks: Iterable[np.ndarray], network: ChoirNetwork, decoder: ChordDecoder
) -> Lines:
    """From 16 kHz audio in chunks, half a minute at a time."""
    blocks, carried, device = [], None, network.register.device
    for samples, before, last in with_margins(chunks, _BLOCK * HOP_SAMPLES, _MARGIN * HOP_SAMPLES):
        level, tuning = log_spectrum(torch.from_numpy(samples).to(device))
        states, confidence = decoder.decode(network(level[None]))
        silent = ~is_tonal(level)[:, None]
        midi = (states + LOWEST).float().masked_fill((states == REST) | silent, torch.nan)
        first = before // HOP_SAMPLES
        kept = slice(first, None if last else first + _BLOCK)
        # Each block finds its tuning only to within a semitone, and continues the one before.
        usual = tuning[midi.isfinite().any(1)][: 2 * _MARGIN].median().nan_to_num()
        turns = (usual if carried is None else tuning[first] - carried).round()
        carried = (tuning - turns)[kept][-1]
        fields = midi + tuning[:, None], midi + turns, confidence
        blocks.append([field[kept].cpu().numpy() for field in fields])
    pitch, written, posterior = (np.concatenate(field) for field in zip(*blocks, strict=True))
    return Lines(pitch, written, posterior, HOP_SAMPLES / SAMPLE_RATE)


def as_solo(lines: Lines, parts: Sequence[Part]) -> Lines:
    """If only one pitch sounds at a time, that line alone, in the part that suits it best."""
    sounding = np.isfinite(lines.pitch).any(1)
    several = np.fmax.reduce(lines.midi, 1) > np.fmin.reduce(lines.midi, 1)
    if several.sum() >= _SOLO_SHARE * sounding.sum():
        return lines
    worth = np.where(np.isfinite(lines.pitch), 1 + lines.confidence, 0)
    pitch, midi = (np.take_along_axis(x, worth.argmax(1)[:, None], 1) for x in lines[:2])
    home = np.argmin([abs(np.nanmedian(pitch) - (part.low + part.high) / 2) for part in parts])
    mine = np.arange(len(parts)) == home
    confidence = np.broadcast_to(worth.max(1, keepdims=True) - 1, worth.shape).clip(0, 1)
    return Lines(np.where(mine, pitch, np.nan), np.where(mine, midi, np.nan), confidence, lines.hop)
