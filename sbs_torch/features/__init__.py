"""Waveform to pitch, aperiodicity and power."""

from sbs_torch.features._swift import SwiftF0
from sbs_torch.features._tracker import PitchFrames, PitchTracker
from sbs_torch.features._yin import Yin

__all__ = ["PitchFrames", "PitchTracker", "SwiftF0", "Yin"]
