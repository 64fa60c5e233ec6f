"""Counts the prior, and trains the notation model's two networks side by side."""

from torch import Tensor
from torch.nn.functional import cross_entropy, nll_loss

from sbs_torch.models.notation.counts import count_prior
from sbs_torch.models.notation.model import NotationModel
from sbs_torch.train.corpus import Example
from sbs_torch.train.figures import table
from sbs_torch.train.notation.data import WrittenMusic
from sbs_torch.train.task import NetworkTask


class NotationTask(NetworkTask):
    def __init__(self, width: int, **options: float) -> None:
        super().__init__(NotationModel(width=width), **options)

    def on_train_start(self) -> None:
        data: WrittenMusic = self.trainer.datamodule  # type: ignore[attr-defined]
        prior = count_prior(data.tunes)
        self.network.prior.load_state_dict(prior.state_dict())
        self.log_figure("intervals", table(prior.interval[0, 0], -12, 1, "semitones"))

    def training_step(self, batch: Example) -> Tensor:
        step = {name: value[0] for name, value in batch.items()}
        semitones = self.network.contours(step["contours"].float())[..., 0]
        return self.log_losses(
            contours=cross_entropy(semitones, step["option"]),
            accents=nll_loss(self.network.accents(step["beats"]), step["roles"]),
        )

    def validation_step(self, song: Example, index: int) -> None:
        semitones = self.network.contours(song["contours"].float())[..., 0]
        self.log_measures(semitones=float((semitones.argmax(1) == song["option"]).float().mean()))
