"""Private: the implementations behind the operators.

A back end is a package with the modules ``hmm``, ``semi_markov`` and ``beat_segmental``. Each has

- ``forward(lattice, best) -> (total [B], messages)``: the log partition, or the best path's score;
- ``backward(lattice, messages) -> [Tensor]``: the expected count of every potential;
- ``trace(lattice, messages, noise) -> path``: the best path if ``noise`` is None, and otherwise a
  draw that inverts each choice's distribution at a uniform number, so that back ends agree.

It also has ``banded_gaussian.solve(precision, linear) -> (total, mean, covariance)``.

To add one, write that package and enter it in ``_DEVICES``.
"""

import importlib
from types import ModuleType

import torch

_DEVICES = {"cpu": "cpu", "reference": None}
"""The device type that each back end needs, in order of preference; None for any."""


def choose(name: str, device: torch.device) -> str:
    usable = [
        backend for backend, needs in _DEVICES.items() if needs is None or needs == device.type
    ]
    if name != "auto" and name not in usable:
        raise ValueError(
            f"backend must be 'auto' or, on {device.type}, one of {usable}: got {name!r}"
        )
    return usable[0] if name == "auto" else name


def load(name: str, structure: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name}.{structure}")


def message_dtype(name: str, dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if name == "cpu" else dtype
