"""Shrinks a singer's sung intervals by the number of takes, since songs differ as singers do."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from sbs_torch.models.intended._statistics import IntervalStatistics, Take

USUAL_WORTH = 1.0
"""What the prior is worth, in takes, where no singer has two scored takes to tell."""

_WORTHS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0)


def fit_intervals(
    passages: Sequence[Take], takes: int, prior: IntervalStatistics, worth: float
) -> IntervalStatistics:
    """The statistics of ``passages``, which come from ``takes`` recordings."""
    if not takes:
        return prior
    return _blend(IntervalStatistics.fit(passages, prior=prior), prior, takes / (takes + worth))


def prior_worth(singers: Sequence[Sequence[Take]]) -> float:
    """The worth under which each singer's takes best predict one that is left out."""
    totals = np.zeros(len(_WORTHS))
    for number, takes in enumerate(singers):
        if len(takes) < 2:
            continue
        others = [take for at, singer in enumerate(singers) if at != number for take in singer]
        prior = IntervalStatistics.fit(others)
        for out, take in enumerate(takes):
            rest = [*takes[:out], *takes[out + 1 :]]
            own = IntervalStatistics.fit(rest, prior=prior)
            blends = (_blend(own, prior, len(rest) / (len(rest) + worth)) for worth in _WORTHS)
            totals += [blend.log_likelihood([take]) for blend in blends]
    return _WORTHS[totals.argmax()] if totals.any() else USUAL_WORTH


def _blend(own: IntervalStatistics, prior: IntervalStatistics, share: float) -> IntervalStatistics:
    values: dict[str, Any] = {}
    for name in (field.name for field in fields(own) if field.name != "count"):
        value = share * np.array(getattr(own, name)) + (1 - share) * np.array(getattr(prior, name))
        values[name] = tuple(value.round(6).tolist()) if value.ndim else round(float(value), 6)
    return IntervalStatistics(**values, count=own.count)
