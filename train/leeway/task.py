"""The leeway that makes a fitted adapter likeliest on notes that it was not fitted to."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sbs_torch.models.free_time._adapter import width_of
from sbs_torch.models.singer._fitting import GUESSED_LEEWAY, fit_free, surprise, weights_of
from sbs_torch.pipelines.profiles import load_population, save_profile
from sbs_torch.train.leeway.data import Episode, LabelledSingers
from sbs_torch.train.task import Task

_SOLVER_STEPS = 8
_GENERAL_SHARE = 0.25  # of the episodes, in which the adapter reads no hidden units


class LeewayTask(Task):
    """A step is one episode. The result is ``population`` with the leeway put in."""

    def __init__(self, population: str, learning_rate: float) -> None:
        super().__init__()
        self._population, self._learning_rate = load_population(population), learning_rate
        self.log_leeway = nn.Parameter(torch.tensor(list(GUESSED_LEEWAY.values())).log())

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self._learning_rate, (0.8, 0.98))
        return self.with_linear_decay(optimizer)

    def training_step(self, _: int) -> Tensor:
        data: LabelledSingers = self.trainer.datamodule  # type: ignore[attr-defined]
        rng = np.random.default_rng([torch.initial_seed(), self.global_step, self.global_rank])
        episode = data.episode(rng)
        width = 0 if rng.random() < _GENERAL_SHARE else width_of(episode.fitted[0].inputs)
        loss, gradient = held_back_loss(episode, self.log_leeway, width)
        notes = sum(len(notes) for batch in episode.judged for notes in batch.notes)
        self.log("loss/held_back", loss / notes, batch_size=1)
        return self.log_leeway @ gradient / notes

    def export(self, folder: Path) -> list[Path]:
        leeway = dict(zip(GUESSED_LEEWAY, self.log_leeway.exp().tolist(), strict=True))
        save_profile(replace(self._population, _leeway=leeway), folder / "population.json")
        return [folder / "population.json"]


def held_back_loss(
    episode: Episode, log_leeway: Tensor, width: int, steps: int = _SOLVER_STEPS
) -> tuple[Tensor, Tensor]:
    """The surprise at the judged notes after fitting, and its gradient by ``log_leeway``.

    The fit stays a minimum as the leeway moves, which gives the gradient without unrolling it: it
    needs only products with the fit's Hessian, and those are the chain's second derivatives.
    """
    log_leeway = log_leeway.detach().requires_grad_()
    leeway = dict(zip(GUESSED_LEEWAY, log_leeway.exp(), strict=True))
    fixed = {name: float(value.detach()) for name, value in leeway.items()}
    free = fit_free(episode.fitted, fixed, width).requires_grad_()
    weights = weights_of(free, leeway, width)
    loss = surprise(episode.judged, weights)
    direct, by_fit = torch.autograd.grad(loss, (log_leeway, free), retain_graph=True)
    (slope,) = torch.autograd.grad(surprise(episode.fitted, weights), free, create_graph=True)

    def curvature(vector: Tensor) -> Tensor:
        return vector + torch.autograd.grad(slope, free, vector, retain_graph=True)[0]

    (indirect,) = torch.autograd.grad(slope, log_leeway, _solve(curvature, by_fit, steps))
    return loss.detach(), direct - indirect


def _solve(product: Callable[[Tensor], Tensor], target: Tensor, steps: int) -> Tensor:
    """Conjugate gradients, which stop early where the heavy tails bend the loss the other way."""
    solution, residual, direction = torch.zeros_like(target), target, target
    for _ in range(steps):
        image, size = product(direction), residual @ residual
        if (bend := direction @ image) <= 1e-12:
            break
        solution, residual = solution + size / bend * direction, residual - size / bend * image
        direction = residual + (residual @ residual) / size * direction
    return solution
