"""A folder of results in which only our own, unedited files are ever replaced.

The ledger has a line for each fact. A file's entry is a digest of its content and its name. It
stands alone, to say that we wrote the file, and again after ``JOB:`` to say which job did, or after
``score:`` once the file has been read as a score. Other digests say that a result is complete.
"""

import hashlib
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from sbs_torch._values import InputError
from sbs_torch.io.files import atomic_path

Result = TypeVar("Result")

_LEDGER = ".sbs-outputs"
_SCORE = b"score"
_UNMARKED = {b"transcribe", b"intended", b"align", b"follow", b"render"}
"""The jobs whose entries release 0.1.0 left without a mark."""
NOTES, CHECKED, EDITS = ".notes.csv", ".checked.csv", ".edits.json"
"""A take's notes, and the two files that ``sbs edit`` keeps beside them once it is corrected."""


class _Place(NamedTuple):
    path: Path
    mark: bytes


class OutputFolder:
    """Writes one job's results, and keeps their digests in a hidden ledger beside them.

    A reference, a score or a result that someone has corrected can have the name and the columns
    of an output, so only the ledger tells them apart. ``inputs`` are never replaced, even if ours.
    Where another job has written ``X.mid``, this one writes ``X.JOB.mid``, and so for any ending.
    """

    def __init__(self, path: Path, job: str, inputs: Iterable[Path] = ()) -> None:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path}: is a file, but the output must be a folder")
        self.path, self._job = path, job
        self._inputs = {file.resolve() for file in inputs}
        self._ledger = _Ledger(path)

    def paths(self, name: str, endings: Iterable[str]) -> list[Path]:
        """Where a recording's files with these endings go."""
        return [self._place(name, ending).path for ending in endings]

    def check(self, name: str, endings: Iterable[str]) -> None:
        """Raise `InputError` if writing any of these files would destroy something."""
        for ending in endings:
            self._check(self._place(name, ending))

    def write(
        self, name: str, result: Result, writers: Mapping[str, Callable[[Result, Path], None]]
    ) -> list[Path]:
        """Write a recording's files, by their endings; none if any would destroy something."""
        self.check(name, writers)
        files = []
        for ending, writer in writers.items():
            place = self._place(name, ending)  # afresh, since the files before it took time
            self._check(place)
            with atomic_path(place.path) as temporary:
                writer(result, temporary)
                # Entered before the rename, so that an interruption cannot leave a result unlisted.
                self._ledger.add(_entry(place.path.name, temporary), place.mark)
            files.append(place.path)
        return files

    def owns(self, file: Path) -> bool:
        """`is_own_output`, without reading the whole ledger again."""
        return self._ledger.marks(file) is not None

    def adopt(self, file: Path) -> None:
        """Record that this file, as it now stands, is this job's result and nobody's work."""
        self._ledger.add(_entry(file.name, file), self._job.encode())

    def mark_done(self, recipe: str, files: Iterable[Path]) -> None:
        """Record that these files, as they now stand, are the whole result of ``recipe``."""
        self._ledger.add(_result_entry(recipe, files))

    def is_done(self, recipe: str, files: Sequence[Path]) -> bool:
        return all(map(Path.is_file, files)) and _result_entry(recipe, files) in self._ledger

    def _place(self, name: str, ending: str) -> _Place:
        """The second name has a mark of its own, as a recording may be called ``X.JOB``."""
        usual = _Place(self.path / (name + ending), self._job.encode())
        second = _Place(self.path / f"{name}.{self._job}{ending}", usual.mark + b"+")
        if second.mark in self._writers(second.path):
            return second
        writers = self._writers(usual.path)
        return second if writers and usual.mark not in writers else usual

    def _writers(self, file: Path) -> set[bytes]:
        """The jobs that may have written this file as it stands; none if it is not ours."""
        marks = self._ledger.marks(file)
        return set() if marks is None else (marks - {_SCORE} or _UNMARKED)

    def _check(self, place: _Place) -> None:
        if place.path.resolve() in self._inputs:
            raise InputError(
                f"{place.path}: is an input and will not be overwritten; choose another folder"
            )
        if place.path.name.endswith(NOTES):
            name = place.path.name.removesuffix(NOTES)
            if work := [name + x for x in (EDITS, CHECKED) if (self.path / (name + x)).exists()]:
                raise InputError(
                    f"{place.path}: will not be overwritten, as it has been corrected or checked; "
                    f"move it with {' and '.join(work)}, or choose another output folder"
                )
        if place.path.exists() and (cause := self._reason_to_keep(place)):
            raise InputError(
                f"{place.path}: will not be overwritten, as {cause}; "
                "move it or choose another output folder"
            )

    def _reason_to_keep(self, place: _Place) -> str | None:
        if (marks := self._ledger.marks(place.path)) is None:
            return "sbs did not write it or it has been edited since"
        if _SCORE in marks:
            return "it has been used as a score"
        return None if place.mark in (marks or _UNMARKED) else "it holds another result"


class _Ledger:
    def __init__(self, folder: Path) -> None:
        self._file = folder / _LEDGER
        self._marks: dict[bytes, set[bytes]] = {}
        self._known = 0  # bytes of the file
        self._lock = threading.Lock()

    def __contains__(self, entry: bytes) -> bool:
        return self._marks_of(entry) is not None

    def marks(self, file: Path) -> set[bytes] | None:
        """None unless we wrote this file as it now stands."""
        return self._marks_of(_entry(file.name, file)) if file.is_file() else None

    def add(self, entry: bytes, mark: bytes = b"") -> None:
        if (marks := self._marks_of(entry)) is None or (mark and mark not in marks):
            with self._file.open("ab") as file:
                # Each line starts with its break, so that one cut short spoils no other.
                file.write(b"\n" + entry + (b"\n" + mark + b":" + entry if mark else b""))

    def _marks_of(self, entry: bytes) -> set[bytes] | None:
        with self._lock:
            self._catch_up()
            return set(self._marks[entry]) if entry in self._marks else None

    def _catch_up(self) -> None:
        """Read what has been added, by any process. The last line may be unfinished."""
        with suppress(FileNotFoundError, NotADirectoryError), self._file.open("rb") as file:
            file.seek(self._known)
            text = file.read()
            self._known += max(text.rfind(b"\n"), 0)
            for line in text.split():
                mark, _, entry = line.rpartition(b":")
                self._marks.setdefault(entry, set()).update([mark] if mark else [])


def keep_as_score(path: Path) -> None:
    """If this score is a result of ours, see that no later run replaces it."""
    with suppress(OSError):  # in a folder that cannot be written to, it is safe as it is
        path = path.resolve()
        if is_own_output(path):
            _Ledger(path.parent).add(_entry(path.name, path), _SCORE)


def is_own_output(path: Path) -> bool:
    """Whether an `OutputFolder` wrote this file as it now stands."""
    return _Ledger(path.parent).marks(path) is not None


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _entry(name: str, content: Path) -> bytes:
    text = (file_digest(content) + name).encode(errors="surrogateescape")
    return hashlib.sha256(text).hexdigest().encode()


def _result_entry(recipe: str, files: Iterable[Path]) -> bytes:
    entries = sorted(_entry(file.name, file) for file in files)
    return hashlib.sha256(b"".join([recipe.encode(), *entries])).hexdigest().encode()
