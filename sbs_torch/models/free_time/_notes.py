"""From a segmentation of the frames to notes."""

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import HOP, Notes
from sbs_torch.features._framing import neighbours
from sbs_torch.models.free_time._evidence import without_vibrato

_ONSET_TOLERANCE = 5  # frames
_PITCH_TOLERANCE = 0.5
_PITCH_QUANTILE = 0.8
_STRAY = 2.0  # semitones from a note's state, beyond which a frame is not part of its pitch


def path_to_notes(
    states: Tensor, starts: Tensor, start_marginals: Tensor, state_pitch: Tensor, pitch: Tensor
) -> Notes:
    """The notes of one recording.

    Args:
        states: [T] the state of each frame.
        starts: [T] whether a segment begins at the frame.
        start_marginals: [T,K] the probability that a segment of each state begins at each frame.
        state_pitch: [K] each state's MIDI pitch, NaN for a rest.
        pitch: [T] the tracked MIDI pitch, NaN where unvoiced.
    """
    first = starts.nonzero()[:, 0]
    stop = torch.cat([first[1:], first.new_tensor([len(states)])])[: len(first)]
    nominal = state_pitch[states[first]]
    sounding = ~nominal.isnan()
    first, stop, nominal = first[sounding], stop[sounding], nominal[sounding]
    if len(first) == 0:
        return Notes.empty()

    around = neighbours(start_marginals.T, _ONSET_TOLERANCE, 0)[:, first].sum(-1).T
    alike = (state_pitch - nominal[:, None]).abs() <= _PITCH_TOLERANCE + 1e-3
    confidence = (around * alike).sum(-1).clamp(0, 1).cpu().double().numpy()

    pitch = pitch.cpu()
    spans = zip(first.tolist(), stop.tolist(), nominal.tolist(), strict=True)
    sung = np.array([_sung_pitch(pitch[begin:end], state) for begin, end, state in spans])
    onset, offset = first.cpu().numpy() * HOP, stop.cpu().numpy() * HOP
    midi = np.round(sung - tuning_offset(sung, offset - onset)).clip(0, 127).astype(np.int64)
    return Notes(onset, offset, sung, midi, confidence)


def tuning_offset(pitch: np.ndarray, duration: np.ndarray) -> float:
    """Semitones, within ±0.5, by which the notes stand above equal temperament at 440 Hz.

    A circular mean, drawn towards 0 when the notes do not agree.
    """
    weight = np.minimum(duration, 1.0)
    resultant = (weight * np.exp(2j * np.pi * pitch)).sum()
    return float(np.angle(resultant + 0.5 * np.sqrt((weight**2).sum())) / (2 * np.pi))


def _sung_pitch(pitch: Tensor, nominal: float) -> float:
    """An upper quantile of the centre line: singers scoop into notes and sag out of them."""
    own = pitch[(pitch - nominal).abs() < _STRAY]
    if len(own) == 0:
        return nominal
    return float(np.quantile(without_vibrato(own).numpy(), _PITCH_QUANTILE))
