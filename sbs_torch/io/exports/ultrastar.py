"""Karaoke charts in the UltraStar format, version 1."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from sbs_torch._values import Notes
from sbs_torch.io.files import atomic_path, printable

_BEAT = 0.01  # seconds; the header counts four of them as one
_MIDDLE_C = 60
_PAUSE, _LONGEST = 80, 600  # beats: of a rest that ends a line, and of a line
_WIDEST = 36  # characters
_STOPS = tuple(".,;:!?。、！？")


def write_ultrastar(
    path: Path, notes: Notes, syllables: Sequence[str], title: str, audio: str
) -> None:
    """``audio`` is the recording's path from the chart's folder."""
    gap = round(float(notes.onset[0]) / _BEAT)
    starts, ends = (np.rint(x / _BEAT).astype(int) - gap for x in (notes.onset, notes.offset))
    order = np.arange(len(starts))
    starts = np.maximum.accumulate(starts - order) + order  # a beat for every note, at least
    ends = np.maximum(np.minimum(ends, np.append(starts[1:], ends[-1])), starts + 1)
    header = {
        "VERSION": "1.1.0",
        "TITLE": title,
        "ARTIST": "Unknown",
        "MP3": audio,
        "AUDIO": audio,
        "BPM": f"{60 / _BEAT / 4:g}",
        "GAP": f"{1000 * gap * _BEAT:.0f}",
    }
    lines = [f"#{key}:{printable(value)}" for key, value in header.items()]
    texts, before, wordless = [], "", not any(syllables)
    for syllable in syllables:
        begins_word = (bool(syllable) or wordless) and not before.endswith("-")
        texts.append(" " * begins_word + (syllable.removesuffix("-").replace("‿", " ") or "~"))
        before = syllable or before
    breaks = _breaks(texts, starts, ends)
    for index, text in enumerate(texts):
        if index in breaks:
            lines.append(f"- {ends[index - 1]}")
        length, pitch = ends[index] - starts[index], int(notes.midi[index]) - _MIDDLE_C
        shown = text.lstrip() if index in breaks or not index else text
        lines.append(f": {starts[index]} {length} {pitch} {shown}")
    with atomic_path(path) as temporary:
        temporary.write_bytes("".join(f"{line}\n" for line in (*lines, "E")).encode())


def _breaks(texts: list[str], starts: np.ndarray, ends: np.ndarray) -> set[int]:
    """The notes that begin a line. A long one is parted at its best breath, until none is long."""
    rests = np.append(0, starts[1:] - ends[:-1])
    stops = [False, *(text.endswith(_STOPS) for text in texts[:-1])]
    worth = rests + 25.0 * np.array(stops) + np.append(0, ends - starts)[:-1] / 10
    worth[[not text.startswith(" ") for text in texts]] = -np.inf
    widths = np.cumsum([0, *map(len, texts)])
    breaks = set(np.flatnonzero(rests >= _PAUSE).tolist())
    lines = list(pairwise([0, *sorted(breaks), len(texts)]))
    while lines:
        first, stop = lines.pop()
        long = widths[stop] - widths[first] > _WIDEST or ends[stop - 1] - starts[first] > _LONGEST
        if long and np.isfinite(inner := worth[first + 1 : stop]).any():
            evenness = np.sin(np.linspace(0, np.pi, stop - first + 1))[1:-1]
            breaks.add(cut := first + 1 + int(((inner + 5) * evenness).argmax()))
            lines += [(first, cut), (cut, stop)]
    return breaks
