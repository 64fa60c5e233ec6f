"""Profile files: versioned JSON in named sections. Nothing in a file is run."""

import json
from pathlib import Path
from typing import Any

from sbs_torch._values import InputError
from sbs_torch.io.files import atomic_path, require_file

FORMAT = "sbs-torch singer profile"
VERSION = 2
_MAX_BYTES = 2**20


def read_profile(path: Path) -> dict[str, Any]:
    """The document, once it is known to be a profile of a version that this release reads."""
    require_file(path)
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path}: is not a singer profile; it is larger than the limit of 1 MB")
    data = path.read_bytes()
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        if FORMAT.encode() in data:
            raise InputError(f"{path}: the profile is truncated or damaged ({error})") from error
        raise InputError(f"{path}: is not a singer profile; it is not valid JSON") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path}: is not a singer profile; sbs adapt makes one")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: the profile is damaged; it has no valid version")
    if version > VERSION:
        raise InputError(
            f"{path}: has profile format {version}, from a newer release; upgrade sbs-torch"
        )
    return document


def check_replaceable(path: Path) -> None:
    """Raise `InputError` if writing a profile to ``path`` would destroy anything else."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name a file, such as {path / 'singer.json'}")
    if path.exists():
        try:
            read_profile(path)
        except InputError as error:
            raise InputError(
                f"{path}: will not be overwritten, as it is not a profile that this release reads"
            ) from error


def write_profile(path: Path, fields: dict[str, Any]) -> None:
    check_replaceable(path)
    with atomic_path(path) as temporary:
        document = {"format": FORMAT, "version": VERSION, **fields}
        temporary.write_text(_indented(document, "") + "\n", encoding="ascii")


def _indented(value: Any, margin: str) -> str:
    """A line for each key, with lists kept on one line."""
    if not isinstance(value, dict):
        return json.dumps(value, allow_nan=False)
    inner = margin + "  "
    lines = [f"{inner}{json.dumps(key)}: {_indented(item, inner)}" for key, item in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{margin}}}"
