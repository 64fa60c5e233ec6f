"""What a table's columns mean: their usual names, and their units."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from sbs_torch._values import InputError, hz_to_midi
from sbs_torch.io.tables.delimited import Table
from sbs_torch.io.tables.options import stated

LONGEST_NOTE = 20
"""Seconds: a typical note, or gap between onsets, that is longer needs a unit."""
_HIGHEST_USUAL = 84  # MIDI: a melody that lies higher may be a low voice in Hz

_SYNONYMS = {
    "time": ("times", "t", "timestamp", "timestamps", "seconds", "sec", "ms"),
    "onset": ("onsets", "onset_time", "start", "start_time", "begin", "tmin", "time"),
    "offset": ("offsets", "offset_time", "end", "end_time", "stop", "tmax"),
    "duration": ("durations", "dur", "length"),
    "frequency": ("frequencies", "freq", "f0", "hz", "pitch", "midi", "value"),
    "pitch": ("frequency", "freq", "f0", "hz", "midi", "midi_pitch", "midi_note", "note", "value"),
    "confidence": ("conf", "probability", "voiced_prob", "voiced_probs", "periodicity"),
    "voiced": ("voiced_flag", "voicing", "is_voiced"),
    "beat": ("beats", "place", "position", "beat_number", "beat_in_bar", "label"),
}
NOTE_NAME = re.compile(r"([A-Ga-g])([#♯b♭]?)(\d)")
_LETTERS = {"C": 0, "D": 2, "E": 4, "F": 5, "G": 7, "A": 9, "B": 11}
_ACCIDENTALS = {"": 0, "#": 1, "♯": 1, "b": -1, "♭": -1}


def spellings(*names: str) -> list[str]:
    """Every heading that stands for one of these columns, the best first."""
    return [spelling for name in names for spelling in (name, *_SYNONYMS.get(name, ()))]


def find_column(table: Table, name: str) -> int | None:
    return table.find(spellings(name))


def need_column(table: Table, name: str, expected: Sequence[str]) -> int:
    if (column := find_column(table, name)) is None:
        raise unclear(table, f"there is no '{name}' column", expected)
    return column


def unclear(table: Table, cause: str, expected: Sequence[str]) -> InputError:
    return table.error(
        f"{cause}; add a header such as '{','.join(expected)}', or give --columns with a name "
        f"for each column ({table.width} here; '-' skips one)"
    )


def complete(table: Table, column: int, name: str) -> np.ndarray:
    """A column's numbers, of which none may be missing."""
    values = table.numbers(column)
    table.require(~np.isnan(values), f"'{name}' is missing")
    return values


def seconds(table: Table, columns: Mapping[str, int], most: float) -> dict[str, np.ndarray]:
    """Columns of times, by name, in seconds.

    Those without a unit are in doubt if their typical step or length is over ``most``.
    """
    times = {name: complete(table, column, name) for name, column in columns.items()}
    units = {name: table.unit(column) for name, column in columns.items()}
    steps = {}
    for name in (name for name in times if units[name] is None):
        spans = times[name] if name == "duration" else np.diff(np.unique(times[name]))
        if name == "offset" and units.get("onset", "") is None:
            spans = times[name] - times["onset"]
        if len(spans := spans[spans > 0]):
            steps[name] = float(np.median(spans))
    unit = None if steps else stated().time_unit
    if steps and max(steps.values()) > most:
        name, unit = max(steps, key=steps.__getitem__), stated().time_unit
        if unit is None:
            raise table.error(
                f"'{name}' moves in steps of {steps[name]:g}, which may not be seconds; "
                f"give --time-unit ms or --time-unit s, or head the column '{name}_ms'"
            )
        if unit == "ms" and min(steps.values()) < most / 10:
            raise table.error(
                f"'{name}' and '{min(steps, key=steps.__getitem__)}' seem to differ in unit; "
                f"head each with its own, as in '{name}_ms'"
            )
    return {
        n: values / 1000 if (units[n] or unit) == "ms" else values for n, values in times.items()
    }


