"""The system's Chromium under Playwright, for the editor's tests, picture and benchmark."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from sbs_torch import InputError

_FLAGS = (
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-proxy-server",
)


class NoBrowser(InputError):
    pass


@contextmanager
def chromium() -> Iterator[Any]:
    """A headless browser that reaches only the loopback address."""
    if (program := shutil.which("chromium")) is None:
        raise NoBrowser("Chromium is not installed; on Debian, run: apt-get install chromium")
    if find_spec("playwright") is None:
        raise NoBrowser("Playwright is not installed; it comes with the dev extra")
    from playwright.sync_api import sync_playwright

    with (
        sync_playwright() as driver,
        driver.chromium.launch(executable_path=program, args=_FLAGS) as browser,
    ):
        yield browser
