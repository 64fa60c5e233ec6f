"""Standard MIDI files that keep the notes' times in seconds and the bars of the beat grid."""

from collections.abc import Mapping
from itertools import cycle
from pathlib import Path

import mido
import numpy as np

from sbs_torch._bars import TICKS, BarGrid
from sbs_torch._values import Beats, Meter, Notes
from sbs_torch.io.exports.keys import find_keys
from sbs_torch.io.exports.playing import Event, Playing, part_events
from sbs_torch.io.exports.rhythm import written_voices
from sbs_torch.io.exports.tempo_map import QUARTER, TempoMap
from sbs_torch.io.files import atomic_path, printable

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
    if beats is None:
        conductor: list[Event] = [(0, _tempo(_FREE_PERIOD))]
        to_ticks = _free_ticks
    else:
        grid = BarGrid(beats)
        onsets = [notes.onset.min() for notes in parts.values() if len(notes)]
        tempo_map = TempoMap(grid, min(onsets, default=max(grid.time[0], 0)))
        conductor, to_ticks = _signatures(grid, tempo_map, parts), tempo_map.ticks
        conductor += [(tick, _tempo(period)) for tick, period in tempo_map.changes()]
    file = mido.MidiFile(type=1, ticks_per_beat=QUARTER, charset="utf-8")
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


def _free_ticks(seconds: np.ndarray) -> np.ndarray:
    return np.rint(seconds / _FREE_PERIOD * QUARTER).astype(np.int64)


def _tempo(period: float) -> mido.MetaMessage:
    return mido.MetaMessage("set_tempo", tempo=min(max(round(period * 1e6), 1), 2**24 - 1))


def _signatures(grid: BarGrid, tempo_map: TempoMap, parts: Mapping[str, Notes]) -> list[Event]:
    """The time signature and the key signature, at the start and at each change."""
    spans = [span for voice in written_voices(list(parts.values()), grid) for span in voice]
    end = max([len(grid.time), *(span.end / TICKS for span in spans)])
    bars = grid.bars(tempo_map.origin, end)
    keys = find_keys(spans, bars)
    events: list[Event] = []
    for index, (bar, key) in enumerate(zip(bars, keys, strict=True)):
        tick = tempo_map.tick_at(bar.start)
        if index == 0 or bar.length != bars[index - 1].length:
            upper, lower = Meter(bar.length, grid.meter.unit).signature
            signature = mido.MetaMessage(
                "time_signature",
                numerator=upper,
                denominator=lower,
                clocks_per_click=round(24 * grid.meter.unit),
            )
            events.append((tick, signature))
        if spans and (index == 0 or key != keys[index - 1]):
            events.append((tick, mido.MetaMessage("key_signature", key=key.name)))
    return events


def _track(events: list[Event]) -> mido.MidiTrack:
    track, now = mido.MidiTrack(), 0
    for tick, message in sorted(events, key=lambda event: (event[0], event[1].type == "note_on")):
        track.append(message.copy(time=tick - now))
        now = tick
    return track
