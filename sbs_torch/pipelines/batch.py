"""Running one job over many recordings, so that a bad file costs only itself."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from sbs_torch._values import InputError
from sbs_torch.io.files import Recording

Result = TypeVar("Result")


@dataclass(frozen=True)
class Success(Generic[Result]):
    recording: Recording
    result: Result


@dataclass(frozen=True)
class Failure:
    recording: Recording
    error: Exception

    @property
    def message(self) -> str:
        """One line that names the recording and the cause."""
        cause, path = describe(self.error), self.recording.path
        return (
            cause
            if path.name in cause or f"{self.recording.name}." in cause
            else f"{path}: {cause}"
        )


class Report(NamedTuple):
    """What was written for a recording, and the beat table that was found beside it, if any."""

    notes: int
    files: list[Path]
    companion: Path | None = None
    resumed: bool = False
    """An earlier run had finished it, so ``notes`` is not known."""


def run_batch(
    recordings: Iterable[Recording], job: Callable[[Recording], Result]
) -> Iterator[Success[Result] | Failure]:
    """Yield each outcome as it is reached. Faults of the program itself are not caught."""
    return (attempt(recording, partial(job, recording)) for recording in recordings)


def attempt(recording: Recording, job: Callable[[], Result]) -> Success[Result] | Failure:
    try:
        return Success(recording, job())
    except BrokenPipeError:  # nobody is reading any more, which is no fault of this recording
        raise
    except (InputError, OSError, MemoryError) as error:
        return Failure(recording, error)


def in_workers(
    work: Callable[[Any], Result],
    items: Iterable[Any],
    workers: int,
    start: Callable[[], None] | None = None,
) -> Iterator[Result]:
    """``map`` in threads with the caller's context, no further ahead than there are threads."""
    pool, running = ThreadPoolExecutor(workers, initializer=start), deque[Future[Result]]()
    try:
        for item in items:
            running.append(pool.submit(copy_context().run, work, item))
            if len(running) > workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def shard_of(recordings: Sequence[Recording], index: int, count: int) -> list[Recording]:
    """One of ``count`` disjoint shares of about equal size, the same on every machine."""

    def size(recording: Recording) -> tuple[int, str]:
        return recording.path.stat().st_size if recording.path.is_file() else 0, recording.name

    mine = set(sorted(recordings, key=size, reverse=True)[index::count])
    return [recording for recording in recordings if recording in mine]


def describe(error: Exception) -> str:
    """An error as a user should read it."""
    if isinstance(error, MemoryError):
        return "there is not enough memory; split the recording"
    if isinstance(error, OSError) and error.strerror:
        place = error.filename2 or error.filename
        return f"{place}: {error.strerror}" if place else error.strerror
    return " ".join(str(error).splitlines())
