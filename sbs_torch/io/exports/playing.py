"""One part's MIDI messages: its notes, how loud each is, and how its pitch moves."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import mido
import numpy as np

from sbs_torch._values import HOP, Notes, PitchTrack

_PLAIN_VELOCITY, _LOUD_VELOCITY = 90, 105
_BEND_RANGE = 2  # semitones, the General MIDI default
_BEND_STEPS = 8192
_LEAST_BEND = 82  # two cents

Event = tuple[int, mido.Message | mido.MetaMessage]
"""A message, with its tick."""


class Playing(NamedTuple):
    """How a part was sung."""

    level: np.ndarray | None = None  # dB every 10 ms, for velocities
    track: PitchTrack | None = None  # for pitch bends
    syllables: Sequence[str] = ()  # of each note, for lyric events
    velocity: np.ndarray | None = None  # of each note, in place of those from ``level``


def part_events(
    notes: Notes, playing: Playing, to_ticks: Callable[[np.ndarray], np.ndarray], channel: int
) -> list[Event]:
    """A key cannot sound twice at once, so a note ends when its pitch is struck again."""
    keys = notes.midi.astype(np.int64).clip(0, 127)
    events = [] if playing.track is None else list(_bends(notes, playing.track, to_ticks, channel))
    for tick, text in zip(to_ticks(notes.onset).tolist(), playing.syllables, strict=False):
        if text:  # a space ends a word
            spelled = text[:-1] if text.endswith("-") else f"{text} "
            events.append((tick, mido.MetaMessage("lyrics", text=spelled)))
    loudness = velocities(notes, playing.level) if playing.velocity is None else playing.velocity
    columns = to_ticks(notes.onset), to_ticks(notes.offset), keys, loudness
    struck: dict[int, int] = {}
    for start, end, key, velocity in np.stack(columns, 1).tolist()[::-1]:
        end = min(max(end, start + 1), struck.get(key, end + 1))
        struck[key] = start
        if end > start:
            on = mido.Message("note_on", channel=channel, note=key, velocity=velocity)
            events += [(end, mido.Message("note_off", channel=channel, note=key)), (start, on)]
    return events


def velocities(notes: Notes, level: np.ndarray | None) -> np.ndarray:
    """On General MIDI's curve, 40·log10 of the velocity, with the recording's loud notes at 105."""
    if level is None or not len(notes) or not len(level):
        return np.full(len(notes), _PLAIN_VELOCITY)
    first = (notes.onset / HOP).round().astype(int).clip(0, len(level) - 1)
    stop = np.maximum((notes.offset / HOP).round().astype(int), first + 1)
    ranked = (np.sort(level[a:b]) for a, b in zip(first, stop, strict=True))
    decibels = np.array([np.interp(0.7 * (len(x) - 1), np.arange(len(x)), x) for x in ranked])
    return velocity_at(decibels - np.quantile(decibels, 0.95, method="higher"))


def velocity_at(decibels: np.ndarray) -> np.ndarray:
    """Of notes that are this much louder than a loud one."""
    return (_LOUD_VELOCITY * 10 ** (decibels / 40)).round().astype(np.int64).clip(1, 127)


def _bends(
    notes: Notes, track: PitchTrack, to_ticks: Callable[[np.ndarray], np.ndarray], channel: int
) -> Iterator[Event]:
    """The range, then the F0's distance from each note's key, then a return to the centre."""
    for control, value in ((101, 0), (100, 0), (6, _BEND_RANGE), (38, 0), (101, 127), (100, 127)):
        yield 0, mido.Message("control_change", channel=channel, control=control, value=value)
    time, pitch, sent = track.time, track.pitch, 0
    ends = np.minimum(notes.offset, np.append(notes.onset[1:], np.inf))
    for onset, end, key in zip(notes.onset, ends, notes.midi, strict=True):
        frames = np.arange(*np.searchsorted(time, [onset - 1e-6, end - 1e-6]))
        frames = frames[abs(pitch[frames] - key) < 2 * _BEND_RANGE]  # neither unvoiced nor a slip
        steps = (pitch[frames] - key if len(frames) else np.zeros(1)) / _BEND_RANGE * _BEND_STEPS
        ticks = to_ticks(np.append(onset, time[frames[1:]])).tolist()
        for tick, step in zip(ticks, steps.clip(-_BEND_STEPS, _BEND_STEPS - 1), strict=True):
            if abs(step - sent) >= _LEAST_BEND:
                sent = round(step)
                yield tick, mido.Message("pitchwheel", channel=channel, pitch=sent)
    if sent:
        yield int(to_ticks(ends[-1:])[0]), mido.Message("pitchwheel", channel=channel, pitch=0)
