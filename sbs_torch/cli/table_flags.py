"""The flags of every command that reads tables."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal

import typer

from sbs_torch.io.tables.options import table_options

_PANEL = "For tables that leave a doubt"
_FLAGS: dict[str, tuple[Any, str | None, str]] = {
    "time_unit": (Literal["s", "ms"], None, "Of times whose heading gives no unit."),
    "pitch_unit": (Literal["hz", "midi"], None, "Of pitches that could be either."),
    "note_end": (Literal["offset", "duration"], None, "What follows a note's onset."),
    "columns": (str, "NAME,...", "Headings for a table without them, such as time,-,frequency."),
}


def with_table_flags(command: Callable[..., None]) -> Callable[..., None]:
    """The command with the arguments of `table_options` as further options."""

    def run(**arguments: Any) -> None:
        with table_options(**{name: arguments.pop(name) for name in _FLAGS}):
            command(**arguments)

    parameters = list(inspect.signature(command, eval_str=True).parameters.values())
    for name, (kind, metavar, text) in _FLAGS.items():
        flag = "--" + name.replace("_", "-")
        option = typer.Option(flag, metavar=metavar, help=text, rich_help_panel=_PANEL)
        annotation: Any = Annotated[kind | None, option]
        parameters.append(
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
            )
        )
    run.__name__, run.__doc__ = command.__name__, command.__doc__
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return run
