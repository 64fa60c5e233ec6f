"""The choir's score-learned tables to and from their file."""

from pathlib import Path

import numpy as np
import torch

from sbs_torch._values import InputError
from sbs_torch.io.weights import BUNDLED, Weights, read_weights, write_weights
from sbs_torch.models.choir._priors import SHAPES, ChoirPriors

_KIND = "choir_priors"
_LEAST = -1e3


def load_priors(path: Path | None = None) -> ChoirPriors:
    """A file from ``sbs train experiment=choir_priors``, or else the bundled tables."""
    path = BUNDLED / f"{_KIND}.safetensors" if path is None else path
    kind, _, arrays = read_weights(path)
    if kind != _KIND:
        raise InputError(f"{path}: holds a {kind!r} model, not the tables of experiment={_KIND}")
    if {name: array.shape for name, array in arrays.items()} != SHAPES:
        raise InputError(f"{path}: the tables are not of the names and sizes that a choir needs")
    if not all(((array > _LEAST) & (array <= 0)).all() for array in arrays.values()):
        raise InputError(f"{path}: the tables hold values that are not finite log probabilities")
    priors = ChoirPriors()
    priors.load_state_dict({k: torch.from_numpy(v.astype(np.float32)) for k, v in arrays.items()})
    return priors


def save_priors(path: Path, priors: ChoirPriors) -> None:
    arrays = {name: table.cpu().numpy() for name, table in priors.state_dict().items()}
    write_weights(path, Weights(_KIND, {}, arrays))
