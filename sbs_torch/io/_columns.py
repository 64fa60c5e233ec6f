"""What a table's columns mean: their usual names, and their units."""

import re
from collections.abc import Sequence

import numpy as np

from sbs_torch._values import hz_to_midi
from sbs_torch.io._delimited import Table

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
        raise table.error(f"there is no '{name}' column; the header needs '{','.join(expected)}'")
    return column


def complete(table: Table, column: int, name: str) -> np.ndarray:
    """A column's numbers, of which none may be missing."""
    values = table.numbers(column)
    table.require(~np.isnan(values), f"'{name}' is missing")
    return values


def seconds(table: Table, column: int, name: str) -> np.ndarray:
    values = complete(table, column, name)
    return values / 1000 if table.unit(column) == "ms" else values


def check_seconds(table: Table, column: int, name: str, spans: np.ndarray, most: float) -> None:
    """Refuse times without a unit whose typical span is too long for them to be seconds."""
    if table.unit(column) is None and len(spans) and np.median(spans) > most:
        raise table.error(
            f"'{name}' moves in steps of {np.median(spans):g}, which may not be seconds; "
            f"head the column '{name}_ms' for milliseconds or '{name}_s' for seconds"
        )


def is_hertz(table: Table, column: int, values: np.ndarray, *, pitch_is_midi: bool) -> bool:
    """Tell Hz from MIDI by the heading, or by values too high for MIDI; otherwise refuse."""
    name = table.header[column].name if table.header else ""
    unit, values = table.unit(column), values[values > 0]
    if unit == "hz" or (unit is None and name.startswith(("freq", "f0"))) or not len(values):
        return True
    stated_midi = unit == "midi" or name.startswith("midi")
    if not stated_midi and np.mean(values > 127) > 0.1:
        return True
    if stated_midi or (pitch_is_midi and values.max() <= 127):
        return False
    raise table.error(
        f"the pitches ({values.min():g} to {values.max():g}) could be Hz or MIDI numbers; "
        "in a header row, name the column 'pitch_hz' or 'pitch_midi'"
    )


def note_pitches(table: Table, column: int) -> np.ndarray:
    """Notes' pitches in MIDI, from MIDI numbers, Hz or names such as ``F#4``."""
    names = [NOTE_NAME.fullmatch(cell) for cell in table.text(column)]
    if all(names):
        return np.array(
            [12 * int(n[3]) + 12 + _LETTERS[n[1].upper()] + _ACCIDENTALS[n[2]] for n in names if n],
            dtype=np.float64,
        )
    values = complete(table, column, "pitch")
    table.require(values > 0, "the pitch is not positive; leave rests out")
    named = table.header is not None and table.header[column].name.endswith("pitch")
    if is_hertz(table, column, values, pitch_is_midi=named or bool((values % 1 == 0).all())):
        values = hz_to_midi(values)
    table.require((values >= 0) & (values <= 127), "the pitch is outside MIDI's range, 0 to 127")
    return values
