"""What the grid network sees of a song: maps over cells and semitones that move with the key."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, normalize, pad

from sbs_torch._transfers import sent
from sbs_torch.models.beat_segmental._songs import Songs
from sbs_torch.ops._lattices import within

_SLICES = 4  # of a cell, in time
_FINE = 3  # bins to a semitone
MARGIN = 2  # states beyond the sung range
_USUAL_TUNING = -0.15  # singers are flat more often than sharp, which settles a halfway case
_ECHO_CONTEXT, _ECHO_STEP, _ECHO_REACH, _ECHOES = 25, 4, 1600, 4
_ECHO_BLOCK = 128  # cells of one place in the beat that are compared at once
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
    own, count = slice(item, item + 1), int(songs.lengths[item])
    frames = int(songs.boundaries[item, count])
    song = Songs(
        *(values[own, :frames] for values in (songs.pitch, songs.motion)),
        *(values[own, : count + 1] for values in (songs.boundaries, songs.place)),
        *(values[own] for values in (songs.lengths, songs.lowest, songs.span)),
    )
    return batch_cells(song, int(song.span), tuning)


def batch_cells(songs: Songs, span: int, tuning: Tensor | None = None) -> Cells:
    """With states for ``span`` semitones. A song's own part is as it would be alone."""
    states, count, device = span + 2 * MARGIN, songs.place.shape[1] - 1, songs.pitch.device
    boundaries, lowest = songs.boundaries.cummax(1).values, songs.lowest - MARGIN
    frames = boundaries[:, -1]
    pitch = songs.pitch.where(within(frames, songs.pitch.shape[1]), torch.nan)
    tuning = song_tuning(pitch, frames) if tuning is None else tuning
    pitch = pitch - lowest[:, None] - tuning[..., None]

    own = songs.span.clamp(max=span) + 2 * MARGIN
    sliced = _histograms(pitch, boundaries, states, own)  # [B, N, K, slices, fine]
    fine = sliced.mean(3)
    whole = fine.sum(3)
    state, degree = torch.arange(states, device=device), torch.arange(12, device=device)
    same_class = ((state[:, None] - state) % 12 == 0).to(whole.dtype)
    # Squaring favours the semitones that are held over those that are passed through.
    held = whole.square()
    classes = held.new_zeros(len(held), 12).index_add(1, state % 12, held.sum(1))
    key = (classes / classes.amax(1, keepdim=True).clamp(min=1e-6))[
        :, (state[:, None] + degree) % 12
    ]
    nearby = _smoothed(held.mT, 129).mT
    nearby = nearby / nearby.amax(2, keepdim=True).clamp(min=1e-6)
    echo, likeness = _echoes(fine, songs.lengths, own)
    voicing = sliced.sum((2, 4))
    tempo = (boundaries.diff().clamp(min=1) / 13).log()
    metre = [
        (songs.place[:, :-1] % period == at).to(whole.dtype)
        for period, at in ((16, 0), (8, 0), (4, 0), (2, 0), (4, 1), (4, 3))
    ]
    per_cell = torch.cat([voicing, torch.stack([likeness, tempo, *metre], 2)], 2)
    maps = [
        2 * sliced.flatten(3),
        2 * fine,
        2 * echo,
        torch.stack([whole @ same_class - whole, nearby, nearby @ same_class], 3),
        key[:, None].expand(-1, count, -1, -1),
        per_cell[:, :, None].expand(-1, -1, states, -1),
    ]
    return Cells(torch.cat(maps, 3), pitch, boundaries, songs.lengths, lowest)


def song_tuning(pitch: Tensor, frames: Tensor | None = None) -> Tensor:
    """Semitones from A = 440 Hz: the circular mean of the frames, the steady ones above all.

    ``pitch`` is [T], or [B, T] with NaN after each song's ``frames``.
    """
    frame = torch.arange(pitch.shape[-1], device=pitch.device)
    length = len(frame) if frames is None else frames[:, None]
    before, after = (pitch.gather(-1, (frame + step) % length) for step in (-2, 2))
    steady = (-(4 * (before - after)).square()).exp()
    angle = 2 * math.pi * (pitch - _USUAL_TUNING)
    sine, cosine = (steady * angle.sin()).nansum(-1), (steady * angle.cos()).nansum(-1)
    return _USUAL_TUNING + torch.atan2(sine, cosine + 5) / (2 * math.pi)


