"""The mistakes of pitch trackers, for contours that were labelled without them."""

import numpy as np


def tracker_faults(pitch: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """``pitch`` [T] with jitter, octave slips, wild runs, gaps, and voicing that hangs on."""
    pitch = pitch + rng.normal(0, rng.uniform(0.02, 0.12), len(pitch))
    for first in rng.integers(len(pitch), size=len(pitch) // 90):
        run = pitch[first : first + 1 + int(rng.exponential(7))]
        fault = rng.choice(["octave", "wild", "gap", "hang"], p=[0.35, 0.1, 0.4, 0.15])
        if fault == "hang":
            run[np.isnan(run)] = pitch[first - 1]
        else:
            run += {"octave": rng.choice([-12, 12]), "wild": rng.normal(0, 5), "gap": np.nan}[fault]
    return pitch
