"""What a free-time model has heard of one voice, for the models that write it down."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from torch import Tensor

from sbs_torch._values import Notes
from sbs_torch.ops._lattices import SemiMarkovLattice

KEEP_CHAINS = ContextVar("keep_chains", default=False)


class Cues(NamedTuple):
    """What a singer's adapter reads of each frame, [..., T]."""

    signs: Tensor  # [..., T, 7] that mean the same in every network
    hidden: Tensor  # [..., T, width] the network's own units
    muted: Tensor  # what was taken off the notes' scores, where the voice seemed to speak


class KeptChain(NamedTuple):
    """What it takes to decode one piece of a recording again. State 0 is the rest."""

    lattice: SemiMarkovLattice  # a batch of one, which may be padded beyond T and K
    state_pitch: Tensor  # [K-1] NaN where a state is absent
    pitch: Tensor  # [T] the F0 that notes take their pitch from
    emphasis: Tensor  # [T] the log weight of each frame in that
    threshold: float  # the probability from which an onset is taken
    calibration: tuple[float, float] = (1, 0)  # slope and shift of the confidence's logit
    first: int = 0  # the piece's first frame in the recording
    cues: Cues | None = None


class NoteEvidence(NamedTuple):
    """Posterior probabilities for each 10 ms frame of a recording, and the notes that they give."""

    notes: Notes  # in free time
    pitch: Tensor  # [T] the F0 in fractional MIDI, NaN where unvoiced
    onset: Tensor  # [T] that a note starts in this frame; a sure onset's frames sum to 1
    states: Tensor  # [T, K] that a note of each pitch sounds; what a row lacks of 1 is the rest
    state_pitch: Tensor  # [K] rising, in fractional MIDI
    chains: tuple[KeptChain, ...] = ()  # in time order, and only under `keeping_chains`


@contextmanager
def keeping_chains() -> Iterator[None]:
    """Have evidence keep its chains, which take three times the memory of the rest of it."""
    token = KEEP_CHAINS.set(True)
    try:
        yield
    finally:
        KEEP_CHAINS.reset(token)