def _histograms(pitch: Tensor, boundaries: Tensor, states: int, own: Tensor) -> Tensor:
    """The share of each slice of each cell that is sung in each third of the ``own`` states."""
    (batch, frames), cells = pitch.shape, boundaries.shape[1] - 1
    frame = torch.arange(frames, device=pitch.device).repeat(batch, 1)
    inside = (frame >= boundaries[:, :1]) & (frame < boundaries[:, -1:])
    cell = (torch.searchsorted(boundaries, frame, right=True) - 1).clamp(0, cells - 1)
    since, length = frame - boundaries.gather(1, cell), boundaries.diff().gather(1, cell)
    part = (cell * _SLICES + since * _SLICES // length.clamp(min=1)) * inside
    parts, bins = cells * _SLICES, states * _FINE
    size = part.new_zeros(batch, parts).scatter_add(1, part, inside.long()).gather(1, part)
    position = (pitch * _FINE + _FINE // 2).nan_to_num(-9)
    weight = (inside & (position >= 0) & (position < own[:, None] * _FINE - 1)) / size.clamp(min=1)
    index, share = part * bins + position.clamp(0, bins - 2).long(), position % 1
    counts = pitch.new_zeros(batch, parts * bins).scatter_add_(1, index, weight * (1 - share))
    counts.scatter_add_(1, index + 1, weight * share)
    return counts.view(batch, cells, _SLICES, states, _FINE).transpose(2, 3)


def _echoes(fine: Tensor, lengths: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
    """How each cell is sung in the passages most like its own, and how alike those are.

    A tune comes back in every verse, while the singer's slips and ornaments differ.
    """
    (batch, count), device = fine.shape[:2], fine.device
    lags = range(4 * _ECHO_STEP, min(_ECHO_REACH, count), _ECHO_STEP)
    if len(lags) < _ECHOES:
        return torch.zeros_like(fine), fine.new_zeros(batch, count)
    bins = within(states * _FINE * (lengths > lags[_ECHOES - 1]), fine.shape[2] * _FINE)
    shape = normalize(_smoothed(fine.flatten(2), 5) * bins[:, None], dim=2)
    offsets = sent([sign * lag for lag in lags for sign in (1, -1)], device)
    sung = _smoothed(shape.square().sum(2)[:, None], _ECHO_CONTEXT)
    alike = _smoothed(_products(shape, offsets, lags[-1]), _ECHO_CONTEXT)
    likeness, best = (alike / (sung + 0.1)).topk(_ECHOES, 1)
    weight = (likeness - 0.5).clamp(min=0).square()
    source = torch.arange(count, device=device) + offsets[best]
    weight = weight * ((source >= 0) & (source < lengths[:, None, None]))
    item = torch.arange(batch, device=device)[:, None, None]
    echo = (weight[..., None, None] * fine[item, source.clamp(0, count - 1)]).sum(1)
    return echo / (weight.sum(1) + 0.02)[..., None, None], likeness[:, 0]


def _products(shape: Tensor, offsets: Tensor, furthest: int) -> Tensor:
    """[B, offsets, N]: of each cell of [B, N, C] with the one so far away, in whole beats."""
    count, reach = shape.shape[1], furthest // _ECHO_STEP
    rows = pad(shape, (0, 0, 0, -count % (_ECHO_STEP * _ECHO_BLOCK)))
    rows = rows.unflatten(1, (-1, _ECHO_STEP)).transpose(1, 2)  # [B, place, beat, C]
    around = pad(rows, (0, 0, reach, reach)).unfold(2, _ECHO_BLOCK + 2 * reach, _ECHO_BLOCK)
    products = rows.unflatten(2, (-1, _ECHO_BLOCK)) @ around
    column = torch.arange(_ECHO_BLOCK, device=shape.device)[:, None] + reach + offsets // _ECHO_STEP
    products = products.gather(4, column.expand(*products.shape[:3], -1, -1)).flatten(2, 3)
    return products.permute(0, 3, 2, 1).flatten(2)[..., :count]


def _smoothed(values: Tensor, width: int) -> Tensor:
    return avg_pool1d(values, width, 1, width // 2)
