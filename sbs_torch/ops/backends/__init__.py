"""Private: the implementations behind the operators.

A back end is a package with the modules ``hmm``, ``semi_markov`` and ``beat_segmental``. Each has

- ``forward(lattice, best) -> (total [B], messages)``: the log partition, or the best path's score;
- ``backward(lattice, messages) -> [Tensor]``: the expected count of every potential;
- ``trace(lattice, messages, noise) -> path``: the best path if ``noise`` is None, and otherwise
  draws that invert each choice's distribution at a uniform number, so that back ends agree;
- ``slope(lattice, messages, direction) -> ([B], slopes)``: the derivative of ``forward`` as the
  potentials move along ``direction``, which is a lattice of the same shapes;
- ``curvature(lattice, messages, direction, slopes, pull) -> [Tensor]``: the derivative of
  ``backward`` along it. ``pull``, if given, is a gradient with respect to the messages, and what it
  sends back to the potentials is added. Only lattices that can be filtered are given one.

It also has ``banded_gaussian.solve(precision, linear) -> (total, mean, covariance)``, which
takes complex numbers too.

``cuda`` and ``reference`` cut their first-order passes into chunks of time: see ``_chunks``.

To add one, write that package and enter it in ``_DEVICES``.

``cuda`` has no ``banded_gaussian`` and borrows the reference's. Its passes are reached through a
guard, which tries them on first use. That happens in ``load``'s caller, inside an operator, so
``choose`` touches no device and can be traced.
"""

import importlib
import os
from typing import Any

import torch

_DEVICES = {"cpu": "cpu", "cuda": "cuda", "reference": None}
"""The device type that each back end needs, in order of preference; None for any."""

_CUDA_OR_REFERENCE = "cuda_or_reference"
"""What "auto" becomes on a GPU: unlike "cuda", it may fall back."""


def choose(name: str, device: torch.device) -> str:
    setting = "backend"
    if name == "auto":
        setting, name = "SBS_BACKEND", os.environ.get("SBS_BACKEND") or "auto"
    usable = [
        backend for backend, needs in _DEVICES.items() if needs is None or needs == device.type
    ]
    if name == "auto":
        return _CUDA_OR_REFERENCE if usable[0] == "cuda" else usable[0]
    if name not in usable and not (name == "cuda" and os.environ.get("TRITON_INTERPRET") == "1"):
        raise ValueError(
            f"{setting} must be 'auto' or, on {device.type}, one of {usable}: got {name!r}"
        )
    return name


def load(name: str, structure: str) -> Any:
    if name in ("cuda", _CUDA_OR_REFERENCE):
        if structure != "banded_gaussian":
            guard = importlib.import_module(f"{__name__}.cuda._guard")
            return guard.Guarded(structure, forced=name == "cuda")
        name = "reference"
    return importlib.import_module(f"{__name__}.{name}.{structure}")


def message_dtype(name: str, dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if name == "cpu" else dtype


def capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is being recorded, during which the host may not wait for ``device``."""
    usable = device.type == "cuda" and torch.cuda.is_initialized()
    return usable and torch.cuda.is_current_stream_capturing()
