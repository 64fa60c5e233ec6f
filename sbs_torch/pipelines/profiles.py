"""Singers' profiles to and from their files."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import InputError
from sbs_torch.io.profiles import read_profile, write_profile
from sbs_torch.io.weights import BUNDLED
from sbs_torch.models.intended._statistics import IntervalStatistics
from sbs_torch.models.singer._profile import Heard, Profile
from sbs_torch.models.singer._style import TRAITS, Style
from sbs_torch.models.singer._traits import SECTIONS, Population

POPULATION = BUNDLED / "population.json"

_ROWS = ("mean", "deviation", "population_mean", "between_singers", "between_takes")
_LIMITS = {"moves": 30.0, "onset_shifts": 20.0, "scales": 10.0, "tuning": 200.0}
_LEAST_SPREAD, _MOST_TAKES = 1e-4, 1000


def load_profile(path: str | os.PathLike[str]) -> Profile:
    """Read what ``sbs adapt`` or ``sbs train`` wrote. Sections of later releases are passed over.

    Raises:
        InputError: the file is missing, damaged, not a profile, or from a newer release.
    """
    document = read_profile(Path(path))
    try:
        name, sections = _field(document, "name", str), _field(document, "sections", dict)
        heard = Heard(*(_field(_field(document, "heard", dict), n, int) for n in Heard._fields))
        if not 0 <= min(heard) <= max(heard) == heard.takes:
            raise ValueError("the counts in 'heard' do not fit together")
        mean, deviation, *population = (
            torch.cat([_row(sections, section, row) for section in SECTIONS]) for row in _ROWS
        )
        sung = _field(sections, "sung_intervals", dict)
        intervals = IntervalStatistics.from_json(_field(sung, "statistics", dict))
        worth: Any = sung.get("prior_takes")
        if type(worth) not in (int, float) or not 0 <= worth <= _MOST_TAKES:
            raise ValueError(f"sung_intervals.prior_takes must be from 0 to {_MOST_TAKES}")
        style = (
            _style(_field(sections, "expression", dict))
            if "expression" in sections
            else Style.guess()
        )
    except (ValueError, KeyError, TypeError, OverflowError) as error:
        raise InputError(f"{path}: the profile is damaged; {error}") from error
    return Profile(name, heard, intervals, mean, deviation, Population(*population), worth, style)


def as_profile(singer: Profile | str | os.PathLike[str]) -> Profile:
    return singer if isinstance(singer, Profile) else load_profile(singer)


def save_profile(profile: Profile, path: str | os.PathLike[str]) -> None:
    """Write a profile. An existing file is replaced only if it is a profile too."""
    rows = dict(zip(_ROWS, (profile._mean, profile._deviation, *profile._population), strict=True))
    sections: dict[str, Any] = {
        section: {row: [round(x, 4) for x in values[part].tolist()] for row, values in rows.items()}
        for section, part in SECTIONS.items()
    }
    sections["sung_intervals"] = {
        "prior_takes": profile._interval_worth,
        "statistics": profile.intervals.to_json(),
    }
    sections["expression"] = {
        name: {
            row: float(f"{values[index]:.5g}") for row, values in profile._style._asdict().items()
        }
        for index, name in enumerate(TRAITS)
    }
    fields = {"name": profile.name, "heard": profile.heard._asdict(), "sections": sections}
    write_profile(Path(path), fields)


def _field(parent: dict[str, Any], key: str, kind: type) -> Any:
    if type(parent.get(key)) is not kind:
        raise ValueError(f"{key!r} is missing or of the wrong type")
    return parent[key]


def _row(sections: dict[str, Any], section: str, row: str) -> Tensor:
    values = _field(sections, section, dict).get(row)
    size, high = SECTIONS[section].stop - SECTIONS[section].start, _LIMITS[section]
    low = -high if row.endswith("mean") else _LEAST_SPREAD
    if not (
        isinstance(values, list)
        and len(values) == size
        and all(type(x) in (int, float) and low <= x <= high for x in values)
    ):
        raise ValueError(f"{section}.{row} must list {size} numbers from {low:g} to {high:g}")
    return torch.tensor(values, dtype=torch.float32)


def _style(section: dict[str, Any]) -> Style:
    for name, trait in TRAITS.items():
        for row in Style._fields:
            value = _field(section, name, dict).get(row)
            low, high = (trait.low, trait.high) if row.endswith("mean") else (1e-9, 1e4)
            if type(value) not in (int, float) or not low <= value <= high:
                raise ValueError(f"expression.{name}.{row} must be from {low:g} to {high:g}")
    return Style(
        *(np.array([float(section[name][row]) for name in TRAITS]) for row in Style._fields)
    )
