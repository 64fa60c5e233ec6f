"""The published model: each sung interval on its own, by the singer's Gaussians."""

import torch
from torch import Tensor, nn

from sbs_torch.models.intended._statistics import WIDEST, IntervalStatistics


class IntervalGaussians(nn.Module):
    """Chooses the class of highest likelihood: no prior, no outliers, nothing beyond a fifth."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, statistics: IntervalStatistics | None = None) -> None:
        super().__init__()
        statistics = statistics or IntervalStatistics.population()
        self.register_buffer("mean", torch.tensor(statistics.mean))
        self.register_buffer("deviation", torch.tensor(statistics.deviation))

    def forward(self, pitch: Tensor) -> tuple[Tensor, Tensor]:
        """The written intervals [T-1] between sung pitches [T], and their probabilities [T-1]."""
        error = (pitch.diff()[:, None] - self.mean) / self.deviation
        probability, best = (-0.5 * error**2 - self.deviation.log()).softmax(1).max(1)
        return best - WIDEST, probability
