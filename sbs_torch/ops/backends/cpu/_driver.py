"""Runs a kernel on each item of a batch, in threads."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

_THREAD_WORTH = 20_000
"""With fewer messages than this, starting threads costs more than it saves."""

Inputs = Callable[[Any, int, int], tuple[Any, ...]]


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def table(tensor: Tensor) -> np.ndarray:
    """A small parameter, in the precision of the messages."""
    return array(tensor.double())


def in_threads(run: Callable[[int], Any], items: int, messages: int) -> list[Any]:
    threads = min(torch.get_num_threads(), items)
    if threads < 2 or messages < _THREAD_WORTH:
        return [run(item) for item in range(items)]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(run, range(items)))


class Passes:
    """A structure's passes, from its kernels and ``inputs(lattice, item, length)``, their
    first arguments."""

    def __init__(self, inputs: Inputs, forward: Any, backward: Any, trace: Any) -> None:
        self._inputs = inputs
        self._forward, self._backward, self._trace = forward, backward, trace

    def forward(self, lattice: Any, best: bool) -> tuple[Tensor, Tensor]:
        # NumPy's zeros are mapped lazily, so each thread pays for its own pages.
        messages = np.zeros(lattice.message_shape())

        def run(item: int, inputs: tuple[Any, ...]) -> float:
            # The vectorised maxima would pass over NaN.
            if any(isinstance(x, np.ndarray) and x.size and np.isnan(x.min()) for x in inputs):
                return math.nan
            return self._forward(*inputs, best, messages[item])

        totals = self._each(lattice, run)
        return torch.tensor(totals, dtype=lattice.emission.dtype), torch.from_numpy(messages)

    def backward(self, lattice: Any, messages: Tensor) -> list[Tensor]:
        dtype = array(lattice.initial).dtype
        counts = [np.zeros(potential.shape, dtype) for potential in lattice.potentials()]
        self._each(
            lattice,
            lambda item, inputs: self._backward(
                *inputs, array(messages[item]), *(count[item] for count in counts)
            ),
        )
        return [torch.from_numpy(count) for count in counts]

    def trace(self, lattice: Any, messages: Tensor, noise: Tensor | None) -> Tensor:
        path = np.full(lattice.path_shape(), -1, np.int64)
        uniform = np.full(path.shape, -1.0) if noise is None else table(noise)
        self._each(
            lattice,
            lambda item, inputs: self._trace(
                *inputs, array(messages[item]), uniform[item], path[item]
            ),
        )
        return torch.from_numpy(path)

    def _each(self, lattice: Any, kernel: Callable[[int, tuple[Any, ...]], Any]) -> list[Any]:
        lengths = lattice.lengths.tolist()

        def run(item: int) -> Any:
            return kernel(item, self._inputs(lattice, item, lengths[item]))

        return in_threads(run, len(lengths), math.prod(lattice.message_shape()))
