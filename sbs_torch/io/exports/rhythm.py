"""Notes as written rhythm: as they stand if a model has placed them, or else on sixteenths."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sbs_torch._bars import TICKS, BarGrid, nearest_slot, slot_ticks
from sbs_torch._values import Notes

# Times are in sixteenths, and costs in squared sixteenths.
_OFF_BEAT = np.array([0, 1.3, 0.35, 1.3])  # the cost of a start at each place in the beat
_LAG = 0.35  # the weight of being off the grid, beside that of a change in how far
_CRUSH = 4.0  # the cost of starting two notes of one part together
_CHORD_SECONDS = 0.16  # parts that move within this time, and within a sixteenth, move together
_REACH = np.arange(-2, 3)
_EXACT = 1e-3  # seconds


class Span(NamedTuple):
    """A note, or a rest if ``midi`` is None, in ticks from the first beat."""

    start: int
    end: int
    midi: int | None


def written_voices(parts: Sequence[Notes], grid: BarGrid) -> list[list[Span]]:
    """Each part as one voice. Notes that all lie on the slots of the grid are not moved."""
    voices = []
    for notes in parts:
        time = np.stack([notes.onset, notes.offset], 1)
        compound = grid.meter.compound
        tick = slot_ticks(nearest_slot(grid.position(time), compound), compound)
        # A note whose slot lies just before the recording has been cut at time 0.
        exact = (abs(grid.seconds(tick / TICKS) - time) < _EXACT) | (time == 0)
        if not exact.all() or (np.diff(tick) <= 0).any() or (np.diff(tick.ravel()) < 0).any():
            return quantise(parts, grid)
        voices.append([Span(*row) for row in np.c_[tick, notes.midi.astype(np.int64)].tolist()])
    return voices


def quantise(parts: Sequence[Notes], grid: BarGrid) -> list[list[Span]]:
    """Loosely timed parts, together. The looser they are, the more a plain rhythm is preferred."""
    onsets = [4 * grid.position(notes.onset) for notes in parts]
    offsets = [4 * grid.position(notes.offset) for notes in parts]
    times = np.concatenate(onsets)
    if not len(times):
        return [[] for _ in parts]
    counts = [len(notes) for notes in parts]
    looseness = _looseness(times)
    window = looseness * min(4 * _CHORD_SECONDS / grid.period, 1)
    chords = _chords(times, np.repeat(np.arange(len(parts)), counts), window)
    starts = np.zeros(len(times), np.int64)
    for chord, place in zip(chords, _places(chords, times, looseness), strict=True):
        starts[list(chord.values())] = place
    voices = zip(parts, onsets, offsets, np.split(starts, np.cumsum(counts)[:-1]), strict=True)
    return [_voice(notes.midi, on, off, start) for notes, on, off, start in voices]


def _looseness(times: np.ndarray) -> float:
    """1 for times that bear little relation to the grid, falling to a half for those on it.

    Even a model that works on the grid puts some phrases a sixteenth early or late.
    """
    agreement = np.cos(2 * np.pi * times).mean()
    return float(np.clip((0.9 - agreement) / 0.7, 0.5, 1))


def _chords(times: np.ndarray, part: np.ndarray, window: float) -> list[dict[int, int]]:
    """Notes that start together, in time order, each chord as its notes' indices by part."""
    chords: list[dict[int, int]] = []
    for note in np.argsort(times, kind="stable").tolist():
        last = chords[-1] if chords else {}
        if last and part[note] not in last and times[note] - _middle(last, times) <= window:
            last[part[note]] = note
        else:
            chords.append({part[note]: note})
    return chords


def _middle(chord: dict[int, int], times: np.ndarray) -> float:
    return float(np.median(times[list(chord.values())]))


def _places(chords: list[dict[int, int]], times: np.ndarray, looseness: float) -> np.ndarray:
    """The cheapest sixteenth for each chord, by Viterbi: a singer who is late stays late."""
    time = np.array([_middle(chord, times) for chord in chords])
    options = np.rint(time).astype(np.int64)[:, None] + _REACH
    lag = time[:, None] - options
    cost = _LAG * lag**2 + looseness * _OFF_BEAT[options % 4]
    back = np.zeros_like(options)
    for i in range(1, len(chords)):
        step = options[i] - options[i - 1, :, None]
        memory = looseness * np.exp((time[i - 1] - time[i]) / 8)
        move = memory * (lag[i] - lag[i - 1, :, None]) ** 2 / 2 + np.where(step < 0, np.inf, 0)
        if chords[i].keys() & chords[i - 1].keys() and time[i] - time[i - 1] >= 0.5:
            move += looseness * _CRUSH * (step == 0)
        total = cost[i - 1, :, None] + move
        back[i], cost[i] = total.argmin(0), cost[i] + total.min(0)
    path = [int(cost[-1].argmin())]
    for row in back[:0:-1]:
        path.append(row[path[-1]])
    return options[np.arange(len(chords)), path[::-1]]


def _voice(
    midi: np.ndarray, onset: np.ndarray, offset: np.ndarray, starts: np.ndarray
) -> list[Span]:
    """Of two notes that share a sixteenth, the longer stays."""
    kept: list[tuple[int, int]] = []
    for note, start in enumerate(starts.tolist()):
        if kept and start <= kept[-1][1]:
            last, taken = kept[-1]
            if round(offset[note]) > taken + 1:
                start = taken + 1
            elif offset[note] - onset[note] > offset[last] - onset[last]:
                start = kept.pop()[1]
            else:
                continue
        kept.append((note, start))
    spans = []
    for index, (note, start) in enumerate(kept, 1):
        end = _plain_end(start, offset[note])
        if index < len(kept):
            after, limit = kept[index]
            # A short gap is a consonant or a breath, not a rest.
            if limit - end < 2 or onset[after] - offset[note] < 1.5:
                end = limit
        spans.append(Span(start * TICKS // 4, end * TICKS // 4, int(midi[note])))
    return spans


def _plain_end(start: int, offset: float) -> int:
    """A note before a rest ends on an eighth, and a long one on a beat. Singers let go early."""
    unit = 4 if offset - start > 6 else 2
    return unit * max(round((offset + 0.4) / unit), start // unit + 1)
