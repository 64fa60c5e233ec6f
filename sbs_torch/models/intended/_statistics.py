"""How a singer sings each written interval."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

WIDEST = 7
"""The classes are the written intervals from ``-WIDEST`` to ``WIDEST`` semitones."""
CLASSES = np.arange(-WIDEST, WIDEST + 1)

Take = tuple[np.ndarray, np.ndarray]
"""Sung fractional pitches and written MIDI numbers, one of each per note."""

_VERSION = 1
_OUTLIER_SCALE = 4.0  # semitones, of a Laplace distribution
_ROUNDS = 12
# What the prior is worth, in intervals.
_CLASS_WEIGHT, _SPREAD_WEIGHT, _LINE_WEIGHT, _DRIFT_WEIGHT = 12.0, 10.0, 30.0, 60.0
_RANGES = {
    "mean": (-24.0, 24.0),
    "deviation": (0.02, 12.0),
    "spread": (0.02, 12.0),
    "compression": (-0.5, 0.5),
    "drift": (-0.5, 0.5),
    "outliers": (0.001, 0.9),
}


@dataclass(frozen=True)
class IntervalStatistics:
    """A Gaussian per written interval, and the trends that they share. Units are semitones."""

    mean: tuple[float, ...]
    """The interval sung for each of `CLASSES`."""
    deviation: tuple[float, ...]
    """Its standard deviation, outliers apart."""
    spread: float
    """The standard deviation pooled over the classes."""
    compression: float
    """The share by which intervals are sung too narrow."""
    drift: float
    """The mean change of tuning from one note to the next; negative is flat."""
    outliers: float
    """The share of intervals that are simply wrong."""
    count: int = 0
    """How many intervals were seen, those behind the prior included."""

    @classmethod
    def population(cls) -> IntervalStatistics:
        """Round figures for an amateur, set by hand: leaps are less sure, and a little narrow."""
        compression = 0.02
        mean, deviation = (1 - compression) * CLASSES, 0.32 + 0.03 * np.abs(CLASSES)
        return cls(_floats(mean), _floats(deviation), 0.4, compression, 0.0, 0.1)

    @classmethod
    def fit(
        cls, takes: Sequence[Take], prior: IntervalStatistics | None = None
    ) -> IntervalStatistics:
        """Estimate by EM with an outlier component, shrinking toward ``prior`` or the population.

        Each class is shrunk toward the prior's class as moved by this singer's overall trends, so
        that an interval which was never sung still gains from the others.
        """
        result = prior = prior or cls.population()
        sung, written = _intervals(takes)
        for _ in range(_ROUNDS if len(sung) else 0):
            inlier, outlier = result._components(sung, written)
            result = prior._updated(sung, written, np.exp(inlier - np.logaddexp(inlier, outlier)))
        return result

    def log_likelihood(self, takes: Sequence[Take]) -> float:
        """The log density of all the sung intervals given the written ones, summed."""
        return float(np.logaddexp(*self._components(*_intervals(takes))).sum())

    def to_json(self) -> dict[str, Any]:
        values = {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}
        return {"version": _VERSION, **values}

    @classmethod
    def from_json(cls, data: Any) -> IntervalStatistics:
        """The reverse of `to_json`; anything else raises ``ValueError``."""
        if not isinstance(data, dict):
            raise ValueError("the interval statistics must be an object")
        if type(data.get("version")) is not int or data["version"] != _VERSION:
            raise ValueError(f"the interval statistics must have 'version' {_VERSION}")
        if odd := data.keys() ^ {"version", *(field.name for field in fields(cls))}:
            key = min(odd, key=str)
            cause = "have an unknown field" if key in data else "lack the field"
            raise ValueError(f"the interval statistics {cause} {key!r}")
        if type(data["count"]) is not int or data["count"] < 0:
            raise ValueError("the interval statistics' 'count' must be a whole number from 0")
        values: dict[str, Any] = {}
        for name in _RANGES:
            if name not in ("mean", "deviation"):
                values[name] = _checked(name, data[name])
            elif isinstance(data[name], list) and len(data[name]) == len(CLASSES):
                values[name] = tuple(_checked(name, value) for value in data[name])
            else:
                raise ValueError(f"the interval statistics' {name!r} needs {len(CLASSES)} numbers")
        return cls(**values, count=data["count"])

    def _gaussians(self, written: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and deviations; intervals beyond the classes follow the singer's trends."""
        index = written.clip(-WIDEST, WIDEST) + WIDEST
        trend = (1 - self.compression) * written + self.drift
        mean = np.where(np.abs(written) <= WIDEST, np.array(self.mean)[index], trend)
        return mean, np.array(self.deviation)[index]

    def _components(self, sung: np.ndarray, written: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The joint log density of each interval and its being an inlier, and an outlier."""
        mean, deviation = self._gaussians(written)
        inlier = -0.5 * ((sung - mean) / deviation) ** 2 - np.log(deviation * math.sqrt(math.tau))
        outlier = -np.abs(sung - written) / _OUTLIER_SCALE - math.log(2 * _OUTLIER_SCALE)
        return inlier + math.log1p(-self.outliers), outlier + math.log(self.outliers)

    def _updated(
        self, sung: np.ndarray, written: np.ndarray, weight: np.ndarray
    ) -> IntervalStatistics:
        """The M step, with this as the prior and ``weight`` the probability of an inlier."""
        mean, deviation = self._gaussians(written)
        error = sung - mean
        design = np.stack([-written, np.ones(len(written))])
        ridge = np.diag([_LINE_WEIGHT * 3.0**2, _DRIFT_WEIGHT])  # a typical interval is 3 wide
        narrower, shift = np.linalg.solve(
            (design * weight) @ design.T + ridge, design @ (weight * error)
        )
        error = error + narrower * written - shift
        inside = np.abs(written) <= WIDEST
        member = (written == CLASSES[:, None]) * weight
        seen = member.sum(1) + _CLASS_WEIGHT
        bias = member @ error / seen
        error[inside] -= bias[written[inside] + WIDEST]
        ratio = (weight @ (error / deviation) ** 2 + _SPREAD_WEIGHT) / (
            weight.sum() + _SPREAD_WEIGHT
        )
        variance = (member @ error**2 + _CLASS_WEIGHT * ratio * np.square(self.deviation)) / seen
        wrong = ((1 - weight).sum() + _LINE_WEIGHT * self.outliers) / (len(sung) + _LINE_WEIGHT)
        return IntervalStatistics(
            _floats(np.clip(self.mean + bias - narrower * CLASSES + shift, *_RANGES["mean"])),
            _floats(np.clip(np.sqrt(variance), *_RANGES["deviation"])),
            float(np.clip(self.spread * math.sqrt(ratio), *_RANGES["spread"])),
            float(np.clip(self.compression + narrower, *_RANGES["compression"])),
            float(np.clip(self.drift + shift, *_RANGES["drift"])),
            float(np.clip(wrong, *_RANGES["outliers"])),
            self.count + len(sung),
        )


def _intervals(takes: Sequence[Take]) -> tuple[np.ndarray, np.ndarray]:
    """Sung and written intervals within each take; those that touch a NaN are left out."""
    steps = [np.zeros((2, 0))]
    for pitch, midi in takes:
        if np.ndim(pitch) != 1 or np.shape(pitch) != np.shape(midi):
            raise ValueError(
                "a take needs one written note per sung pitch, "
                f"got shapes {list(np.shape(pitch))} and {list(np.shape(midi))}"
            )
        steps.append(np.diff(np.array([pitch, midi], dtype=np.float64)))
    both = np.concatenate(steps, axis=1)
    sung, written = both[:, np.isfinite(both).all(0)]
    return sung, np.rint(written).astype(np.int64)


def _floats(values: np.ndarray) -> tuple[float, ...]:
    return tuple(values.round(6).tolist())


def _checked(name: str, value: Any) -> float:
    low, high = _RANGES[name]
    if type(value) not in (int, float) or not low <= value <= high:
        raise ValueError(f"the interval statistics' {name!r} must be from {low:g} to {high:g}")
    return float(value)
