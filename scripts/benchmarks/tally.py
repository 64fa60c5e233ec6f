"""Counts what torch would ask of a CUDA device, on a machine that has none.

Values are worked out on the CPU, or not at all on meta tensors. Each of the library's operators is
run once more, on meta tensors of the same shapes and with the CUDA back end, whose kernels are
noted and not started.
"""

import math
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from pretend_cuda import PretendCuda, is_there
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from sbs_torch.ops import backends

_NO_KERNEL = ("empty", "new_empty", "_unsafe_view", "lift_fresh", "is_", "sym_", "promote_types")
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_UPLOADS = ("tensor", "as_tensor", "new_tensor")


class Kernel(NamedTuple):
    """One launch of a Triton kernel."""

    programs: int
    steps: int  # turns of its loop over time
    compile: Callable[[], Any]


@dataclass
class Tally:
    operations: int = 0  # of torch's own, with the copies; each is at least one launch
    kernels: list[Kernel] = field(default_factory=list)
    mending: int = 0  # steps beyond the kernels' own, where somebody has rehearsed them
    waits: Counter[str] = field(default_factory=Counter)  # by the line that asks

    @property
    def launches(self) -> int:
        return self.operations + len(self.kernels)

    def __add__(self, other: "Tally") -> "Tally":
        operations = self.operations + other.operations
        kernels, mending = self.kernels + other.kernels, self.mending + other.mending
        return Tally(operations, kernels, mending, self.waits + other.waits)

    def wait(self) -> None:
        frame: Any = sys._getframe()
        while frame and "sbs_torch" not in Path(frame.f_code.co_filename).parts:
            frame = frame.f_back
        self.waits[f"{frame.f_code.co_filename}:{frame.f_lineno}" if frame else "the caller"] += 1


@contextmanager
def on_pretended_device(backend: str = "cpu") -> Iterator[Tally]:
    """Of the work on tensors that are put on "cuda". ``backend`` works out the chains' values."""
    operations = _Operations(Tally(), counting=False)
    with mock.patch.object(backends, "choose", lambda *_: backend), _Calls(operations), operations:
        yield operations.tally


@contextmanager
def on_meta_tensors() -> Iterator[Tally]:
    """Of the work on meta tensors. One that is asked for a value says 0."""
    with _Operations(Tally(), counting=False) as operations:
        yield operations.tally


class _Calls(PretendCuda):
    """Sees the copies, and tells ``operations`` which calls are the device's."""

    def __init__(self, operations: "_Operations") -> None:
        super().__init__()
        self._operations = operations

    def run(self, function: Any, args: Any, kwargs: Any, there: bool) -> Any:
        name, tally = getattr(function, "__name__", ""), self._operations.tally
        source = args[name in ("new_tensor", "copy_")] if args else None
        if name == "copy_":
            there = is_there(args[0])
        moved = name in ("to", "cpu", "copy_", *_UPLOADS) and there != is_there(source)
        if moved or (name == "tolist" and there):
            staged = not there or getattr(source, "_pinned", False)
            tally.operations += 1
            if not (kwargs.get("non_blocking") and staged):
                tally.wait()
            return function(*args, **kwargs)
        if there and name in ("__getitem__", "__setitem__") and _uploads(*args[1:]):
            tally.wait()
        self._operations.counting = there
        try:
            return function(*args, **kwargs)
        finally:
            self._operations.counting = False


def _uploads(index: Any, *value: Any) -> bool:
    """Whether indexing copies an index from the host, or a number that is stored through one."""
    parts = index if isinstance(index, tuple) else (index,)
    tensors = [x for x in parts if isinstance(x, Tensor) and x.ndim]
    if any(isinstance(x, list | np.ndarray) for x in parts) or not all(map(is_there, tensors)):
        return True
    masks = len(tensors) == 1 and tensors[0].dtype == torch.bool
    return bool(value and tensors) and not masks and not is_there(value[0])


class _Operations(TorchDispatchMode):
    def __init__(self, tally: Tally, *, counting: bool) -> None:
        super().__init__()
        self.tally, self.counting = tally, counting

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        meta = any(
            getattr(x, "is_meta", False) or (isinstance(x, torch.device) and x.type == "meta")
            for x in tree_leaves((args, kwargs))
        )
        if not (self.counting or meta):
            return func(*args, **kwargs)
        if torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), _COMPOSITE):
            with self:  # inside an operator, these have not been taken apart yet
                return func._op_dk(_COMPOSITE, *args, **kwargs)
        if func.namespace == "sbs_torch":
            _run_for_cuda(self.tally, func, args)
        elif not func.is_view and not name.startswith(_NO_KERNEL):
            self.tally.operations += 1
            if _needs_a_value(func, args, kwargs):
                self.tally.wait()
        return 0 if meta and name == "_local_scalar_dense" else func(*args, **kwargs)


def _needs_a_value(func: Any, args: Any, kwargs: Any) -> bool:
    name = func.overloadpacket.__name__
    if name in ("index", "index_put", "index_put_", "_index_put_impl_"):
        indices = [x for x in args[1] if x is not None]
        fills = name != "index" and len(indices) == 1 and args[2].numel() == 1
        return any(x.dtype == torch.bool for x in indices) and not fills
    if name == "repeat_interleave":
        return kwargs.get("output_size") is None
    return bool({torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & {*func.tags})


def _run_for_cuda(tally: Tally, operator: Any, args: Any) -> None:
    import triton

    def blank(x: Tensor) -> Tensor:
        return torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device="meta")

    names = [argument.name for argument in operator._schema.arguments]
    given = dict(zip(names, tree_map_only(Tensor, blank, args), strict=True))
    if "backend" in given:
        given["backend"] = "cuda"
    if "messages" in given:  # the CPU's are float64
        given["messages"] = torch.empty_like(given["messages"], dtype=args[0].dtype)

    def noted(kernel: Any, grid: tuple[int, ...]) -> Callable[..., None]:
        def launch(*arguments: Any, **options: Any) -> None:
            def compile() -> Any:
                return kernel.warmup(*arguments, grid=grid, **options)

            # A launch that does not state its steps walks through the whole of an item.
            steps = sys._getframe(1).f_locals.get("steps", given.get("cell", args[0]).shape[1])
            tally.kernels.append(Kernel(math.prod(grid), steps, compile))

        return launch

    with ExitStack() as stack:
        stack.enter_context(mock.patch("torch.autocast"))  # which knows no meta device
        stack.enter_context(torch._C.DisableTorchFunction())
        stack.enter_context(mock.patch.object(triton.JITFunction, "__getitem__", noted))
        stack.enter_context(_Operations(tally, counting=False))
        operator._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *given.values())
