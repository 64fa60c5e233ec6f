"""A particle filter over [batch, particles], kept apart from the model that it runs."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple, Protocol

import torch
from torch import Tensor

from sbs_torch._transfers import sent


class ParticleModel(Protocol):
    def __call__(
        self, state: Tensor, observation: Any, generator: torch.Generator | None, /
    ) -> tuple[Tensor, Tensor]:
        """Move the particles [B, P, ...] on, and return them with log weights [B, P].

        A weight is transition × observation ÷ proposal, which for draws from the transition itself
        is just the observation's likelihood.
        """


class Particles(NamedTuple):
    state: Tensor  # [B, P, ...]
    log_weights: Tensor  # [B, P], normalised
    effective_size: Tensor  # [B]
    log_likelihood: Tensor  # [B]: the estimate for all observations so far


class ParticleFilter:
    """Sequential importance sampling with resampling.

    The gradient of ``log_likelihood`` is a consistent estimate of the true one, as long as the
    model draws by reparameterisation or divides by a detached proposal. It passes through
    resampling by the stop-gradient rule of Ścibior and Wood (2021). An item that no particle can
    explain gets a log likelihood of ``-inf`` and even weights.

    Args:
        model: a ``ParticleModel``, such as an ``nn.Module``.
        initial: [B, P, ...] draws of the state before the first observation.
        resampling: "systematic" or "multinomial".
        threshold: an item is resampled before a step if its effective sample size is under this
            share of the particles. 1 is always and 0 is never.
        generator: the source of every draw, also handed to the model.
        common_noise: resample every item with the same random numbers, so that none depends on
            what else is in the batch.
    """

    def __init__(
        self,
        model: ParticleModel,
        initial: Tensor,
        *,
        resampling: Literal["systematic", "multinomial"] = "systematic",
        threshold: float = 0.5,
        generator: torch.Generator | None = None,
        common_noise: bool = False,
    ) -> None:
        if initial.ndim < 2 or 0 in initial.shape[:2]:
            raise ValueError(f"initial must be [batch, particles, ...], got {list(initial.shape)}")
        if resampling not in ("systematic", "multinomial"):
            raise ValueError(
                f"resampling must be 'systematic' or 'multinomial', got {resampling!r}"
            )
        if not 0 <= threshold <= 1:
            raise ValueError(f"threshold must be from 0 to 1, got {threshold}")
        batch, count = initial.shape[:2]
        self._model, self._generator = model, generator
        self._limit = math.inf if threshold == 1 else threshold * count
        self._noise = (1 if common_noise else batch, 1 if resampling == "systematic" else count)
        self._slots = torch.arange(count, device=initial.device)
        dtype = torch.promote_types(initial.dtype, torch.float32)
        nothing = initial.new_zeros(batch, dtype=dtype)
        even = initial.new_full((batch, count), -math.log(count), dtype=dtype)
        self.particles = Particles(initial, even, nothing + count, nothing)
        """As the last step left them."""

    def step(self, observation: Any) -> Particles:
        """Resample where it is due, move, and weigh."""
        state, log_weights = self._resampled()
        state, gain = self._model(state, observation, self._generator)
        if gain.shape != log_weights.shape:
            raise ValueError(
                f"the model must give log weights {list(log_weights.shape)}, got {list(gain.shape)}"
            )
        log_weights = log_weights + gain
        lost = log_weights.amax(1, keepdim=True) == -math.inf
        log_weights = log_weights.masked_fill(lost, 0)
        total = log_weights.logsumexp(1, keepdim=True)
        log_weights = log_weights - total
        likelihood = self.particles.log_likelihood + total.masked_fill(lost, -math.inf)[:, 0]
        size = (2 * log_weights.detach()).exp().sum(1).reciprocal()
        self.particles = Particles(state, log_weights, size, likelihood)
        return self.particles

    def run(self, observations: Iterable[Any]) -> Iterator[Particles]:
        """A step for each observation, as it is asked for."""
        return map(self.step, observations)

    def _resampled(self) -> tuple[Tensor, Tensor]:
        state, log_weights, size, _ = self.particles
        count, due = len(self._slots), (size < self._limit)[:, None]
        device = state.device if self._generator is None else self._generator.device
        noise = torch.rand(self._noise, generator=self._generator, device=device)
        noise = sent(noise, state.device, log_weights.dtype)
        if state.device.type == "cpu" and not due.any():  # elsewhere, asking would stall the device
            return state, log_weights
        cumulative = log_weights.detach().exp().cumsum(1)
        points = (self._slots + noise) / count if noise.shape[1] < count else noise
        drawn = torch.searchsorted(cumulative, points * cumulative[:, -1:], right=True)
        parents = torch.where(due, drawn.minimum(cumulative.argmax(1, keepdim=True)), self._slots)
        kept = log_weights.gather(1, parents)
        index = parents.view(*parents.shape, *[1] * (state.ndim - 2)).expand_as(state)
        return state.gather(1, index), torch.where(
            due, kept - kept.detach() - math.log(count), kept
        )
