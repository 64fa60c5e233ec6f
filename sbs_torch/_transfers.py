"""Copies between the host and a device that make the host wait as seldom as can be.

A plain ``to``, ``cpu`` or ``torch.tensor(..., device=...)`` waits for all the work queued so far.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor


def sent(values: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A tensor, array or list as a tensor on ``device``, with no wait. It may share memory."""
    if not isinstance(values, Tensor):
        values = torch.as_tensor(values, device="cpu")
    if dtype is not None:
        values = values.to(dtype)
    if device.type != "cuda" or values.device.type != "cpu" or not is_plain(values):
        return values.to(device)
    # The copy runs later, so it must read memory that the caller cannot change meanwhile.
    own = values.clone() if values.is_pinned() else values
    return own.contiguous().pin_memory().to(device, non_blocking=True)


def read_back(tensors: Iterable[Tensor]) -> list[Tensor]:
    """Tensors of one device on the host, after a single wait."""
    tensors = list(tensors)
    there = [x for x in tensors if x.device.type == "cuda"]
    if not there:
        return [x.cpu() for x in tensors]
    copies = [x.contiguous().to("cpu", non_blocking=True) for x in tensors]
    there[0].new_zeros(1).cpu()  # the stream is in order, so this ends after all of them
    return copies


def is_plain(values: Tensor) -> bool:
    """Whether it has values of its own, as under ``compile`` and ``vmap`` it does not."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    return type(values) is Tensor
