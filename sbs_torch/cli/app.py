"""The table of commands, and the last stop for errors."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Annotated

import typer

from sbs_torch._values import InputError
from sbs_torch.cli.console import announce_compiling, print_error
from sbs_torch.cli.options import Debug
from sbs_torch.cli.process import tune_process
from sbs_torch.cli.table_flags import with_table_flags
from sbs_torch.pipelines.runner.outcomes import describe

_INTERRUPTED = 130

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["-h", "--help"]},
)
for name in (
    "transcribe",
    "edit",
    "intended",
    "align",
    "choir",
    "follow",
    "listen",
    "adapt",
    "profile",
    "render",
    "train",
    "evaluate",
    "demo",
):
    command = getattr(import_module(f"sbs_torch.cli.{name}"), name)
    app.command()(
        command if name in ("listen", "profile", "train", "demo") else with_table_flags(command)
    )


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"sbs-torch {version('sbs-torch')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
    debug: Debug = False,
) -> None:
    """Transcribe singing, align it to a score, split a choir, or follow and listen live.

    Example: sbs transcribe song.wav -o out --plot
    """


def run(arguments: Sequence[str] | None) -> None:
    own_process = arguments is None
    if own_process:
        tune_process()
        announce_compiling()
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        app(arguments, prog_name="sbs")
    except SystemExit as stop:
        if own_process and stop.code == _INTERRUPTED:
            with suppress(OSError):
                sys.stdout.flush()
            os._exit(_INTERRUPTED)  # workers write nothing, so their work need not be waited for
        raise
    except Exception as error:
        if "--debug" in arguments:
            raise
        message = describe(error)
        if not isinstance(error, InputError | OSError | MemoryError):
            message = f"{type(error).__name__}: {message} (--debug shows the traceback)"
        print_error(message)
        sys.exit(1)
