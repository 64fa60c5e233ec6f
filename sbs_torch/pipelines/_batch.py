"""Running one job over many recordings, so that a bad file costs only itself."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

from sbs_torch._values import InputError
from sbs_torch.io._files import Recording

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


def run_batch(
    recordings: Iterable[Recording], job: Callable[[Recording], Result]
) -> Iterator[Success[Result] | Failure]:
    """Yield each outcome as it is reached. Faults of the program itself are not caught."""
    for recording in recordings:
        try:
            result = job(recording)
        except (InputError, OSError, MemoryError) as error:
            yield Failure(recording, error)
        else:
            yield Success(recording, result)


def describe(error: Exception) -> str:
    """An error as a user should read it."""
    if isinstance(error, MemoryError):
        return "there is not enough memory; split the recording"
    if isinstance(error, OSError) and error.strerror:
        place = error.filename2 or error.filename
        return f"{place}: {error.strerror}" if place else error.strerror
    return " ".join(str(error).splitlines())
