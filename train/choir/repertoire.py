"""Music in parts from music21's corpus, as rows of notes."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sbs_torch._values import InputError, Score
from sbs_torch.io.scores.reading import read_score
from sbs_torch.train.augment.arranging import as_piece
from sbs_torch.train.choir.chorales import chorales, corpus_folder
from sbs_torch.train.corpus import Example, cached

_FILES = {
    "palestrina": ("palestrina/*.krn",),
    "monteverdi": ("monteverdi/*.mxl",),
    "quartets": ("haydn/*/*.mxl", "mozart/k[0-9]*/*.mxl", "schumann_robert/opus41*/*.mxl"),
}
_MOST = 80  # pieces of one kind, evenly chosen


def repertoire(kind: str, cache: Path) -> list[np.ndarray]:
    """The pieces of ``kind`` that have four parts or more, as ``as_piece`` gives them."""
    if kind not in ("bach", *_FILES):
        raise InputError(f"data.writing: {kind!r} is not one of bach, {', '.join(_FILES)}")
    pieces = cached(cache, [], f"repertoire {kind} {_MOST}", partial(_read, kind))
    return [pieces[name].numpy() for name in sorted(pieces)]


def _read(kind: str, seed: int) -> Example:
    if kind == "bach":
        scores = chorales()
    else:
        files = sorted(file for pattern in _FILES[kind] for file in corpus_folder().glob(pattern))
        chosen = files[:: max(len(files) // _MOST, 1)]
        scores = {
            file: _kern(file) if file.suffix == ".krn" else read_score(file) for file in chosen
        }
    pieces = {
        str(file.relative_to(corpus_folder())): as_piece(score) for file, score in scores.items()
    }
    return {name: torch.from_numpy(rows) for name, rows in pieces.items() if rows[:, 3].max() >= 3}


def _kern(file: Path) -> Score:
    from music21 import converter

    parsed: Any = converter.parse(file, forceSource=True, storePickle=False)
    parts = parsed.parts
    rows: list[list[float]] = []
    for index, part in enumerate(parts):
        for note in part.flatten().notes:
            if rows and note.tie is not None and note.tie.type != "start":
                rows[-1][1] += float(note.quarterLength)
            else:
                rows.append(
                    [float(note.offset), float(note.quarterLength), note.pitches[-1].ps, index]
                )
    onset, duration, pitch, owner = np.array(sorted(rows)).T
    names = tuple(map(str, range(len(parts))))
    return Score(pitch, onset, duration, owner.astype(int), names, np.zeros(len(pitch), bool))
