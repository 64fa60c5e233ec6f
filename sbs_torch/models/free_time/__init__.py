"""Note transcription without a beat grid."""

from sbs_torch.models.free_time._bayes import FreeTimeBayes
from sbs_torch.models.free_time._network import FreeTimeNetwork

__all__ = ["FreeTimeBayes", "FreeTimeNetwork"]
