"""Trained networks to and from their files."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from sbs_torch._values import InputError
from sbs_torch.io.weights import BUNDLED, Weights, read_weights, write_weights
from sbs_torch.models.beat_segmental import GridNetwork
from sbs_torch.models.choir import ChoirNetwork
from sbs_torch.models.follower import FollowerModel
from sbs_torch.models.follower._line import LineModel
from sbs_torch.models.follower._voice import VoiceNetwork
from sbs_torch.models.free_time import FreeTimeNetwork
from sbs_torch.models.live.network import LiveNetwork
from sbs_torch.models.melody.network import MelodyNetwork
from sbs_torch.models.notation.model import NotationModel

_KINDS: dict[str, Any] = {
    "free_time": FreeTimeNetwork,
    "melody": MelodyNetwork,
    "grid": GridNetwork,
    "notation": NotationModel,
    "choir": ChoirNetwork,
    "follower": FollowerModel,
    "follower_line": LineModel,
    "follower_voice": VoiceNetwork,
    "live": LiveNetwork,
}
_LARGEST_SIZE = 4096


def load_model(source: str | os.PathLike[str]) -> nn.Module:
    """A trained network in evaluation mode, on the CPU.

    Args:
        source: a file that ``sbs train`` wrote, or a bundled model: "melody", "free_time", "grid",
            "notation", "choir", "follower", "follower_voice", "follower_line" or "live".

    Raises:
        InputError: the file is missing, damaged or from a newer release.
    """
    bundled = isinstance(source, str) and source in _KINDS
    path = BUNDLED / f"{source}.safetensors" if bundled else Path(source)
    kind, config, arrays = read_weights(path)
    if kind not in _KINDS:
        raise InputError(f"{path}: holds a model of the unknown kind {kind!r}")
    state = {name: torch.from_numpy(array) for name, array in arrays.items()}
    try:
        if not _modest(list(config.values())):
            raise ValueError("a size is out of range")
        with torch.device("meta"):  # so that a size which the weights do not have costs nothing
            network = _KINDS[kind](**config)
        network.load_state_dict(state, assign=True)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path}: the weights do not fit a {kind} model of its sizes") from error
    if not all(tensor.isfinite().all() for tensor in state.values()):
        raise InputError(f"{path}: the weights hold NaN or infinite values")
    return network.eval()


def model_file(model: str | os.PathLike[str], *names: str) -> Path:
    """``model`` as a path; a bare word that is no file is a mistyped one of ``names``."""
    path = Path(model)
    if not path.exists() and not path.suffix and len(path.parts) < 2:
        choices = ", ".join(("default", *names))
        raise InputError(f"unknown model {str(model)!r}; choose from {choices}, or give a file")
    return path


def networks_of_kinds(
    model: str | os.PathLike[str], kinds: Sequence[str], *names: str
) -> list[Any]:
    """The bundled network of each kind. A model file takes the place of the one of its kind.

    "a|b" stands for the bundled a, whose place a file of either kind takes.
    """
    own = None if model == "default" else load_model(model_file(model, *names))
    places = [kind.split("|") for kind in kinds]
    fits = [any(isinstance(own, _KINDS[kind]) for kind in place) for place in places]
    if own is not None and not any(fits):
        wanted = " or ".join(kind for place in places for kind in place)
        raise InputError(f"{model}: is not a model of the experiment {wanted}")
    return [own if fit else load_model(place[0]) for place, fit in zip(places, fits, strict=True)]


def model_of_kind(model: str | os.PathLike[str], kind: str, *names: str) -> Any:
    """The bundled network for "default", and otherwise a file that must hold one of its kind."""
    return networks_of_kinds(model, [kind], *names)[0]


def save_model(path: Path, network: Any) -> None:
    kind = next(name for name, known in _KINDS.items() if isinstance(network, known))
    arrays = {name: tensor.cpu().numpy() for name, tensor in network.state_dict().items()}
    write_weights(path, Weights(kind, network.config, arrays))


def digest_of(network: nn.Module) -> str:
    """The same for the same weights, wherever they lie."""
    digest = hashlib.sha256()
    for _, tensor in sorted(network.state_dict().items()):
        digest.update(tensor.cpu().numpy().tobytes())
    return digest.hexdigest()


def _modest(size: Any) -> bool:
    if isinstance(size, list):
        return len(size) <= 64 and all(map(_modest, size))
    return isinstance(size, int) and 0 <= size <= _LARGEST_SIZE
