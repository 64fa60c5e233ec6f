"""What the user says of tables whose own headings and values leave a doubt."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple

from sbs_torch._values import InputError


class TableOptions(NamedTuple):
    time_unit: str | None = None
    pitch_unit: str | None = None
    note_end: str | None = None
    columns: tuple[str, ...] = ()


_CHOICES = {
    "time_unit": ("s", "ms"),
    "pitch_unit": ("hz", "midi"),
    "note_end": ("offset", "duration"),
}
_STATED = ContextVar("table_options", default=TableOptions())  # noqa: B039 (it is immutable)


def stated() -> TableOptions:
    return _STATED.get()


@contextmanager
def table_options(
    *,
    time_unit: Literal["s", "ms"] | None = None,
    pitch_unit: Literal["hz", "midi"] | None = None,
    note_end: Literal["offset", "duration"] | None = None,
    columns: str | Sequence[str] | None = None,
) -> Iterator[None]:
    """Settle doubts about the tables read inside a ``with`` block, as the flags of ``sbs`` do.

    A table that is clear by itself is read as usual, so one call may mix both kinds.

    Args:
        time_unit: of times whose heading gives no unit.
        pitch_unit: of pitches that could be either.
        note_end: what the column after a note's onset holds.
        columns: headings for a table that lacks them, such as "time,-,frequency"; "-" skips one.

    Raises:
        InputError: a value is not one of its choices.
    """
    names = columns.split(",") if isinstance(columns, str) else columns or ()
    options = TableOptions(time_unit, pitch_unit, note_end, tuple(names))
    for name, choices in _CHOICES.items():
        if (value := getattr(options, name)) not in (None, *choices):
            raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")
    token = _STATED.set(options)
    try:
        yield
    finally:
        _STATED.reset(token)
