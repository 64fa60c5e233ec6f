"""The SwiftF0 network, on our frame clock."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import HOP, SAMPLE_RATE
from sbs_torch.features._framing import frame_count
from sbs_torch.features._tracker import PitchTracker

_LARGEST_GLIDE = 0.25  # octaves between two of the network's frames


class SwiftF0(PitchTracker):
    """The ``swift-f0`` package. It runs on the CPU; results return to the input's device.

    Aperiodicity is one minus the network's confidence, and a frame is voiced if that is below
    ``threshold``.
    """

    def __init__(self, *, threshold: float = 0.5) -> None:
        super().__init__()
        if not 0 < threshold <= 1:
            raise ValueError(f"threshold must be above 0 and at most 1, not {threshold}")
        self.threshold = threshold

    def estimate(self, waveform: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        shape = len(waveform), frame_count(waveform.shape[1])
        frequency, aperiodicity = np.zeros(shape, np.float32), np.ones(shape, np.float32)
        for item, length in enumerate(lengths.tolist()):
            audio = waveform[item, :length].detach().float().cpu().numpy()
            if length and np.ptp(audio) > 0:
                frames = item, slice(frame_count(length))
                frequency[frames], aperiodicity[frames] = _detect(audio)
        frequency[aperiodicity >= self.threshold] = 0
        return (
            torch.from_numpy(frequency).to(waveform.device),
            torch.from_numpy(aperiodicity).to(waveform.device),
        )


@cache
def _detector(threads: int) -> Any:
    import swift_f0

    return swift_f0.SwiftF0(threads=threads, spin=False)


def _detect(audio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    audio = audio - audio.mean()
    audio /= max(audio.max(), -audio.min())  # the package gates at a fixed level
    found = _detector(torch.get_num_threads()).detect(audio, SAMPLE_RATE)
    time = np.arange(frame_count(len(audio))) * HOP
    place = np.interp(time, found.timestamps, np.arange(len(found.timestamps)))
    octave = np.log2(found.pitch_hz)
    left, right = octave[np.floor(place).astype(int)], octave[np.ceil(place).astype(int)]
    share = np.where(abs(right - left) < _LARGEST_GLIDE, place % 1, np.round(place % 1))
    confidence = np.interp(time, found.timestamps, found.confidence)
    return 2 ** (left + share * (right - left)), np.clip(1 - confidence, 0, 1)
