"""Gibbs sampling of the hierarchy: paths, takes' traits, singers and the population in turn."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from sbs_torch.models import _random
from sbs_torch.models._metropolis import Expansion, accepted, newton_steps
from sbs_torch.models.beat_segmental._gibbs import Residuals
from sbs_torch.models.singer._population import Summary, carry_logits, draw_population
from sbs_torch.models.singer._takes import FreeTake, GridTake
from sbs_torch.models.singer._traits import (
    MOVES,
    SCALARS,
    SHIFTS,
    SIZE,
    TUNING,
    Population,
    first_guess,
    shift_table,
)

# Paths are the dear part of a sweep, so all else is drawn many times for each.
_NEWTON_STEPS, _ROUNDS = 3, 40
_SHIFT_STEPS = {SHIFTS.start: 12.0, SHIFTS.start + 1: 3.0}  # Metropolis steps for one onset


class Sums(NamedTuple):
    """Of the draws that are kept. They are float64, and so stay on the CPU."""

    sums: Tensor  # [3, SIZE]: of the population
    moments: Tensor  # [2, singers, SIZE]: of the singers' first and second moments
    kept: Tensor

    def estimates(self) -> tuple[Population, Tensor, Tensor]:
        """Posterior means of the population and of the singers, and the singers' deviations."""
        first, second = self.moments / self.kept
        population = Population(*(self.sums / self.kept).float())
        return population, first.float(), (second - first.square()).sqrt().float()


class Sweep(NamedTuple):
    traits: Tensor  # [rounds, takes, SIZE]
    population: Tensor  # [rounds, 3, SIZE]
    log_likelihood: Tensor  # [takes]: marginal, before these draws


