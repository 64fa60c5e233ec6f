"""What the melody network makes of a batch: a distribution over its notes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import HOP, Notes
from sbs_torch.models.free_time._adapter import Reading
from sbs_torch.models.free_time._notes import SHORTEST_NOTE, decoded
from sbs_torch.models.melody.listening import ONSET_THRESHOLD
from sbs_torch.ops import SemiMarkov


class NoteDistribution(NamedTuple):
    """A distribution over the notes of each recording of a batch, in frames of 10 ms."""

    chain: SemiMarkov
    """State 0 is a rest, and state ``k`` a note of ``state_pitch[k - 1]``."""
    state_pitch: Tensor
    """[K-1] quarter tones, in MIDI."""
    pitch: Tensor
    """[B, T] the voice's F0 in MIDI, finite even where nothing is sung."""
    voiced: Tensor
    """[B, T] the probability that the F0 is a voice's."""
    lengths: Tensor
    """[B] frames."""
    emphasis: Tensor
    """[B, T] the log weight of each frame's F0 in its note's pitch."""

    def log_prob(self, notes: Sequence[Notes]) -> Tensor:
        """[B]: the log probability of each recording's notes, on their nearest frames and states.

        Raises:
            ValueError: a note is out of range, too short, or past the end of its recording.
        """
        if len(notes) != len(self.lengths):
            raise ValueError(f"notes must hold {len(self.lengths)} recordings, not {len(notes)}")
        states = torch.zeros(self.pitch.shape, dtype=torch.long)
        starts = torch.zeros_like(states, dtype=torch.bool)
        lowest = float(self.state_pitch[0])
        for item, (own, length) in enumerate(zip(notes, self.lengths.tolist(), strict=True)):
            ends = np.minimum(own.offset, np.append(own.onset[1:], length * HOP))
            for onset, end, pitch in zip(own.onset, ends, own.pitch, strict=True):
                first, stop = round(onset / HOP), min(round(end / HOP), length)
                state = 1 + round(2 * (pitch - lowest))
                note = f"item {item}: the note at {onset:.2f} s"
                if not 0 < state <= len(self.state_pitch):
                    raise ValueError(f"{note} has the pitch {pitch:.1f}, outside lowest to highest")
                if first < 0 or stop - first < SHORTEST_NOTE:
                    raise ValueError(f"{note} has under {SHORTEST_NOTE} frames of the audio")
                states[item, first:stop], starts[item, first] = state, True
        return self.chain.log_prob((states.to(self.pitch.device), starts.to(self.pitch.device)))

    @torch.no_grad()
    def notes(self) -> list[Notes]:
        """Each recording's notes, with ``midi`` merely rounded and the chain's own confidence."""
        state_pitch = self.state_pitch.expand(len(self.pitch), -1)
        pitch = self.pitch.masked_fill(self.voiced < 0.5, torch.nan)
        found = decoded(Reading.of(self.chain, state_pitch, pitch, self.emphasis, ONSET_THRESHOLD))
        return [evidence.notes for evidence in found.pieces]
