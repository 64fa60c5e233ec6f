"""A decoded grid, and its notes."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from sbs_torch._values import Beats, Notes, PitchTrack
from sbs_torch.models.beat_segmental._songs import grid_times

REST = -1


class Melody(NamedTuple):
    """Per cell, [B, N]."""

    midi: Tensor  # -1 for a rest, and in the padding
    attack: Tensor  # true where a note is sung again on the pitch of the cell before
    confidence: Tensor  # the posterior probability of ``midi``


def melody_notes(melody: Melody, item: int, track: PitchTrack, beats: Beats) -> Notes:
    """One song's notes, timed on the grid: the onset shifts are taken out, as in the paper."""
    time, _ = grid_times(track, beats)
    midi, attack, confidence = (field[item, : len(time) - 1].cpu().numpy() for field in melody)
    first = np.flatnonzero(attack | (np.diff(midi, prepend=REST - 1) != 0))
    last = np.append(first[1:], len(midi))
    first, last = first[midi[first] != REST], last[midi[first] != REST]
    frames, pitch = np.searchsorted(track.time, time - 1e-6), track.pitch
    sung = [
        _as_sung(pitch[frames[a] : frames[b]], midi[a]) for a, b in zip(first, last, strict=True)
    ]
    sums = np.append(0, np.cumsum(confidence, dtype=np.float64))
    mean = np.clip((sums[last] - sums[first]) / (last - first), 0, 1)
    return Notes(time[first], time[last], np.array(sung, float), midi[first], mean)


def _as_sung(pitch: np.ndarray, midi: int) -> float:
    """The median of the frames that belong to the note rather than to a glide or a slip."""
    near = pitch[np.abs(pitch - midi) < 1.5]
    return float(np.median(near)) if len(near) else float(midi)


def with_repeats(melody: Melody, heard: Notes, track: PitchTrack, beats: Beats) -> Melody:
    """One song's melody, with a new note wherever ``heard`` repeats a pitch in the midst of one."""
    time, _ = grid_times(track, beats)
    midi = np.pad(melody.midi[0].cpu().numpy(), 2, constant_values=REST)
    length = heard.offset - heard.onset
    again = (abs(np.diff(heard.pitch)) < 0.6) & (np.minimum(length[1:], length[:-1]) > 0.15)
    cell = np.interp(heard.onset[1:][again], time, np.arange(len(time))).round().astype(int)
    around = midi[cell[:, None] + np.arange(4)]
    cell = cell[(around == around[:, :1]).all(1) & (around[:, 0] != REST)]
    attack = melody.attack.clone()
    attack[0, cell - 1] = attack[0, cell + 1] = False
    attack[0, cell] = True
    return melody._replace(attack=attack)
