"""What becomes of float64 on a device that has no such type, as Apple's GPUs do not."""

import torch
from torch import Tensor


def float64_device(device: torch.device) -> torch.device:
    """Where to do work that needs float64: ``device`` if it has it, and otherwise the CPU."""
    return torch.device("cpu") if device.type == "mps" else device


def float64(values: Tensor) -> Tensor:
    """``values`` as float64, on the CPU if their own device has none."""
    return values.to(float64_device(values.device)).double()


def fit_for(device: torch.device, values: Tensor) -> Tensor:
    """``values`` where they are, but as float32 if ``device`` could not take them."""
    narrow = values.dtype == torch.float64 and float64_device(device) != device
    return values.float() if narrow else values
