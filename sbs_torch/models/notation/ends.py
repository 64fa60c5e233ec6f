"""Where notes end: as sung, and as a copyist would write it."""

import numpy as np

from sbs_torch._bars import TICKS, BarGrid

_SILENCE = 30  # frames without a note that end one, whatever follows
_BREATH = 0.2  # seconds; a shorter gap is a consonant or a breath, not a rest
_RELEASE = 0.06  # seconds by which singers let go early
_SHORTEST_REST = 8  # ticks


def sung_ends(sounding: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The frame after each note's last, given the frames [T] that sound and each note's first."""
    ends = first + 1
    for note, (start, limit) in enumerate(zip(first, [*first[1:], len(sounding)], strict=True)):
        frames = np.flatnonzero(sounding[start:limit])
        held = np.cumsum(np.diff(frames, prepend=0) > _SILENCE) == 0
        ends[note] = start + frames[held].max(initial=min(4, limit - start - 1)) + 1
    return ends


def written_ends(
    tick: np.ndarray, onset: np.ndarray, offset: np.ndarray, grid: BarGrid
) -> np.ndarray:
    """In ticks, for notes written at ``tick`` and sung from ``onset`` to ``offset`` in seconds.

    A note before a rest ends on a part of the beat, and a long one on a beat.
    """
    late = onset - grid.seconds(tick / TICKS)
    sung = TICKS * grid.position(offset - late / 2 + _RELEASE)
    beat = np.maximum(sung, tick) // TICKS
    triplets, sixteenths = tick[tick % 3 > 0] // TICKS, tick[(tick % 4 > 0)] // TICKS
    thirds = grid.meter.compound | (np.isin(beat, triplets) & ~np.isin(beat, sixteenths))
    unit = np.where(sung - tick > 1.75 * TICKS, TICKS, np.where(thirds, TICKS // 3, TICKS // 2))
    end = unit * np.maximum(np.floor(sung / unit + 0.6).astype(np.int64), tick // unit + 1)
    rests = (tick[1:] - end[:-1] >= _SHORTEST_REST) & (onset[1:] - offset[:-1] > _BREATH)
    return np.append(np.where(rests, end[:-1], tick[1:]), end[-1])
