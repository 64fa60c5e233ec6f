"""Runs the kernels once they have agreed with the reference on the device. Imports no Triton."""

import importlib
import warnings
from functools import partialmethod
from typing import Any

import torch

from sbs_torch.ops.backends.cuda._trial import compare

_passed: set[tuple[Any, ...]] = set()
"""The structure, device, precision, order and tiles of each trial that has been passed."""

_given_up: set[tuple[str, torch.device]] = set()


class Guarded:
    """A structure's passes. If its kernels fail they raise, or hand over to the reference."""

    def __init__(self, structure: str, *, forced: bool) -> None:
        self._structure, self._forced = structure, forced

    def _run(self, step: str, lattice: Any, *options: Any) -> Any:
        structure, device = self._structure, lattice.emission.device
        reference = importlib.import_module(f"sbs_torch.ops.backends.reference.{structure}")
        if self._forced or (structure, device) not in _given_up:
            try:
                kernels = importlib.import_module(f"{__package__}.{structure}")
                second = step in ("slope", "curvature")
                tiles = kernels.tiles(lattice).items()
                trial = (structure, device, lattice.emission.dtype, second, *tiles)
                if _needs_trial(device) and trial not in _passed:
                    compare(kernels, reference, lattice, second_order=second)
                    _passed.add(trial)
                return getattr(kernels, step)(lattice, *options)
            except torch.OutOfMemoryError:
                raise  # the batch is at fault, and the caller may try a smaller one
            except Exception as error:  # Triton, its compilers and the driver share no error type
                problem = (
                    f"the CUDA kernels of {structure} cannot be used on {device} "
                    f"({type(error).__name__}: {error})"
                )
                if self._forced:
                    raise RuntimeError(problem) from error
                _given_up.add((structure, device))
                advice = "using the reference back end; SBS_BACKEND=reference silences this"
                warnings.warn(f"{problem}: {advice}", RuntimeWarning, stacklevel=2)
        return getattr(reference, step)(lattice, *options)

    forward = partialmethod(_run, "forward")
    backward = partialmethod(_run, "backward")
    trace = partialmethod(_run, "trace")
    slope = partialmethod(_run, "slope")
    curvature = partialmethod(_run, "curvature")


def _needs_trial(device: torch.device) -> bool:
    """CPU tensors mean Triton's interpreter, which has no compiler or device to try."""
    return device.type == "cuda"
