"""Layers that own their parameters, over ``sbs_torch.ops``."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sbs_torch.nn._crf import CRF, SemiCRF
from sbs_torch.nn._norm import MaskedBatchNorm

if TYPE_CHECKING:
    from sbs_torch.pipelines.singing_notes import NoteDistribution, SingingNotes

__all__ = ["CRF", "MaskedBatchNorm", "NoteDistribution", "SemiCRF", "SingingNotes"]


def __getattr__(name: str) -> Any:
    """The trained note model is built on these layers, so it is fetched on first use."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("sbs_torch.pipelines.singing_notes"), name)
