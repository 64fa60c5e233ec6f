"""The score that a choir is known to sing."""

import re
from pathlib import Path

from sbs_torch._values import Beats, InputError
from sbs_torch.io.scores.reading import read_choir
from sbs_torch.models.choir._following import find_passages, score_chords
from sbs_torch.models.choir._hearing import Heard
from sbs_torch.models.choir._intonation import Followed, measure, score_beats
from sbs_torch.models.choir._lines import Lines
from sbs_torch.models.choir._parts import parse_parts

_MOST_LINES = 16
_COLUMNS = ("time", "bar", "onset", "offset", "choir")  # of the tables that have one for each part


class Piece:
    """Every sung line of a score, or those that ``parts`` names if it is not "SATB"."""

    def __init__(self, path: Path, parts: str) -> None:
        names = [] if parts.strip().upper() == "SATB" else parts.split(",")
        if names and re.fullmatch(r"[smatb]+", parts.strip().lower()):
            names = [part.name for part in parse_parts(parts)]
        lines = read_choir(path, names)
        if len(lines) > _MOST_LINES:
            raise InputError(
                f"{path}: has more than the limit of {_MOST_LINES} lines; choose some with --parts"
            )
        self._lines = {name + " part" * (name in _COLUMNS): line for name, line in lines.items()}
        self.path, self.names = path, list(self._lines)
        try:
            self._chords = score_chords(list(lines.values()))
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    def follow(self, heard: Heard) -> tuple[Lines, Followed, Beats | None]:
        passages = find_passages(heard, self._chords)
        beats = score_beats(self._lines[self.names[0]], self._chords, passages)
        return *measure(heard, self._lines, self._chords, passages), beats
