"""Bach's four-part chorales in music21's corpus, without the tunes of the Bach10 recordings."""

from difflib import SequenceMatcher
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from sbs_torch._values import InputError, Score
from sbs_torch.io.scores.reading import read_score

_BACH10 = "48.3 62.6 114.7 169.7 178.7 197.5 255 256 257 258 274 275 296 297 326 327 364 385"
_OPENING = 24  # notes, so that a tune is known with or without its repeats
_SAME_TUNE = 0.8  # settings of one tune reach 0.88 or more, and unrelated ones 0.75 at most


def corpus_folder() -> Path:
    spec = find_spec("music21")
    folder = Path(spec.origin).parent / "corpus" if spec and spec.origin else None
    if folder is None or not (folder / "bach").is_dir():
        raise InputError("music21's corpus of chorales is missing; pip install music21")
    return folder


def chorale_files() -> list[Path]:
    """Other harmonisations of those tunes are left out too."""
    return list(chorales())


@cache
def chorales() -> dict[Path, Score]:
    folder = corpus_folder() / "bach"
    files = sorted([*folder.glob("bwv*.mxl"), *folder.glob("bwv*.xml")])
    scores = {file: read_score(file) for file in files}
    listed = {f"bwv{number}" for number in _BACH10.split()}
    barred = [_tune(score) for file, score in scores.items() if file.stem in listed]
    return {
        file: score
        for file, score in scores.items()
        if len(score.part_names) == 4
        and all(_likeness(_tune(score), tune) < _SAME_TUNE for tune in barred)
    }


def _tune(score: Score) -> np.ndarray:
    """The soprano's opening on the beats, which drops passing notes, with no pitch repeated."""
    assert score.onset is not None
    top = score.part == (score.part_names.index("Soprano") if "Soprano" in score.part_names else 0)
    beats = np.arange(score.onset[top][0], score.onset[top][-1] + 1)
    pitch = score.pitch[top][np.searchsorted(score.onset[top], beats, "right") - 1]
    return pitch[np.diff(pitch, prepend=0) != 0][:_OPENING]


def _likeness(one: np.ndarray, other: np.ndarray) -> float:
    """The share of notes that match in order, in the best of the nearby keys."""
    shift = round(other.mean() - one.mean())
    keys = (one + shift + step for step in (-1, 0, 1))
    return max(SequenceMatcher(None, key.tolist(), other.tolist()).ratio() for key in keys)
