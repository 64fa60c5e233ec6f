"""The same hierarchy fitted by gradient, on a lower bound of its marginal likelihood.

Paths are summed out by ``BeatSegmental`` and singers in closed form. Each take's traits get a
Gaussian variational posterior, and the population a point estimate.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sbs_torch.models import _random
from sbs_torch.models.singer._takes import GridTake
from sbs_torch.models.singer._traits import (
    MEAN_PRIOR_WIDTH,
    MOVES,
    RATIO_PRIOR,
    SIZE,
    TUNING,
    WITHIN_PRIOR_SHAPE,
    Population,
    first_guess,
    groups,
)


class Variational(nn.Module):
    """Parameters are in units of the first guess, so that one learning rate suits them all."""

    members: Tensor  # [singers, takes], 0 or 1
    origin: Tensor
    unit: Tensor
    group: Tensor

    def __init__(self, takes: Sequence[GridTake], singers: Sequence[int]) -> None:
        super().__init__()
        guess, group = first_guess(), groups()
        self.register_buffer("members", nn.functional.one_hot(torch.tensor(singers)).T.float())
        self.register_buffer("origin", guess.mean)
        self.register_buffer("unit", guess.within)
        self.register_buffer("group", group)
        location, log_width = torch.zeros(len(takes), SIZE), torch.full((len(takes), SIZE), -0.7)
        tunings = torch.tensor([take.tuning for take in takes])
        location[:, TUNING] = (tunings - guess.mean[TUNING]) / guess.within[TUNING]
        log_width[:, MOVES.stop :] = -1.5
        self.location, self.log_width = nn.Parameter(location), nn.Parameter(log_width)
        self.mean, self.log_within = (nn.Parameter(torch.zeros(SIZE)) for _ in range(2))
        self.log_ratio = nn.Parameter(torch.zeros(int(group.max()) + 1))

    def draw(self, generator: torch.Generator) -> Tensor:
        """[takes, SIZE] traits, differentiable."""
        noise = self.log_width.exp() * _random.normal(self.location, generator)
        return self.origin + self.unit * (self.location + noise)

    def divergence(self) -> Tensor:
        """KL from the takes' posterior to the hierarchy."""
        counts, ratio = self.members.sum(1, True), self.log_ratio.exp()[self.group]
        off, variance = self.location - self.mean, (2 * self.log_width).exp()
        # A singer's n takes have covariance within² (I + ratio · 11ᵀ).
        common = (self.members @ off).square() + self.members @ variance
        shared = (ratio / (1 + counts * ratio) * common).sum(0)
        quadratic = ((off.square() + variance).sum(0) - shared) * (-2 * self.log_within).exp()
        volume = (counts * ratio).log1p().sum() / 2 + (self.log_within - self.log_width).sum()
        return (quadratic.sum() - off.numel()) / 2 + volume

    def penalty(self) -> Tensor:
        """Minus the log of the population's weak priors, up to a constant."""
        within = WITHIN_PRIOR_SHAPE * (2 * self.log_within + (-2 * self.log_within).exp())
        ratio = RATIO_PRIOR[0] * self.log_ratio + RATIO_PRIOR[1] * (-self.log_ratio).exp()
        return (self.mean / MEAN_PRIOR_WIDTH).square().sum() / 2 + within.sum() + ratio.sum()

    @torch.no_grad()
    def estimates(self) -> tuple[Population, Tensor, Tensor]:
        """The population, and the singers' posterior means and deviations."""
        within = self.unit * self.log_within.exp()
        between = within * (self.log_ratio / 2).exp()[self.group]
        population = Population(self.origin + self.unit * self.mean, between, within)
        totals = self.members @ (self.origin + self.unit * self.location)
        mean, variance = population.singers(totals, self.members.sum(1, True))
        unsure = self.members @ (self.unit * self.log_width.exp()).square()
        return population, mean, (variance + unsure * (variance / within.square()).square()).sqrt()
