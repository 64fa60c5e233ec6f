"""A pitch line that scrolls in the terminal, over the notes that have been announced."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rich.console import Console

if TYPE_CHECKING:
    from sbs_torch.pipelines.listen.listener import NoteEvent

_NAMES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")
_CELL = 0.04  # seconds to a column
_ROWS, _MOST_COLUMNS, _MARGIN = 19, 200, 5
_REDRAW = 0.08  # seconds of the wall clock
_MARKS = {True: "▁─▔", False: '_-"'}  # flat, in tune and sharp, by whether Unicode can be shown
_SHADES = ("\x1b[97;44m", "\x1b[30;46m")  # in turn, so that a repeated note shows
_PLAIN = "\x1b[0m"


def note_name(key: int) -> str:
    return f"{_NAMES[key % 12]}{key // 12 - 1}"


class PitchLine:
    """A row to a semitone. The rows move only when a note would leave them."""

    def __init__(self, console: Console) -> None:
        self._console, self._marks = console, _MARKS[console.encoding.startswith("utf")]
        self._line: deque[tuple[int, float]] = deque(maxlen=_MOST_COLUMNS)  # column and F0
        self._notes: deque[NoteEvent] = deque(maxlen=_MOST_COLUMNS // 2)
        self._centre, self._begun, self._drawn = 60, 0, -math.inf

    def tell(
        self, name: str, events: Sequence[NoteEvent], contour: Sequence[tuple[float, float]]
    ) -> None:
        for moment, f0 in contour:
            column = int(moment / _CELL + 0.25)
            if not self._line or column > self._line[-1][0]:
                self._line.append((column, f0))
        for event in events:
            if event.offset is None:
                self._notes.append(event)
                self._begun += 1
            else:
                self._notes[-1] = event
        if self._line and time.monotonic() - self._drawn >= _REDRAW:
            columns, rows = self._console.size
            lines = self.picture(min(columns - 1, _MOST_COLUMNS), min(rows - 2, _ROWS))
            # The cursor goes back to the top, so a warning takes the picture's place.
            self._write("".join(f"{x}\x1b[K\n" for x in lines) + f"\x1b[J\x1b[{len(lines)}A")
            self._drawn = time.monotonic()

    def leave(self) -> None:
        self._write("\r\x1b[J")

    def picture(self, width: int, height: int) -> list[str]:
        """A line that names the latest note, under ``height`` rows."""
        columns, reach = max(width - _MARGIN, 1), max(height - 1, 2) // 2
        if self._notes:
            key = self._notes[-1].midi
            middle = key if self._begun == 1 else self._centre
            self._centre = min(max(middle, key - reach + 1), key + reach - 1)
        top, last = self._centre + reach, self._line[-1][0]
        first = last - columns + 1
        rows = [[" "] * columns for _ in range(2 * reach + 1)]
        for column, f0 in self._line:
            if column >= first and not math.isnan(f0) and 0 <= top - round(f0) < len(rows):
                mark = self._marks[1 + round(2.99 * (f0 - round(f0)))]
                rows[top - round(f0)][column - first] = mark
        for number, note in enumerate(self._notes, self._begun - len(self._notes)):
            start = max(round(note.onset / _CELL) - first, 0)
            stop = columns if note.offset is None else round(note.offset / _CELL) - first
            if start < (stop := min(stop, columns)) and 0 <= top - note.midi < len(rows):
                row = rows[top - note.midi]
                row[start] = _SHADES[number % 2] + row[start]
                row[stop - 1] += _PLAIN
        lines = [f"{note_name(top - n):{_MARGIN - 1}}|{''.join(x)}" for n, x in enumerate(rows)]
        return [*lines, f"{last * _CELL:7.1f} s   {self._caption()}"[:width]]

    def _caption(self) -> str:
        if not self._notes:
            return "waiting for the first note"
        note = self._notes[-1]
        cents = round(100 * (note.pitch - note.midi))
        return f"{note_name(note.midi):3} {cents:+3} cents   {note.confidence:4.0%} sure"

    def _write(self, text: str) -> None:
        self._console.file.write(text)
        self._console.file.flush()
