"""The engraved score as one SVG picture, through Verovio."""

import re
import threading
from collections.abc import Mapping
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

from sbs_torch._values import Beats, InputError, Notes
from sbs_torch.io.exports.musicxml import musicxml
from sbs_torch.io.files import atomic_path

_OPTIONS = {
    "pageHeight": 60_000,  # the most that Verovio allows
    "adjustPageHeight": True,
    "scale": 45,
    "footer": "none",
    "xmlIdSeed": 1,  # otherwise random
}
_ONE_AT_A_TIME = threading.Lock()


def require_engraver() -> None:
    if find_spec("verovio") is None:
        raise InputError("--format svg needs Verovio: pip install 'sbs-torch[engrave]'")


def write_svg(path: Path, parts: Mapping[str, Notes], beats: Beats | None, title: str) -> None:
    """One page, as wide as A4 and as long as the music, on white."""
    require_engraver()
    import verovio

    score = musicxml(parts, beats, title).decode()
    with _ONE_AT_A_TIME:
        verovio.enableLog(verovio.LOG_OFF)
        # Verovio knows where its fonts are only in the thread that imported it.
        toolkit = verovio.toolkit(False)
        toolkit.setResourcePath(str(files("verovio") / "data"))
        toolkit.setOptions(_OPTIONS)
        if not toolkit.loadData(score):
            raise InputError(f"{path}: Verovio could not engrave the score")
        pages = [toolkit.renderToSVG(page + 1) for page in range(toolkit.getPageCount())]
    body, width, height = "", 0, 0
    for page in pages:
        size = re.search(r'<svg width="(\d+)px" height="(\d+)px"', page)
        assert size is not None
        body += f'<g transform="translate(0 {height})">{page[size.start() :]}</g>\n'
        width, height = int(size[1]), height + int(size[2])
    picture = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}">\n<rect width="100%" height="100%" fill="white"/>\n'
        f"{body}</svg>\n"
    )
    with atomic_path(path) as temporary:
        temporary.write_bytes(picture.encode())
