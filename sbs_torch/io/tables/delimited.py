"""Delimited text as trackers, editors and spreadsheets write it. Knows nothing of music."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sbs_torch._values import InputError
from sbs_torch.io.files import require_file
from sbs_torch.io.tables.options import stated

MAX_ROWS = 5_000_000
MAX_BYTES = 256 * 2**20

_PREAMBLE = 100  # rows in which the header is looked for
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "?", "--undefined--"}
_BOOLEANS = {"true": 1.0, "false": 0.0}
_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("hz", "hertz"), "hz"),
    "midi": "midi",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


class Heading(NamedTuple):
    """A column's name in lower snake case, and its unit (``s``, ``ms``, ``hz``, ``midi``)."""

    name: str
    unit: str | None = None


@dataclass(frozen=True)
class Table:
    """Cells as text. ``lines`` gives each row's line in the file, for messages."""

    path: Path
    header: list[Heading] | None
    rows: list[list[str]]
    lines: list[int]
    legacy: bool = False
    """The file is in some code page, so only its ASCII characters are certain."""

    @property
    def width(self) -> int:
        """The number of columns, not counting blank ones at the right."""
        filled = (i for row in self.rows[:_PREAMBLE] for i, cell in enumerate(row) if cell.strip())
        return max(filled, default=-1) + 1

    def error(self, cause: str, row: int | None = None) -> InputError:
        place = "" if row is None else f"line {self.lines[row]}: "
        return InputError(f"{self.path}: {place}{cause}")

    def require(self, valid: np.ndarray, cause: str) -> None:
        """Raise at the first row that is not ``valid``."""
        if not valid.all():
            raise self.error(cause, int(valid.argmin()))

    def find(self, names: Sequence[str]) -> int | None:
        """The column headed by the earliest of ``names`` that is present."""
        header = self.header or []
        for name in names:
            found = [column for column, heading in enumerate(header) if heading.name == name]
            if len({header[column].unit for column in found}) < len(found):
                raise self.error(f"two columns are named '{name}'")
            if found:
                return found[0]
        return None

    def unit(self, column: int) -> str | None:
        return self.header[column].unit if self.header else None

    def text(self, column: int) -> list[str]:
        return [row[column].strip() if column < len(row) else "" for row in self.rows]

    def names(self, column: int) -> list[str]:
        """The column, with the first spelling of names that differ in case, spaces or form."""
        first: dict[str, str] = {}
        tidy = (unicodedata.normalize("NFC", " ".join(cell.split())) for cell in self.text(column))
        return [first.setdefault(name.casefold(), name) for name in tidy]

    def is_numeric(self, column: int) -> bool:
        """Whether the column holds a number, or a truth value, anywhere."""
        return any(_NUMBER.fullmatch(c) or c.lower() in _BOOLEANS for c in self.text(column))

    def numbers(self, column: int) -> np.ndarray:
        """The column as floats, NaN where a cell is blank or marked as missing."""
        cells = self.text(column)
        try:
            values = np.array(cells, dtype=np.float64)
        except ValueError:
            point = any("." in cell for cell in cells)
            values = np.array([self._number(cell, row, point) for row, cell in enumerate(cells)])
        self.require(~np.isinf(values), "a value is infinite")
        return values

    def _number(self, cell: str, row: int, point: bool) -> float:
        if _NUMBER.fullmatch(cell):
            if point and "," in cell:
                raise self.error(
                    f"{cell!r} has a comma, but its column also has points; "
                    "use one decimal mark and no thousands separator",
                    row,
                )
            return float(cell.replace(",", ".").replace("−", "-"))
        if cell.lower() in _MISSING:
            return np.nan
        if cell.lower() in _BOOLEANS:
            return _BOOLEANS[cell.lower()]
        raise self.error(f"{cell[:40]!r} is not a plain number", row)


def parse_table(path: Path, names: Collection[str], *, numeric: bool = True) -> Table:
    """Split a file into its header and rows, passing over titles, comments and empty rows.

    ``names`` are the headings that the caller knows, which tell the header from a title. A table
    that is not ``numeric`` is a table of text, so its encoding must be certain.
    """
    text, legacy = _decode(path, guess=numeric)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{path}: the table has more than the limit of {MAX_ROWS:,} rows")
    if '"ooTextFile' in text[:40]:
        return _pitch_tier(path, text)
    rows, lines = _split(path, text.rstrip("\x1a").split("\n"))
    header, start = _find_header(rows, names, numeric)
    if header and rows[start:] and (measured := _with_units(header, rows[start])):
        header, start = measured, start + 1
    kept = [i for i in range(start, len(rows)) if not (numeric and _is_comment(rows[i]))]
    table = Table(path, header, [rows[i] for i in kept], [lines[i] for i in kept], legacy)
    if header is None and not table.rows:
        raise table.error("no header and no rows of numbers were found")
    if header is not None:
        for index, row in enumerate(table.rows):
            if len(row) > len(header) and "".join(row[len(header) :]).strip():
                raise table.error(
                    f"{len(row)} values stand under {len(header)} headings; "
                    "with decimal commas, separate the columns by semicolons",
                    index,
                )
    return _as_stated(table, names) if numeric else table


def stated_headings() -> list[Heading]:
    return _headings(list(stated().columns)) if stated().columns else []


def _as_stated(table: Table, names: Collection[str]) -> Table:
    """Give ``--columns`` to a table of its width and kind, unless it has a header that is known."""
    headings = stated_headings()

    def known(header: list[Heading]) -> bool:
        return sum(h.name in names for h in header) >= min(2, sum(bool(h.name) for h in headings))

    if headings and len(headings) == table.width and known(headings):
        return table if table.header and known(table.header) else replace(table, header=headings)
    return table


