"""What a free-time model has heard of one voice, for the models that write it down."""

from typing import NamedTuple

from torch import Tensor

from sbs_torch._values import Notes


class NoteEvidence(NamedTuple):
    """Posterior probabilities for each 10 ms frame of a recording, and the notes that they give."""

    notes: Notes  # in free time
    pitch: Tensor  # [T] the F0 in fractional MIDI, NaN where unvoiced
    onset: Tensor  # [T] that a note starts in this frame; a sure onset's frames sum to 1
    states: Tensor  # [T, K] that a note of each pitch sounds; what a row lacks of 1 is the rest
    state_pitch: Tensor  # [K] rising, in fractional MIDI
