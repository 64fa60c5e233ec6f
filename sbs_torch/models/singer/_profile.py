"""What is known of one singer, and the priors that it gives the other models."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from sbs_torch.models.beat_segmental import BayesModel
from sbs_torch.models.intended._statistics import IntervalStatistics
from sbs_torch.models.singer._fitting import Leeway
from sbs_torch.models.singer._lessons import Lessons
from sbs_torch.models.singer._range import Range
from sbs_torch.models.singer._style import TRAITS, Style
from sbs_torch.models.singer._traits import (
    MAX_SHIFT,
    MOVES,
    SECTIONS,
    TUNING,
    Population,
    shift_table,
    with_unison,
)


class Heard(NamedTuple):
    """How much singing a profile rests on."""

    takes: int = 0
    with_beats: int = 0
    with_scores: int = 0


@dataclass(frozen=True, eq=False)
class Profile:
    """A singer's traits, with the population that they were shrunk toward.

    Get one from ``adapt`` or ``load_profile``. A population's own profile is that of a singer
    of whom nothing has been heard.
    """

    name: str
    heard: Heard
    intervals: IntervalStatistics
    """How the singer sings each written interval."""

    _mean: Tensor
    _deviation: Tensor  # of the posterior
    _population: Population
    _interval_worth: float  # of the prior on sung intervals, in takes
    _style: Style = field(default_factory=Style.guess)
    _range: Range | None = None
    _leeway: Leeway | None = None  # of a population
    _lessons: Lessons | None = None

    @property
    def gain(self) -> str:
        """What was learned from corrected notes and what that gained, in a sentence or two."""
        if (lessons := self._lessons) is None:
            return "No corrected notes were learned from."
        given = f"{lessons.notes} corrected note{'s' * (lessons.notes != 1)}"
        given += f" in {lessons.seconds:.0f} s"
        if not lessons.held_back:
            return f"{given} are too few to learn from and check; correct half a minute or more."
        names = "onsets", "with pitch", "with pitch and end"
        if not lessons.gained:
            now = ", ".join(f"{n} {x:.0%}" for n, x in zip(names, lessons.before, strict=True))
            return f"{given} gave no sure gain on notes held back ({now}), so nothing is changed."
        triples = zip(names, lessons.before, lessons.after, strict=True)
        change = ", ".join(f"{name} {old:.0%} -> {new:.0%}" for name, old, new in triples)
        return f"Learned from {given}. Right on {lessons.held_back} held back: {change}."

    @property
    def expression(self) -> dict[str, float]:
        """The singer's usual ``zeta``, ``omega``, ``vibrato_rate`` and so on, by name."""
        return dict(zip(TRAITS, self._style.mean.tolist(), strict=True))

    def population(self) -> Profile:
        """The profile of an unknown singer from the same population."""
        mean, between, _ = self._population
        return replace(
            self,
            name="population",
            heard=Heard(),
            intervals=IntervalStatistics.population(),
            _mean=mean,
            _deviation=between,
            _style=self._style.fitted([]),
            _range=self._range and self._range.fitted([]),
            _lessons=None,
        )

    def interval_log_ratio(self) -> Tensor:
        """[25]: log of the singer's over the population's probability of each written move.

        The moves are -12 to 12 semitones, and the centre is 0.
        """
        own, usual = self._mean[MOVES], self._population.mean[MOVES]
        return with_unison(own.log_softmax(0) - usual.log_softmax(0), 0.0)

    def shift_log_ratio(self, max_shift: int) -> Tensor:
        """[2 · max_shift + 1]: the same for onset shifts, in frames; flat beyond 100 ms."""
        shifts = torch.arange(-max_shift, max_shift + 1).clamp(-MAX_SHIFT, MAX_SHIFT)
        return (shift_table(self._mean) - shift_table(self._population.mean))[shifts + MAX_SHIFT]

    def bayes_model(self) -> BayesModel:
        """The ``bayes`` grid model, with priors that expect another take by this singer."""
        model, spread = BayesModel(), self._next_take().stddev
        model.interval_prior = with_unison(self._mean[MOVES].softmax(0), 0.0)
        tilted = model.shift_prior * self.shift_log_ratio(model.max_shift).exp()
        model.shift_prior = tilted * model.shift_prior.sum() / tilted.sum()
        # The Gamma whose logarithm has about this mean and spread.
        shape = spread[SECTIONS["scales"]] ** -2 + 0.5
        rate = (shape.digamma() - self._mean[SECTIONS["scales"]]).exp()
        model.scale_prior = torch.stack([shape, rate], 1)
        model.tuning_prior = torch.stack([self._mean[TUNING], spread[TUNING]])
        return model

    def _next_take(self) -> torch.distributions.Normal:
        return torch.distributions.Normal(
            self._mean, self._deviation.hypot(self._population.within)
        )
