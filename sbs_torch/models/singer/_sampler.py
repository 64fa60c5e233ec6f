"""Gibbs sampling of the hierarchy: paths, takes' traits, singers and the population in turn."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from sbs_torch.models import _random
from sbs_torch.models.beat_segmental._gibbs import Parameters, Residuals
from sbs_torch.models.singer._takes import FreeTake, GridTake, scalars
from sbs_torch.models.singer._traits import (
    BASE_SCALE,
    MEAN_PRIOR_WIDTH,
    MOTION_SCALE,
    MOVES,
    RATIO_PRIOR,
    SCALARS,
    SHIFTS,
    SIZE,
    TUNING,
    WITHIN_PRIOR_SHAPE,
    Population,
    first_guess,
    groups,
    shift_table,
)

# Paths are the dear part of a sweep, so all else is drawn many times for each.
_FRAME_ROUNDS, _ROUNDS = 6, 40
# Metropolis steps for one observation.
_FRAME_STEPS = {MOTION_SCALE: 7.0, BASE_SCALE: 5.0, TUNING: 90.0}
_SHIFT_STEPS = {SHIFTS.start: 12.0, SHIFTS.start + 1: 3.0}


class Sampler(nn.Module):
    """One chain. Its whole state is in buffers, so a checkpoint resumes it.

    Args:
        singers: each take's singer, numbered from 0.
        population: held fixed if given, and otherwise sampled.
    """

    singer_of: Tensor
    traits: Tensor  # [takes, SIZE]
    state: Tensor  # [3, SIZE]: the population
    sums: Tensor  # [3, SIZE], of its draws
    moments: Tensor  # [2, singers, SIZE]: sums of the singers' first and second moments
    kept: Tensor

    def __init__(
        self,
        takes: Sequence[GridTake | FreeTake],
        singers: Sequence[int],
        population: Population | None = None,
    ) -> None:
        super().__init__()
        self.takes, self._fixed = list(takes), population is not None
        start = population or first_guess()
        traits = start.mean.repeat(len(takes), 1)
        traits[:, TUNING] = torch.tensor([take.tuning for take in takes])
        self.register_buffer("singer_of", torch.tensor(singers))
        self.register_buffer("traits", traits)
        self.register_buffer("state", torch.stack(list(start)))
        self.register_buffer("sums", torch.zeros(3, SIZE).double())
        self.register_buffer("moments", torch.zeros(2, max(singers) + 1, SIZE).double())
        self.register_buffer("kept", torch.tensor(0))

    def run(self, generator: torch.Generator, sweeps: int, burn_in: int) -> Tensor:
        """[draws, takes, SIZE] after the burn-in."""
        draws = [self.sweep(generator, afresh=sweep <= burn_in)[0] for sweep in range(sweeps)]
        return torch.cat(draws[burn_in:])

    @torch.no_grad()
    def sweep(self, generator: torch.Generator, afresh: bool) -> tuple[Tensor, Tensor]:
        """Draws of the takes' traits, and each take's marginal log likelihood before them.

        ``afresh`` drops the earlier draws from the estimates.
        """
        if afresh:
            for total in (self.sums, self.moments, self.kept):
                total.zero_()
        pairs = zip(self.takes, self.traits, strict=True)
        tallies, likelihood = zip(*(t.tally(z, generator) for t, z in pairs), strict=True)
        moves, origins, offers, shifts = (
            pad_sequence([tally[field] for tally in tallies], True) for field in range(4)
        )
        # What a take cannot tell is left out, so that it stays at the population's value exactly.
        told = torch.ones_like(self.traits)
        told[:, MOVES], told[:, SHIFTS] = moves.any(1, True), shifts.any(1, True)
        parts = zip(*(tally.residuals for tally in tallies), strict=True)
        frames = Residuals(*(pad_sequence(list(part), True) for part in parts))
        mass = frames.weight.sum(1)
        told[:, SCALARS] = mass[:, None] > 0

        def of_shifts(traits: Tensor) -> Tensor:
            return (shifts * shift_table(traits)).sum(1)

        def of_frames(traits: Tensor) -> Tensor:
            unused = traits[:, :0]  # the tables
            return frames.log_likelihood(Parameters(unused, unused, unused, *scalars(traits)))

        draws = []
        for turn in range(_ROUNDS):
            singers = self._draw_singers(told, generator)
            if not self._fixed:
                self._draw_population(singers, told, generator)
            centre, within = singers[self.singer_of], self.state[2]
            prior = centre[:, MOVES], within[MOVES]
            logits = draw_logits(self.traits[:, MOVES], moves, origins, offers, *prior, generator)
            self.traits[:, MOVES] = logits
            self._walk(_SHIFT_STEPS, shifts.sum(1), of_shifts, centre, generator)
            if turn < _FRAME_ROUNDS:
                self._walk(_FRAME_STEPS, mass, of_frames, centre, generator)
            draws.append(self.traits.clone())
        return torch.stack(draws), torch.stack(likelihood)

    def estimates(self) -> tuple[Population, Tensor, Tensor]:
        """Posterior means of the population and of the singers, and the singers' deviations."""
        first, second = self.moments / self.kept
        population = Population(*(self.sums / self.kept).float())
        return population, first.float(), (second - first.square()).sqrt().float()

    def _walk(
        self,
        steps: dict[int, float],
        observations: Tensor,
        log_likelihood: Callable[[Tensor], Tensor],
        centre: Tensor,
        generator: torch.Generator,
    ) -> None:
        """A Metropolis step on each of these traits in turn, for all takes at once."""
        within = self.state[2]

        def density(traits: Tensor) -> Tensor:
            return log_likelihood(traits) - ((traits - centre) / within).square().sum(1) / 2

        current = density(self.traits)
        for trait, step in steps.items():
            proposal = self.traits.clone()
            width = (observations / step**2 + (2.4 * within[trait]) ** -2).rsqrt()
            proposal[:, trait] += width * _random.normal(width, generator)
            offered = density(proposal)
            taken = _random.uniform(current, generator).log() < offered - current
            self.traits = proposal.where(taken[:, None], self.traits)
            current = offered.where(taken, current)

    def _per_singer(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.moments.shape[1:]).index_add(0, self.singer_of, values)

    def _draw_singers(self, told: Tensor, generator: torch.Generator) -> Tensor:
        totals, counts = self._per_singer(told * self.traits), self._per_singer(told)
        mean, variance = Population(*self.state).singers(totals, counts)
        self.moments += torch.stack([mean.double(), mean.double().square() + variance])
        self.sums += self.state
        self.kept += 1
        return mean + variance.sqrt() * _random.normal(mean, generator)

    def _draw_population(self, singers: Tensor, told: Tensor, generator: torch.Generator) -> None:
        """Conjugate draws. between² is within² times a ratio that a group of traits shares."""
        guess = Population(*(part.to(singers.device) for part in first_guess()))
        group, count = groups().to(singers.device), len(singers)
        _, between, within = self.state
        weak = (MEAN_PRIOR_WIDTH * guess.within) ** -2
        precision = weak + count * between**-2
        mean = (weak * guess.mean + singers.sum(0) * between**-2) / precision
        mean = mean + _random.normal(mean, generator) / precision.sqrt()

        apart = (singers - mean).square().sum(0)
        shape = RATIO_PRIOR[0] + count * torch.bincount(group) / 2
        scale = torch.zeros_like(shape).index_add(0, group, apart / within.square()) / 2
        ratio = 1 / _random.gamma(shape, RATIO_PRIOR[1] + scale, generator)[group]

        scatter = (told * (self.traits - singers[self.singer_of]).square()).sum(0)
        shape = WITHIN_PRIOR_SHAPE + (told.sum(0) + count) / 2
        scale = WITHIN_PRIOR_SHAPE * guess.within.square() + (scatter + apart / ratio) / 2
        variance = 1 / _random.gamma(shape, scale, generator)
        self.state = torch.stack([mean, (ratio * variance).sqrt(), variance.sqrt()])


