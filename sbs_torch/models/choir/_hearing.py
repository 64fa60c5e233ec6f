"""A recording of any length through the choir network, half a minute at a time."""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import SAMPLE_RATE
from sbs_torch.features._log_spectrum import HOP_SAMPLES, is_tonal, log_spectrum
from sbs_torch.features._stream import with_margins
from sbs_torch.models._batching import Work, ask, together
from sbs_torch.models.choir._decode import ChordDecoder
from sbs_torch.models.choir._network import PITCHES, ChoirNetwork
from sbs_torch.models.choir._parts import LOWEST
from sbs_torch.ops._lattices import within
from sbs_torch.ops._tracing import surely_none

FRAME = HOP_SAMPLES / SAMPLE_RATE
_BLOCK, _MARGIN = 750, 100  # frames
_AT_ONCE = 16  # blocks of a recording that are in hand
_NUMBERS_A_FRAME = 20_000

Used = TypeVar("Used")


class Block(NamedTuple):
    """T frames on the host, of which all but ``kept`` are margins."""

    fields: list[Tensor]  # [T, ...] each
    tuning: Tensor  # [T]
    tonal: Tensor  # [T]
    turns: int  # semitones to add to the network's, to stay in the key that the choir began in
    kept: slice


class Heard(NamedTuple):
    """[T, K] each, by the semitone as written, which stays in key while the choir sinks."""

    sung: Tensor  # the probability that some part sings it
    start: Tensor  # that a note begins, if so
    pitch: Tensor  # at which it is sung, in MIDI


def hear_blocks(
    chunks: Iterable[np.ndarray],
    network: ChoirNetwork,
    decoder: ChordDecoder | None,
    use: Callable[[Block], Used],
) -> Work[list[Used]]:
    """What ``use`` makes of each block of 16 kHz audio in chunks.

    A block's fields are ``sung`` and the ``Detail``, if the network gives any. With a ``decoder``
    they are each part's state and its probability, and then the detail of that state.
    """
    runs = with_margins(chunks, _BLOCK * HOP_SAMPLES, _MARGIN * HOP_SAMPLES)
    carried, found = None, []
    while some := list(islice(runs, _AT_ONCE)):
        counts = [len(samples) // HOP_SAMPLES + 1 for samples, _, _ in some]
        answers = yield from together(
            ask(_analyse, (network, decoder), samples, count, size=_NUMBERS_A_FRAME * count)
            for (samples, _, _), count in zip(some, counts, strict=True)
        )
        for (_, before, last), count, answer in zip(some, counts, answers, strict=True):
            tuning, tonal, sounding, *fields = (torch.from_numpy(x[:count]) for x in answer)
            first = before // HOP_SAMPLES
            kept = slice(first, None if last else first + _BLOCK)
            # Each block finds its tuning only to within a semitone, and continues the one before.
            usual = tuning[sounding][: 2 * _MARGIN].median().nan_to_num()
            turns = int((usual if carried is None else tuning[first] - carried).round())
            carried = (tuning - turns)[kept][-1]
            found.append(use(Block(fields, tuning, tonal, turns, kept)))
    return found


def _analyse(
    network: ChoirNetwork, decoder: ChordDecoder | None, samples: Tensor, lengths: Tensor
) -> list[Tensor]:
    mask = within(lengths, samples.shape[1] // HOP_SAMPLES + 1)
    live = None if surely_none(~mask) else mask
    level, brief, tuning = log_spectrum(samples, live)
    (salience, detail), tonal = network.analyse(level, brief, live), is_tonal(level, live)
    fields = [salience.sung, *(detail or ())]
    if decoder is not None:
        states, confidence = decoder.decode(salience, lengths)
        own = states.clamp(max=PITCHES - 1)
        fields = [states, confidence, *(field.gather(2, own) for field in fields[1:])]
    return [tuning, tonal, tonal & (salience.sung.amax(2) > 0), *fields]


def hear_whole(chunks: Iterable[np.ndarray], network: ChoirNetwork) -> Work[Heard]:
    """By a network that has ``context``."""

    def as_written(block: Block) -> list[Tensor]:
        (sung, start, bend), tuning, tonal, turns, kept = block
        semitone = LOWEST + torch.arange(PITCHES)
        sung = sung.sigmoid() * tonal[:, None]
        sung *= (semitone + turns >= LOWEST) & (semitone + turns < LOWEST + PITCHES)
        fields = sung, start.sigmoid(), semitone + tuning[:, None] + bend
        return [field[kept].roll(turns, 1) for field in fields]

    blocks = yield from hear_blocks(chunks, network, None, as_written)
    return Heard(*map(torch.cat, zip(*blocks, strict=True)))
