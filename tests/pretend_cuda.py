"""Real values that claim to be on a GPU, and keep CUDA's rules about mixing devices."""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
_MAY_MIX = ("copy_", "_has_compatible_shallow_copy_type", "view_as", "expand_as")


def _there(value):
    return isinstance(value, Tensor) and getattr(value, "_there", False)


def _is_cuda(value):
    return isinstance(value, torch.device | str) and str(value).startswith("cuda")


class PretendCuda(TorchFunctionMode):
    calls = 0
    """How many calls were made on the pretended device."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if function == Tensor.device.__get__:
            return CUDA if _there(args[0]) else CPU
        if name == "_parse_to":
            return function(*args, **kwargs)
        if function == Tensor.data.__set__:
            args[0]._there = _there(args[1])
            return function(*args)
        leaves = tree_leaves((args, kwargs))
        if isinstance(function, torch._ops.OpOverloadPacket):  # whose "cpu" names a back end
            leaves = [x for x in leaves if isinstance(x, Tensor)]
        there = any(map(_there, leaves))
        if name in ("numpy", "__array__") and there:
            raise TypeError("can't convert a CUDA tensor to NumPy")
        if any(map(_is_cuda, leaves)):
            there, (args, kwargs) = (
                True,
                tree_map(lambda x: CPU if _is_cuda(x) else x, (args, kwargs)),
            )
        elif name == "cpu" or any(
            isinstance(x, torch.device | str) and str(x) == "cpu" for x in leaves
        ):
            there = False
        elif name == "to":
            there = _there(args[1] if isinstance(args[1], Tensor) else args[0])
        elif there and name not in _MAY_MIX:
            indexing = name in ("__getitem__", "__setitem__")  # CPU indices are allowed
            checked = [args[0], *args[2:]] if indexing else leaves
            if any(isinstance(x, Tensor) and x.ndim and not _there(x) for x in checked):
                raise RuntimeError(f"{name} was given tensors on two devices")
        if there and kwargs.get("generator") is not None:
            raise RuntimeError(f"{name} was given a CPU generator for a CUDA tensor")
        self.calls += there
        result = function(*args, **kwargs)
        if name in ("to", "cpu", "as_tensor") and result is args[0] and _there(result) != there:
            result = result.clone()
        for value in result if isinstance(result, tuple | list) else [result]:
            if isinstance(value, Tensor) and not (name == "copy_" or value is (args or [None])[0]):
                value._there = there
        return result
