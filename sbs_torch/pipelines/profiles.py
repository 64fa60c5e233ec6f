"""Singers' profiles to and from their files."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sbs_torch._values import InputError
from sbs_torch.io.profiles import read_profile, write_profile
from sbs_torch.io.weights import BUNDLED
from sbs_torch.models.intended._statistics import IntervalStatistics
from sbs_torch.models.singer._intervals import USUAL_WORTH
from sbs_torch.models.singer._profile import Heard, Profile
from sbs_torch.models.singer._range import Range
from sbs_torch.models.singer._style import Style
from sbs_torch.models.singer._traits import SECTIONS, Population, first_guess
from sbs_torch.pipelines.networks import model_file
from sbs_torch.pipelines.profile_sections import (
    Section,
    field,
    leeway_section,
    lessons_section,
    number,
    numbers,
    read_leeway,
    read_lessons,
    read_shrunk,
    shrunk_section,
)

POPULATION = BUNDLED / "population.json"

_ROWS = ("mean", "deviation", "population_mean", "between_singers", "between_takes")
_LIMITS = {"moves": 30.0, "onset_shifts": 20.0, "scales": 10.0, "tuning": 200.0}
_LEAST_SPREAD, _MOST_TAKES = 1e-4, 1000
_OPTIONAL: dict[str, tuple[str, Callable[[Section, str], Any], Callable[[Any], Section]]] = {
    "expression": ("_style", partial(read_shrunk, kind=Style), shrunk_section),
    "range": ("_range", partial(read_shrunk, kind=Range), shrunk_section),
    "leeway": ("_leeway", read_leeway, leeway_section),
    "corrections": ("_lessons", read_lessons, lessons_section),
}
"""The sections that a profile may lack, each with its attribute, its reader and its writer."""


def load_profile(path: str | os.PathLike[str]) -> Profile:
    """Read what ``sbs adapt`` or ``sbs train`` wrote. Sections of later releases are passed over.

    Raises:
        InputError: the file is missing, damaged, not a profile, or from a newer release.
    """
    document = read_profile(Path(path))
    try:
        name, sections = field(document, "name", str), field(document, "sections", dict)
        heard = Heard(*(field(field(document, "heard", dict), n, int) for n in Heard._fields))
        if not 0 <= min(heard) <= max(heard) == heard.takes:
            raise ValueError("the counts in 'heard' do not fit together")
        mean, deviation, *population = (
            torch.cat([_row(sections, section, row) for section in SECTIONS]) for row in _ROWS
        )
        sung = field(sections, "sung_intervals", dict)
        intervals = IntervalStatistics.from_json(field(sung, "statistics", dict))
        worth = number(sung, "sung_intervals", "prior_takes", 0, _MOST_TAKES)
        optional = {
            name: read(sections, key)
            for key, (name, read, _) in _OPTIONAL.items()
            if key in sections
        }
    except (ValueError, KeyError, TypeError, OverflowError) as error:
        raise InputError(f"{path}: the profile is damaged; {error}") from error
    usual = Population(*population)
    return Profile(name, heard, intervals, mean, deviation, usual, worth, **optional)


def load_population(model: str | os.PathLike[str]) -> Profile:
    """The bundled one for "default", one set by hand for "bayes", or else a file's."""
    if model == "bayes":
        guess, amateur = first_guess(), IntervalStatistics.population()
        return Profile("population", Heard(), amateur, *guess[:2], guess, USUAL_WORTH)
    population = load_profile(POPULATION if model == "default" else model_file(model, "bayes"))
    if population.heard.takes:
        raise InputError(f"{model}: is one singer's profile, not a population.json")
    return population


def as_profile(singer: Profile | str | os.PathLike[str]) -> Profile:
    return singer if isinstance(singer, Profile) else load_profile(singer)


def has_gained(profile: Profile) -> bool:
    """Whether corrected notes taught it anything that did better on notes held back."""
    return profile._lessons is not None and profile._lessons.gained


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
    for key, (name, _, write) in _OPTIONAL.items():
        if (value := getattr(profile, name)) is not None:
            sections[key] = write(value)
    fields = {"name": profile.name, "heard": profile.heard._asdict(), "sections": sections}
    write_profile(Path(path), fields)


def _row(sections: Section, section: str, row: str) -> Tensor:
    size, high = SECTIONS[section].stop - SECTIONS[section].start, _LIMITS[section]
    low = -high if row.endswith("mean") else _LEAST_SPREAD
    values = numbers(field(sections, section, dict), section, row, size, low, high)
    return torch.tensor(values, dtype=torch.float32)
