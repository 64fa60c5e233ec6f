"""The vector of traits that a take, a singer and the population each have, and their hierarchy.

    singer ~ Normal(population mean, between²)        take ~ Normal(singer, within²)

Tables are logits and scales are logarithms, so that every trait ranges over all reals.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sbs_torch.models.beat_segmental._bayes import MAX_INTERVAL, BayesModel

MAX_SHIFT = 5
"""Frames by which a change of note may lead or trail the grid."""

MOVES = slice(0, 2 * MAX_INTERVAL)  # of -12 to 12 semitones, without 0
SHIFTS = slice(MOVES.stop, MOVES.stop + 2 * MAX_SHIFT + 1)
MOTION_SCALE, BASE_SCALE, TUNING = range(SHIFTS.stop, SHIFTS.stop + 3)  # log c, log d, cents
SCALARS = slice(MOTION_SCALE, TUNING + 1)
SIZE = SCALARS.stop

SECTIONS = {
    "moves": MOVES,
    "onset_shifts": SHIFTS,
    "scales": slice(MOTION_SCALE, TUNING),
    "tuning": slice(TUNING, SIZE),
}


class Population(NamedTuple):
    """Each [SIZE]."""

    mean: Tensor
    between: Tensor  # the standard deviation of singers about the mean
    within: Tensor  # and of one singer's takes about that singer

    def singers(self, totals: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of singers whose ``counts`` takes sum to ``totals``."""
        variance = 1 / (self.between**-2 + counts * self.within**-2)
        return self.mean + variance * (totals - counts * self.mean) * self.within**-2, variance


def first_guess() -> Population:
    """Where fitting starts, and the centre of the weak priors on the population."""
    moves = BayesModel().interval_prior
    scalars = torch.tensor([2.0, 20.0]).log(), torch.tensor([-15.0])
    mean = torch.cat([moves[moves > 0].log(), torch.zeros(2 * MAX_SHIFT + 1), *scalars])
    spread = torch.full((SIZE,), 0.15)
    spread[MOVES], spread[TUNING] = 0.5, 8.0
    return Population(mean, spread, spread.clone())


def groups() -> Tensor:
    """[SIZE]: traits of one group share their ratio of ``between`` to ``within``."""
    group = torch.zeros(SIZE, dtype=torch.long)
    group[SHIFTS], group[SCALARS] = 1, torch.tensor([2, 3, 4])
    return group


def with_unison(moves: Tensor, value: float) -> Tensor:
    """[25] from the [24] moves."""
    return torch.cat([moves[:MAX_INTERVAL], moves.new_full((1,), value), moves[MAX_INTERVAL:]])
