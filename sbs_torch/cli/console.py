"""Printing. File names and messages are always plain text, never markup or control codes."""

import logging
import sys
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import typer
from rich.console import Console
from rich.text import Text

from sbs_torch.io.files import printable
from sbs_torch.pipelines.runner.outcomes import Failure, Outcome, Success

if TYPE_CHECKING:
    from rich.progress import Progress

COMPILING = (
    "Compiling kernels for this processor. That takes some seconds, and only the first time."
)

stdout = Console(highlight=False, markup=False, emoji=False)
stderr = Console(highlight=False, markup=False, emoji=False, stderr=True)


def plain(text: str, console: Console = stdout) -> Text:
    """``text`` as the terminal can show it."""
    return Text(printable(text).encode(console.encoding, "replace").decode(console.encoding))


def print_line(text: str, console: Console = stdout) -> None:
    console.print(plain(text, console), soft_wrap=True)


def print_warning(text: str) -> None:
    stderr.print(Text.assemble(("warning: ", "yellow"), plain(text, stderr)), soft_wrap=True)


def print_error(text: str) -> None:
    stderr.print(Text.assemble(("error: ", "bold red"), plain(text, stderr)), soft_wrap=True)


def announce_compiling() -> None:
    """Say what a first run waits for, once, when a kernel turns out not to be on disk."""
    log = logging.getLogger("sbs_torch.kernels")

    def say(record: logging.LogRecord) -> bool:
        log.setLevel(logging.INFO)
        with suppress(OSError):
            print(COMPILING, file=sys.stderr, flush=True)  # which a progress bar makes room for
        return False

    log.setLevel(logging.DEBUG)
    log.addFilter(say)


def print_failure(failure: Failure, debug: bool) -> None:
    if debug:
        traceback.print_exception(failure.error)
    print_error(failure.message)


def listed(files: Sequence[Path]) -> str:
    """Files of one folder, which only the first names."""
    return ", ".join([str(files[0]), *(file.name for file in files[1:])])


def summary_line(success: Success) -> str:
    return success.summary.text + (f" -> {listed(success.files)}" if success.files else "")


def show_progress(
    outcomes: Iterable[Outcome],
    total: int,
    debug: bool,
    *,
    quiet: bool = False,
    bar: bool = True,
) -> None:
    """Print a line for each recording under a progress bar; exit with 1 if any failed.

    ``quiet`` leaves standard output to the job.
    """
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    failed, console = 0, stderr if quiet else stdout
    columns = BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    hidden = not (bar and stdout.is_terminal)
    with Progress(*columns, console=stdout, transient=True, disable=hidden) as progress:
        task = progress.add_task("", total=total)
        for outcome in outcomes:
            if isinstance(outcome, Failure):
                failed += 1
                with _paused(progress):
                    print_failure(outcome, debug)
            else:
                for warning in outcome.summary.warnings:
                    with _paused(progress):
                        print_warning(warning)
                print_line(f"{outcome.recording.path}: {summary_line(outcome)}", console)
            progress.advance(task)
    if total > 1:
        done = f"{total - failed} of {total} recordings done"
        print_line(f"{done}, {failed} failed" if failed else done, console)
    if failed:
        raise typer.Exit(1)


@contextmanager
def _paused(progress: "Progress") -> Iterator[None]:
    """The bar is on the other stream, and would be drawn over a message."""
    progress.stop()
    yield
    progress.start()
