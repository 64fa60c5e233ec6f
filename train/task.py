"""What every experiment's Lightning module shares."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import torch
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure

from sbs_torch._values import InputError
from sbs_torch.pipelines.networks import save_model

CHECKPOINT_VERSION = 1
_VERSION_KEY = "sbs_torch_version"


def _without_autocast(step: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(step)
    def run(task: LightningModule, *arguments: Any, **options: Any) -> Any:
        with torch.autocast(task.device.type, enabled=False):
            return step(task, *arguments, **options)

    return run


class Task(LightningModule):
    """A model with its objective. ``export`` writes what users keep of a run."""

    autocasts: ClassVar[bool] = False
    """Whether ``trainer.precision`` may lower the precision of ``training_step``.

    Only networks gain by it. Validation never does it, so it measures the model as it is used.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("validation_step", *["training_step"] * (not cls.autocasts)):
            if name in vars(cls):
                setattr(cls, name, _without_autocast(vars(cls)[name]))

    def export(self, folder: Path) -> list[Path]:
        raise NotImplementedError

    def with_linear_decay(self, optimizer: torch.optim.Optimizer) -> Any:
        """For ``configure_optimizers``: the learning rate falls to 0 over the run."""
        steps = max(self.trainer.estimated_stepping_batches, 1)
        decay = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: max(1 - step / steps, 0))
        return [optimizer], [{"scheduler": decay, "interval": "step"}]

    def log_figure(self, name: str, figure: Figure) -> None:
        if isinstance(self.logger, TensorBoardLogger) and self.trainer.is_global_zero:
            self.logger.experiment.add_figure(name, figure, self.global_step, close=False)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_VERSION_KEY] = CHECKPOINT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get(_VERSION_KEY, math.inf) > CHECKPOINT_VERSION:
            raise InputError(
                f"{self.trainer.ckpt_path}: is not a checkpoint of this or an earlier release"
            )


class NetworkTask(Task):
    """Trains a network with AdamW, a short warm-up and a cosine decay."""

    autocasts = True

    def __init__(self, network: Any, learning_rate: float, weight_decay: float) -> None:
        super().__init__()
        self.network = network
        self._learning_rate, self._weight_decay = learning_rate, weight_decay
        self._seed = torch.initial_seed()

    def on_train_batch_start(self, *_: Any) -> None:
        """Make dropout a function of the step, so that a resumed run draws the same."""
        torch.manual_seed(hash((self._seed, self.global_step, self.global_rank)))

    def make_optimizer(self, learning_rate: float, weight_decay: float) -> torch.optim.Optimizer:
        filters = [p for p in self.parameters() if p.ndim > 2]
        tables = [p for p in self.parameters() if p.ndim <= 2]
        groups: Any = [{"params": filters, "weight_decay": weight_decay}, {"params": tables}]
        return torch.optim.AdamW(groups, learning_rate, (0.9, 0.98), weight_decay=0)

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer(self._learning_rate, self._weight_decay)
        steps = max(self.trainer.estimated_stepping_batches, 1)

        def rate(step: int) -> float:
            done = min((step + 1) / (steps + 1), 1)
            return min(done / 0.03, 1) * (1 + math.cos(math.pi * done)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, rate)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def log_losses(self, **losses: torch.Tensor) -> torch.Tensor:
        """Log each loss and return their sum."""
        self.log_dict({f"loss/{name}": loss for name, loss in losses.items()}, batch_size=1)
        return torch.stack(list(losses.values())).sum()

    def log_measures(self, **measures: float) -> None:
        named = {f"validation/{name}": value for name, value in measures.items()}
        self.log_dict(named, batch_size=1, sync_dist=True, prog_bar=True)

    def export(self, folder: Path) -> list[Path]:
        save_model(folder / "model.safetensors", self.network)
        return [folder / "model.safetensors"]
