"""Reading and writing each kind of table: F0, beats, notes, passages, singers and others."""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from sbs_torch._values import HOP, Beats, Notes, PitchTrack, midi_to_hz
from sbs_torch.io.files import MAX_DURATION, atomic_path, companion
from sbs_torch.io.tables.columns import (
    LONGEST_NOTE,
    complete,
    find_column,
    is_hertz,
    need_column,
    note_pitches,
    note_times,
    seconds,
    spellings,
    sung_rows,
    unclear,
)
from sbs_torch.io.tables.delimited import Heading, Table, parse_table, stated_headings
from sbs_torch.io.tables.options import stated

_MAX_FREQUENCY = 12_544  # MIDI 127
_MAX_PLACE = 32
_LONGEST_FRAME, _LONGEST_BEAT = 0.2, 6  # seconds: a typical step that is longer needs a unit
_NOTE_TIMES = ("onset", "offset", "duration")


def read_pitch_track(path: Path, hop: float = HOP) -> PitchTrack:
    """Read an F0 table of any frame rate onto frames ``hop`` seconds apart."""
    table = parse_table(path, spellings("time", "frequency"))
    if table.header is None:
        table = _head_pitch_track(table)
    time_column, column = (
        need_column(table, n, ("time", "frequency")) for n in ("time", "frequency")
    )
    if not table.rows:
        return PitchTrack(np.zeros(0), hop)
    if find_column(table, "duration") is not None:
        raise table.error("it has durations, so it lists notes; F0 is a pitch for each frame")
    time = seconds(table, {"time": time_column}, _LONGEST_FRAME)["time"]
    _check_times(table, time)
    values = np.nan_to_num(table.numbers(column)).clip(min=0)
    values = np.where(_voiced(table, values > 0), values, 0)
    components = all(table.find([name]) is not None for name in ("transition", "residual"))
    if not is_hertz(table, column, values, "midi" if components else None):
        values = _in_hertz(values)
    table.require(values <= _MAX_FREQUENCY, "the value is too high to be a pitch")
    return PitchTrack(_resample(time, values, hop), hop)


def read_beats(path: Path) -> Beats:
    """Read beat times and their places in the bar; without places, bars of four from the first."""
    table = parse_table(path, spellings("time", "onset", "beat"))
    if table.header is None:
        table = _head_beats(table)
    column = table.find([*spellings("time", "onset"), "beat_time", "beat_times"])
    if column is None:
        lone = len(table.header or []) == 1 and find_column(table, "beat") == 0
        column = 0 if lone else need_column(table, "time", ("time", "beat"))
    time = seconds(table, {"time": column}, _LONGEST_BEAT)["time"]
    if len(time) < 2:
        raise table.error("a beat grid needs at least two beats")
    _check_times(table, time)
    if np.median(np.diff(time)) < 0.1:
        raise table.error("the times are less than 0.1 s apart, which is too close for beats")
    place_column = find_column(table, "beat")
    if place_column is None or place_column == column or not table.is_numeric(place_column):
        return Beats(time, np.arange(len(time)) % 4 + 1, has_bars=False)
    return Beats(time, _places(table, place_column))


def read_notes(path: Path) -> Notes:
    """Read notes into time order. ``midi`` defaults to the rounded pitch, ``confidence`` to 1."""
    table = sung_rows(parse_table(path, spellings(*_NOTE_TIMES, "pitch")))
    if table.header is None:
        table = _head_notes(table)
    expected = ("onset", "offset", "pitch")
    need_column(table, "onset", expected)
    times = note_times(table, _present(table, _NOTE_TIMES))
    if "offset" not in times:
        raise unclear(table, "there is no 'offset' or 'duration' column", expected)
    onset, offset = times["onset"], times["offset"]
    table.require(onset >= 0, "the onset is negative")
    table.require(offset > onset, "the note does not end after its onset")
    pitch = note_pitches(table, need_column(table, "pitch", expected))
    written = table.find(["midi"])
    midi = np.rint(pitch if written is None else note_pitches(table, written)).astype(np.int64)
    column = find_column(table, "confidence")
    confidence = np.ones(len(onset)) if column is None else _probabilities(table, column, 1)
    order = np.argsort(onset, kind="stable")
    return Notes(*(values[order] for values in (onset, offset, pitch, midi, confidence)))


