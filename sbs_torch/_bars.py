"""Beats as musical time: bars, and the slots of a beat on which a written note can start."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sbs_torch._values import Beats, InputError, Meter

SLOTS = 12
"""To a beat. Slots are numbered on from the first beat."""
TICKS = 24
"""To a beat: every slot lies on one."""
# A plain beat divides into eighths and into sixths of itself, and a dotted one into twelfths.
_SLOT_TICKS = np.array([[0, 3, 4, 6, 8, 9, 12, 15, 16, 18, 20, 21], range(0, TICKS, 2)])
_LONGEST_BEAT = 16.0  # seconds; a MIDI tempo cannot be slower
_LONGEST_BAR = 12


def slot_ticks(slot: np.ndarray, compound: bool) -> np.ndarray:
    return slot // SLOTS * TICKS + _SLOT_TICKS[int(compound), slot % SLOTS]


def nearest_slot(position: np.ndarray, compound: bool) -> np.ndarray:
    """Of positions in beats."""
    beat, part = np.divmod(position, 1)
    ticks = np.append(_SLOT_TICKS[int(compound)], TICKS)
    return beat.astype(np.int64) * SLOTS + np.searchsorted(ticks[1:] + ticks[:-1], 2 * TICKS * part)


class Bar(NamedTuple):
    """A bar's start and length in beats."""

    start: int
    length: int


class BarGrid:
    """Counts beats from the first, and carries pulse and metre on past both ends.

    A break in the beats is filled with beats at the usual tempo.
    """

    def __init__(self, beats: Beats) -> None:
        if len(beats.time) < 2:
            raise InputError("a beat grid needs at least two beats")
        intervals = np.diff(beats.time)
        self.period = min(float(np.median(intervals)), _LONGEST_BEAT / 2)
        is_break = intervals > min(4 * self.period, _LONGEST_BEAT)
        counts = np.where(is_break, np.rint(intervals / self.period), 1).astype(np.int64)
        counted = np.concatenate([[0], counts.cumsum()])
        self.time = np.interp(np.arange(counted[-1] + 1), counted, beats.time)

        starts_bar = np.concatenate([[beats.beat[0] == 1], np.diff(beats.beat) <= 0])
        downbeats = counted[starts_bar].tolist() or [1 - int(beats.beat[0])]
        lengths = [length for length in np.diff(downbeats) if length <= _LONGEST_BAR]
        highest = int(beats.beat.max())
        if lengths:
            usual = int(np.bincount(lengths).argmax())
        else:
            usual = highest if len(downbeats) > 1 or not starts_bar[0] else max(highest, 4)
        self.meter = Meter(usual if usual <= _LONGEST_BAR else 4, beats.unit)
        self._downbeats = downbeats

    def position(self, time: np.ndarray) -> np.ndarray:
        """In beats, of times in seconds."""
        inside = np.interp(time, self.time, np.arange(len(self.time)))
        before = np.minimum(time - self.time[0], 0) / (self.time[1] - self.time[0])
        after = np.maximum(time - self.time[-1], 0) / (self.time[-1] - self.time[-2])
        return inside + before + after

    def seconds(self, position: np.ndarray) -> np.ndarray:
        last = len(self.time) - 1
        before = np.minimum(position, 0) * (self.time[1] - self.time[0])
        after = np.maximum(position - last, 0) * (self.time[-1] - self.time[-2])
        return np.interp(position, np.arange(last + 1), self.time) + before + after

    def place(self, beat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For whole beats: how many come before each in its bar, and the length of that bar."""
        start, length = np.array(self.bars(beat.min(), beat.max() + 1)).T
        bar = np.searchsorted(start, beat, "right") - 1
        return beat - start[bar], length[bar]

    def bars(self, start: float, end: float) -> list[Bar]:
        """The bars that overlap the beats from ``start`` up to ``end``."""
        first, last, usual = self._downbeats[0], self._downbeats[-1], self.meter.beats
        lines = [*range(first, int(np.floor(start)) - usual, -usual)][:0:-1]
        for left, right in pairwise(self._downbeats):
            lines += range(left, right, usual) if right - left > _LONGEST_BAR else [left]
        lines += range(last, int(np.ceil(end)) + usual, usual) or [last]
        return [Bar(a, b - a) for a, b in pairwise(lines) if b > start and a < end]
