"""Where a known singer's voice lies, as a prior on the front end's salience."""

from typing import NamedTuple

from sbs_torch.features._harmonic_stack import bin_pitch
from sbs_torch.models.melody.salience import Salience

_FREE_WIDTHS = 2.0  # to either side, within which every pitch is as likely as it was
_LEAST_ODDS = -4.0  # a logarithm: a clear voice is still heard far outside


class Compass(NamedTuple):
    """The mean and the standard deviation of the pitches expected of a take, in semitones."""

    centre: float
    width: float


def within_compass(salience: Salience, compass: Compass) -> Salience:
    """Pitches compete under the singer's prior. Whether there is a voice is left as it was, since
    a prior on that loses the ends of the range."""
    distance = (bin_pitch(salience.pitch.device) - compass.centre) / compass.width
    odds = ((_FREE_WIDTHS**2 - distance.square()) / 2).clamp(_LEAST_ODDS, 0)
    return salience._replace(pitch=(salience.pitch + odds).log_softmax(-1))
