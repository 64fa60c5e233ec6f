"""What written melodies do: note values by place in the bar, and intervals by degree of the key."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sbs_torch._bars import SLOTS
from sbs_torch._values import Meter
from sbs_torch.ops import HMM

METERS = (*(Meter(beats) for beats in (2, 3, 4)), *(Meter(beats, 1.5) for beats in (2, 3, 4)))
STYLES = 6
"""Folk and then popular tunes, each moving in eighths, in sixteenths, and in triplets."""
LONGEST_STEP = 8 * SLOTS
WIDEST_INTERVAL = 12
MAJOR, MINOR, PENTATONIC = range(MODES := 3)
SCALE = np.array([1, 0.02, 1, 0.03, 1, 0.6, 0.04, 1, 0.08, 0.8, 0.04, 0.6])
"""A rough weight for each degree."""
_KEY_CHANGE = 12.0
_FIRST_ROLE = np.array([0, 0, 0, 2, 5])  # by the beats in a bar
ROLES = 10
"""The beats of a bar of two, of three and of four, and then `ANY_BEAT`."""
ANY_BEAT = 9


class Tune(NamedTuple):
    """A written melody, to learn from."""

    meter: Meter
    slot: np.ndarray  # [N] of each onset, rising
    place: np.ndarray  # [N] whole beats since the bar line
    midi: np.ndarray  # [N]
    popular: bool


class MusicPrior(nn.Module):
    """Tables of log probabilities. The first index of those for rhythm is whether it is compound.

    A step is the number of slots from one onset to the next. Degrees are semitones above the
    major tonic of the key signature, so a minor tune ends on degree 9.
    """

    step: Tensor  # [2, STYLES, ROLES, SLOTS, LONGEST_STEP], of steps from 1
    opening: Tensor  # [2, STYLES, ROLES, SLOTS], of a phrase's first note within its metre
    closing: Tensor  # [2, STYLES, ROLES, SLOTS], the odds that a note there is a phrase's last
    style: Tensor  # [len(METERS), STYLES], jointly with the metre
    interval: Tensor  # [MODES, 12, 2 * WIDEST_INTERVAL + 1], by mode and degree
    degree: Tensor  # [MODES, 3, 12], by mode: anywhere, on the first note and on the last

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("step", torch.zeros(2, STYLES, ROLES, SLOTS, LONGEST_STEP))
        self.register_buffer("opening", torch.zeros(2, STYLES, ROLES, SLOTS))
        self.register_buffer("closing", torch.zeros(2, STYLES, ROLES, SLOTS))
        self.register_buffer("style", torch.zeros(len(METERS), STYLES))
        self.register_buffer("interval", torch.zeros(MODES, 12, 2 * WIDEST_INTERVAL + 1))
        self.register_buffer("degree", torch.zeros(MODES, 3, 12))

    def steps(self, compound: bool, role: np.ndarray, slot: np.ndarray, step: np.ndarray) -> Tensor:
        """[STYLES, ...]: the log probability of each step from a slot in a beat of that role."""
        return self.steps_at(compound, torch.from_numpy(step_index(role, slot, step)))

    def steps_at(self, compound: bool, index: Tensor) -> Tensor:
        """The same, from their ``step_index``."""
        return self.step[int(compound)].flatten(1)[:, index]

    def styles(self, meter: Meter) -> Tensor:
        """[STYLES], jointly with the metre. An unusual metre counts as one of four beats."""
        return self.style[3 * meter.compound + (meter.beats - 2 if 2 <= meter.beats <= 4 else 2)]

    def family(self, compound: bool) -> Tensor:
        """[STYLES], jointly with the metre's being compound or not."""
        return self.style.view(2, -1, STYLES)[int(compound)].logsumexp(0)


def roles(place: np.ndarray, beats: np.ndarray | int) -> np.ndarray:
    """Of each place in a bar of so many beats. Other bars borrow the beats of a bar of four."""
    beats = np.broadcast_to(beats, place.shape)
    borrowed = np.where(place == 0, 0, np.where(place == beats - 1, 3, 2 - place % 2))
    known = (beats >= 2) & (beats <= 4)
    return np.where(known, _FIRST_ROLE[beats.clip(2, 4)] + place, _FIRST_ROLE[4] + borrowed)


def step_index(role: np.ndarray, slot: np.ndarray, step: np.ndarray) -> np.ndarray:
    return (role * SLOTS + slot % SLOTS) * LONGEST_STEP + folded(step, role) - 1


def folded(step: np.ndarray, role: np.ndarray) -> np.ndarray:
    """Steps within the table: a longer one loses whole bars of its rest."""
    bar = SLOTS * (2 + (role >= _FIRST_ROLE[3]) + (role >= _FIRST_ROLE[4]))
    return np.where(step > LONGEST_STEP, LONGEST_STEP - (LONGEST_STEP - step) % bar, step.clip(1))


def key_degrees(midi: np.ndarray) -> np.ndarray:
    """Of notes, in the key that fits each stretch of them."""
    fit = torch.tensor(SCALE[(midi[:, None] - np.arange(12)) % 12]).log()
    tonic = HMM(fit[None], _KEY_CHANGE * torch.eye(12).double()).viterbi().states[0].numpy()
    return (midi - tonic) % 12
