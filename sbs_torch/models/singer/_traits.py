"""The vector of traits that a take, a singer and the population each have, and their hierarchy.

    singer ~ Normal(population mean, between²)        take ~ Normal(singer, within²)

Moves are logits and scales are logarithms, so that every trait ranges over all reals.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sbs_torch.models.beat_segmental._bayes import MAX_INTERVAL, BayesModel

MAX_SHIFT = 10
"""Frames by which a note may lead or trail the grid."""

MOVES = slice(0, 2 * MAX_INTERVAL)  # of -12 to 12 semitones, without 0
SHIFTS = slice(MOVES.stop, MOVES.stop + 2)  # their centre and log width, in frames
MOTION_SCALE, BASE_SCALE, TUNING = range(SHIFTS.stop, SHIFTS.stop + 3)  # log c, log d, cents
SCALARS = slice(MOTION_SCALE, TUNING + 1)
SIZE = SCALARS.stop

SECTIONS = {
    "moves": MOVES,
    "onset_shifts": SHIFTS,
    "scales": slice(MOTION_SCALE, TUNING),
    "tuning": slice(TUNING, SIZE),
}

# Weak priors on the population, about ``first_guess``.
MEAN_PRIOR_WIDTH = 5.0  # Normal, in units of the guessed spread
WITHIN_PRIOR_SHAPE = 1.0  # inverse Gamma on within²
RATIO_PRIOR = 0.5, 0.05  # inverse Gamma (shape, scale) on between² / within²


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
    others = torch.tensor([0.0, math.log(4), math.log(1.5), math.log(20), -15.0])
    mean, spread = torch.cat([moves[moves > 0].log(), others]), torch.full((SIZE,), 0.2)
    spread[MOVES], spread[SHIFTS.start], spread[TUNING] = 0.7, 1.0, 8.0
    return Population(mean, spread, spread.clone())


def groups() -> Tensor:
    """[SIZE]: traits of one group share their ratio of ``between`` to ``within``."""
    return (torch.arange(SIZE) - MOVES.stop + 1).clamp(min=0)


def shift_table(traits: Tensor) -> Tensor:
    """[..., W] log probabilities of the shifts: a Student t with four degrees of freedom.

    A free table is not identified, since any shift within a consonant's gap fits as well.
    """
    centre, log_width = traits[..., SHIFTS].split(1, -1)
    shifts = torch.arange(-MAX_SHIFT, MAX_SHIFT + 1, device=traits.device)
    return (-2.5 * (((shifts - centre) / log_width.exp()).square() / 4).log1p()).log_softmax(-1)


def with_unison(moves: Tensor, value: float) -> Tensor:
    """[25] from the [24] moves."""
    return torch.cat([moves[:MAX_INTERVAL], moves.new_full((1,), value), moves[MAX_INTERVAL:]])
