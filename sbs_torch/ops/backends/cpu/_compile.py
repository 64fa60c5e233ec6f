"""Declares Numba kernels, and finds their compiled code a place on disk."""

import hashlib
import logging
import os
import tempfile
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.types import unliteral

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"contract", "reassoc", "nsz"},  # never "ninf": -inf is an ordinary score here
}


class _Notice(event.Listener):
    """Logs each kernel that is compiled. Numba sends no event for one that it finds on disk."""

    def on_start(self, event: Any) -> None:
        function = event.data["dispatcher"]  # of any library that uses Numba
        if getattr(function, "__qualname__", "").endswith(_sources_digest()):
            logging.getLogger("sbs_torch.kernels").debug("compiling %s", function.__name__)

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    # Numba names a cache file after the function, and watches only the file that defines it,
    # though the helpers from other files are compiled in.
    function.__qualname__ += f"_{_sources_digest()}"
    declare = partial(numba.njit, function, **_OPTIONS | options)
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


def _part(function: Callable[..., Any], **options: Any) -> Any:
    quicker: dict[str, Any] = {"no_cpython_wrapper": True, "no_rewrites": True}
    part: Any = numba.njit(function, **_OPTIONS | quicker | options)
    # Numba would compile it again for each constant that it is called with.
    typed = part.get_call_template
    part.get_call_template = lambda kinds, named: typed(tuple(map(unliteral, kinds)), named)
    return part


kernel = _compiled

allocating = _part
"""For a part of kernels. Python must never call one, and it is cached only within them."""

inline = partial(_part, fastmath={"contract"}, forceinline=True, _nrt=False)
"""For a part that makes no array, and so need not count references. Its sums keep their order."""
