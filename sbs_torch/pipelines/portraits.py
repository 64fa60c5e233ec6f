"""The tables and the picture that describe one singer or compare two."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from sbs_torch.io.plots.profiles import Curve, Panel, plot_profiles
from sbs_torch.models.intended._statistics import CLASSES, IntervalStatistics
from sbs_torch.models.singer._portrait import (
    HABITS,
    MILLISECONDS,
    SEMITONES,
    Reading,
    contrast,
    move_shares,
    readings,
    shift_shares,
)
from sbs_torch.models.singer._profile import Profile
from sbs_torch.models.singer._range import Range
from sbs_torch.models.singer._style import TRAITS

_UNKNOWN = "not measured"
_INTERVALS = ("semitone", "tone", "minor third", "major third", "fourth", "tritone", "fifth")
_TRENDS: dict[str, Callable[[IntervalStatistics], str]] = {
    "Usual error": lambda sung: f"{100 * sung.spread:.0f} cents",
    "Wrong intervals": lambda sung: f"{sung.outliers:.0%}",
    "Size of intervals": lambda sung: _signed(100 * sung.compression, "%", "narrow", "wide"),
    "Drift per note (cents)": lambda sung: _signed(100 * sung.drift, "", "sharp", "flat"),
}


class Sheet(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    note: str


def describe_profiles(profiles: Sequence[Profile]) -> list[Sheet]:
    """One profile is set against its population, and the first of two against the second."""
    sheets = [_habits(profiles), _expression(profiles)]
    if any(map(_has_intervals, profiles)):
        sheets.append(_intervals(profiles))
    return sheets


def draw_profiles(path: Path, profiles: Sequence[Profile]) -> None:
    population = profiles[0].population()

    def pitch(profile: Profile) -> Curve:
        return Curve(np.arange(3), *np.array(readings(profile)[:3]).T)

    def shares(x: np.ndarray, of: Callable[[Tensor], Tensor], profile: Profile) -> Curve:
        return Curve(x, 100 * of(profile._mean).numpy())

    def errors(sung: IntervalStatistics) -> Curve:
        return Curve(CLASSES, 100 * (sung.mean - CLASSES), 100 * np.array(sung.deviation))

    panels = [
        Panel(
            "Pitch",
            "",
            "cents",
            pitch(population),
            [pitch(profile) for profile in profiles],
            ["tuning", "off the note\nwhile holding", "off the note\nwhile gliding"],
        ),
        Panel(
            "Timing",
            "ms after the beat",
            "% of notes",
            shares(MILLISECONDS, shift_shares, population),
            [shares(MILLISECONDS, shift_shares, p) if _has_timing(p) else None for p in profiles],
        ),
        Panel(
            "Melodic moves",
            "semitones",
            "% of moves",
            shares(SEMITONES, move_shares, population),
            [shares(SEMITONES, move_shares, profile) for profile in profiles],
        ),
        Panel(
            "Intervals as sung, with their scatter",
            "written interval (semitones)",
            "cents sharp of the written interval",
            None,
            [errors(p.intervals) if _has_intervals(p) else None for p in profiles],
        ),
    ]
    plot_profiles(path, [profile.name for profile in profiles], panels)


def _habits(profiles: Sequence[Profile]) -> Sheet:
    columns = [*profiles, profiles[0].population()][:2]
    rows = []
    for habit, first, second in zip(HABITS, *map(readings, columns), strict=True):
        verdict = ""
        if first and second:
            # A typical singer's deviation is how much singers differ, and no uncertainty.
            other = second if len(profiles) > 1 else Reading(second.value, 0.0)
            verdict = contrast(habit, first, other) or "about the same"
        cells = [
            f"{round(x.value)} ± {x.deviation:.0f}" if x else _UNKNOWN for x in (first, second)
        ]
        rows.append([f"{habit.label} ({habit.unit})", *cells, verdict])
    note = "100 cents are a semitone. The beat is the nearest sixteenth. ± is the uncertainty"
    if len(profiles) > 1:
        return Sheet(["Habit", *(p.name for p in profiles), "The first is"], rows, f"{note}.")
    header = ["Habit", profiles[0].name, "Typical", "Against typical"]
    return Sheet(header, rows, f"{note}; under Typical, how much singers differ.")


def _intervals(profiles: Sequence[Profile]) -> Sheet:
    def row(label: str, text: Callable[[IntervalStatistics], str]) -> list[str]:
        return [label, *(text(p.intervals) if _has_intervals(p) else _UNKNOWN for p in profiles)]

    def both_ways(size: int) -> Callable[[IntervalStatistics], str]:
        def width(sung: IntervalStatistics, sign: int) -> str:
            wider = 100 * (sign * sung.mean[len(CLASSES) // 2 + sign * size] - size)
            return _signed(wider, "", "wide", "narrow")

        return lambda sung: f"up {width(sung, 1)}, down {width(sung, -1)}"

    rows = [row(label, text) for label, text in _TRENDS.items()]
    rows += [row(f"{n.capitalize()} (cents)", both_ways(i)) for i, n in enumerate(_INTERVALS, 1)]
    note = "An interval that was seldom sung is estimated from the singer's others."
    return Sheet(["Against the score", *(p.name for p in profiles)], rows, note)


def _signed(value: float, unit: str, above: str, below: str) -> str:
    return f"{abs(value):.0f}{unit} {above if value > 0 else below}" if round(value) else "exact"


def _has_timing(profile: Profile) -> bool:
    return bool(profile.heard.with_beats) or not profile.heard.takes


def _has_intervals(profile: Profile) -> bool:
    return profile.intervals.count > 0 and (
        profile.heard.with_scores > 0 or not profile.heard.takes
    )


def _expression(profiles: Sequence[Profile]) -> Sheet:
    shown = [*profiles, profiles[0].population()]
    rows = [
        [trait.meaning, *(f"{p.expression[name]:.3g}" for p in shown)]
        for name, trait in TRAITS.items()
    ]
    for index, trait in enumerate(Range.traits.values()):
        cells = (f"{p._range.mean[index]:.3g}" if p._range else _UNKNOWN for p in shown)
        rows.append([trait.meaning, *cells])
    note = "sbs render sings with these, but for the range."
    return Sheet(["Expression", *(p.name for p in shown)], rows, note)
