"""Real values that claim to be on a GPU, and keep its rules about mixing devices and types."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

CPU = torch.device("cpu")
_MAY_MIX = ("copy_", "_has_compatible_shallow_copy_type", "view_as", "expand_as")


def is_there(value: Any) -> bool:
    return isinstance(value, Tensor) and getattr(value, "_there", False)


class PretendCuda(TorchFunctionMode):
    calls = 0
    """How many calls were made on the pretended device."""

    device = torch.device("cuda", 0)
    lacks: tuple[torch.dtype, ...] = ()

    def run(self, function: Any, args: Any, kwargs: Any, there: bool) -> Any:
        """Makes a call whose result is ``there`` or on the host."""
        return function(*args, **kwargs)

    def _is_device(self, value: Any) -> bool:
        return isinstance(value, torch.device | str) and str(value).startswith(self.device.type)

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if function == Tensor.device.__get__:
            return self.device if is_there(args[0]) else CPU
        if name == "_parse_to":
            return function(*args, **kwargs)
        if name == "pin_memory":
            pinned = args[0].clone()
            pinned._pinned = True
            return pinned
        if function == Tensor.data.__set__:  # type: ignore[attr-defined]
            args[0]._there = is_there(args[1])
            return function(*args)
        leaves = tree_leaves((args, kwargs))
        operator = isinstance(function, torch._ops.OpOverloadPacket)
        if operator:  # whose "cpu" names a back end
            leaves = [x for x in leaves if isinstance(x, Tensor)]
        there = any(map(is_there, leaves))
        if name in ("numpy", "__array__") and there:
            raise TypeError("can't convert a CUDA tensor to NumPy")
        if any(map(self._is_device, leaves)):
            there, (args, kwargs) = (
                True,
                tree_map(lambda x: CPU if self._is_device(x) else x, (args, kwargs)),
            )
        elif name == "cpu" or any(
            isinstance(x, torch.device | str) and str(x) == "cpu" for x in leaves
        ):
            there = False
        elif name == "to":
            there = is_there(args[1] if isinstance(args[1], Tensor) else args[0])
        elif there and name not in _MAY_MIX:
            indexing = name in ("__getitem__", "__setitem__")  # CPU indices are allowed
            checked = [args[0], *args[2:]] if indexing else leaves
            if any(isinstance(x, Tensor) and x.ndim and not is_there(x) for x in checked):
                raise RuntimeError(f"{name} was given tensors on two devices")
        if there and kwargs.get("generator") is not None:
            raise RuntimeError(f"{name} was given a CPU generator for a CUDA tensor")
        self.calls += there
        result = self.run(function, args, kwargs, there)
        if name in ("to", "cpu", "as_tensor") and result is args[0] and is_there(result) != there:
            result = result.clone()
        if operator and there and self.lacks and name.endswith(("_forward", "_slope")):
            # The CPU's kernels stand in for the device's, which would keep their total in float32.
            result = result[0].float(), *result[1:]
        for value in result if isinstance(result, tuple | list) else [result]:
            if isinstance(value, Tensor) and not (name == "copy_" or value is (args or [None])[0]):
                value.__dict__["_there"] = there
                # The stand-in kernels' messages are float64, and are detached between passes.
                if there and value.dtype in self.lacks and not operator and name != "detach":
                    raise TypeError(f"{name} made {value.dtype}, which {self.device} does not have")
        return result


class PretendMps(PretendCuda):
    device = torch.device("mps", 0)
    lacks = (torch.float64, torch.complex128)
