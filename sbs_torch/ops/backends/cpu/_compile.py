"""Declares Numba kernels, and finds their compiled code a place on disk."""

import hashlib
import os
import tempfile
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},  # never "ninf": -inf is an ordinary score here
}


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    # Numba names a cache file after the function, and watches only the file that defines it,
    # though the helpers from other files are compiled in.
    function.__qualname__ += f"_{_sources_digest()}"
    declare = partial(numba.njit, function, **_OPTIONS, **options)
    try:
        return declare(cache=True)
    except RuntimeError:  # neither the package nor the home folder can be written
        folder = _private_folder()
    if folder is None:
        return declare()
    config: Any = numba.config
    chosen, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        return declare(cache=True)
    except RuntimeError:  # nor is there a source file to stamp the cache with
        return declare()
    finally:
        config.CACHE_DIR = chosen


@cache
def _sources_digest() -> str:
    sources = b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:8]


@cache
def _private_folder() -> Path | None:
    """One among the temporary files that no other user can write, since a cache holds code."""
    user = os.getuid() if hasattr(os, "getuid") else None  # Windows has a folder for each user
    try:
        folder = Path(tempfile.gettempdir()) / f"sbs-torch-kernels-{user or 0}"
        folder.mkdir(0o700, exist_ok=True)
        status = folder.lstat()
        if user is None or (status.st_uid == user and not status.st_mode & 0o022):
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    except OSError:
        pass
    warnings.warn(
        "no folder can hold the compiled CPU kernels, so every process compiles them again: "
        "set NUMBA_CACHE_DIR to one that can be written",
        RuntimeWarning,
        stacklevel=2,
    )
    return None


kernel = _compiled
inline = partial(_compiled, forceinline=True)