def _pitch_tier(path: Path, text: str) -> Table:
    """Praat's text, short text and spreadsheet files all list a span, a count and the points."""
    if '"PitchTier"' not in text[:80]:
        raise InputError(f"{path}: of Praat's objects only a PitchTier is read; save it as one")
    cells = [
        (word, number)
        for number, line in enumerate(text.split("\n"), 1)
        for word in line.split()
        if _NUMBER.fullmatch(word)
    ]
    points = cells[3:]
    if len(cells) < 3 or len(points) != 2 * float(cells[2][0].replace(",", ".").replace("−", "-")):
        raise InputError(f"{path}: the PitchTier is truncated or damaged; its count is wrong")
    rows = [[time, hz] for (time, _), (hz, _) in zip(points[::2], points[1::2], strict=True)]
    header = [Heading("time", "s"), Heading("frequency", "hz")]
    return Table(path, header, rows, [number for _, number in points[::2]])


def _decode(path: Path, guess: bool) -> tuple[str, bool]:
    """The text, and whether its encoding had to be guessed."""
    require_file(path)
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path}: the table is larger than the limit of {MAX_BYTES >> 20} MB")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text, legacy = data.decode(encoding or "utf-8"), False
    except UnicodeDecodeError as error:
        if encoding or not guess:
            raise InputError(f"{path}: the text cannot be decoded; save it as UTF-8") from error
        text, legacy = data.decode("latin-1"), True  # digits are the same in every legacy code page
    if "\0" in text:
        raise InputError(f"{path}: not a text table; save it as CSV")
    return text.replace("\ufeff", ""), legacy


def _delimiter(lines: list[str]) -> str | None:
    """The separator of most rows, or None for spaces."""
    filled = [line.strip(" ") for line in lines[: 3 * _PREAMBLE] if line.strip()]
    if filled and (declared := re.fullmatch(r'"?sep=(.)"?', filled[0])):
        return declared[1]
    sample = [line for line in filled if re.match(r'["\s]*[-+.,]?\d', line)]
    sample = sample or filled[len(filled) // 2 :]  # the later half, to be clear of any title
    for mark in "\t;|":
        if 2 * sum(mark in line for line in sample) > len(sample):
            return mark
    # In "0,01 220,5" the commas are decimal marks.
    spaced = sum(bool(re.match(r"[-+]?[\d.]+(,\d+)?([eE][-+]?\d+)?\s+[^\s,]", s)) for s in sample)
    if 2 * spaced > len(sample) or not any("," in line for line in sample):
        return None
    return ","


def _split(path: Path, lines: list[str]) -> tuple[list[list[str]], list[int]]:
    rows, numbers = [], []
    if (delimiter := _delimiter(lines)) is None:
        for number, line in enumerate(lines, 1):
            # A unit in brackets belongs to the heading before it.
            if cells := re.sub(r"\s+(?=[(\[])", "", line).replace('"', "").split():
                rows.append(cells)
                numbers.append(number)
        return rows, numbers
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if "".join(cells).strip():
                rows.append(cells)
                numbers.append(reader.line_num)
    except csv.Error as error:
        raise InputError(f"{path}: line {reader.line_num}: not a table ({error})") from error
    if sum(line.count('"') for line in lines) % 2 and numbers[-1:] == [len(lines)]:
        raise InputError(f"{path}: a quotation mark is never closed")
    return rows, numbers


def _find_header(
    rows: list[list[str]], names: Collection[str], numeric: bool
) -> tuple[list[Heading] | None, int]:
    """The header, if there is one, and the index of the first row of data."""
    best, most, first = None, 0, len(rows)
    for index, row in enumerate(rows[:_PREAMBLE]):
        if numeric and _NUMBER.fullmatch(row[0].strip()):
            first = index
            break
        if best == index - 1 and _with_units(_headings(rows[index - 1]), row):
            continue
        if not any(_NUMBER.fullmatch(cell.strip()) for cell in row):
            known = sum(heading.name in names for heading in _headings(row))
            if known > most or (numeric and known == most > 0):
                best, most = index, known
    if best is not None:
        header, start = _headings(rows[best]), best + 1
        if len(header) > 1 or first == len(rows) or len(rows[first]) == 1:
            return header, start
    if first == len(rows):
        return (_headings(rows[0]), 1) if rows else (None, 0)
    above = rows[first - 1] if first else []
    filled = sum(bool(cell.strip()) for cell in above)
    if best is not None and best == first - 1 and not _is_comment(above):
        return _headings(above), first
    # Headings that we do not know are still headings: position must not overrule them.
    if filled == len(rows[first]) > 1 and not _is_comment(above):
        return _headings(above), first
    return None, first


def _is_comment(row: list[str]) -> bool:
    # Audacity puts a label's frequency range after a backslash; "#DIV/0!" is a value gone wrong.
    return row[0].startswith(("#", "\\")) and not re.fullmatch(r"#N/A|#[A-Z/0]+[!?]", row[0])


def _with_units(header: list[Heading], row: list[str]) -> list[Heading] | None:
    """The header with the units of the row below it, or None if that is not a row of units."""
    cells = [cell.strip(" ()[]").lower() for cell in row]
    if len(cells) != len(header) or not all(c in _UNITS or c in ("", "-") for c in cells):
        return None
    return [Heading(h.name, _UNITS.get(c, h.unit)) for h, c in zip(header, cells, strict=True)]


def _headings(row: list[str]) -> list[Heading]:
    headings = []
    for cell in row[1:] if row[0] == "#" else row:
        words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", cell).lower())
        unit = _UNITS.get(words[-1]) if words else None
        headings.append(Heading("_".join(words[:-1] if unit and words[1:] else words), unit))
    return headings
