"""A profile in a musician's terms."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import HOP
from sbs_torch.models.beat_segmental._bayes import MAX_INTERVAL, BayesModel
from sbs_torch.models.singer._profile import Profile
from sbs_torch.models.singer._takes import scalars
from sbs_torch.models.singer._traits import MAX_SHIFT, MOVES, shift_table

SEMITONES = np.delete(np.arange(-MAX_INTERVAL, MAX_INTERVAL + 1), MAX_INTERVAL)
MILLISECONDS = 1000 * HOP * np.arange(-MAX_SHIFT, MAX_SHIFT + 1)
_DRAWS = 2000
_GLIDE = 20.0  # cents per frame: a tone in 100 ms


class Habit(NamedTuple):
    label: str
    unit: str
    less: str
    more: str
    needs_beats: bool = False


HABITS = (
    Habit("Tuning against A = 440 Hz", "cents", "flatter", "sharper"),
    Habit("Off the note while holding", "cents", "steadier", "less steady"),
    Habit("Off the note while gliding", "cents", "narrower glides", "wider glides"),
    Habit("Notes start after the beat", "ms", "earlier", "later", True),
    Habit("Starts within 30 ms of it", "%", "looser", "tighter", True),
    Habit("Moves by step", "%", "fewer steps", "more steps"),
    Habit("Leaps of a fourth or more", "%", "fewer leaps", "more leaps"),
)


class Reading(NamedTuple):
    value: float
    deviation: float


def readings(profile: Profile) -> list[Reading | None]:
    """One for each of ``HABITS``; None if the takes could not tell."""
    noise = torch.randn(_DRAWS, len(profile._mean), generator=torch.Generator().manual_seed(0))
    spread = _habits(profile._mean + profile._deviation * noise).std(0)
    unknown = profile.heard.takes and not profile.heard.with_beats
    return [
        None if habit.needs_beats and unknown else Reading(float(value), float(deviation))
        for habit, value, deviation in zip(HABITS, _habits(profile._mean), spread, strict=True)
    ]


def contrast(habit: Habit, first: Reading, second: Reading) -> str | None:
    """How the first differs, if by more than their uncertainties together."""
    if abs(first.value - second.value) <= np.hypot(first.deviation, second.deviation):
        return None
    return habit.more if first.value > second.value else habit.less


def move_shares(traits: Tensor) -> Tensor:
    """[..., 24]: how often each move is made within a key."""
    key = BayesModel().in_key[0]
    offered = torch.stack([key @ key.roll(int(move)) for move in SEMITONES])
    return (traits[..., MOVES] + offered.log()).softmax(-1)


def shift_shares(traits: Tensor) -> Tensor:
    return shift_table(traits).exp()


def _habits(traits: Tensor) -> Tensor:
    motion, base, tuning = scalars(traits)
    moves, shifts = 100 * move_shares(traits), shift_shares(traits)
    size, delay = torch.tensor(np.abs(SEMITONES)), torch.tensor(MILLISECONDS).float()
    values = (
        *(tuning, base, base + _GLIDE * motion),
        *(shifts @ delay, 100 * shifts[..., delay.abs() < 35].sum(-1)),
        *(moves[..., size <= 2].sum(-1), moves[..., size >= 5].sum(-1)),
    )
    return torch.stack(values, -1)
