"""A chain of the singers' sampler in each process, and what they come to together."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, distributed

from sbs_torch.models._diagnostics import effective_sample_size, r_hat
from sbs_torch.models.singer._sampler import Sampler, Sums
from sbs_torch.models.singer._traits import SIZE, Population

Chain = dict[str, Tensor]
"""On the CPU: the sampler's buffers and its ``Sums``."""

_THINNING = 5  # of a sweep's rounds, for the diagnostics


class Chains:
    """No ``Module``, or DDP would overwrite each process's state with the first one's.

    After every sweep each process has a copy of all chains, so that nothing else communicates.
    """

    def __init__(self, sampler: Sampler) -> None:
        self._sampler = sampler
        self.chains: list[Chain] = []
        self.draws = torch.zeros(0, 0, 3, SIZE)  # [chains, draws, 3, SIZE], of the population

    def sweep(self, generator: torch.Generator, afresh: bool) -> Tensor:
        """This chain's marginal log likelihood of each take."""
        sweep = self._sampler.sweep(generator, afresh)
        buffers = {name: value.cpu() for name, value in self._sampler.state_dict().items()}
        own = buffers | self._sampler.sums._asdict(), sweep.population[::_THINNING].cpu()
        chains, draws = zip(*_from_all(own), strict=True)
        self.chains, new = list(chains), torch.stack(draws)
        same = not afresh and len(self.draws) == len(new)
        self.draws = torch.cat([self.draws, new], 1) if same else new
        return sweep.log_likelihood

    def resume(self, chains: list[Chain], draws: Tensor | None, rank: int) -> None:
        """With more processes than stored chains, the new ones branch off those."""
        self.chains, own = chains, dict(chains[rank % len(chains)])
        self.draws = self.draws if draws is None else draws
        self._sampler.sums = Sums(*(own.pop(name) for name in Sums._fields))
        self._sampler.load_state_dict(own)

    def estimates(self) -> tuple[Population, Tensor, Tensor]:
        totals = (torch.stack([chain[name] for chain in self.chains]) for name in Sums._fields)
        return Sums(*(total.sum(0) for total in totals)).estimates()

    def r_hat(self) -> float:
        """The highest of any of the population's means and log spreads; NaN with no draws."""
        return self._worst(r_hat, torch.max)

    def effective_sample_size(self) -> float:
        """The lowest of them."""
        return self._worst(effective_sample_size, torch.min)

    def _worst(self, measure: Callable[[Tensor], Tensor], pick: Callable[[Tensor], Any]) -> float:
        if self.draws.shape[1] < 4:
            return torch.nan
        draws = self.draws.permute(2, 3, 0, 1)
        return float(pick(measure(torch.cat([draws[:1], draws[1:].log()]))))


def _from_all(own: Any) -> list[Any]:
    if not (distributed.is_available() and distributed.is_initialized()):
        return [own]
    gathered = [None] * distributed.get_world_size()
    distributed.all_gather_object(gathered, own)
    return gathered
