"""Notes, F0 contours and beats as a JAMS document."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sbs_torch._values import Beats, Notes, PitchTrack
from sbs_torch.io.files import atomic_path, printable

_SCHEMA = "0.3.5"


def write_jams(
    path: Path,
    parts: Mapping[str, Notes],
    tracks: Mapping[str, PitchTrack],
    beats: Beats | None,
    title: str,
    duration: float,
) -> None:
    """Each annotation of a part has that part's name in its sandbox."""
    annotations = []
    for name, notes in parts.items():
        rows = _rows(
            _rounded(notes.onset),
            _rounded(notes.offset - notes.onset),
            _rounded(notes.pitch, 3),
            _rounded(notes.confidence, 4),
        )
        written = notes.midi.astype(np.int64).tolist()
        annotations.append(_annotation("note_midi", rows, part=printable(name), midi=written))
    for index, (name, track) in enumerate(tracks.items()):
        if count := len(track.frequency):
            hertz = _rounded(track.frequency, 2)
            dense = {
                "time": _rounded(track.time),
                "duration": [0.0] * count,
                "value": [{"index": index, "frequency": f, "voiced": f > 0} for f in hertz],
                "confidence": [None] * count,
            }
            annotations.append(_annotation("pitch_contour", dense, part=printable(name)))
    if beats is not None:
        time, place = beats.time[beats.time >= 0], beats.beat[beats.time >= 0]
        rows = _rows(_rounded(time), [0.0] * len(time), place.tolist(), [None] * len(time))
        annotations.append(_annotation("beat", rows))
    end = max(duration, *(float(notes.offset.max(initial=0)) for notes in parts.values()))
    about = {"title": printable(title), "duration": round(end, 6), "jams_version": _SCHEMA}
    document = {"file_metadata": about, "annotations": annotations, "sandbox": {}}
    # Escaped to ASCII, because the jams library reads in the locale's encoding.
    text = json.dumps(document, allow_nan=False, separators=(",", ":"))
    with atomic_path(path) as temporary:
        temporary.write_bytes(text.encode() + b"\n")


def _annotation(namespace: str, data: object, **sandbox: object) -> dict[str, Any]:
    source = {"annotation_tools": "sbs-torch", "data_source": "program"}
    return {"namespace": namespace, "annotation_metadata": source, "sandbox": sandbox, "data": data}


def _rows(*columns: list[Any]) -> list[dict[str, Any]]:
    fields = ("time", "duration", "value", "confidence")
    return [dict(zip(fields, row, strict=True)) for row in zip(*columns, strict=True)]


def _rounded(values: np.ndarray, decimals: int = 6) -> list[float]:
    return values.astype(np.float64).round(decimals).tolist()