def read_checked(path: Path) -> np.ndarray:
    """Read the passages that someone has checked: [N, 2] seconds, in order and apart."""
    table = parse_table(path, spellings(*_NOTE_TIMES))
    if not table.rows:
        return np.zeros((0, 2))
    if table.header is None:
        table = _headed(table, "start", "end")
    found = _present(table, _NOTE_TIMES)
    if "onset" not in found or len(found) < 2:
        raise unclear(table, "a passage needs a start and an end", ("start", "end"))
    # A passage may well last minutes, so only a time past the longest recording is in doubt.
    times = {name: complete(table, column, "time") for name, column in found.items()}
    unit = stated().time_unit if max(map(np.max, times.values())) > MAX_DURATION else None
    for name, column in found.items():
        times[name] = times[name] / (1000 if (table.unit(column) or unit) == "ms" else 1)
    start = times["onset"]
    end = times["offset"] if "offset" in times else start + times["duration"]
    table.require(start >= 0, "the start is negative")
    table.require(end > start, "the passage does not end after its start")
    table.require(end <= MAX_DURATION, "the end is too late to be in seconds; give --time-unit ms")
    return merged_spans(np.stack([start, end], 1))


def merged_spans(spans: np.ndarray) -> np.ndarray:
    """[N, 2] starts and ends in time order, with those that meet or overlap made one."""
    if not len(spans):
        return np.zeros((0, 2))
    start, end = spans[np.argsort(spans[:, 0])].T
    end = np.maximum.accumulate(end)
    apart = start[1:] > end[:-1] + 1e-6
    return np.stack([start[np.append(True, apart)], end[np.append(apart, True)]], 1)


