"""Model files: safetensors, with the format's version and the network's sizes as metadata."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from sbs_torch._values import InputError
from sbs_torch.io.files import atomic_path, require_file

VERSION = 1
BUNDLED = Path(__file__).parents[1] / "weights"
_KEY = "sbs-torch"
_MAX_BYTES = 2**30


class Weights(NamedTuple):
    kind: str
    config: dict[str, Any]
    arrays: dict[str, np.ndarray]


def write_weights(path: Path, weights: Weights) -> None:
    arrays = {name: np.array(array, order="C") for name, array in weights.arrays.items()}
    header = {"version": VERSION, "kind": weights.kind, "config": weights.config}
    header["sha256"] = _digest(arrays)
    with atomic_path(path) as temporary:
        temporary.write_bytes(save(arrays, {_KEY: json.dumps(header)}))


def read_weights(path: Path) -> Weights:
    """Read numbers and JSON only: nothing in the file is run."""
    require_file(path)
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path}: is larger than the limit of 1 GB for a model")
    try:
        with safe_open(path, "numpy") as file:
            text = (file.metadata() or {}).get(_KEY)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, TypeError) as error:
        raise InputError(
            f"{path}: is truncated, damaged or not a .safetensors model ({error})"
        ) from error
    if text is None:
        raise InputError(f"{path}: is not a model that sbs train wrote")
    try:
        header = json.loads(text)
        if header["version"] > VERSION:
            raise InputError(
                f"{path}: has model format {header['version']}, from a newer release; "
                "upgrade sbs-torch"
            )
        whole = header["sha256"] == _digest(arrays)
        weights = Weights(str(header["kind"]), dict(header["config"]), arrays)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: the model's header is damaged") from error
    if not whole:
        raise InputError(f"{path}: the model is damaged; its checksum does not match")
    return weights


def _digest(arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode() + arrays[name].tobytes())
    return digest.hexdigest()
