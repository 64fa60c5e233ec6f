"""How high a singer's voice lies, and how widely it moves."""

from typing import ClassVar

import numpy as np

from sbs_torch._values import PitchTrack
from sbs_torch.models.melody.compass import Compass
from sbs_torch.models.singer._shrunk import Shrunk, Trait

_FEWEST_FRAMES = 200


class Range(Shrunk):
    traits: ClassVar = {
        "centre": Trait("Middle of the range, MIDI", 60, 6, 0, 127),
        "width": Trait("Usual distance from it, semitones", 3.5, 1, 0.5, 24),
    }

    def compass(self, takes: int) -> Compass:
        """Of a further take, when the mean rests on so many."""
        doubt = 1 / (self.between_singers[0] ** -2 + takes * self.between_takes[0] ** -2)
        variance = self.mean[1] ** 2 + self.between_takes[0] ** 2 + doubt
        return Compass(float(self.mean[0]), float(variance**0.5))


def take_range(track: PitchTrack) -> np.ndarray:
    """From percentiles, since a band or a tracker's slips add pitches that nobody sang."""
    sung = track.pitch[track.frequency > 0]
    if len(sung) < _FEWEST_FRAMES:
        return np.full(2, np.nan)
    low, high = np.percentile(sung, [16, 84])
    bounds = np.array([(trait.low, trait.high) for trait in Range.traits.values()])
    return np.clip([(low + high) / 2, (high - low) / 2], *bounds.T)