def read_columns(
    path: Path, required: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """Read named columns as floats, in the file's order; absent optional ones are left out.

    Times come back in seconds and ``pitch`` in MIDI. Only optional columns may have blanks (NaN).
    """
    of_notes = spellings(*_NOTE_TIMES, "pitch") if "onset" in required else []
    table = parse_table(path, [*spellings(*required, *optional), *of_notes])
    if table.header is None and len(required) == 1 and table.width == 1:
        table = _headed(table, required[0])
    elif table.header is None and of_notes and table.width > 2:
        table = _head_notes(table)
    if "pitch" in required:
        table = sung_rows(table)
    found = {name: need_column(table, name, required) for name in required}
    found |= _present(table, [*optional, *["duration"] * ("offset" in optional)])
    columns = note_times(table, {name: found[name] for name in _NOTE_TIMES if name in found})
    for name, column in found.items():
        if name == "time":
            columns |= seconds(table, {name: column}, _LONGEST_BEAT)
        elif name == "pitch":
            columns[name] = note_pitches(table, column)
        elif name not in _NOTE_TIMES:
            columns[name] = (
                complete(table, column, name) if name in required else table.numbers(column)
            )
    return columns


def read_parts(path: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Read ``time``, and by their headings the other columns, in Hz with 0 in rests."""
    voices = ("soprano", "alto", "tenor", "bass")
    table = parse_table(path, [*spellings("time"), *voices, *(h.name for h in stated_headings())])
    column = need_column(table, "time", ("time", *voices))
    time = seconds(table, {"time": column}, _LONGEST_BEAT)["time"]
    _check_times(table, time)
    lines = {
        i: np.nan_to_num(table.numbers(i)).clip(min=0)
        for i, heading in enumerate(table.header or [])
        if i != column and heading.name and (heading.name in voices or table.is_numeric(i))
    }
    parts = {}
    for i, values in lines.items():
        name = (table.header or [])[i].name
        table.find([name])  # refuses two columns of one name
        # A bass in Hz may stay below 127 throughout, so the parts are judged together.
        if not is_hertz(table, i, np.concatenate(list(lines.values()))):
            values = _in_hertz(values)
        table.require(values <= _MAX_FREQUENCY, "the value is too high to be a pitch")
        parts[name] = values
    return time, parts


def read_singers(folder: Path) -> dict[str, str]:
    """Each recording's singer, from the folder's ``singers.csv``; empty if there is none."""
    path = companion(folder / "singers", ".csv")
    if path is None:
        return {}
    ids = ("id", "recording", "name")
    table = parse_table(path, (*ids, "singer"), numeric=False)
    id_column, singer_column = table.find(ids), table.find(["singer"])
    if id_column is None or singer_column is None:
        raise table.error("the header needs 'id,singer'")
    singers: dict[str, str] = {}
    tidy = table.names(singer_column)
    for row, (name, singer) in enumerate(zip(table.text(id_column), tidy, strict=True)):
        if singer and singers.setdefault(name, singer) != singer:
            raise table.error(f"{name!r} is given two singers", row)
    return singers


def write_table(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """Write CSV with a header; floats keep six decimals at most."""
    cells = [
        (values.astype(np.float64).round(6) + 0.0 if values.dtype.kind == "f" else values).tolist()
        for values in map(np.asarray, columns.values())
    ]
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*cells, strict=True))


def write_notes(path: Path, notes: Notes, **more: np.ndarray) -> None:
    columns = {
        "onset": notes.onset,
        "offset": notes.offset,
        "pitch": notes.pitch.astype(np.float64).round(3),
        "midi": notes.midi.astype(np.int64),
        "confidence": notes.confidence.astype(np.float64).round(4),
    }
    write_table(path, columns | more)


def write_checked(path: Path, passages: np.ndarray) -> None:
    write_table(path, {"start": passages[:, 0], "end": passages[:, 1]})


def write_pitch_track(path: Path, track: PitchTrack) -> None:
    write_table(path, {"time": track.time, "frequency": track.frequency.astype(float).round(3)})


def _in_hertz(midi: np.ndarray) -> np.ndarray:
    return np.where(midi > 0, midi_to_hz(midi.clip(max=128)), 0)


def _present(table: Table, names: Sequence[str]) -> dict[str, int]:
    return {name: column for name in names if (column := find_column(table, name)) is not None}


def _headed(table: Table, *names: str) -> Table:
    return replace(table, header=[Heading(name) for name in names])


def _head_pitch_track(table: Table) -> Table:
    """Time and F0, then any of a voicing flag and a confidence, known by their values."""
    names = ["time", "value"]
    width = max(map(len, table.rows))
    for column in range(2, width):
        name = ""
        if table.is_numeric(column):
            values = np.nan_to_num(table.numbers(column))
            name = "voiced" if np.isin(values, (0, 1)).all() else "confidence"
            if values.min() < 0 or values.max() > 1 or name in names:
                width = 0
        names.append(name)
    if width < 2:
        raise unclear(table, "the columns are unclear", ("time", "frequency"))
    return _headed(table, *names)


def _head_beats(table: Table) -> Table:
    """Times, then places; Audacity's labels have an end time between the two."""
    width = max(map(len, table.rows))
    if width == 3 and table.text(0) == table.text(1):
        return _headed(table, "time", "", "beat")
    if any(table.is_numeric(column) for column in range(2, width)):
        raise unclear(table, "the columns are unclear", ("time", "beat"))
    if table.is_numeric(1) and all(cell.isdigit() for cell in table.text(0)):
        raise unclear(table, "these could be decimal commas or two columns", ("time", "beat"))
    return _headed(table, "time", "beat")


def _head_notes(table: Table) -> Table:
    """Onset, offset and pitch (Audacity, mir_eval), or onset, Hz and duration (Tony)."""
    if table.width > 2 and table.is_numeric(1):
        onset, second, end = table.numbers(0), table.numbers(1), stated().note_end
        room = 1.01 * np.diff(onset) + 0.05

        def fits(length: np.ndarray) -> bool:
            return bool(len(room) and (length > 0).all() and np.mean(length[:-1] <= room) >= 0.8)

        three = not table.is_numeric(3)
        if three and fits(second - onset) and not (end == "duration" and fits(second)):
            return _headed(table, "onset", "offset", "value")
        tony = (second > LONGEST_NOTE).all() and table.is_numeric(2) and fits(table.numbers(2))
        if tony and not (three and fits(second)):  # in ms, a pitch and a duration look alike
            return _headed(table, "onset", "value", "duration")
        if three and end and not tony:
            return _headed(table, "onset", end, "value")
        if three and not tony:
            raise table.error(
                "the columns are unclear; if they are onset, end and pitch, give --note-end offset "
                "or --note-end duration; otherwise add a header, or give --columns"
            )
    raise unclear(table, "the columns are unclear", ("onset", "offset", "pitch"))


def _check_times(table: Table, time: np.ndarray) -> None:
    table.require(time >= 0, "the time is negative")
    table.require(np.diff(time, prepend=-1) > 0, "the time is not later than the one before it")
    table.require(time <= MAX_DURATION, f"the time is past the limit of {MAX_DURATION // 3600} h")


def _probabilities(table: Table, column: int, missing: float) -> np.ndarray:
    values = np.nan_to_num(table.numbers(column), nan=missing)
    table.require((values >= 0) & (values <= 1.001), "the confidence is not between 0 and 1")
    return values.clip(max=1)


def _voiced(table: Table, has_pitch: np.ndarray) -> np.ndarray:
    """Obey the tracker's own voicing; use its confidence if it gives a pitch all but everywhere."""
    if (column := find_column(table, "voiced")) is not None:
        return has_pitch & (table.numbers(column) >= 0.5)
    if (column := find_column(table, "confidence")) is not None and has_pitch.mean() > 0.98:
        return has_pitch & (_probabilities(table, column, 0) >= 0.5)
    return has_pitch


def _places(table: Table, column: int) -> np.ndarray:
    labels = [re.fullmatch(r"\d+[.,:]([1-9]\d?)", cell) for cell in table.text(column)]
    if all(labels):  # Sonic Visualiser's "bar.beat"
        places = np.array([float(label[1]) for label in labels if label])
    else:
        places = complete(table, column, "beat")
    cause = "'beat' must be the place in the bar, counted from 1; without it, 4/4 is assumed"
    table.require((places >= 1) & (places <= _MAX_PLACE) & (places % 1 == 0), cause)
    if len(places) > 12 and (np.diff(places) > 0).all():  # a running count
        raise table.error(cause)
    return places.astype(np.int64)


def _resample(time: np.ndarray, frequency: np.ndarray, hop: float) -> np.ndarray:
    """Interpolate within a voiced glide; take the nearest row at its edges and across leaps.

    Rows more than a step and a half apart have a gap between them, which is unvoiced.
    """
    step = float(np.median(np.diff(time))) if len(time) > 1 else hop
    frames = np.arange(round(time[-1] / hop) + 1) * hop
    after = np.searchsorted(time, frames + 1e-9)
    left, right = (after - 1).clip(min=0), after.clip(max=len(time) - 1)
    span = time[right] - time[left]
    share = ((frames - time[left]) / np.where(span > 0, span, np.inf)).round(6)
    nearest = np.where(share <= 0.5, left, right)
    joined = (span > 0) & (span < 1.5 * step)
    covered = joined | (np.abs(frames - time[nearest]) <= step / 2 + 1e-9)
    start, end = frequency[left], frequency[right]
    ratio = np.divide(end, start, out=np.zeros_like(end), where=start > 0)
    glides = joined & (ratio > 2 ** (-2 / 12)) & (ratio < 2 ** (2 / 12))
    glide = start * np.where(glides, ratio, 1) ** share
    return np.where(glides, glide, frequency[nearest] * covered)
