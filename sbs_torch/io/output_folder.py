"""A folder of results in which only our own, unedited files are ever replaced."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from sbs_torch._values import InputError
from sbs_torch.io.files import atomic_path

_LEDGER = ".sbs-outputs"
_SCORE, _CHOIR = b"score:", b"choir:"  # marks before a file's entry


class OutputFolder:
    """Writes results, and keeps their digests in a hidden ledger beside them.

    A reference, a score or a result that someone has corrected can have the name and the columns
    of an output, so only the ledger tells them apart. ``inputs`` are never replaced, even if ours.
    A choir's ``X.mid`` and one voice's share a name, so neither replaces the other.
    """

    def __init__(self, path: Path, inputs: Iterable[Path] = (), *, choir: bool = False) -> None:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path}: is a file, but the output must be a folder")
        self.path, self._choir = path, choir
        self._inputs = {file.resolve() for file in inputs}
        self._entries = set(_ledger(path))

    def check(self, *names: str) -> None:
        """Raise `InputError` if writing any of these files would destroy something."""
        for name in names:
            target = self.path / name
            if target.resolve() in self._inputs:
                raise InputError(
                    f"{target}: is an input and will not be overwritten; choose another folder"
                )
            if target.exists() and (cause := self._reason_to_keep(target)):
                raise InputError(
                    f"{target}: will not be overwritten, as {cause}; "
                    "move it or choose another output folder"
                )

    def write(self, name: str, writer: Callable[[Path], None]) -> Path:
        """Have ``writer`` make the file, and return its path."""
        self.check(name)
        target = self.path / name
        with atomic_path(target) as temporary:
            writer(temporary)
            # Entered before the rename, so that an interruption cannot leave a result unlisted.
            entry = _entry(name, temporary)
            self._enter(entry)
            if self._choir:
                self._enter(_CHOIR + entry)
        return target

    def write_all(self, name: str, writers: Mapping[str, Callable[[Path], None]]) -> list[Path]:
        """Write a recording's files, by their endings; none if any would destroy something."""
        self.check(*(name + ending for ending in writers))
        return [self.write(name + ending, writer) for ending, writer in writers.items()]

    def mark_done(self, recipe: str, files: Iterable[Path]) -> None:
        """Record that these files, as they now stand, are the whole result of ``recipe``."""
        self._enter(_result_entry(recipe, files))

    def is_done(self, recipe: str, files: Sequence[Path]) -> bool:
        return all(map(Path.is_file, files)) and _result_entry(recipe, files) in self._entries

    def _reason_to_keep(self, target: Path) -> str | None:
        entry = _entry(target.name, target) if target.is_file() else b""
        if entry not in self._entries:  # another process may have added to the ledger
            self._entries.update(_ledger(self.path))
        if entry not in self._entries:
            return "sbs did not write it or it has been edited since"
        if _SCORE + entry in self._entries:
            return "it has been used as a score"
        if (_CHOIR + entry in self._entries) != self._choir:
            return f"sbs {'transcribe' if self._choir else 'choir'} wrote it"
        return None

    def _enter(self, entry: bytes) -> None:
        if entry not in self._entries:
            with (self.path / _LEDGER).open("ab") as ledger:
                ledger.write(b"\n" + entry)  # so that a line cut short spoils no other
            self._entries.add(entry)


def keep_as_score(path: Path) -> None:
    """If this score is a result of ours, see that no later run replaces it."""
    with suppress(OSError):  # in a folder that cannot be written to, it is safe as it is
        path = path.resolve()
        if is_own_output(path):
            OutputFolder(path.parent)._enter(_SCORE + _entry(path.name, path))


def is_own_output(path: Path) -> bool:
    """Whether an `OutputFolder` wrote this file as it now stands."""
    return path.is_file() and _entry(path.name, path) in _ledger(path.parent)


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _entry(name: str, content: Path) -> bytes:
    text = (file_digest(content) + name).encode(errors="surrogateescape")
    return hashlib.sha256(text).hexdigest().encode()


def _result_entry(recipe: str, files: Iterable[Path]) -> bytes:
    entries = sorted(_entry(file.name, file) for file in files)
    return hashlib.sha256(b"".join([recipe.encode(), *entries])).hexdigest().encode()


def _ledger(folder: Path) -> list[bytes]:
    ledger = folder / _LEDGER
    return ledger.read_bytes().split() if ledger.is_file() else []
