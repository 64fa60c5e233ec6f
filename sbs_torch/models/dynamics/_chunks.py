"""Cuts a recording at every place where a note might start."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch._precision import float64
from sbs_torch.features._framing import neighbours, running_max, shifted
from sbs_torch.models.free_time._evidence import without_vibrato

_APART = 6  # frames between two cuts, at least
_FAINTEST = 0.015
_LONGEST, _STEADY = 150, 25
_IN_A_RUN = 0.2  # added to the probability of an onset at a quick move in a run


class Chunks(NamedTuple):
    """[C] each. A note is a run of chunks."""

    first: Tensor  # frame
    stop: Tensor  # the frame after the last voiced one
    onset: Tensor  # the probability that a note starts with it
    pitch: Tensor
    frames: Tensor  # voiced ones

    def part(self, span: slice) -> "Chunks":
        return Chunks(*(field[span] for field in self))


def cut_chunks(pitch: Tensor, starts: Tensor) -> Chunks:
    """From MIDI pitch [T], NaN where unvoiced, and the probability [T] of a start at each frame."""
    voiced, centre = ~pitch.isnan(), without_vibrato(pitch)
    frame = torch.arange(len(pitch), device=pitch.device)
    # The score may know of a note that the evidence alone would never suggest.
    sets_in = voiced & ~pad(voiced, (1, 0))[:-1]
    moves = (shifted(centre, 6) - shifted(centre, -4)).abs().nan_to_num()
    turns = (moves >= running_max(moves, _APART)) & (moves > 0.6)
    near = neighbours(starts + 0.02 * (sets_in | turns), _APART - 1, 0)
    peaked = near @ torch.bartlett_window(near.shape[1] + 2, False, device=pitch.device)[1:-1]
    peaked = float64(peaked) - 1e-12 * float64(frame)

    def highest(reach: int) -> Tensor:
        return (peaked >= running_max(peaked, reach)).to(pitch.device)

    cut = highest(_APART) & (near.sum(1) > _FAINTEST)
    since = frame - (frame * cut).cummax(0).values
    cut |= voiced & (since % _LONGEST == 0) & (running_max(cut.float(), _APART) == 0)

    # However long a note is held, it must stay a few chunks: in a steady stretch only the likelier
    # cuts of each half second remain.
    steady = running_max(moves + ~voiced, _STEADY) < 0.6
    cut &= ~steady | (near.sum(1) > 0.3) | highest(_STEADY) | (since % _LONGEST == 0) & (since > 0)

    # In a fast run the centre line and the evidence both blur two notes into one, so there each
    # quick move of the pitch itself is a cut.
    speed = (shifted(pitch, 4) - pitch).abs().nan_to_num()
    quick = (speed >= running_max(speed, _APART - 1)) & (speed > 0.5)
    quick &= (running_max(moves, _APART) > 0.6) & (running_max(cut.float(), _APART) == 0)
    cut |= quick

    chunk, first = cut.cumsum(0) - 1, cut.nonzero()[:, 0]
    sung = (voiced & (chunk >= 0)).nonzero()[:, 0]
    frames = torch.bincount(chunk[sung], minlength=len(first))
    kept, ends = frames >= 3, frames.cumsum(0)
    order = (float64(chunk[sung]) * 1000 + float64(pitch[sung])).argsort().to(pitch.device)
    median = pitch[sung[order[(ends - (frames + 1) // 2)[kept]]]]
    onset = (near.sum(1) + _IN_A_RUN * quick)[first[kept]].clamp(0.01, 0.97)
    return Chunks(first[kept], sung[ends[kept] - 1] + 1, onset, median, frames[kept])
