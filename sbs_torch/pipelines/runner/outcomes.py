"""How the work on one recording ended, so that a bad file costs only itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from sbs_torch._values import InputError
from sbs_torch.io.files import Recording
from sbs_torch.pipelines.runner.job import Summary

Value = TypeVar("Value")


@dataclass(frozen=True)
class Success:
    recording: Recording
    summary: Summary
    files: Sequence[Path] = ()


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


Outcome = Success | Failure


def attempt(work: Callable[[Recording], Value], recording: Recording) -> Value | Failure:
    """Faults of the input or the machine become a ``Failure``; those of the program do not."""
    try:
        return work(recording)
    except BrokenPipeError:  # nobody is reading any more, which is no fault of this recording
        raise
    except (InputError, OSError, MemoryError) as error:
        return Failure(recording, error)


def describe(error: Exception) -> str:
    """An error as a user should read it."""
    if isinstance(error, MemoryError):
        return "there is not enough memory; split the recording"
    if isinstance(error, OSError) and error.strerror:
        place = error.filename2 or error.filename
        return f"{place}: {error.strerror}" if place else error.strerror
    return " ".join(str(error).splitlines())
