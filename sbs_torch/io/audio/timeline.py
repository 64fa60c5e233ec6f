"""A sound track's samples on its file's clock."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

_AHEAD = 16  # packets that must all be late for a gap to be more than the jitter of a time stamp
_LEAST_GAP, _MOST_OVERLAP = 0.01, 0.5  # seconds
_BLOCK = 2**18  # frames


def on_the_clock(
    packets: Iterable[tuple[float | None, np.ndarray]], rate: int, longest_gap: float
) -> Iterator[np.ndarray]:
    """Blocks of [frames, channels], with silence where ``packets`` start late or leave a gap.

    Each packet has its time, if that is known. None is ever dropped: if the clock is set back, or
    leaps by more than ``longest_gap``, it is taken to have started anew.
    """
    waiting: deque[tuple[float, np.ndarray]] = deque()  # with how late each is, were none filled
    heard, filled, late = 0, 0.0, 0.0
    for packet in chain(packets, [None]):
        if packet is not None:
            time, samples = packet
            late = late if time is None else time - heard / rate
            filled = min(late, 0) if not heard else filled  # a codec's lead-in is no overlap
            waiting.append((late, samples))
            heard += len(samples)
        while len(waiting) > (0 if packet is None else _AHEAD):
            own, samples = waiting[0]
            gap = own - filled
            if abs(gap) >= _LEAST_GAP:
                # Packets after the clock was set back say nothing of this one.
                gap = min(x for x, _ in waiting if x > own - _MOST_OVERLAP) - filled
            if not -_MOST_OVERLAP < gap <= longest_gap:
                filled += gap
            elif gap >= _LEAST_GAP:
                missing = round(gap * rate)
                filled += missing / rate
                for first in range(0, missing, _BLOCK):
                    yield np.zeros((min(_BLOCK, missing - first), samples.shape[1]), np.float32)
            yield waiting.popleft()[1]
