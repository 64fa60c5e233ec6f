"""Note transcription without a beat grid."""

from sbs_torch.models.free_time._bayes import FreeTimeBayes

__all__ = ["FreeTimeBayes"]