def draw_logits(
    logits: Tensor,
    counts: Tensor,
    origins: Tensor,
    offers: Tensor,
    centre: Tensor,
    spread: Tensor,
    generator: torch.Generator,
) -> Tensor:
    """One step for [B, C] logits with Normal priors, where row r picks c ∝ offers · exp(logits).

    A Gamma variable for each row's normaliser makes the logits independent, so that all can take a
    Metropolis step at once. Their common level, which no count depends on, is then drawn exactly.
    """
    normaliser = (offers @ logits.exp()[..., None])[..., 0].clamp(min=1e-20)
    time = torch.where(origins > 0, _random.gamma(origins.clamp(min=1), normaliser, generator), 0)
    exposure = (time[:, None] @ offers)[:, 0]

    def density(value: Tensor) -> Tensor:
        return counts * value - exposure * value.exp() - ((value - centre) / spread).square() / 2

    precision = spread**-2
    proposal = logits + 2.4 * _random.normal(logits, generator) / (counts + precision).sqrt()
    odds = density(proposal) - density(logits)
    logits = torch.where(_random.uniform(odds, generator).log() < odds, proposal, logits)
    level = ((centre - logits) * precision).sum(1, True) / precision.sum()
    return logits + level + _random.normal(level, generator) / precision.sum().sqrt()
