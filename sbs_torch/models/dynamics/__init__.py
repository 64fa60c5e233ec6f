"""F0 and a score to an alignment, and to how each note is sung."""

from sbs_torch.models.dynamics._aligner import NoteAligner
from sbs_torch.models.dynamics._expression import ExpressionModel
from sbs_torch.models.dynamics._paper import DynamicsModel

__all__ = ["DynamicsModel", "ExpressionModel", "NoteAligner"]
