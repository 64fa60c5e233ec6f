"""Naming recordings, finding their files, and writing a file whole or not at all."""

import os
import secrets
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from sbs_torch._values import InputError

AUDIO_SUFFIXES = (
    *(".wav", ".flac", ".aiff", ".aif", ".aifc", ".caf", ".au", ".w64"),
    *(".mp3", ".ogg", ".oga", ".opus", ".m4a", ".aac", ".wma", ".amr"),
    *(".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".3gp"),
)
_TABLE_EXTENSIONS = (".csv", ".tsv", ".txt")
MUSICXML_SUFFIXES = (".musicxml", ".mxl", ".xml")
MIDI_SUFFIXES = (".mid", ".midi")
SCORE_SUFFIXES = (*(f".score{e}" for e in _TABLE_EXTENSIONS), *MUSICXML_SUFFIXES, *MIDI_SUFFIXES)
"""The endings of a recording's score, the preferred first."""

_ROLES = (
    *(".f0", ".beats", ".notes", ".sung", ".score", ".parts", ".truth"),
    *(".intended", ".aligned", ".components", ".follow", ".checked"),
)

_REORDERING = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"  # bidirectional controls

MAX_DURATION = 4 * 3600
"""Seconds of audio or F0 beyond which a file is refused."""


class Recording(NamedTuple):
    """An input file, and the name that its outputs take."""

    path: Path
    name: str


def table_suffixes(role: str) -> tuple[str, ...]:
    """The endings of a table with this role: ``"f0"`` gives ``.f0.csv``, ``.f0.tsv``, ..."""
    return tuple(f".{role}{extension}" for extension in _TABLE_EXTENSIONS)


def is_table(path: Path) -> bool:
    return path.suffix.lower() in (*_TABLE_EXTENSIONS, ".pitchtier")


def recording_name(path: Path) -> str:
    """The file name without its extension and without a role suffix such as ``.f0``."""
    stem = Path(path.stem)
    return stem.stem if is_table(path) and stem.suffix.lower() in _ROLES else path.stem


def printable(text: str) -> str:
    """Replace the control characters and undecodable bytes that a file name may hold."""
    return "".join(
        "?" if unicodedata.category(c) in ("Cc", "Cs") or c in _REORDERING else c for c in text
    )


def require_file(path: Path) -> None:
    """Raise `InputError` unless ``path`` is a readable file with something in it."""
    try:
        if not path.is_file():
            cause = "is not a file" if path.exists() else "no such file"
            raise InputError(f"{path}: {cause}")
        with path.open("rb") as file:
            if not file.read(1):
                raise InputError(f"{path}: the file is empty")
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from error


def companion(path: Path, *suffixes: str) -> Path | None:
    """The file beside ``path`` with its recording's name and the first suffix that exists."""
    name = recording_name(path)
    if not path.parent.is_dir():
        return None
    beside = {
        file[len(name) :].lower(): path.with_name(file)
        for file in sorted(os.listdir(path.parent))
        if file.startswith(name) and file != path.name
    }
    found = (beside[suffix.lower()] for suffix in suffixes if suffix.lower() in beside)
    return next((file for file in found if file.is_file()), None)


def find_inputs(paths: Iterable[Path], *kinds: Sequence[str]) -> list[Recording]:
    """Expand files and folders into recordings with distinct names.

    Each kind is a group of file-name endings. A folder gives its own files, not its subfolders',
    and where it holds one recording in several kinds, the earliest kind wins. A file that is named
    outright is taken whatever its ending, unless it is another input's companion, as
    ``X.beats.csv`` is under ``folder/*``.
    """
    unique: dict[Path, Path] = {}
    for path in paths:
        files = files_in(path, *kinds) if path.is_dir() else [path]
        if not files:
            endings = ", ".join("*" + kind[0] for kind in kinds)
            raise InputError(f"{path}: the folder holds no input (such as {endings})")
        for file in files:
            unique.setdefault(file.parent.resolve() / file.name, file)
    known = {(f.parent, recording_name(f)) for f in unique if _kind(f, kinds) is not None}
    files = [
        file
        for place, file in unique.items()
        if _kind(file, kinds) is not None or (place.parent, recording_name(file)) not in known
    ]
    return [Recording(*pair) for pair in zip(files, _distinct_names(files), strict=True)]


def files_in(folder: Path, *kinds: Sequence[str]) -> list[Path]:
    """The visible files of these kinds, each recording in only the earliest kind that it has."""
    ranks = {
        file: rank
        for file in sorted(folder.iterdir())
        if not file.name.startswith(".")
        and (rank := _kind(file, kinds)) is not None
        and not file.is_dir()
    }
    best: dict[str, int] = {}
    for file, rank in ranks.items():
        name = recording_name(file)
        best[name] = min(rank, best.get(name, rank))
    return [file for file, rank in ranks.items() if rank == best[recording_name(file)]]


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same extension, which becomes ``path`` on success."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".sbs-{secrets.token_hex(6)}{path.suffix}")
    try:
        yield temporary
        temporary.replace(path)
    except OSError as error:
        if error.errno and str(error.filename or temporary) == str(temporary):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        temporary.unlink(missing_ok=True)


def _kind(path: Path, kinds: Sequence[Sequence[str]]) -> int | None:
    name = path.name.lower()
    return next((rank for rank, kind in enumerate(kinds) if name.endswith(tuple(kind))), None)


def _distinct_names(files: list[Path]) -> list[str]:
    """Tell namesakes apart by folder, then by extension, then by number, ignoring case."""
    plain = [recording_name(file) for file in files]
    count = Counter(name.casefold() for name in plain)
    folders: dict[str, set[Path]] = {}
    for file, name in zip(files, plain, strict=True):
        folders.setdefault(name.casefold(), set()).add(file.parent.resolve())
    taken = {name for name in count if count[name] == 1}
    names = []
    for file, name in zip(files, plain, strict=True):
        if count[name.casefold()] > 1:
            if len(folders[name.casefold()]) == count[name.casefold()]:
                base = f"{file.parent.resolve().name}_{name}"
            else:
                base = f"{name}_{file.suffix[1:]}"
            name, number = base, 1
            while name.casefold() in taken:
                number += 1
                name = f"{base}_{number}"
            taken.add(name.casefold())
        names.append(name)
    return names
