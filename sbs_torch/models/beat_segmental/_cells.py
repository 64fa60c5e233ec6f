"""What the grid network sees of a song: maps over cells and semitones that move with the key."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, normalize, pad

from sbs_torch.models.beat_segmental._songs import Songs

_SLICES = 4  # of a cell, in time
_FINE = 3  # bins to a semitone
_MARGIN = 2  # states beyond the sung range
_USUAL_TUNING = -0.15  # singers are flat more often than sharp, which settles a halfway case
_ECHO_CONTEXT, _ECHO_STEP, _ECHO_REACH, _ECHOES = 25, 4, 1600, 4
CHANNELS = _SLICES * _FINE + 2 * _FINE + 3 + 12 + _SLICES + 8


class Cells(NamedTuple):
    """The input of ``GridNetwork``."""

    maps: Tensor  # [B, N, K, CHANNELS]
    pitch: Tensor  # [B, T] semitones above state 0, in the song's tuning; NaN where unvoiced
    boundaries: Tensor  # [B, N+1]
    lengths: Tensor  # [B] cells
    lowest: Tensor  # [B] the MIDI number of state 0


def song_cells(songs: Songs, item: int = 0, tuning: Tensor | None = None) -> Cells:
    """One song of a batch, as a batch of one."""
    count = int(songs.lengths[item])
    boundaries, place = songs.boundaries[item, : count + 1], songs.place[item, :count]
    lowest, states = songs.lowest[item] - _MARGIN, int(songs.span[item]) + 2 * _MARGIN
    pitch = songs.pitch[item, : int(boundaries[-1])]
    pitch = pitch - lowest - (song_tuning(pitch) if tuning is None else tuning)

    sliced = _histograms(pitch, boundaries, states)  # [N, K, slices, fine]
    fine = sliced.mean(2)
    whole = fine.sum(2)
    state = torch.arange(states, device=pitch.device)
    same_class = ((state[:, None] - state) % 12 == 0).to(whole.dtype)
    # Squaring favours the semitones that are held over those that are passed through.
    held = whole.square()
    classes = held.new_zeros(12).index_add(0, state % 12, held.sum(0))
    key = (classes / classes.max().clamp(min=1e-6))[
        (state[:, None] + state.new_tensor(range(12))) % 12
    ]
    nearby = _smoothed(held.T, 129).T
    nearby = nearby / nearby.amax(1, keepdim=True).clamp(min=1e-6)
    echo, likeness = _echoes(fine)
    voicing = sliced.sum((1, 3))
    tempo = (boundaries.diff() / 13).log()
    metre = [
        (place % period == at).to(whole.dtype)
        for period, at in ((16, 0), (8, 0), (4, 0), (2, 0), (4, 1), (4, 3))
    ]
    per_cell = torch.cat([voicing, torch.stack([likeness, tempo, *metre], 1)], 1)
    maps = [
        2 * sliced.flatten(2),
        2 * fine,
        2 * echo,
        torch.stack([whole @ same_class - whole, nearby, nearby @ same_class], 2),
        key.expand(count, -1, -1),
        per_cell[:, None].expand(-1, states, -1),
    ]
    parts = torch.cat(maps, 2), pitch, boundaries, songs.lengths[item], lowest
    return Cells(*(part[None] for part in parts))


def song_tuning(pitch: Tensor) -> Tensor:
    """Semitones from A = 440 Hz: the circular mean of the frames, the steady ones above all."""
    steady = (-(4 * (pitch.roll(2) - pitch.roll(-2))).square()).exp()
    angle = 2 * math.pi * (pitch - _USUAL_TUNING)
    sine, cosine = (steady * angle.sin()).nansum(), (steady * angle.cos()).nansum()
    return _USUAL_TUNING + torch.atan2(sine, cosine + 5) / (2 * math.pi)


def _histograms(pitch: Tensor, boundaries: Tensor, states: int) -> Tensor:
    """The share of each slice of each cell that is sung in each third of a semitone."""
    frame = torch.arange(int(boundaries[0]), len(pitch), device=pitch.device)
    cell = torch.searchsorted(boundaries, frame, right=True) - 1
    part = cell * _SLICES + (frame - boundaries[cell]) * _SLICES // boundaries.diff()[cell]
    parts, bins = (len(boundaries) - 1) * _SLICES, states * _FINE
    weight = 1 / torch.bincount(part, minlength=parts)[part]
    position = (pitch[frame] * _FINE + _FINE // 2).nan_to_num(-9)
    weight = weight * ((position >= 0) & (position < bins - 1))
    index, share = part * bins + position.clamp(0, bins - 2).long(), position % 1
    counts = pitch.new_zeros(parts * bins).index_add(0, index, weight * (1 - share))
    counts = counts.index_add(0, index + 1, weight * share)
    return counts.view(-1, _SLICES, states, _FINE).transpose(1, 2)


def _echoes(fine: Tensor) -> tuple[Tensor, Tensor]:
    """How each cell is sung in the passages most like its own, and how alike those are.

    A tune comes back in every verse, while the singer's slips and ornaments differ.
    """
    count = len(fine)
    shape = normalize(_smoothed(fine.flatten(1), 5), dim=1)
    lags = range(4 * _ECHO_STEP, min(_ECHO_REACH, count), _ECHO_STEP)
    if len(lags) < _ECHOES:
        return torch.zeros_like(fine), fine.new_zeros(count)
    rows = []
    for lag in lags:
        alike = (shape[lag:] * shape[:-lag]).sum(1)
        rows += [pad(alike, (0, lag)), pad(alike, (lag, 0))]
    offsets = torch.tensor([sign * lag for lag in lags for sign in (1, -1)], device=fine.device)
    sung = _smoothed(shape.square().sum(1)[None], _ECHO_CONTEXT)
    likeness, best = (_smoothed(torch.stack(rows), _ECHO_CONTEXT) / (sung + 0.1)).topk(_ECHOES, 0)
    weight = (likeness - 0.5).clamp(min=0).square()
    source = torch.arange(count, device=fine.device) + offsets[best]
    weight = weight * ((source >= 0) & (source < count))
    echo = (weight[..., None, None] * fine[source.clamp(0, count - 1)]).sum(0)
    return echo / (weight.sum(0) + 0.02)[:, None, None], likeness[0]


def _smoothed(values: Tensor, width: int) -> Tensor:
    return avg_pool1d(values, width, 1, width // 2)
