"""Finding and reading a score of any format, and choosing among its parts."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from sbs_torch._values import InputError, Score
from sbs_torch.io.files import (
    MIDI_SUFFIXES,
    MUSICXML_SUFFIXES,
    SCORE_SUFFIXES,
    companion,
    is_table,
    printable,
    require_file,
)
from sbs_torch.io.output_folder import is_own_output, keep_as_score
from sbs_torch.io.scores.draft import MAX_NOTES, Draft, Part, check_count
from sbs_torch.io.scores.midi import read_midi_score
from sbs_torch.io.scores.musicxml import read_musicxml_score
from sbs_torch.io.scores.parts import choir_lines, named_part, sung_part
from sbs_torch.io.scores.table import read_table_score
from sbs_torch.io.scores.words import worded


def read_score(path: Path, part: str | int | None = None) -> Score:
    """Read CSV, MIDI or MusicXML: every part, or one by its name or its number from 1."""
    draft = _read_draft(path)
    return _finish(draft, draft.parts if part is None else [named_part(path, draft.parts, part)])


def read_timed_score(path: Path, part: str | int | None = None) -> Score:
    """``read_score`` for following, which a bare list of pitches will not serve."""
    score = read_score(path, part)
    if score.onset is None:
        raise InputError(f"{path}: has pitches but no rhythm, and following needs both")
    return score


def read_melody(path: Path, part: str | int | None = None) -> Score:
    """Read one line of a score: ``part``, or else the only part or the evident vocal one."""
    draft = _read_draft(path)
    chosen = sung_part(path, draft.parts) if part is None else named_part(path, draft.parts, part)
    return _finish(draft, [chosen]).melody()


def read_choir(path: Path, names: Sequence[str] = ()) -> dict[str, Score]:
    """Read each sung line of a score, or those called ``names``, under a name of its own."""
    draft = _read_draft(path)
    if not draft.has_rhythm:
        raise InputError(f"{path}: has pitches but no rhythm, and following needs both")
    lines = choir_lines(path, draft.parts, names)
    called = [line.name.lower() for line in lines]
    if len(set(called)) < len(called):
        called = [
            f"{name}{called[: index + 1].count(name)}" if called.count(name) > 1 else name
            for index, name in enumerate(called)
        ]
    if len(set(called)) < len(called):
        called = [f"part{number}" for number in range(1, len(called) + 1)]
    return {name: _finish(draft, [line]).melody() for name, line in zip(called, lines, strict=True)}


def find_score(recording_path: Path) -> Path | None:
    """The score beside a recording. A transcription that sbs wrote there is not one."""
    found = (companion(recording_path, suffix) for suffix in SCORE_SUFFIXES)
    return next((file for file in found if file and not is_own_output(file)), None)


def _read_draft(path: Path) -> Draft:
    """The parts that have notes, each with a name that is safe to print."""
    require_file(path)
    draft = _reader(path)(path)
    draft.parts = [part for part in draft.parts if part.notes]
    if not draft.parts:
        raise InputError(f"{path}: the score has no notes (rests and percussion do not count)")
    check_count(path, sum(len(part.notes) for part in draft.parts), MAX_NOTES, "notes")
    for number, part in enumerate(draft.parts, 1):
        part.name = printable(" ".join(part.name.split()))[:80] or f"Part {number}"
    keep_as_score(path)
    return draft


def _reader(path: Path) -> Callable[[Path], Draft]:
    if is_table(path):
        return read_table_score
    if path.suffix.lower() in (*MIDI_SUFFIXES, ".kar"):
        return read_midi_score
    if path.suffix.lower() in MUSICXML_SUFFIXES:
        return read_musicxml_score
    raise InputError(
        f"{path}: not a score format that is read; "
        "export it as MusicXML (.musicxml, .mxl), MIDI (.mid) or CSV"
    )


def _finish(draft: Draft, parts: list[Part]) -> Score:
    """Put these parts' notes in order, on a clock that starts at the whole score's first note."""
    origin = min(note.onset for part in draft.parts for note in part.notes)
    rows = np.array([(*note[:4], index) for index, part in enumerate(parts) for note in part.notes])
    rows[:, 0] = (rows[:, 0] - origin).round(9)  # so that notes which start together are equal
    order, syllables = np.lexsort((rows[:, 2], rows[:, 0])), _syllables(parts)
    onset, duration, pitch, fermata, index = rows[order].T.copy()
    tempos = np.array(sorted(draft.tempos.items()), dtype=np.float64).reshape(-1, 2)
    bars = np.array(draft.bars, dtype=np.float64).reshape(-1, 4)
    tempos[:, 0] -= origin
    bars[:, 0] -= origin
    return Score(
        pitch,
        onset if draft.has_rhythm else None,
        duration if draft.has_rhythm else None,
        index.astype(np.int64),
        tuple(part.name for part in parts),
        fermata.astype(bool),
        tempos[np.diff(tempos[:, 1], prepend=0) != 0],
        bars,
        None if syllables is None else syllables[order],
    )


def _syllables(parts: list[Part]) -> np.ndarray | None:
    """[notes, verses]. Words written at one note of a chord are those of all its notes."""
    rows: list[tuple[str, ...]] = []
    for part in parts:
        at = worded(part.notes)
        rows += [n.words if any(n.words) else at.get(round(n.onset, 6), ()) for n in part.notes]
    if not (verses := max(map(len, rows))):
        return None
    return np.array([row + ("",) * (verses - len(row)) for row in rows], dtype=object)
