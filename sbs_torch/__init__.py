"""Differentiable sequence models for PyTorch, and singing analysis built on them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sbs_torch._values import Beats, InputError, Notes, PitchTrack
    from sbs_torch.io.tables.options import table_options
    from sbs_torch.models.dynamics._alignment import Alignment
    from sbs_torch.models.singer import Profile
    from sbs_torch.pipelines.adapt import adapt
    from sbs_torch.pipelines.align.aligner import align
    from sbs_torch.pipelines.choir.separator import ChoirParts, choir
    from sbs_torch.pipelines.follow.follower import BatchFollower, Follower, Position
    from sbs_torch.pipelines.intended.finder import intended
    from sbs_torch.pipelines.listen.listener import Listener, NoteEvent
    from sbs_torch.pipelines.networks import load_model
    from sbs_torch.pipelines.profiles import load_profile, save_profile
    from sbs_torch.pipelines.render import render
    from sbs_torch.pipelines.transcribe.corpus import transcribe_many
    from sbs_torch.pipelines.transcribe.transcriber import transcribe

__all__ = [
    "Alignment",
    "BatchFollower",
    "Beats",
    "ChoirParts",
    "Follower",
    "InputError",
    "Listener",
    "NoteEvent",
    "Notes",
    "PitchTrack",
    "Position",
    "Profile",
    "adapt",
    "align",
    "choir",
    "intended",
    "load_model",
    "load_profile",
    "render",
    "save_profile",
    "table_options",
    "transcribe",
    "transcribe_many",
]

_HOMES = {
    "Profile": "models.singer",
    "adapt": "pipelines.adapt",
    "intended": "pipelines.intended.finder",
    "load_model": "pipelines.networks",
    "load_profile": "pipelines.profiles",
    "save_profile": "pipelines.profiles",
    "Alignment": "models.dynamics._alignment",
    "align": "pipelines.align.aligner",
    "render": "pipelines.render",
    "choir": "pipelines.choir.separator",
    "ChoirParts": "pipelines.choir.separator",
    "Follower": "pipelines.follow.follower",
    "BatchFollower": "pipelines.follow.follower",
    "Position": "pipelines.follow.follower",
    "Listener": "pipelines.listen.listener",
    "NoteEvent": "pipelines.listen.listener",
    "table_options": "io.tables.options",
    "transcribe": "pipelines.transcribe.transcriber",
    "transcribe_many": "pipelines.transcribe.corpus",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that neither the kernels nor ``sbs --help`` pay for the rest."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, '_values')}"), name)
