"""A folder of results in which only our own, unedited files are ever replaced."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from sbs_torch._values import InputError
from sbs_torch.io._files import atomic_path

_LEDGER = ".sbs-outputs"


class OutputFolder:
    """Writes results, and keeps their digests in a hidden ledger beside them.

    A reference, a score or a result that someone has corrected can have the name and the columns
    of an output, so only the ledger tells them apart. ``inputs`` are never replaced, even if ours.
    """

    def __init__(self, path: Path, inputs: Iterable[Path] = ()) -> None:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path}: is a file, but the output must be a folder")
        self.path = path
        self._inputs = {file.resolve() for file in inputs}

    def check(self, *names: str) -> None:
        """Raise `InputError` if writing any of these files would destroy something."""
        for name in names:
            target = self.path / name
            if target.resolve() in self._inputs:
                raise InputError(
                    f"{target}: is an input and will not be overwritten; choose another folder"
                )
            if target.exists() and not is_own_output(target):
                raise InputError(
                    f"{target}: will not be overwritten, as sbs did not write it or it has been "
                    "edited since; move it or choose another output folder"
                )

    def write(self, name: str, writer: Callable[[Path], None]) -> Path:
        """Have ``writer`` make the file, and return its path."""
        self.check(name)
        target = self.path / name
        with atomic_path(target) as temporary:
            writer(temporary)
            # Entered before the rename, so that an interruption cannot leave a result unlisted.
            if not _is_listed(self.path, entry := _entry(name, temporary)):
                with (self.path / _LEDGER).open("ab") as ledger:
                    ledger.write(entry + b"\n")
        return target

    def write_all(self, name: str, writers: Mapping[str, Callable[[Path], None]]) -> list[Path]:
        """Write a recording's files, by their endings; none if any would destroy something."""
        self.check(*(name + ending for ending in writers))
        return [self.write(name + ending, writer) for ending, writer in writers.items()]


def is_own_output(path: Path) -> bool:
    """Whether an `OutputFolder` wrote this file as it now stands."""
    return path.is_file() and _is_listed(path.parent, _entry(path.name, path))


def _entry(name: str, content: Path) -> bytes:
    with content.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(name.encode(errors="surrogateescape"))
    return digest.hexdigest().encode()


def _is_listed(folder: Path, entry: bytes) -> bool:
    ledger = folder / _LEDGER
    return ledger.is_file() and entry in ledger.read_bytes()
