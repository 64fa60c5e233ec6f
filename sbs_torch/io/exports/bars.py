"""Beats as musical time, for the writers of MIDI and notation."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sbs_torch._values import Beats, InputError

_LONGEST_BEAT = 16.0  # seconds; a MIDI tempo cannot be slower
_LONGEST_BAR = 12


class Bar(NamedTuple):
    """A bar's start and length in quarter notes."""

    start: int
    length: int


class BarGrid:
    """Counts quarter notes from the first beat, and carries pulse and metre on past both ends.

    A break in the beats is filled with beats at the usual tempo.
    """

    def __init__(self, beats: Beats) -> None:
        if len(beats.time) < 2:
            raise InputError("a beat grid needs at least two beats")
        intervals = np.diff(beats.time)
        self.period = min(float(np.median(intervals)), _LONGEST_BEAT / 2)
        is_break = intervals > min(4 * self.period, _LONGEST_BEAT)
        counts = np.where(is_break, np.rint(intervals / self.period), 1).astype(np.int64)
        quarters = np.concatenate([[0], counts.cumsum()])
        self.time = np.interp(np.arange(quarters[-1] + 1), quarters, beats.time)

        starts_bar = np.concatenate([[beats.beat[0] == 1], np.diff(beats.beat) <= 0])
        downbeats = quarters[starts_bar].tolist() or [1 - int(beats.beat[0])]
        lengths = [length for length in np.diff(downbeats) if length <= _LONGEST_BAR]
        highest = int(beats.beat.max())
        if lengths:
            self.metre = int(np.bincount(lengths).argmax())
        else:
            self.metre = highest if len(downbeats) > 1 or not starts_bar[0] else max(highest, 4)
        self.metre = self.metre if self.metre <= _LONGEST_BAR else 4
        self._downbeats = downbeats

    def quarter(self, time: np.ndarray) -> np.ndarray:
        inside = np.interp(time, self.time, np.arange(len(self.time)))
        before = np.minimum(time - self.time[0], 0) / (self.time[1] - self.time[0])
        after = np.maximum(time - self.time[-1], 0) / (self.time[-1] - self.time[-2])
        return inside + before + after

    def bars(self, start: float, end: float) -> list[Bar]:
        """The bars that overlap the quarters from ``start`` up to ``end``."""
        first, last = self._downbeats[0], self._downbeats[-1]
        lines = [*range(first, int(np.floor(start)) - self.metre, -self.metre)][:0:-1]
        for left, right in pairwise(self._downbeats):
            lines += range(left, right, self.metre) if right - left > _LONGEST_BAR else [left]
        lines += range(last, int(np.ceil(end)) + self.metre, self.metre) or [last]
        return [Bar(a, b - a) for a, b in pairwise(lines) if b > start and a < end]
