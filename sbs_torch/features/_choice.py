"""Pitch trackers by name."""

from sbs_torch._values import InputError
from sbs_torch.features._swift import SwiftF0
from sbs_torch.features._tracker import PitchTracker
from sbs_torch.features._yin import Yin

TRACKERS: dict[str, type[PitchTracker]] = {"yin": Yin, "swift": SwiftF0}
DEFAULT_TRACKER = "yin"
"""As accurate as SwiftF0 in the benchmarks, faster, and on the input's device."""


def make_tracker(name: str | None = None) -> PitchTracker:
    if name is None:
        name = DEFAULT_TRACKER
    if name not in TRACKERS:
        raise InputError(f"unknown pitch tracker {name!r}; choose from {', '.join(TRACKERS)}")
    return TRACKERS[name]()
