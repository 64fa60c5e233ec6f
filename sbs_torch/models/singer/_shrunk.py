"""Traits that are measured on each take, with a singer's shrunk toward the population's."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np


class Trait(NamedTuple):
    meaning: str
    usual: float  # with the spread, the prior where no population has been fitted
    spread: float
    low: float
    high: float


class _Rows(NamedTuple):
    mean: np.ndarray
    population_mean: np.ndarray
    between_singers: np.ndarray
    between_takes: np.ndarray


class Shrunk(_Rows):
    """For each of ``traits``: singer ~ N(population, between²), take ~ N(singer, within²).

    A take is a value for each trait, or NaN where it does not show one.
    """

    traits: ClassVar[Mapping[str, Trait]]

    @classmethod
    def guess(cls) -> Self:
        usual, spread = np.array([(trait.usual, trait.spread) for trait in cls.traits.values()]).T
        return cls(usual, usual, spread, spread / 2)

    @classmethod
    def of_population(cls, singers: Sequence[Sequence[np.ndarray]]) -> Self:
        """By the method of moments, from each singer's takes; the guess counts as a singer."""
        guess = cls.guess()
        means, counts = (np.array(x) for x in zip(*map(cls._mean_and_count, singers), strict=True))
        squares = sum(
            np.nansum((np.array(takes) - own) ** 2, 0)
            for takes, own in zip(singers, means, strict=True)
        )
        within = (squares + guess.between_takes**2) / ((counts - 1).clip(min=0).sum(0) + 1)
        known = counts > 0
        mean = (means.sum(0) + guess.mean) / (known.sum(0) + 1)
        excess = (((means - mean) ** 2 - within / counts.clip(min=1)) * known).sum(0).clip(min=0)
        between = (excess + guess.between_singers**2) / (known.sum(0) + 1)
        return cls(mean, mean, np.sqrt(between), np.sqrt(within))

    def fitted(self, takes: Sequence[np.ndarray]) -> Self:
        """The posterior mean of a singer with these takes. What they do not show stays usual."""
        mean, count = self._mean_and_count(takes)
        own = count / (count + (self.between_takes / self.between_singers) ** 2)
        return self._replace(mean=self.population_mean + own * (mean - self.population_mean))

    @classmethod
    def _mean_and_count(cls, takes: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        values = np.reshape(takes, (-1, len(cls.traits)))
        count = np.isfinite(values).sum(0)
        return np.nansum(values, 0) / count.clip(min=1), count
