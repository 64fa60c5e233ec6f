"""Lets the work on many recordings share a device's launches, though each is written for one.

Writing a take down alternates between decisions on the host and networks or chains. Such ``Work``
is a generator: where it needs tensors worked on, it yields a request for a *step*, and is resumed
with the answer. On a device, the requests of all the recordings for one step become one padded
batch. On the CPU, where padding would only add work, just small ones of the same shapes are joined.
"""

import copy
from collections.abc import Callable, Generator, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from sbs_torch._buckets import bucketed
from sbs_torch._transfers import read_back, sent

Value = TypeVar("Value")
Step = Callable[..., Sequence[Tensor]]
Work: TypeAlias = Generator[Any, Any, Value]

_NUMBERS_A_SECOND = 250_000  # on the device: about what hearing holds
_LEAST_ROOM, _ROOM_ON_CPU = 2**25, 2**22
_MOST_READ_BACK = 2**28  # bytes at a time


class _Request(NamedTuple):
    step: Step
    shared: tuple[Hashable, ...]
    arrays: list[np.ndarray]
    size: int


def ask(
    step: Step, shared: tuple[Hashable, ...], *arrays: Any, size: int
) -> Work[list[np.ndarray]]:
    """This item's row of each result of ``step(*shared, *batches)``. The rows may be padded.

    Requests with the same ``step`` and ``shared`` arguments can share a batch. Each of ``arrays``
    gains a first dimension, and is padded with zeros in all the others. Floats become float32.
    ``size`` is about how many numbers the step holds at once for this item.
    """
    given = [np.asarray(array) for array in arrays]
    given = [x.astype(np.float32, copy=False) if x.dtype.kind == "f" else x for x in given]
    return (yield _Request(step, shared, given, size))


def together(works: Iterable[Work[Value]]) -> Work[list[Value]]:
    """The results of works that do not depend on each other."""
    return (yield list(works))


def finished(value: Value) -> Work[Value]:
    """Work that has nothing to ask."""
    yield from ()
    return value


def on_cpu(work: Work[Value]) -> Value:
    return Batcher(torch.device("cpu")).run(work)


@dataclass
class _Task:
    work: Work[Any]
    parent: "_Task | None" = None
    parts: list["_Task"] = field(default_factory=list)
    unfinished: int = 0
    result: Any = None


_Waiting = tuple[_Task, _Request]


class Batcher:
    """Runs work on a device. ``modules`` stay on the host, and steps get the device's copies."""

    def __init__(self, device: torch.device, modules: Iterable[nn.Module] = ()) -> None:
        self._device = device
        self._copies: dict[Hashable, nn.Module] = {}
        for module in modules if device.type != "cpu" else ():
            twin = copy.deepcopy(module).to(device)
            self._copies.update(zip(module.modules(), twin.modules(), strict=True))

    @torch.no_grad()
    def run(self, work: Work[Value], budget: float = 0) -> Value:
        """A batch takes about the memory of hearing ``budget`` seconds, or else is one request."""
        whole, pads = _Task(work), self._device.type != "cpu"
        room = max(budget * _NUMBERS_A_SECOND, _LEAST_ROOM) if pads else _ROOM_ON_CPU
        waiting: dict[Step, list[_Waiting]] = {}
        _resume(whole, None, waiting)
        # The step that was first asked for goes first, so that those who lag catch up.
        while step := next((step for step, requests in waiting.items() if requests), None):
            groups: dict[Hashable, list[_Waiting]] = {}
            for task, request in waiting[step]:
                shapes = () if pads else tuple(array.shape for array in request.arrays)
                groups.setdefault((request.shared, shapes), []).append((task, request))
            waiting[step] = []
            launched: list[tuple[list[_Waiting], Sequence[Tensor]]] = []
            for group in groups.values():
                for batch in bucketed(group, lambda one: one[1].size, room):
                    if sum(x.nbytes for _, own in launched for x in own) > pads * _MOST_READ_BACK:
                        _answer(launched, waiting)
                        launched = []
                    launched.append((batch, self._launch([request for _, request in batch])))
            _answer(launched, waiting)
        return whole.result

    def _launch(self, requests: Sequence[_Request]) -> Sequence[Tensor]:
        step, shared, _, _ = requests[0]
        columns = zip(*(request.arrays for request in requests), strict=True)
        batches = [sent(_padded(column), self._device) for column in columns]
        return step(*(self._copies.get(x, x) for x in shared), *batches)


def _padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    shape = map(max, zip(*(array.shape for array in arrays), strict=True))
    batch = np.zeros((len(arrays), *shape), arrays[0].dtype)
    for row, array in enumerate(arrays):
        batch[row : row + 1][tuple(map(slice, (1, *array.shape)))] = array
    return batch


def _answer(
    launched: Sequence[tuple[list[_Waiting], Sequence[Tensor]]], waiting: dict[Step, list[_Waiting]]
) -> None:
    copies = iter(read_back(result for _, results in launched for result in results))
    for batch, results in launched:
        arrays = [next(copies).numpy() for _ in results]
        for row, (task, _) in enumerate(batch):
            _resume(task, [array[row] for array in arrays], waiting)


def _resume(task: _Task, answer: Any, waiting: dict[Step, list[_Waiting]]) -> None:
    """Until it asks for a step, waits for its parts, or ends."""
    try:
        while not (asked := task.work.send(answer)):
            answer = []
    except StopIteration as end:
        task.result, parent = end.value, task.parent
        if parent is not None:
            parent.unfinished -= 1
            if not parent.unfinished:
                parts, parent.parts = parent.parts, []
                _resume(parent, [part.result for part in parts], waiting)
        return
    if isinstance(asked, _Request):
        waiting.setdefault(asked.step, []).append((task, asked))
        return
    task.parts, task.unfinished = [_Task(work, task) for work in asked], len(asked)
    for part in task.parts:
        _resume(part, None, waiting)
