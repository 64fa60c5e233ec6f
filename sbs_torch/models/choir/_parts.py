"""The parts of a choir and their ranges."""

import re
from collections import Counter
from typing import NamedTuple

from sbs_torch._values import InputError

LOWEST, HIGHEST = 35, 86
"""The MIDI notes that the choir models know: B1 to D6."""

_MOST_PARTS = 8
_LETTERS = {"s": "soprano", "m": "mezzo", "a": "alto", "t": "tenor", "b": "bass"}
_RANGES = {
    "soprano": (58, 84),
    "mezzo": (55, 79),
    "alto": (52, 76),
    "tenor": (45, 71),
    "baritone": (41, 67),
    "bass": (36, 64),
}
VOICES = ("soprano", "alto", "tenor", "bass")
_STEPS = {"c": 0, "d": 2, "e": 4, "f": 5, "g": 7, "a": 9, "b": 11}


class Part(NamedTuple):
    name: str
    low: float
    high: float
    voice: int  # the nearest of soprano, alto, tenor and bass


def parse_parts(text: str) -> tuple[Part, ...]:
    """From letters like "SSA", or a list like "alto,lead:G3-D5,bass:40-60"; highest first."""
    if re.fullmatch(r"[smatb]+", text.strip().lower()):
        text = ",".join(_LETTERS[letter] for letter in text.strip().lower())
    entries = [_entry(entry.strip()) for entry in text.split(",")]
    if len(entries) > _MOST_PARTS:
        raise InputError(f"--parts {text!r}: there can be at most {_MOST_PARTS} parts")
    entries.sort(key=lambda entry: -entry[1] - entry[2])
    total, seen, parts = Counter(name for name, _, _ in entries), Counter[str](), []
    for name, low, high in entries:
        seen[name] += 1
        voice = min(VOICES, key=lambda usual: abs(sum(_RANGES[usual]) - low - high))
        parts.append(
            Part(name + str(seen[name]) * (total[name] > 1), low, high, VOICES.index(voice))
        )
    if len({"time", *(part.name for part in parts)}) <= len(parts):
        raise InputError(f"--parts {text!r}: each part needs a name of its own, other than 'time'")
    return tuple(parts)


def _entry(text: str) -> tuple[str, float, float]:
    name = _LETTERS.get(text.lower(), text.lower())
    if name in _RANGES:
        return name, *_RANGES[name]
    found = re.fullmatch(
        r"([^\W\d][\w ]{0,39})[:=](\d+|[a-g][#b]?\d)-(\d+|[a-g][#b]?\d)", text, re.I
    )
    if found is None:
        raise InputError(
            f"--parts: {text!r} is neither letters such as SATB, nor one of {', '.join(_RANGES)}, "
            "nor a name with a range such as lead:G3-D5"
        )
    low, high = _midi(found[2]), _midi(found[3])
    if not LOWEST <= low < high <= HIGHEST:
        raise InputError(f"--parts: the range of {text!r} must rise, within B1-D6 (MIDI 35-86)")
    return found[1], low, high


def _midi(note: str) -> int:
    if note.isdecimal():
        return int(note)
    return 12 * (int(note[-1]) + 1) + _STEPS[note[0].lower()] + {"#": 1, "": 0}.get(note[1:-1], -1)
