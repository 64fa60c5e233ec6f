"""What each score format's reader hands over, and the limits that they share."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from sbs_torch._values import InputError

MAX_NOTES = 200_000
MAX_BARS = 50_000


class Note(NamedTuple):
    """Times are quarter notes from any origin."""

    onset: float
    duration: float
    pitch: float
    fermata: bool = False
    words: tuple[str, ...] = ()  # its syllable in each verse
    staff: int = 1
    voice: str = ""


class Bar(NamedTuple):
    """A row of `Score.bars`."""

    start: float
    number: int
    first_beat: float
    beat_length: float


@dataclass(eq=False)
class Part:
    name: str
    notes: list[Note] = field(default_factory=list)
    rests: list[Note] = field(default_factory=list)  # those that a voice has written out


@dataclass
class Draft:
    """A score in any order. Without ``has_rhythm``, onsets only say which note comes first."""

    parts: list[Part]
    tempos: dict[float, float] = field(default_factory=dict)
    bars: list[Bar] = field(default_factory=list)
    has_rhythm: bool = True


def check_count(path: Path, count: float, limit: int, things: str) -> None:
    if count > limit:
        raise InputError(f"{path}: the score has more than the limit of {limit:,} {things}")


def check_size(path: Path, limit: int) -> None:
    if path.stat().st_size > limit:
        raise InputError(f"{path}: the score is larger than the limit of {limit >> 20} MB")
