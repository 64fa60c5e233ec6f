"""A draft's files in the output folder.

``X.edits.json`` holds the whole draft, and renaming it into place is what saves an edit. The two
tables follow from it, and are written again if a crash left them behind. A table that someone else
has changed is taken as their correction.
"""

import hashlib
import os
import shutil
from contextlib import AbstractContextManager
from itertools import count
from pathlib import Path

import numpy as np
from filelock import FileLock

from sbs_torch.io.edits import Edits, encoded_edits, read_edits
from sbs_torch.io.files import Recording, atomic_path
from sbs_torch.io.output_folder import CHECKED, EDITS, NOTES, OutputFolder, file_digest
from sbs_torch.io.tables.kinds import read_checked, read_notes, write_checked, write_notes
from sbs_torch.io.tables.options import table_options
from sbs_torch.pipelines.correct.draft import Draft, Note, free_notes, overlap, united, without


class DraftFiles:
    """Whoever loads or saves holds the `lock`, which other processes respect."""

    def __init__(self, folder: OutputFolder, recording: Recording) -> None:
        self._folder, self._recording = folder, recording
        self._notes, self._checked, self._edits = (
            folder.path / (recording.name + ending) for ending in (NOTES, CHECKED, EDITS)
        )
        self._source = ""
        self._foreign = False  # whether someone else wrote the table of notes
        self.warning = ""

    def lock(self) -> AbstractContextManager[object]:
        self._folder.path.mkdir(parents=True, exist_ok=True)
        return FileLock(self._folder.path / ".sbs-edit.lock")

    @property
    def revision(self) -> str:
        """Changes whenever any of the files does."""
        digests = (_digest(file) for file in (self._notes, self._checked, self._edits))
        return hashlib.sha256(" ".join(digests).encode()).hexdigest()[:16]

    @property
    def exists(self) -> bool:
        return self._notes.exists() or self._edits.exists()

    @property
    def touched(self) -> bool:
        """Whether anything here is someone's work."""
        if self._edits.exists() or self._checked.exists():
            return True
        return self._notes.exists() and not self._folder.owns(self._notes)

    def checked_seconds(self) -> float:
        return float(np.diff(read_checked(self._checked)).sum()) if self._checked.exists() else 0

    def start(self, draft: Draft) -> None:
        """Write a draft with no work in it, as a result that a later run may replace."""
        write_notes(self._notes, draft.as_notes())
        self._folder.adopt(self._notes)

    def load(self, fresh: Draft) -> Draft:
        """``fresh`` is the model's own draft, by which a stranger's corrections are known."""
        self._source = self._source or file_digest(self._recording.path)
        edits = read_edits(self._edits) if self._edits.exists() else None
        known, draft = {"", *(edits.tables if edits else ())}, fresh
        if edits is not None:
            notes = (Note(a, b, p, round(m), c, bool(s)) for a, b, p, m, c, s in edits.notes)
            draft = Draft(tuple(notes), united(edits.rests), united(edits.checked))
            if edits.recording != self._source:
                self.warning = (
                    f"These corrections were made on another {self._recording.path.name}."
                )
        own = self._folder.owns(self._notes)
        self._foreign = not own and _digest(self._notes) not in known
        if self._foreign:
            draft = _with_table(draft, free_notes(read_notes(self._notes)))
        elif own and edits is None:
            with table_options(time_unit="s"):
                draft = Draft(free_notes(read_notes(self._notes)))
        if _digest(self._checked) not in known:
            draft = _with_passages(draft, read_checked(self._checked))
        elif edits and not self._foreign and self._behind(edits):
            self.save(draft)
        return draft

    def save(self, draft: Draft) -> None:
        """All of the draft or none of it. One with no work in it is a plain result again."""
        if self._foreign:
            self._keep_original()
        if not draft.touched:
            self.start(draft)
            self._checked.unlink(missing_ok=True)
            self._edits.unlink(missing_ok=True)
            return
        with (
            atomic_path(self._checked) as checked,
            atomic_path(self._notes) as notes,
            atomic_path(self._edits) as edits,
        ):
            write_notes(notes, draft.as_notes())
            write_checked(checked, np.array(draft.checked).reshape(-1, 2))
            tables = [_digest(file) for file in (notes, checked, self._notes, self._checked)]
            parts = list(draft.notes), list(draft.rests), list(draft.checked)
            edits.write_bytes(encoded_edits(Edits(*parts, self._source, tables)))
            for path in (notes, checked, edits):
                with path.open("rb+") as file:
                    os.fsync(file.fileno())

    def _behind(self, edits: Edits) -> bool:
        return [_digest(self._notes), _digest(self._checked)] != edits.tables[:2]

    def _keep_original(self) -> None:
        """Someone else's table may have columns and digits that ours would lose."""
        names = (f"{self._notes.name}.orig{number or ''}" for number in count())
        free = next(path for name in names if not (path := self._notes.with_name(name)).exists())
        with atomic_path(free) as temporary:
            shutil.copyfile(self._notes, temporary)
        self._foreign = False


def _digest(path: Path) -> str:
    try:
        return file_digest(path)
    except FileNotFoundError:
        return ""


def _with_table(draft: Draft, table: tuple[Note, ...]) -> Draft:
    """The notes of ``table``. Those that differ from the draft's were set, or deleted, by hand."""

    def key(note: Note) -> tuple[float, ...]:
        return round(note.onset, 3), round(note.offset, 3), round(note.pitch, 2), note.midi

    same = {key(note): note for note in draft.notes}
    spans = [note.span for note in table]
    notes = [
        same[key(note)]._replace(onset=note.onset, offset=note.offset)
        if key(note) in same
        else note._replace(confidence=1, corrected=True)
        for note in table
    ]
    gone = set(same).difference(map(key, table))
    rests = without(united([*draft.rests, *(same[one].span for one in gone)]), *spans)
    return _with_passages(Draft(tuple(notes), rests), np.array(draft.checked))


def _with_passages(draft: Draft, passages: np.ndarray) -> Draft:
    """A note that a passage cuts is checked if its middle is."""
    checked = united(passages)
    inside = np.searchsorted(np.ravel(checked), [note.middle for note in draft.notes]) % 2
    pairs = list(zip(draft.notes, inside, strict=True))
    cut = [n.span for n, yes in pairs if not yes and any(overlap(n.span, x) for x in checked)]
    checked = united([*without(checked, *cut), *(note.span for note, yes in pairs if yes)])
    return Draft(draft.notes, draft.rests, checked)
