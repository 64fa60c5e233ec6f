"""Standard MIDI files that keep the notes' times in seconds and the bars of the beat grid."""

from collections.abc import Mapping
from fractions import Fraction
from itertools import cycle
from pathlib import Path

import mido
import numpy as np

from sbs_torch._values import Beats, Notes
from sbs_torch.io.exports.bars import BarGrid
from sbs_torch.io.exports.playing import Event, Playing, part_events
from sbs_torch.io.files import atomic_path, printable

_TICKS = 960  # to a quarter note
_FREE_PERIOD = 0.5  # seconds to a quarter note where there are no beats
_VOICE_OOHS = 53
_CHANNELS = [channel for channel in range(16) if channel != 9]  # 9 is the drums'


def write_midi(
    path: Path,
    parts: Mapping[str, Notes],
    beats: Beats | None,
    *,
    playing: Mapping[str, Playing] | None = None,
) -> None:
    """Write a type 1 file: the tempo map, then a track for each part, playing ``midi``."""
    end = max((float(notes.offset.max(initial=0)) for notes in parts.values()), default=0)
    if beats is None:
        time, tick = np.array([0, _FREE_PERIOD]), np.array([0, _TICKS])
        signatures = []
    else:
        grid = BarGrid(beats)
        # The time before the first beat becomes a whole number of sixteenths at its own tempo.
        lead = Fraction(round(-4 * float(grid.quarter(np.zeros(1))[0])), 4)
        lead = max(lead, Fraction(1, 4)) if grid.time[0] >= 1e-3 else Fraction(0)
        time, tick = grid.time, int(lead * _TICKS) + _TICKS * np.arange(len(grid.time))
        if lead:
            time, tick = np.insert(time, 0, 0), np.insert(tick, 0, 0)
        signatures = _signatures(grid, lead, end)
    periods = np.diff(time) / np.diff(tick) * _TICKS

    def to_ticks(seconds: np.ndarray) -> np.ndarray:
        beyond = np.maximum(seconds - time[-1], 0) / periods[-1] * _TICKS
        return np.rint(np.interp(seconds, time, tick) + beyond).astype(np.int64)

    tempos = np.rint(periods * 1e6).astype(np.int64)
    conductor = signatures + [
        (int(tick[i]), mido.MetaMessage("set_tempo", tempo=int(tempos[i])))
        for i in np.flatnonzero(np.diff(tempos, prepend=0))
    ]
    file = mido.MidiFile(type=1, ticks_per_beat=_TICKS, charset="utf-8")
    file.tracks.append(_track(conductor))
    for (name, notes), channel in zip(parts.items(), cycle(_CHANNELS)):
        events = [
            (0, mido.MetaMessage("track_name", name=printable(name))),
            (0, mido.Message("program_change", channel=channel, program=_VOICE_OOHS)),
            *part_events(notes, (playing or {}).get(name, Playing()), to_ticks, channel),
        ]
        file.tracks.append(_track(events))
    with atomic_path(path) as temporary:
        file.save(temporary)


def _signatures(grid: BarGrid, lead: Fraction, end: float) -> list[Event]:
    """A time signature at each change; the first bar is as short as the recording makes it."""
    events: list[Event] = []
    previous = None
    last = max(float(grid.quarter(np.array([end]))[0]), len(grid.time))
    for bar in grid.bars(float(-lead), last):
        start = max(bar.start + lead, Fraction(0))
        length = bar.start + bar.length + lead - start
        if length != previous:
            signature = mido.MetaMessage(
                "time_signature", numerator=length.numerator, denominator=4 * length.denominator
            )
            events.append((int(start * _TICKS), signature))
        previous = length
    return events


def _track(events: list[Event]) -> mido.MidiTrack:
    track, now = mido.MidiTrack(), 0
    for tick, message in sorted(events, key=lambda event: (event[0], event[1].type == "note_on")):
        track.append(message.copy(time=tick - now))
        now = tick
    return track
