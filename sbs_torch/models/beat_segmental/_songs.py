"""Pitch tracks laid on their grids of sixteenth notes, as one padded batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from sbs_torch._values import HOP, Beats, InputError, PitchTrack

CELLS_PER_BEAT = 4


@dataclass(frozen=True, eq=False)
class Songs:
    """The input of the grid models. Make it with ``Songs.from_tracks``."""

    pitch: Tensor  # [B, T] fractional MIDI; NaN where unvoiced, and in the padding
    motion: Tensor  # [B, T] cents moved since the frame before (|Δx|); 0 after an unvoiced one
    boundaries: Tensor  # [B, N+1] the first frame of each cell
    place: Tensor  # [B, N+1] sixteenths since the bar line
    lengths: Tensor  # [B] cells
    lowest: Tensor  # [B] the MIDI number of state 0
    span: Tensor  # [B] how many semitones the song has states for

    @classmethod
    def from_tracks(cls, tracks: Sequence[PitchTrack], beats: Sequence[Beats]) -> Songs:
        """From tracks of 10 ms frames. Each grid is cut or continued to cover what is sung."""
        return cls.stack([_song(*pair) for pair in zip(tracks, beats, strict=True)])

    @classmethod
    def stack(cls, songs: Sequence[Songs]) -> Songs:
        def join(name: str) -> Tensor:
            rows = [row for song in songs for row in getattr(song, name)]
            if rows[0].ndim == 0:
                return torch.stack(rows)
            return pad_sequence(rows, True, torch.nan if name == "pitch" else 0)

        return cls(*(join(field.name) for field in fields(cls)))

    def to(self, device: torch.device | str) -> Songs:
        return Songs(*(getattr(self, field.name).to(device) for field in fields(self)))

    def repeat(self, times: int) -> Songs:
        """Each song ``times`` times in a row."""
        return Songs(*(getattr(self, f.name).repeat_interleave(times, 0) for f in fields(self)))

    def per_frame(self) -> Songs:
        """The same frames, each a cell of its own."""
        first, last = self.boundaries[:, :1], self.boundaries.gather(1, self.lengths[:, None])
        lengths = (last - first)[:, 0]
        boundaries = first + torch.arange(int(lengths.max()) + 1, device=first.device)
        place = torch.zeros_like(boundaries)
        return replace(self, boundaries=boundaries.minimum(last), place=place, lengths=lengths)

    @property
    def voiced(self) -> Tensor:
        return ~self.pitch.isnan()


def sixteenths(beats: Beats, first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
    """Times and places in the bar of the boundaries that just cover ``first`` to ``last``."""
    if len(beats.time) < 2 or np.diff(beats.time).min() < 2 * CELLS_PER_BEAT * HOP:
        raise InputError("a grid needs at least two beats, no closer than 80 ms")
    known = np.arange(len(beats.time)) * CELLS_PER_BEAT
    early, late = np.diff(beats.time)[[0, -1]] / CELLS_PER_BEAT
    before = max(int(np.ceil((beats.time[0] - first) / early)), 0) + 1
    after = max(int(np.ceil((last - beats.time[-1]) / late)), 0) + 1
    index = np.arange(-before, known[-1] + after + 1)
    time = np.interp(index, known, beats.time)
    time += np.minimum(index, 0) * early + np.maximum(index - known[-1], 0) * late
    beat = np.clip(index // CELLS_PER_BEAT, 0, len(known) - 1)
    place = (beats.beat[beat].astype(int) - 1) * CELLS_PER_BEAT + index - known[beat]
    place %= int(beats.beat.max()) * CELLS_PER_BEAT
    keep = slice(
        np.searchsorted(time, first, "right") - 1, np.searchsorted(time, last, "right") + 1
    )
    return time[keep], place[keep]


def grid_times(track: PitchTrack, beats: Beats) -> tuple[np.ndarray, np.ndarray]:
    """The boundaries of the cells that cover a track's voiced frames, and their places."""
    sung = np.append(track.time[track.frequency > 0], [] if track.frequency.any() else [0.0])
    time, place = sixteenths(beats, sung[0] + 1e-6, sung[-1] + 1e-6)
    return np.maximum(time, 0), place


def _song(track: PitchTrack, beats: Beats) -> Songs:
    if not np.isclose(track.hop, HOP):
        raise ValueError(f"the grid models take frames of {HOP} s, got {track.hop}")
    time, place = grid_times(track, beats)
    boundaries = np.ceil((time - 1e-6) / HOP).astype(np.int64)
    pitch = np.full(boundaries[-1], np.nan, np.float32)
    pitch[: len(track.frequency)] = track.pitch[: len(pitch)]
    motion = np.nan_to_num(100 * np.abs(np.diff(pitch, prepend=np.float32("nan"))))
    sung = pitch[~np.isnan(pitch)]
    # A tracker's rare wild frames should not cost states.
    low, high = np.percentile(sung, [0.1, 99.9]) if len(sung) else (60, 60)
    lowest = int(np.floor(low))
    values = (
        pitch,
        motion,
        boundaries,
        place,
        len(time) - 1,
        lowest,
        int(np.ceil(high)) - lowest + 1,
    )
    return Songs(*(torch.as_tensor(value)[None] for value in values))
