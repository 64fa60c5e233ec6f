"""Scores as tables: a list of pitches, with or without times."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from sbs_torch.io.files import MAX_DURATION
from sbs_torch.io.scores.draft import MAX_NOTES, Draft, Note, Part, check_count, check_size
from sbs_torch.io.scores.words import syllable
from sbs_torch.io.tables.columns import (
    complete,
    find_column,
    need_column,
    note_pitches,
    note_times,
    spellings,
    sung_rows,
    unclear,
)
from sbs_torch.io.tables.delimited import Heading, Table, parse_table

MAX_BYTES = 16 * 2**20

_TIMES = ("onset", "offset", "duration")
_QUARTERS = ("quarters", "quarter", "beats", "beat")
_IN_QUARTERS = {
    name: [f"{spelling}_{unit}" for spelling in spellings(name) for unit in _QUARTERS]
    for name in _TIMES
}
_IN_QUARTERS["onset"].append("quarter")
_IN_QUARTERS["duration"].append("quarter_length")
_WORDS = ("syllable", "lyric", "lyrics")
_BPM = 120.0  # at which seconds become quarter notes
_LOWEST_KEY = 21  # the piano's


def read_table_score(path: Path) -> Draft:
    check_size(path, MAX_BYTES)
    # Splitting millions of rows is slow, so count first, allowing for empty ones.
    check_count(path, path.read_bytes().count(b"\n") // 3, MAX_NOTES, "notes")
    headings = [*spellings("pitch", *_TIMES), "score_pitch", "part", *_WORDS]
    table = parse_table(path, headings + [h for group in _IN_QUARTERS.values() for h in group])
    table = sung_rows(_headed(table, headings))
    check_count(path, len(table.rows), MAX_NOTES, "notes")
    pitch = _pitches(table)
    if not table.rows:
        return Draft([])
    column = table.find(["part"])
    names = np.array([""] * len(pitch) if column is None else table.names(column), dtype=object)
    if table.legacy:
        table.require(
            np.array([name.isascii() for name in names]),
            "the part's name is in an unknown code page; save the table as UTF-8",
        )
    words = _words(table)
    times, tempos = _times(table)
    draft = Draft([], tempos, has_rhythm=bool(times))
    rows_of: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        rows_of.setdefault(name, []).append(row)
    for name, rows in rows_of.items():
        onset, duration = _rhythm({key: values[rows] for key, values in times.items()}, len(rows))
        timed = zip(onset, duration, rows, strict=True)
        notes = [Note(at, length, pitch[row], words=words[row]) for at, length, row in timed]
        draft.parts.append(Part(name, notes))
    return draft


def _headed(table: Table, known: list[str]) -> Table:
    """A lone column without a heading holds pitches. Its first note name looks like a heading."""
    if table.header is None:
        if any("".join(row[1:]).strip() for row in table.rows):
            raise unclear(table, "the columns are unclear", ("onset", "duration", "pitch"))
        low = table.numbers(0) < _LOWEST_KEY
        table.require(~low, "so low a value may not be MIDI; if it is, write 'pitch' above it")
        return replace(table, header=[Heading("pitch")])
    if len(table.header) == 1 and table.header[0].name not in known:
        raise table.error("there is no 'pitch' column; write 'pitch' above the notes")
    return table


def _pitches(table: Table) -> np.ndarray:
    # Our own tables give the written note beside the pitch as sung.
    if (column := table.find(["score_pitch", "midi"])) is None:
        column = need_column(table, "pitch", ["pitch"])
    return note_pitches(table, column)


def _words(table: Table) -> list[tuple[str, ...]]:
    """The notes are of use without them, so words that cannot be read are left out."""
    column = table.find(_WORDS)
    texts = [""] * len(table.rows) if column is None else table.text(column)
    if table.legacy and not all(text.isascii() for text in texts):
        cause = "the words are in an unknown code page and are left out; save the table as UTF-8"
        warnings.warn(str(table.error(cause)), stacklevel=1)
        return [()] * len(texts)
    return [(own,) if own else () for own in map(syllable, texts)]


def _times(table: Table) -> tuple[dict[str, np.ndarray], dict[float, float]]:
    """Whichever of onset, offset and duration are given, in quarter notes, and the tempo."""
    in_quarters = {n: c for n in _TIMES if (c := table.find(_IN_QUARTERS[n])) is not None}
    in_seconds = {n: c for n in _TIMES if (c := find_column(table, n)) is not None}
    if in_quarters and not in_seconds.keys() <= in_quarters.keys():
        raise table.error(
            "some times are in quarter notes and others are not; head them alike, "
            "as in 'onset_quarters,duration_quarters'"
        )
    if in_quarters:
        times = {name: complete(table, column, name) for name, column in in_quarters.items()}
    else:
        times = {name: t * _BPM / 60 for name, t in note_times(table, in_seconds).items()}
    for name, values in times.items():
        table.require(np.abs(values) <= MAX_DURATION * 10, f"'{name}' is too large for a score")
    if "offset" in times:
        if "onset" not in times:
            raise table.error("there is an 'offset' column but no 'onset'")
        times["duration"] = times.pop("offset") - times["onset"]
    if "duration" in times:
        table.require(times["duration"] > 0, "the note does not end after its onset")
    return times, {0.0: _BPM} if times and not in_quarters else {}


def _rhythm(times: dict[str, np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """One part's onsets and durations. Where one is missing, each note lasts until the next."""
    if "onset" not in times:
        duration = times.get("duration", np.ones(count))
        return np.cumsum(duration) - duration, duration
    if "duration" in times:
        return times["onset"], times["duration"]
    starts, index = np.unique(times["onset"], return_inverse=True)
    gaps = np.diff(starts)
    return times["onset"], np.append(gaps, np.median(gaps) if len(gaps) else 1.0)[index]
