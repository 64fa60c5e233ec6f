"""Runs a kernel on each item of a batch, in threads."""

import math
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

_THREAD_WORTH = 20_000
"""With fewer messages than this, waking threads costs more than it saves."""

Inputs = Callable[[Any, int, int], tuple[Any, ...]]


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def table(tensor: Tensor) -> np.ndarray:
    """A small parameter, in the precision of the messages."""
    return array(tensor.to(torch.promote_types(tensor.dtype, torch.float64)))


def transitions(lattice: Any, item: int, length: int) -> np.ndarray:
    """The tables that an item uses: one for all its steps, or one for each."""
    return array(lattice.transition[item, : length - 1])


def in_threads(run: Callable[[int], Any], items: int, messages: int) -> list[Any]:
    threads = min(torch.get_num_threads(), items)
    if threads < 2 or messages < _THREAD_WORTH:
        return [run(item) for item in range(items)]
    results: list[Any] = [None] * items
    left = deque(range(items))

    def work() -> None:
        while True:
            try:
                item = left.popleft()
            except IndexError:
                return
            results[item] = run(item)

    others = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        left.clear()
        begun = [other for other in others if not other.cancel()]
        wait(begun)
    for other in begun:
        other.result()
    return results


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads are kept, as new ones are slow to reach another core. A fork needs its own."""
    return ThreadPoolExecutor(os.cpu_count(), "sbs-kernels")


def _spoilt(value: Any) -> bool:
    """The vectorised maxima and exponentials would pass over NaN and ``+inf``."""
    return isinstance(value, np.ndarray) and value.size > 0 and not value.max() < np.inf


class Passes:
    """A structure's passes, from its kernels and ``inputs(lattice, item, length)``, their
    first argument."""

    def __init__(
        self, inputs: Inputs, forward: Any, backward: Any, trace: Any, slope: Any, curvature: Any
    ) -> None:
        self._inputs = inputs
        self._forward, self._backward, self._trace = forward, backward, trace
        self._slope, self._curvature = slope, curvature

    def forward(self, lattice: Any, best: bool) -> tuple[Tensor, Tensor]:
        messages = np.empty(lattice.message_shape())
        steps = lattice.path_shape()[2]
        short = (lattice.lengths < steps).tolist()

        def run(item: int, inputs: tuple[Any, ...]) -> float:
            if short[item]:
                messages[item] = 0
            spoilt = any(map(_spoilt, inputs))
            total = math.nan if spoilt else self._forward(inputs, best, messages[item])
            if math.isnan(total):
                messages[item] = 0
            return total

        totals = self._each(run, lattice)
        return torch.tensor(totals, dtype=torch.float64), torch.from_numpy(messages)

    def backward(self, lattice: Any, messages: Tensor) -> list[Tensor]:
        counts, known = _counts(lattice), array(messages)

        def run(item: int, inputs: tuple[Any, ...]) -> None:
            self._backward(inputs, known[item], tuple(count[item] for count in counts))

        self._each(run, lattice)
        return [torch.from_numpy(count) for count in counts]

    def trace(self, lattice: Any, messages: Tensor, noise: Tensor | None) -> Tensor:
        uniform = np.full(lattice.path_shape(), -1.0) if noise is None else table(noise)
        path, known = np.full(uniform.shape, -1, np.int64), array(messages)

        def run(item: int, inputs: tuple[Any, ...]) -> None:
            for numbers, steps in zip(uniform[item], path[item], strict=True):
                self._trace(inputs, known[item], numbers, steps)

        self._each(run, lattice)
        return torch.from_numpy(path)

    def slope(self, lattice: Any, messages: Tensor, direction: Any) -> tuple[Tensor, Tensor]:
        slopes, known = np.zeros(messages.shape), array(messages)

        def run(item: int, *inputs: tuple[Any, ...]) -> float:
            return self._slope(*inputs, known[item], slopes[item])

        rises = self._each(run, lattice, direction)
        return torch.tensor(rises, dtype=torch.float64), torch.from_numpy(slopes)

    def curvature(
        self, lattice: Any, messages: Tensor, direction: Any, slopes: Tensor, pull: Tensor | None
    ) -> list[Tensor]:
        counts, known, d_known = _counts(lattice), array(messages), array(slopes)
        pulls = known[:, :0] if pull is None else table(pull)

        def run(item: int, *inputs: tuple[Any, ...]) -> None:
            own = tuple(count[item] for count in counts)
            self._curvature(*inputs, known[item], d_known[item], pulls[item], own)

        self._each(run, lattice, direction)
        return [torch.from_numpy(count) for count in counts]

    def _each(self, kernel: Callable[..., Any], *lattices: Any) -> list[Any]:
        lengths = lattices[0].lengths.tolist()

        def run(item: int) -> Any:
            return kernel(item, *(self._inputs(each, item, lengths[item]) for each in lattices))

        return in_threads(run, len(lengths), math.prod(lattices[0].message_shape()))


def _counts(lattice: Any) -> list[np.ndarray]:
    dtype = np.float64 if lattice.emission.dtype == torch.float64 else np.float32
    return [np.zeros(potential.shape, dtype) for potential in lattice.potentials()]
