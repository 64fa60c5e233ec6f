"""``X.edits.json``: a take's notes with what the user has done to them, as versioned JSON."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sbs_torch._values import InputError
from sbs_torch.io.files import require_file

FORMAT = "sbs-torch edits"
VERSION = 1
_WIDTHS = {"notes": 6, "rests": 2, "checked": 2}


class Edits(NamedTuple):
    notes: list[Any]  # onset, offset, pitch, midi, the model's confidence, whether the user set it
    rests: list[Any]  # start, end
    checked: list[Any]  # start, end
    recording: str  # its SHA-256
    tables: list[str]  # the SHA-256 of each table that was written with this file, or before it


def read_edits(path: Path) -> Edits:
    require_file(path)
    try:
        document = json.loads(path.read_bytes())
        if document["format"] != FORMAT:
            raise ValueError("it is of another kind")
        if (version := document["version"]) > VERSION:
            raise InputError(
                f"{path}: has format {version}, from a newer release; upgrade sbs-torch"
            )
        for name, width in _WIDTHS.items():
            rows = np.array(document[name], float).reshape(len(document[name]), width)
            edges = np.append(0, rows[:, :2])
            if not np.isfinite(rows).all() or (np.diff(edges) < -1e-4).any():
                raise ValueError(f"its {name} are not in order")
            document[name] = rows.tolist()
        lists = [document[name] for name in _WIDTHS]
        return Edits._make([*lists, str(document["recording"]), list(document["tables"])])
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path}: is damaged ({cause}); move it away to go on from the tables beside it"
        ) from error


def encoded_edits(edits: Edits) -> bytes:
    document = {"format": FORMAT, "version": VERSION, **edits._asdict()}
    return json.dumps(document, allow_nan=False).encode() + b"\n"
