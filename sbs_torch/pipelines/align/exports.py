"""Aligned notes and their words, for other programs."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sbs_torch._values import Notes, joined_syllables
from sbs_torch.io.exports.diffsinger import write_diffsinger
from sbs_torch.io.exports.labels import word_tiers, write_textgrid
from sbs_torch.io.exports.midi import write_midi
from sbs_torch.io.exports.playing import Playing
from sbs_torch.io.exports.ultrastar import write_ultrastar
from sbs_torch.models.dynamics._alignment import Alignment

_MOST_MERGED = 3  # syllables on one note


class Sung(NamedTuple):
    """The notes that were sung. ``midi`` is the written note, in the key of the take."""

    name: str
    recording: Path
    duration: float
    notes: Notes
    syllables: list[str]

    @classmethod
    def of(cls, result: Alignment, name: str, recording: Path) -> "Sung":
        """A skipped note's syllable joins the next note's, unless a whole passage was left out."""
        columns = {key: x[result.notes["skipped"] == 0] for key, x in result.notes.items()}
        midi = (columns["score_pitch"].round() + result.transposition).astype(np.int64)
        onset, offset, pitch = (columns[key] for key in ("onset", "offset", "pitch"))
        notes = Notes(onset, offset, pitch, midi, columns["confidence"])
        syllables, waiting = [], []
        words = result.syllables or [""] * len(result.notes["skipped"])
        for text, skipped in zip(words, result.notes["skipped"], strict=True):
            waiting.append(text)
            if not skipped:
                kept = waiting if len(waiting) <= _MOST_MERGED else [text]
                syllables.append(reduce(joined_syllables, kept))
                waiting = []
        time = result.frames["time"]
        return cls(name, recording, float(2 * time[-1] - time[-2]), notes, syllables)


def _textgrid(sung: Sung, path: Path) -> None:
    tiers = word_tiers(sung.notes, sung.syllables) if any(sung.syllables) else None
    write_textgrid(path, {"notes": sung.notes}, sung.duration, tiers)


def _midi(sung: Sung, path: Path) -> None:
    write_midi(
        path, {"Voice": sung.notes}, None, playing={"Voice": Playing(syllables=sung.syllables)}
    )


def _ultrastar(sung: Sung, path: Path) -> None:
    audio = sung.recording.name
    with suppress(ValueError):  # on another drive
        audio = Path(os.path.relpath(sung.recording.resolve(), path.parent.resolve())).as_posix()
    write_ultrastar(path, sung.notes, sung.syllables, sung.name, audio)


def _diffsinger(sung: Sung, path: Path) -> None:
    write_diffsinger(path, sung.notes, sung.syllables, sung.name, sung.duration)


EXPORTS: dict[str, tuple[str, Callable[[Sung, Path], None]]] = {
    "textgrid": (".aligned.TextGrid", _textgrid),
    "midi": (".aligned.mid", _midi),
    "ultrastar": (".ultrastar.txt", _ultrastar),
    "diffsinger": (".diffsinger.csv", _diffsinger),
}
"""Each format's ending and writer."""
