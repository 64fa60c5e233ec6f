"""Melodies in several metres from music21's corpus: Essen's folk songs and O'Neill's airs."""

import re
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from sbs_torch._values import InputError

_METERS = {"2/4": 8, "3/4": 5, "4/4": 6, "C": 2, "6/8": 3, "9/8": 1, "12/8": 1}
"""One tune in so many is read, which evens out the metres and keeps the parsing short."""
_LAST_AIR = 625  # O'Neill's later numbers are dances, which serve only for the rare metres
_RARE = ("9/8", "12/8")


def folk_files() -> list[Path]:
    spec = find_spec("music21")
    corpus = Path(spec.origin).parent / "corpus" if spec and spec.origin else Path()
    files = sorted([*corpus.glob("essenFolksong/*.abc"), *corpus.glob("oneills1850/*.abc")])
    if not files:
        raise InputError("music21's corpus of folk songs is missing; pip install music21")
    return [file for file in files if not file.name.startswith(("test", "variant"))]


def folk_tunes(file: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Each chosen tune's metre, and its notes [N, 3]: quarters from a bar line, length, pitch."""
    texts = re.split(r"(?m)^(?=X:)", file.read_text("latin-1"))[1:]
    dances = file.name[:4].isdigit() and int(file.name[:4]) > _LAST_AIR
    for index, text in enumerate(texts):
        meters = re.findall(r"M: *(\S+)", text)
        if len(meters) != 1 or meters[0] not in (_RARE if dances else _METERS):
            continue
        if index % _METERS[meters[0]] == 0 and (notes := _notes(text)) is not None:
            yield meters[0].replace("C", "4/4"), notes


def _notes(text: str) -> np.ndarray | None:
    """None for a tune that cannot be read, or whose bars do not add up."""
    from music21 import Music21Exception, converter, meter, note, stream

    try:
        score = converter.parseData(text, format="abc")
    except Music21Exception:
        return None
    bars, signature = list(score[stream.Measure]), score[meter.TimeSignature].first()
    if len(bars) < 4 or signature is None:
        return None
    length, origin = float(signature.barDuration.quarterLength), float(bars[1].offset)
    if np.mean([(float(bar.offset) - origin) % length == 0 for bar in bars[1:]]) < 0.85:
        return None
    rows: list[list[float]] = []
    for head in score.flatten().getElementsByClass(note.Note):
        start, value = float(head.offset) - origin + length, float(head.quarterLength)
        tied = head.tie is not None and head.tie.type != "start"
        if tied and rows and rows[-1][2] == head.pitch.midi:
            rows[-1][1] += value
        elif value:
            rows.append([start, value, head.pitch.midi])
    return np.array(rows) if len(rows) >= 12 else None