class Sampler(nn.Module):
    """One chain.

    Args:
        singers: each take's singer, numbered from 0.
        population: held fixed if given, and otherwise sampled.
    """

    singer_of: Tensor
    traits: Tensor  # [takes, SIZE]
    state: Tensor  # [3, SIZE]: the population

    def __init__(
        self,
        takes: Sequence[GridTake | FreeTake],
        singers: Sequence[int],
        population: Population | None = None,
    ) -> None:
        super().__init__()
        self.takes, self._fixed = list(takes), population is not None
        self._singers = max(singers) + 1
        start = population or first_guess()
        traits = start.mean.repeat(len(takes), 1)
        traits[:, TUNING] = torch.tensor([take.tuning for take in takes])
        self.register_buffer("singer_of", torch.tensor(singers))
        self.register_buffer("traits", traits)
        self.register_buffer("state", torch.stack(list(start)))
        sums, moments = torch.zeros(3, SIZE), torch.zeros(2, self._singers, SIZE)
        self.sums = Sums(sums.double(), moments.double(), torch.tensor(0))

    def run(self, generator: torch.Generator, sweeps: int, burn_in: int) -> Tensor:
        """[draws, takes, SIZE] after the burn-in."""
        draws = [self.sweep(generator, afresh=sweep <= burn_in).traits for sweep in range(sweeps)]
        return torch.cat(draws[burn_in:])

    @torch.no_grad()
    def sweep(self, generator: torch.Generator, afresh: bool) -> Sweep:
        """``afresh`` drops the earlier draws from the estimates."""
        pairs = zip(self.takes, self.traits, strict=True)
        tallies, likelihood = zip(*(t.tally(z, generator) for t, z in pairs), strict=True)
        moves, origins, offers = (
            pad_sequence([tally[field] for tally in tallies], True) for field in range(3)
        )
        parts = zip(*(tally.residuals for tally in tallies), strict=True)
        frames = Residuals(*(pad_sequence(list(part), True) for part in parts))
        # What a take cannot tell is left out, so that it stays at the population's value exactly.
        told = torch.ones_like(self.traits)
        told[:, MOVES], told[:, SCALARS] = moves.any(1, True), frames.weight.any(1, True)

        # The scalars go first: they need the shifts that are summed out from here on.
        self._draw_scalars(frames, self._draw_singers(told, generator)[0], generator)
        triples = zip(self.takes, tallies, self.traits, strict=True)
        onsets = pad_sequence([take.onsets(t, z, generator) for take, t, z in triples], True)
        told[:, SHIFTS] = onsets.flatten(1).any(1, True)

        guess = Population(*(part.to(told.device) for part in first_guess()))
        # A take with no beats may have no pitch to keep to, and an amateur's then has no tuning.
        shared = told.clone()
        shared[:, TUNING] *= told.new_tensor([isinstance(x, GridTake) for x in self.takes])
        rounds = []
        for _ in range(_ROUNDS):
            if not self._fixed:
                logits = self.traits[:, MOVES]
                exposure = draw_exposure(logits, origins, offers, generator)
                population, logits = carry_logits(
                    Population(*self.state), logits, moves, exposure, guess, generator
                )
                self.traits = torch.cat([logits, self.traits[:, MOVES.stop :]], 1)
                population = draw_population(population, self._summary(shared), guess, generator)
                self.state = torch.stack(list(population))
            (centre, moments), within = self._draw_singers(told, generator), self.state[2]
            traits = self._draw_shifts(onsets, centre, generator)
            prior = centre[:, MOVES], within[MOVES]
            traits[:, MOVES] = draw_logits(
                traits[:, MOVES], moves, origins, offers, *prior, generator
            )
            untold = centre + within * _random.normal(centre, generator)
            self.traits = traits.where(told > 0, untold)
            rounds.append((self.traits, self.state, moments))
        traits, states, moments = (torch.stack(part) for part in zip(*rounds, strict=True))
        self._keep(states, moments, afresh)
        return Sweep(traits, states, torch.stack(likelihood))

    def estimates(self) -> tuple[Population, Tensor, Tensor]:
        """``Sums.estimates`` of this chain, on the CPU."""
        return self.sums.estimates()

    def _keep(self, states: Tensor, moments: Tensor, afresh: bool) -> None:
        mean, variance = moments.cpu().double().unbind(1)
        both = torch.stack([mean.sum(0), (mean.square() + variance).sum(0)])
        new = Sums(states.cpu().double().sum(0), both, torch.tensor(len(states)))
        self.sums = new if afresh else Sums(*(a + b for a, b in zip(self.sums, new, strict=True)))

    def _summary(self, told: Tensor) -> Summary:
        return Summary.of(self.traits, told, self.singer_of, self._singers)

    def _draw_singers(self, told: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """A draw of each take's singer, and the [2, singers, SIZE] mean and variance behind it."""
        counts, totals, _ = self._summary(told)
        mean, variance = Population(*self.state).singers(totals, counts)
        singers = mean + variance.sqrt() * _random.normal(mean, generator)
        return singers[self.singer_of], torch.stack([mean, variance])

    def _draw_scalars(self, frames: Residuals, centre: Tensor, generator: torch.Generator) -> None:
        precision = self.state[2, SCALARS] ** -2

        def expand(point: Tensor) -> Expansion:
            off = point - centre[:, SCALARS]
            return frames.expand(point).plus(-precision * off**2 / 2, -precision * off, precision)

        drawn = newton_steps(self.traits[:, SCALARS], expand, _NEWTON_STEPS, generator)
        self.traits = torch.cat([self.traits[:, : SCALARS.start], drawn], 1)

    def _draw_shifts(self, onsets: Tensor, centre: Tensor, generator: torch.Generator) -> Tensor:
        """New traits, by a Metropolis step on each of the shifts' two, for all takes at once."""
        traits, within, real = self.traits, self.state[2], onsets.any(2)

        def density(traits: Tensor) -> Tensor:
            each = (onsets @ shift_table(traits).exp()[..., None])[..., 0].log().where(real, 0)
            return each.sum(1) - ((traits - centre) / within)[:, SHIFTS].square().sum(1) / 2

        current = density(traits)
        for trait, step in _SHIFT_STEPS.items():
            proposal = traits.clone()
            width = (real.sum(1) / step**2 + (2.4 * within[trait]) ** -2).rsqrt()
            proposal[:, trait] += width * _random.normal(width, generator)
            offered = density(proposal)
            taken = accepted(offered - current, generator)
            traits, current = proposal.where(taken[:, None], traits), offered.where(taken, current)
        return traits


def draw_exposure(
    logits: Tensor, origins: Tensor, offers: Tensor, generator: torch.Generator
) -> Tensor:
    """[B, C]: given it, each count is Poisson with the mean exposure · exp(logit).

    It comes of a Gamma variable for each row's normaliser, which makes the logits independent.
    """
    normaliser = (offers @ logits.exp()[..., None])[..., 0].clamp(min=1e-20)
    time = torch.where(origins > 0, _random.gamma(origins.clamp(min=1), normaliser, generator), 0)
    return (time[:, None] @ offers)[:, 0]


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

    Given the exposure, all take a Metropolis step at once. Their common level, which no count
    depends on, is then drawn exactly.
    """
    exposure = draw_exposure(logits, origins, offers, generator)

    def density(value: Tensor) -> Tensor:
        return counts * value - exposure * value.exp() - ((value - centre) / spread).square() / 2

    precision = spread**-2
    proposal = logits + 2.4 * _random.normal(logits, generator) / (counts + precision).sqrt()
    logits = proposal.where(accepted(density(proposal) - density(logits), generator), logits)
    level = ((centre - logits) * precision).sum(1, True) / precision.sum()
    return logits + level + _random.normal(level, generator) / precision.sum().sqrt()
