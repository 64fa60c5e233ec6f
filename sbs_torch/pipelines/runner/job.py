"""What a job is: it reads one input, computes a batch, and names and writes its files."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

from sbs_torch.io.files import Recording

if TYPE_CHECKING:
    import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

Writers = Mapping[str, Callable[[Result, Path], None]]
"""By the ending of each file's name, what writes a result to a path."""


class Task(NamedTuple):
    """A recording, with the other files that its result depends on, by role."""

    path: Path
    name: str
    companions: Mapping[str, Path]


class Summary(NamedTuple):
    """What the user is told of a result."""

    text: str
    warnings: Sequence[str] = ()


class Job(ABC, Generic[Item, Result]):
    """The steps of one command, with its models loaded. The runner calls them in this order.

    ``read`` and ``compute`` run in several threads at once, so they must leave the job as it is.
    Any step may raise ``InputError``, which fails one recording only.
    """

    name: str
    """The command's."""
    device: "torch.device"
    settings: tuple[object, ...]
    """Every option that bears on a result. One that names a file stands for its content."""

    def companions(self, recording: Recording) -> Mapping[str, Path]:
        """The other files that will be read, such as beats or a score."""
        return {}

    @abstractmethod
    def files(self, task: Task) -> Writers[Result]:
        """The files to write. It is asked before any work, to skip or refuse a recording."""

    @abstractmethod
    def read(self, task: Task) -> Item:
        """The input, checked and in the host's memory."""

    @abstractmethod
    def seconds(self, item: Item) -> float:
        """The item's length, by which batches are made up."""

    @abstractmethod
    def compute(self, batch: Sequence[Item], budget: float) -> Sequence[Result]:
        """A result for each item. ``budget`` is the seconds that the device may hold at once."""

    @abstractmethod
    def summary(self, task: Task, result: Result) -> Summary: ...


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
