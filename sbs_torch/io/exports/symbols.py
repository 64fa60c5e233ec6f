"""One bar of a voice as symbols: values that leave the beats visible, and triplets.

Times are ticks from the bar line.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sbs_torch._bars import TICKS
from sbs_torch.io.exports.rhythm import Span

# The lengths that one symbol can show.
_SIMPLE, _COMPOUND = (96, 72, 48, 36, 24, 18, 12, 9, 6, 3), (96, 48, 24, 16, 12, 8, 6, 4, 2)
_TRIPLET = (32, 16, 8, 4, 2, 1)


class Symbol(NamedTuple):
    span: Span  # the whole note or rest, of which this may be a tied part
    start: int
    length: int
    triplet: range | None  # the ticks of the group that it belongs to


def bar_symbols(voice: Sequence[Span], first: int, bar: int, compound: bool) -> Iterator[Symbol]:
    """From tick ``first`` to the end of a bar of ``bar`` ticks, with rests where nothing sounds."""
    spans = list(_with_rests(voice, first, bar))
    points = [span.start for span in spans if span.start > first]
    triplets = [] if compound else list(_triplets(points, first, bar))
    for span in spans:
        now, end = max(span.start, first), min(span.end, bar)
        while now < end:
            group = next((group for group in triplets if now in group), None)
            if group is None:
                stop = min([end, *(group.start for group in triplets if group.start > now)])
                length = _value(now, stop, bar, compound, rest=span.midi is None)
            else:
                length = next(value for value in _TRIPLET if now + value <= min(end, group.stop))
            yield Symbol(span, now, length, group)
            now += length


def _with_rests(spans: Sequence[Span], start: int, end: int) -> Iterator[Span]:
    """The notes that sound between ``start`` and ``end``, uncut, and the rests that fill it."""
    for span in spans:
        if span.end > start and span.start < end:
            if span.start > start:
                yield Span(start, span.start, None)
            yield span
            start = span.end
    if start < end:
        yield Span(start, end, None)


def _triplets(points: Sequence[int], first: int, bar: int) -> Iterator[range]:
    """The widest groups, of two beats, one or a half, that hold the points off the plain grid."""
    taken = first
    for point in points:
        if point % 3 and point >= taken:
            for size in (2 * TICKS, TICKS, TICKS // 2):
                group = range(point - point % size, point - point % size + size)
                even = all(other % (size // 3) == 0 for other in points if other in group)
                if even and group.start >= taken and group.stop <= bar:
                    break
            yield group
            taken = group.stop


def _value(start: int, end: int, bar: int, compound: bool, *, rest: bool) -> int:
    *values, shortest = _COMPOUND if compound else _SIMPLE
    fitting = (value for value in values if start + value <= end)
    return next((v for v in fitting if _is_readable(start, v, end, bar, compound, rest)), shortest)


def _is_readable(start: int, value: int, end: int, bar: int, compound: bool, rest: bool) -> bool:
    stop = start + value
    if start % TICKS + value <= TICKS:
        return stop == end or stop % (TICKS // (3 if compound else 2)) == 0
    if stop < end and stop % TICKS:
        return False
    hides_middle = bar == 4 * TICKS and 0 < start < 2 * TICKS < stop
    if rest:
        return start % (2 * TICKS) == 0 and value % (2 * TICKS) == 0
    if start % TICKS == 0:
        return not hides_middle or value >= 2 * TICKS
    return not compound and start % TICKS == TICKS // 2 and value < 2 * TICKS and not hides_middle
