"""F0 and beats to written notes, on a grid of sixteenth notes."""

from sbs_torch.models._diagnostics import ConvergenceWarning
from sbs_torch.models.beat_segmental._bayes import BayesModel
from sbs_torch.models.beat_segmental._network import GridNetwork
from sbs_torch.models.beat_segmental._paper import PaperModel, majority_vote
from sbs_torch.models.beat_segmental._songs import Songs

__all__ = [
    "BayesModel",
    "ConvergenceWarning",
    "GridNetwork",
    "PaperModel",
    "Songs",
    "majority_vote",
]