def note_times(table: Table, columns: Mapping[str, int]) -> dict[str, np.ndarray]:
    """Like `seconds`, with an ``offset`` wherever there is an onset and either kind of end."""
    columns = dict(columns)
    if "onset" in columns and "offset" in columns:
        columns.pop("duration", None)
        onset, offset = (
            complete(table, columns[n], n) / (1000 if table.unit(columns[n]) == "ms" else 1)
            for n in ("onset", "offset")
        )
        if stated().note_end == "duration" and (offset < onset).any():
            columns["duration"] = columns.pop("offset")
    times = seconds(table, columns, LONGEST_NOTE)
    if "onset" in times and "duration" in times:
        table.require(times["duration"] >= 0, "the duration is negative")
        times["offset"] = times["onset"] + times.pop("duration")
    elif "onset" in times and "offset" in times:
        table.require(
            times["offset"] >= times["onset"],
            "the note does not end after its onset; for lengths, give --note-end duration",
        )
    return times


def sung_rows(table: Table) -> Table:
    """An ``X.aligned.csv`` without the written notes that were skipped or have no pitch."""
    skipped, pitch = table.find(["skipped"]), table.find(["pitch"])
    if skipped is None or pitch is None or table.find(["score_pitch"]) is None:
        return table
    kept = np.flatnonzero((table.numbers(skipped) != 1) & ~np.isnan(table.numbers(pitch)))
    return replace(table, rows=[table.rows[i] for i in kept], lines=[table.lines[i] for i in kept])


def is_hertz(table: Table, column: int, values: np.ndarray, usual: str | None = None) -> bool:
    """Tell Hz from MIDI by the heading, by values too high for MIDI, as ``usual``, or as told."""
    name = table.header[column].name if table.header else ""
    unit, values = table.unit(column), values[values > 0]
    if unit == "hz" or (unit is None and name.startswith(("freq", "f0"))) or not len(values):
        return True
    if unit == "midi" or name.startswith("midi"):
        return False
    if np.mean(values > 127) > 0.1:
        return True
    if (unit := (usual if values.max() <= 127 else None) or stated().pitch_unit) is None:
        raise table.error(
            f"the pitches ({values.min():g} to {values.max():g}) could be Hz or MIDI numbers; give "
            "--pitch-unit hz or --pitch-unit midi, or head the column 'pitch_hz' or 'pitch_midi'"
        )
    return unit == "hz"


def note_pitches(table: Table, column: int) -> np.ndarray:
    """Notes' pitches in MIDI, from MIDI numbers, Hz or names such as ``F#4``."""
    names = [NOTE_NAME.fullmatch(cell) for cell in table.text(column)]
    if any(names):
        named = np.array([name is not None for name in names])
        table.require(named, "the pitch is not a note name such as F#4; leave rests out")
        values = np.array(
            [12 * int(n[3]) + 12 + _LETTERS[n[1].upper()] + _ACCIDENTALS[n[2]] for n in names if n],
            dtype=np.float64,
        )
    else:
        values = complete(table, column, "pitch")
        table.require(values > 0, "the pitch is not positive; leave rests out")
        if is_hertz(table, column, values, _usual_unit(table, column, values)):
            values = hz_to_midi(values)
    table.require((values >= 0) & (values <= 127), "the pitch is outside MIDI's range, 0 to 127")
    return values


def _usual_unit(table: Table, column: int, values: np.ndarray) -> str | None:
    """Whole numbers are MIDI. So is a ``pitch`` near its written note, or in a singer's range."""
    if (values % 1 == 0).all():
        return "midi"
    if not table.header or not table.header[column].name.endswith("pitch"):
        return None
    written = table.find(["midi", "score_pitch"])
    if written is not None and table.is_numeric(written):
        gaps = np.abs(table.numbers(written) - values)
        if np.mean(gaps < 18) > 0.5:  # a take may be sung an octave away
            return "midi"
    return stated().pitch_unit or ("midi" if np.median(values) <= _HIGHEST_USUAL else None)
