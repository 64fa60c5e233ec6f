"""The reports on one stream, as a table and in words."""

from array import array
from pathlib import Path

import numpy as np

from sbs_torch.pipelines.follow.follower import COLUMNS, Position, as_row
from sbs_torch.pipelines.runner.job import Summary, count

_SURE, _SETTLING = 0.8, 3.0  # the key is told from reports this sure, after these first seconds
_DRIFT = 0.75  # semitones that are worth telling
_SPANS = 5  # of being lost that are told


class Trace:
    """With ``keep`` false, it holds only what its summary needs."""

    def __init__(self, keep: bool = True) -> None:
        self._rows, self._keep = array("d"), keep
        self._last: Position | None = None
        self._opening: Position | None = None  # the first report that was sure
        self._first_key = self._last_key = 0.0
        self._lost: list[list[float]] = []

    def add(self, position: Position) -> None:
        if position.confidence >= _SURE:
            self._opening, self._last_key = self._opening or position, position.transposition
            if position.time <= self._opening.time + _SETTLING:
                self._first_key = position.transposition
        if position.lost:
            if self._last is None or not self._last.lost:
                self._lost.append([position.time, position.time])
            self._lost[-1][1] = position.time
        self._last = position
        if self._keep:
            self._rows.extend(as_row(position).values())

    def columns(self) -> dict[str, np.ndarray]:
        table = np.reshape(self._rows, (-1, len(COLUMNS))).T.round(4)
        columns = dict(zip(COLUMNS, table, strict=True))
        return columns | {name: columns[name].astype(int) for name in ("bar", "lost")}

    def summary(self, source: Path | str, score: Path) -> Summary:
        last = self._last
        if last is None or last.quarter < 0:
            return Summary(f"heard nothing of {score.name}")
        text = f"{'was lost near' if last.lost else 'reached'} bar {last.bar} of {score.name}"
        first, final = interval(self._first_key), interval(self._last_key)
        if abs(self._last_key - self._first_key) >= _DRIFT and first != final:
            text += f", {first} at first and {final} at the end"
        elif round(self._last_key):
            text += f", {final}"
        if not self._lost:
            return Summary(text)
        spans = ", ".join(f"{start:.1f} to {end:.1f} s" for start, end in self._lost[:_SPANS])
        spans += f" and {len(self._lost) - _SPANS} more" * (len(self._lost) > _SPANS)
        return Summary(text, [f"{source}: lost its place in {score.name} at {spans}"])


def interval(semitones: float) -> str:
    """To the nearest semitone, such as "1 octave and 2 semitones lower"."""
    octaves, rest = divmod(abs(round(semitones)), 12)
    sizes = [
        count(number, unit) for number, unit in ((octaves, "octave"), (rest, "semitone")) if number
    ]
    return (
        f"{' and '.join(sizes)} {'higher' if semitones > 0 else 'lower'}" if sizes else "at pitch"
    )
