"""From pitch salience to one contour, and to the support that it gives each note."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from sbs_torch.features._harmonic_stack import STRIDE, bin_pitch
from sbs_torch.models.melody.salience import Salience
from sbs_torch.ops import HMM
from sbs_torch.ops._lattices import within

_COST_PER_SEMITONE, _COST_OF_A_LEAP = 0.7, 5.0
_WIDEST_GLIDE = 2.0  # semitones between two frames, beyond which they are not interpolated
_NOTE_WIDTH = 0.7  # semitones
_VIBRATO_FRAMES = 9


def contour(salience: Salience, lengths: Tensor, frames: int) -> Tensor:
    """[B, frames] MIDI pitch every 10 ms, voiced or not: the mean near the best smooth path."""
    pitch = bin_pitch(salience.pitch.device)
    with torch.no_grad():
        cost = (_COST_PER_SEMITONE * (pitch[:, None] - pitch).abs()).clamp(max=_COST_OF_A_LEAP)
        trust = 0.2 + 0.8 * salience.voiced.sigmoid()[..., None]
        best = HMM(trust * salience.pitch, -cost, None, _coarse(lengths)).viterbi().states
    near = (best[..., None] + torch.arange(-2, 3, device=best.device)).clamp(0, len(pitch) - 1)
    coarse = (salience.pitch.gather(2, near).softmax(2) * pitch[near]).sum(2)
    before, after = _either_side(coarse, lengths, frames)
    return torch.where((after - before).abs() < _WIDEST_GLIDE, (before + after) / 2, after)


def refined(values: Tensor, lengths: Tensor, frames: int) -> Tensor:
    """``values`` [B, t, ...] of every second frame, interpolated to [B, frames, ...]."""
    before, after = _either_side(values, lengths, frames)
    return (before + after) / 2


def support(pitch: Tensor, state_pitch: Tensor, lengths: Tensor, frames: int) -> Tensor:
    """[B, frames, K, 2]: the log salience near each state, at once and over a vibrato's period."""
    distance = bin_pitch(pitch.device)[:, None] - state_pitch.nan_to_num()[:, None]
    mass = pitch.exp() @ (-((distance / _NOTE_WIDTH) ** 2) / 2).clamp(min=-30).exp()
    mass = mass * within(_coarse(lengths), mass.shape[1])[..., None]
    smooth = avg_pool1d(mass.mT, _VIBRATO_FRAMES, 1, _VIBRATO_FRAMES // 2).mT
    return refined((torch.stack([mass, smooth], 3).float() + 0.03).log(), lengths, frames)


def _coarse(lengths: Tensor) -> Tensor:
    return (lengths + STRIDE - 1) // STRIDE


def _either_side(values: Tensor, lengths: Tensor, frames: int) -> tuple[Tensor, Tensor]:
    frame = torch.arange(frames, device=values.device)
    item = torch.arange(len(values), device=values.device)[:, None]
    last = _coarse(lengths)[:, None] - 1
    return values[item, (frame // STRIDE).minimum(last)], values[item, _coarse(frame).minimum(last)]
