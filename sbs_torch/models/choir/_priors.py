"""What scores say of how a choir's parts move and sound together."""

from itertools import combinations_with_replacement

import torch
from torch import Tensor, nn

from sbs_torch.models.choir._parts import HIGHEST, LOWEST

VOICES, NOTES = 4, HIGHEST - LOWEST + 1
PLACES = 16
"""Places in a bar; also the longest note value, in sixteenths."""

WIDEST_GAP = 24
TRIOS = tuple(combinations_with_replacement(range(VOICES), 3))
SHAPES = {
    "interval": (VOICES, 25),
    "apart": (VOICES, VOICES, 49),
    "chord": (4096,),
    "pitch": (VOICES, NOTES),
    "transition": (VOICES, NOTES, NOTES),
    "change": (VOICES,),
    "value": (PLACES,),
    "rhythm": (PLACES, PLACES),
    "joint": (len(TRIOS), WIDEST_GAP + 1, WIDEST_GAP + 1),
    "synchrony": (PLACES, 2),
}


class ChoirPriors(nn.Module):
    """Tables of finite log probabilities. Voices 0 to 3 are soprano, alto, tenor and bass.

    Attributes:
        interval: a voice's move of -12 to 12 semitones, given that its pitch changes.
        apart: voice u's pitch minus voice v's, from -12 to 36, by duration.
        chord: the sounding pitch classes as a bit mask, the same in every key.
        pitch: a voice's pitch, from ``LOWEST``, by duration.
        transition: a voice's next pitch, from → to, given that it changes.
        change: that a voice's pitch changes from one sixteenth to the next.
        value: how long a pitch lasts within its bar, from one sixteenth.
        rhythm: the next such value, from → to.
        joint: for each of ``TRIOS``, its upper gap and its lower gap in semitones, together.
        synchrony: at each place, that two parts differ (0) or agree (1) in whether they move.
    """

    interval: Tensor
    apart: Tensor
    chord: Tensor
    pitch: Tensor
    transition: Tensor
    change: Tensor
    value: Tensor
    rhythm: Tensor
    joint: Tensor
    synchrony: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name, shape in SHAPES.items():
            self.register_buffer(name, torch.zeros(shape))

    def trio(self, *voices: int) -> Tensor:
        """The table of ``joint`` for three neighbouring parts."""
        return self.joint[TRIOS.index(tuple(sorted(voices)))]
