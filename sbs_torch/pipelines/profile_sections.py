"""The sections of a profile file that hold traits by name, the leeway and the lessons.

The readers raise ``ValueError`` with the key at fault.
"""

import re
from typing import Any, TypeVar

import numpy as np
import torch

from sbs_torch._measures import NoteScores
from sbs_torch.models.free_time._adapter import NoteAdapter, weight_shapes
from sbs_torch.models.singer._fitting import GUESSED_LEEWAY, Leeway
from sbs_torch.models.singer._lessons import Lessons
from sbs_torch.models.singer._shrunk import Shrunk

Section = dict[str, Any]
Kind = TypeVar("Kind", bound=Shrunk)

_LARGEST_WEIGHT = 1000.0


def field(parent: Section, key: str, kind: type) -> Any:
    if type(parent.get(key)) is not kind:
        raise ValueError(f"{key!r} is missing or of the wrong type")
    return parent[key]


def number(parent: Section, place: str, key: str, low: float, high: float) -> float:
    value: Any = parent.get(key)
    if type(value) not in (int, float) or not low <= value <= high:
        raise ValueError(f"{place}.{key} must be from {low:g} to {high:g}")
    return value


def numbers(parent: Section, place: str, key: str, size: int, low: float, high: float) -> list:
    values = parent.get(key)
    if not (
        isinstance(values, list)
        and len(values) == size
        and all(type(x) in (int, float) and low <= x <= high for x in values)
    ):
        raise ValueError(f"{place}.{key} must list {size} numbers from {low:g} to {high:g}")
    return values


def read_shrunk(sections: Section, key: str, kind: type[Kind]) -> Kind:
    section = field(sections, key, dict)

    def value(name: str, row: str) -> float:
        trait = kind.traits[name]
        limits = (trait.low, trait.high) if row.endswith("mean") else (1e-9, 1e4)
        return float(number(field(section, name, dict), f"{key}.{name}", row, *limits))

    return kind(*(np.array([value(name, row) for name in kind.traits]) for row in kind._fields))


def shrunk_section(shrunk: Shrunk) -> Section:
    return {
        name: {row: _short(values[index]) for row, values in shrunk._asdict().items()}
        for index, name in enumerate(shrunk.traits)
    }


def read_leeway(sections: Section, key: str) -> Leeway:
    return {name: number(field(sections, key, dict), key, name, 0, 100) for name in GUESSED_LEEWAY}


def leeway_section(leeway: Leeway) -> Section:
    return {name: _short(value) for name, value in leeway.items()}


def read_lessons(sections: Section, place: str) -> Lessons:
    section = field(sections, place, dict)
    network = field(section, "network", str)
    if not re.fullmatch("[0-9a-f]{64}", network):
        raise ValueError(f"{place}.network must be a SHA-256 digest")
    notes, seconds, held_back = (
        number(section, place, key, 0, 1e9) for key in ("notes", "seconds", "held_back")
    )
    before, after = (NoteScores(*numbers(section, place, k, 3, 0, 1)) for k in ("before", "after"))
    own, general = (_read_adapter(section, key) for key in ("own", "general"))
    return Lessons(network, int(notes), seconds, int(held_back), before, after, own, general)


def lessons_section(lessons: Lessons) -> Section:
    adapters = {"own": lessons.own, "general": lessons.general}
    return {
        "network": lessons.network,
        "notes": lessons.notes,
        "seconds": round(lessons.seconds, 2),
        "held_back": lessons.held_back,
        "before": list(map(_short, lessons.before)),
        "after": list(map(_short, lessons.after)),
        **{key: _adapter_section(one) for key, one in adapters.items() if one is not None},
    }


def _read_adapter(parent: Section, key: str) -> NoteAdapter | None:
    if key not in parent:
        return None
    section, place = field(parent, key, dict), f"corrections.{key}"
    width = int(number(section, place, "width", 0, 4096 * (key == "own")))
    limits = -_LARGEST_WEIGHT, _LARGEST_WEIGHT
    weights = {
        name: torch.tensor(numbers(section, place, name, int(np.prod(shape)), *limits))
        .float()
        .view(shape)
        for name, shape in weight_shapes(width).items()
    }
    slope, shift = numbers(section, place, "calibration", 2, -10, 10)
    return NoteAdapter(weights, field(section, "always_sung", bool), (slope, shift))


def _adapter_section(adapter: NoteAdapter) -> Section:
    return {
        "width": len(adapter.weights.get("network", ())),
        "always_sung": adapter.always_sung,
        "calibration": list(map(_short, adapter.calibration)),
        **{
            name: [round(x, 5) + 0.0 for x in values.flatten().tolist()]
            for name, values in adapter.weights.items()
        },
    }


def _short(value: float) -> float:
    return float(f"{value:.5g}")
