"""A beat grid on a MIDI file's clock, which starts on a bar line at the recording's time 0."""

from collections.abc import Iterator

import numpy as np

from sbs_torch._bars import BarGrid

QUARTER = 960
"""Ticks."""

_STEADY = 0.006  # seconds by which beats may miss an even grid, as tables round their times
_MOST_STRETCH = np.log(2)


class TempoMap:
    """The recording seldom starts on a bar line, so the silence before the first note is stretched.

    The file still opens at the music's own tempo, which is the only one that some programs read.
    ``origin`` is the beat of the grid at tick 0.
    """

    def __init__(self, grid: BarGrid, first_note: float) -> None:
        self._grid, self._beat = grid, QUARTER * grid.meter.unit
        index = np.arange(len(grid.time))
        even = np.polynomial.Polynomial.fit(index, grid.time, 1)(index)
        time = even if abs(even - grid.time).max() < _STEADY else grid.time
        self._usual = float(np.median(np.diff(time)))
        zero, first = grid.position(np.array([0, first_note]))
        for anchor in (*np.arange(np.ceil(zero), first), first):
            lines = np.array([bar.start for bar in grid.bars(zero - 13, anchor + 1e-3)])
            lines = lines[lines < anchor + 1e-3]
            stretch = abs(np.log((abs(anchor - lines) + 1e-2) / (anchor - zero + 1e-2)))
            self.origin = int(lines[stretch.argmin()])
            if stretch.min() < _MOST_STRETCH:
                break
        later = index > anchor + 1e-3
        lead = float(grid.seconds(np.array(anchor)) + np.interp(anchor, index, time - grid.time))
        self._position, self._time = np.append(anchor, index[later]), np.append(lead, time[later])
        if not later.any():
            self._position, self._time = (
                np.array([anchor, anchor + 1]),
                lead + np.array([0, time[-1] - time[-2]]),
            )

    def tick_at(self, position: float) -> int:
        return round((position - self.origin) * self._beat)

    def ticks(self, seconds: np.ndarray) -> np.ndarray:
        """For times from that of the first note on."""
        ticks = (self._grid.position(seconds) - self.origin) * self._beat
        return np.rint(ticks).astype(np.int64).clip(0)

    def changes(self) -> Iterator[tuple[int, float]]:
        """The tick of each new tempo, and its seconds to a quarter note."""
        lead, seconds = self.tick_at(self._position[0]), self._time[0]
        ticks = [self.tick_at(position) for position in self._position[:-1]]
        rows = list(zip(ticks, np.diff(self._time) / np.diff(self._position), strict=True))
        if lead > 1 and abs(lead / self._beat * self._usual - seconds) > _STEADY / 3:
            brief = int(np.clip(min(lead, seconds / self._usual * self._beat) / 8, 1, QUARTER / 4))
            rest = (seconds - brief / self._beat * self._usual) / (lead - brief) * self._beat
            rows = [(0, self._usual), (brief, rest), *rows]
        else:
            rows = [(0, self._usual), *rows] if lead else rows
        before = np.inf
        for tick, period in rows:
            if abs(period - before) > 1e-7:
                yield tick, period / self._grid.meter.unit
                before = period
