"""Layers that own their parameters, over ``sbs_torch.ops``."""

from sbs_torch.nn._norm import MaskedBatchNorm

__all__ = ["MaskedBatchNorm"]
