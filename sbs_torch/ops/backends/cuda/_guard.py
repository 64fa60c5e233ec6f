"""Runs the kernels once they have agreed with the reference on the device. Imports no Triton."""

import importlib
import warnings
from functools import partialmethod
from typing import Any

import torch

from sbs_torch.ops.backends import capturing
from sbs_torch.ops.backends.cuda._trial import compare

_passed: set[tuple[Any, ...]] = set()
"""The structure, device, precision, order and tiles of each trial that has been passed."""

_given_up: set[tuple[Any, ...]] = set()
"""What failed, and no more than that: an import, a trial, or a call of one shape."""


class Guarded:
    """A structure's passes. If its kernels fail they raise, or hand over to the reference."""

    def __init__(self, structure: str, *, forced: bool) -> None:
        self._structure, self._forced = structure, forced

    def _run(self, step: str, lattice: Any, *options: Any) -> Any:
        structure, device = self._structure, lattice.emission.device
        reference = importlib.import_module(f"sbs_torch.ops.backends.reference.{structure}")
        second, shapes = step in ("slope", "curvature"), [x.shape for x in lattice.potentials()]
        scope: tuple[Any, ...] = structure, device
        what = ""
        try:
            if self._may_try(scope):
                kernels = importlib.import_module(f"{__package__}.{structure}")
                what = f" for {list(shapes[0])} scores and a {list(lattice.transition.shape)} table"
                call = scope = (structure, device, lattice.emission.dtype, second, *shapes)
                if self._may_try(call):
                    trial = scope = (*call[:4], *kernels.tiles(lattice).items())
                    if self._may_try(trial):
                        if trial not in _passed and _can_compare(device):
                            compare(kernels, reference, lattice, second_order=second)
                            _passed.add(trial)
                        scope = call
                        return getattr(kernels, step)(lattice, *options)
        except torch.OutOfMemoryError:
            raise  # the batch is at fault, and the caller may try a smaller one
        except Exception as error:  # Triton, its compilers and the driver share no error type
            problem = (
                f"the CUDA kernels of {structure} cannot be used on {device}{what} "
                f"({type(error).__name__}: {error})"
            )
            if self._forced:
                raise RuntimeError(problem) from error
            _given_up.add(scope)
            advice = "using the reference back end; SBS_BACKEND=reference silences this"
            warnings.warn(f"{problem}: {advice}", RuntimeWarning, stacklevel=2)
        return getattr(reference, step)(lattice, *options)

    def _may_try(self, scope: tuple[Any, ...]) -> bool:
        return self._forced or scope not in _given_up

    forward = partialmethod(_run, "forward")
    backward = partialmethod(_run, "backward")
    trace = partialmethod(_run, "trace")
    slope = partialmethod(_run, "slope")
    curvature = partialmethod(_run, "curvature")


def _can_compare(device: torch.device) -> bool:
    """CPU tensors mean Triton's interpreter, which has no compiler or device to try. A trial waits
    for the device, so while a CUDA graph is recorded it is put off to the next ordinary call."""
    return device.type == "cuda" and not capturing(device)
