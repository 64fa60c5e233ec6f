"""A recording of any length through the choir network, half a minute at a time."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import SAMPLE_RATE
from sbs_torch.features._log_spectrum import HOP_SAMPLES, is_tonal, log_spectrum
from sbs_torch.features._stream import with_margins
from sbs_torch.models.choir._network import PITCHES, ChoirNetwork, Detail, Salience
from sbs_torch.models.choir._parts import LOWEST

FRAME = HOP_SAMPLES / SAMPLE_RATE
_BLOCK, _MARGIN = 750, 100  # frames


class Block(NamedTuple):
    """T frames, of which all but ``kept`` are margins. The network's results are a batch of one."""

    salience: Salience
    detail: Detail | None
    tuning: Tensor  # [T]
    tonal: Tensor  # [T]
    turns: int  # semitones to add to the network's, to stay in the key that the choir began in
    kept: slice


class Heard(NamedTuple):
    """[T, K] each, by the semitone as written, which stays in key while the choir sinks."""

    sung: Tensor  # the probability that some part sings it
    start: Tensor  # that a note begins, if so
    pitch: Tensor  # at which it is sung, in MIDI


@torch.no_grad()
def hear_blocks(chunks: Iterable[np.ndarray], network: ChoirNetwork) -> Iterator[Block]:
    """From 16 kHz audio in chunks."""
    carried, device = None, network.register.device
    for samples, before, last in with_margins(chunks, _BLOCK * HOP_SAMPLES, _MARGIN * HOP_SAMPLES):
        level, brief, tuning = log_spectrum(torch.from_numpy(samples).to(device))
        (salience, detail), tonal = network.analyse(level[None], brief[None]), is_tonal(level)
        first = before // HOP_SAMPLES
        kept = slice(first, None if last else first + _BLOCK)
        # Each block finds its tuning only to within a semitone, and continues the one before.
        sounding = tonal & (salience.sung[0].amax(1) > 0)
        usual = tuning[sounding][: 2 * _MARGIN].median().nan_to_num()
        turns = int((usual if carried is None else tuning[first] - carried).round())
        carried = (tuning - turns)[kept][-1]
        yield Block(salience, detail, tuning, tonal, turns, kept)


def hear_whole(chunks: Iterable[np.ndarray], network: ChoirNetwork) -> Heard:
    """On the CPU, by a network that has ``context``."""
    blocks = []
    for salience, detail, tuning, tonal, turns, kept in hear_blocks(chunks, network):
        assert detail is not None
        semitone = LOWEST + torch.arange(PITCHES, device=tuning.device)
        sung = salience.sung[0].sigmoid() * tonal[:, None]
        sung *= (semitone + turns >= LOWEST) & (semitone + turns < LOWEST + PITCHES)
        fields = sung, detail.start[0].sigmoid(), semitone + tuning[:, None] + detail.bend[0]
        blocks.append([field[kept].roll(turns, 1).cpu() for field in fields])
    return Heard(*map(torch.cat, zip(*blocks, strict=True)))
