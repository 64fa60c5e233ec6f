"""Differentiable sequence models for PyTorch, and singing analysis built on them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sbs_torch._values import Beats, InputError, Notes, PitchTrack
    from sbs_torch.pipelines._transcribe import transcribe

__all__ = ["Beats", "InputError", "Notes", "PitchTrack", "transcribe"]

_PIPELINES = {"transcribe"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that neither the kernels nor ``sbs --help`` pay for the rest."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = f"pipelines._{name}" if name in _PIPELINES else "_values"
    return getattr(import_module(f"{__name__}.{module}"), name)
