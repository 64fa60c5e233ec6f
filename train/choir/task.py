"""The likelihood of each part's semitone under the choir network."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, nll_loss

from sbs_torch.models.choir._network import PITCHES, ChoirNetwork
from sbs_torch.train.corpus import Example
from sbs_torch.train.figures import salience_roll
from sbs_torch.train.task import NetworkTask


class ChoirTask(NetworkTask):
    def __init__(self, width: int, dilations: list[int], **options: float) -> None:
        super().__init__(ChoirNetwork(width=width, dilations=tuple(dilations)), **options)

    def training_step(self, batch: Example) -> Tensor:
        salience, notes = self.network(batch["level"]), batch["notes"]
        sung = torch.zeros_like(salience.parts[:, :, 0]).scatter(2, notes, 1)[..., :-1]
        return self.log_losses(
            parts=nll_loss(salience.parts.flatten(0, 2), notes.flatten()),
            sung=binary_cross_entropy_with_logits(salience.sung, sung) * PITCHES / 4,
        )

    def validation_step(self, performance: Example, index: int) -> None:
        salience, truth = self.network(performance["level"].float()[None]), performance["notes"]
        found = salience.parts[0].argmax(2)
        right = ((found == truth) & (truth < PITCHES)).sum()
        self.log_measures(
            F=2 * right / ((found < PITCHES).sum() + (truth < PITCHES).sum()).clamp(min=1)
        )
        if index == 0:
            self.log_figure("piano_roll", salience_roll(salience.sung[0].sigmoid(), truth))
