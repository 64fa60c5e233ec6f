"""Draws of the population, which sum the singers out."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sbs_torch.models import _random
from sbs_torch.models._metropolis import accepted
from sbs_torch.models.singer._traits import (
    MEAN_PRIOR_WIDTH,
    MOVES,
    RATIO_PRIOR,
    WITHIN_PRIOR_SHAPE,
    Population,
    groups,
)


class Summary(NamedTuple):
    """All that the singers and the population depend on, of the takes' traits."""

    counts: Tensor  # [singers, SIZE] takes
    totals: Tensor  # [singers, SIZE]
    scatter: Tensor  # [SIZE]: squared distances of the takes from their singer's average

    @classmethod
    def of(cls, traits: Tensor, told: Tensor, singer_of: Tensor, singers: int) -> "Summary":
        none = traits.new_zeros(singers, traits.shape[1])
        counts, totals = (none.index_add(0, singer_of, x) for x in (told, told * traits))
        average = totals / counts.clamp(min=1)
        return cls(counts, totals, (told * (traits - average[singer_of]).square()).sum(0))


def draw_population(
    population: Population, takes: Summary, guess: Population, generator: torch.Generator
) -> Population:
    """Given the takes. between² is within² times a ratio that a group of traits shares.

    Given the singers too, a small ``between`` would hold them at the mean, and they it.
    """
    counts, totals, scatter = takes
    group, average = groups().to(counts.device), totals / counts.clamp(min=1)
    ratio, variance = (population.between / population.within).square(), population.within.square()

    def worth(ratio: Tensor) -> Tensor:
        """within² over the variance of a singer's average about the mean."""
        return counts / (1 + counts * ratio)

    weak, weight = (MEAN_PRIOR_WIDTH * guess.within) ** -2, worth(ratio) / variance
    precision = weak + weight.sum(0)
    mean = (weak * guess.mean + (weight * average).sum(0)) / precision
    mean = mean + _random.normal(mean, generator) / precision.sqrt()

    apart = (average - mean).square()
    shape = WITHIN_PRIOR_SHAPE + counts.sum(0) / 2
    squares = scatter + (worth(ratio) * apart).sum(0)
    scale = WITHIN_PRIOR_SHAPE * guess.within.square() + squares / 2
    variance = 1 / _random.gamma(shape, scale, generator)

    def density(log_ratio: Tensor) -> Tensor:
        ratio = log_ratio.exp()[group]
        each = ((counts * ratio).log1p() + worth(ratio) * apart / variance).sum(0) / 2
        prior = RATIO_PRIOR[0] * log_ratio + RATIO_PRIOR[1] * (-log_ratio).exp()
        return -prior.index_add(0, group, each)

    log_ratio = ratio[MOVES.stop - 1 :].log()  # one for each group
    log_ratio = log_ratio + _step(lambda x: density(log_ratio + x), log_ratio, 1.5, generator)
    return Population(mean, (log_ratio.exp()[group] * variance).sqrt(), variance.sqrt())


def carry_logits(
    population: Population,
    logits: Tensor,
    counts: Tensor,
    exposure: Tensor,
    guess: Population,
    generator: torch.Generator,
) -> tuple[Population, Tensor]:
    """Move the population's logits and the [takes, 24] logits of all takes together.

    Of a rare move, a take's logit says little but what the population told it. Drawn in turn, each
    would hold the other back. So they are shifted as one, then spread as one, and then
    given a new common level, which no count depends on.
    """
    mean, between, within = (part.clone() for part in population)
    centre, usual = guess.mean[MOVES], guess.within[MOVES]
    weak = (MEAN_PRIOR_WIDTH * usual) ** -2

    def likelihood(value: Tensor) -> Tensor:
        return (counts * value - exposure * value.exp()).sum(0)

    def shifted(by: Tensor) -> Tensor:
        return likelihood(logits + by) - weak * (mean[MOVES] + by - centre).square() / 2

    by = _step(shifted, weak, 2.4 * (counts.sum(0) + 3 * weak).rsqrt(), generator)
    mean[MOVES] += by
    logits = logits + by
    # The takes that use a move pin their logits. The others' may sink as the spread grows.
    used = counts.sum(0)
    pivot = torch.where(used > 0, (counts * logits).sum(0) / used.clamp(min=1), mean[MOVES])

    def spread(by: Tensor) -> Tensor:
        middle = pivot.lerp(mean[MOVES], by.exp())
        prior = WITHIN_PRIOR_SHAPE * (2 * by + (usual / (within[MOVES] * by.exp())).square())
        prior = prior + weak * (middle - centre).square() / 2
        return likelihood(pivot.lerp(logits, by.exp())) - prior

    factor = _step(spread, weak, 2.4 * ((used - counts.amax(0)) / 2 + 6).rsqrt(), generator).exp()
    mean[MOVES], logits = (pivot.lerp(x, factor) for x in (mean[MOVES], logits))
    between[MOVES] *= factor
    within[MOVES] *= factor

    level = ((centre - mean[MOVES]) * weak).sum() / weak.sum()
    level = level + _random.normal(level, generator) / weak.sum().sqrt()
    mean[MOVES] += level
    return Population(mean, between, within), logits + level


def _step(
    density: Callable[[Tensor], Tensor],
    like: Tensor,
    width: Tensor | float,
    generator: torch.Generator,
) -> Tensor:
    """A Metropolis step from 0 for independent values; 0 where it is refused."""
    step = width * _random.normal(like, generator)
    return step.where(accepted(density(step) - density(torch.zeros_like(step)), generator), 0)
