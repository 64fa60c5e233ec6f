"""The likelihood of each part's semitone under the choir network, and of its start and bend."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, nll_loss, pad, smooth_l1_loss

from sbs_torch.models.choir._network import PITCHES, ChoirNetwork
from sbs_torch.pipelines.networks import model_of_kind
from sbs_torch.train.corpus import Example
from sbs_torch.train.figures import salience_roll
from sbs_torch.train.muon import Muon
from sbs_torch.train.task import NetworkTask


class ChoirTask(NetworkTask):
    """``start`` names a model to go on from, whose sizes then hold."""

    def __init__(
        self,
        width: int,
        dilations: list[int],
        context: int = 0,
        start: str | None = None,
        **options: float,
    ) -> None:
        if start is None:
            network = ChoirNetwork(width=width, dilations=tuple(dilations), context=context)
        else:
            network = model_of_kind(start, "choir").train()
        super().__init__(network, **options)

    def make_optimizer(self, learning_rate: float, weight_decay: float) -> torch.optim.Optimizer:
        if not self.network.detailed:
            return super().make_optimizer(learning_rate, weight_decay)
        matrices = [p for name, p in self.network.trunk.named_parameters() if "weight" in name]
        others = [p for p in self.parameters() if not any(p is matrix for matrix in matrices)]
        return Muon(matrices, others, learning_rate, weight_decay)

    def training_step(self, batch: Example) -> Tensor:
        (salience, detail), notes = self.network.analyse(*batch["levels"].unbind(3)), batch["notes"]
        sung = torch.zeros_like(salience.parts[:, :, 0]).scatter(2, notes, 1)[..., :-1]
        losses = {
            "parts": nll_loss(salience.parts.flatten(0, 2), notes.flatten()),
            "sung": binary_cross_entropy_with_logits(salience.sung, sung) * PITCHES / 4,
        }
        if detail is not None:
            start, bend = (x.gather(2, notes.clamp(max=PITCHES - 1)) for x in detail)
            sings, around = (notes < PITCHES).float(), pad(batch["start"], (0, 0, 1, 1))
            near = torch.maximum(batch["start"], 0.5 * (around[:, 2:] + around[:, :-2])).clamp(
                max=1
            )
            losses["start"] = 2 * binary_cross_entropy_with_logits(start, near, sings)
            losses["bend"] = 2 * smooth_l1_loss(bend * sings, batch["bend"] * sings, beta=0.1)
        return self.log_losses(**losses)

    def validation_step(self, performance: Example, index: int) -> None:
        salience, truth = self.network(*performance["levels"][None].unbind(3)), performance["notes"]
        found = salience.parts[0].argmax(2)
        right = ((found == truth) & (truth < PITCHES)).sum()
        self.log_measures(
            F=2 * right / ((found < PITCHES).sum() + (truth < PITCHES).sum()).clamp(min=1)
        )
        if index == 0:
            self.log_figure("piano_roll", salience_roll(salience.sung[0].sigmoid(), truth))
