"""An edit as the page sends it, checked and carried out."""

from typing import Any

from sbs_torch._values import InputError
from sbs_torch.pipelines.correct.corrector import Corrector
from sbs_torch.pipelines.correct.draft import Draft, Note

_ON_A_SPAN = ("delete", "join", "check", "accept", "uncheck", "release", "refresh")
_LARGEST = 1e6


def edited(corrector: Corrector, draft: Draft, edit: dict[str, Any]) -> Draft:
    """Every edit has a ``kind``, and a ``span`` of seconds that selects the notes in it."""
    kind, (start, end) = edit.get("kind"), _numbers(edit.get("span"), 2)
    span = start, end
    if kind in _ON_A_SPAN:
        return getattr(corrector, kind)(draft, span)
    if kind == "put" and isinstance(edit.get("notes"), list):
        rows = (_numbers(row, 4) for row in edit["notes"])
        new = [Note(onset, offset, pitch, round(midi)) for onset, offset, pitch, midi in rows]
        return corrector.put(draft, draft.within(span), new)
    if kind == "transpose":
        return corrector.transpose(draft, span, round(_number(edit.get("semitones"))))
    if kind == "split":
        return corrector.split(draft, span, _optional(edit.get("time")))
    if kind == "add":
        return corrector.add(draft, span, _optional(edit.get("pitch")))
    raise InputError("this is not an edit that the server knows")


def _number(value: Any) -> float:
    if type(value) not in (int, float) or not abs(value) < _LARGEST:
        raise InputError("a number is missing or out of range")
    return float(value)


def _optional(value: Any) -> float | None:
    return None if value is None else _number(value)


def _numbers(values: Any, count: int) -> list[float]:
    if not isinstance(values, list) or len(values) != count:
        raise InputError(f"a list of {count} numbers is missing")
    return [_number(value) for value in values]
