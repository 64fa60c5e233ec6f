"""Muon (Jordan et al., 2024): momentum whose matrix is made orthogonal before each step."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

_MOMENTUM = 0.95
_QUINTIC = (3.4445, -4.7750, 2.0315)  # drives singular values to about 1 in five rounds


class Muon(torch.optim.AdamW):
    """Muon for ``matrices``, convolutions' filters too, and AdamW for ``others``.

    Its steps are scaled to the size of Adam's, so that one learning rate serves both.
    """

    def __init__(
        self, matrices: Sequence[Tensor], others: Sequence[Tensor], rate: float, decay: float
    ) -> None:
        groups: Any = [{"params": matrices, "weight_decay": decay}, {"params": others}]
        super().__init__(groups, rate, (0.9, 0.98), weight_decay=0)

    def step(self, closure: Any = None) -> Any:
        loss = None if closure is None else closure()
        group = self.param_groups[0]
        with torch.no_grad():
            for matrix in group["params"]:
                if matrix.grad is None:
                    continue
                momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
                self.state[matrix].setdefault("step", torch.zeros(()))  # AdamW loads none without
                momentum.lerp_(matrix.grad, 1 - _MOMENTUM)
                update = _orthogonal(matrix.grad.lerp(momentum, _MOMENTUM).flatten(1))
                matrix.mul_(1 - group["lr"] * group["weight_decay"])
                size = 0.2 * max(update.shape) ** 0.5
                matrix.sub_(update.reshape(matrix.shape), alpha=group["lr"] * size)
                matrix.grad = None  # so that AdamW passes it over
        super().step()
        return loss


def muon_for(network: nn.Module, rate: float, decay: float) -> Muon:
    """Muon for the weights of layers with 16 outputs or more."""
    layers = [x for x in network.modules() if isinstance(x, nn.Linear | nn.Conv1d | nn.Conv2d)]
    matrices = [layer.weight for layer in layers if len(layer.weight) >= 16]
    others = [p for p in network.parameters() if not any(p is matrix for matrix in matrices)]
    return Muon(matrices, others, rate, decay)


def _orthogonal(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonal(matrix.T).T
    a, b, c = _QUINTIC
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = a * matrix + (b * gram + c * gram @ gram) @ matrix
    return matrix
