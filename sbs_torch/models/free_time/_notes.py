"""From a chain over a rest and quarter tones to notes."""

from collections.abc import Iterable, Iterator
from dataclasses import fields, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch._values import HOP, Notes
from sbs_torch.features._framing import neighbours, running_max
from sbs_torch.models.free_time._evidence import without_vibrato
from sbs_torch.ops import SemiMarkov
from sbs_torch.ops._semi_markov import SegmentMarginals

_ONSET_TOLERANCE = 5  # frames
SHORTEST_NOTE = 4  # frames
_ONSET_THRESHOLD = 0.4
_FRAME_WORTH = 0.05  # against an onset's 1
_DWELL = 5  # frames
_LONGEST_PIECE = 12_000
_PITCH_TOLERANCE = 0.5
_PITCH_QUANTILE = 0.8
_STRAY = 2.0  # semitones from a note's state, beyond which a frame is not part of its pitch


def pieces(pitch: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """The runs of frames in which something is sung, each with the pitches of its note states."""
    for piece in _runs(pitch):
        if len(state_pitch := _state_pitches(pitch[piece])):
            yield piece, state_pitch


def joined(parts: Iterable[tuple[slice, Notes]]) -> Notes:
    """One recording's notes, from those of its pieces."""
    moved = [Notes.empty()]
    for piece, notes in parts:
        delay = piece.start * HOP
        moved.append(replace(notes, onset=notes.onset + delay, offset=notes.offset + delay))
    return Notes(*(np.concatenate([getattr(p, f.name) for p in moved]) for f in fields(Notes)))


def weighted_pitch(pitch: Tensor, emphasis: Tensor, nominal: Tensor, note: Tensor) -> Tensor:
    """Each note's weighted mean F0, over its frames near ``nominal``; NaN if it has none.

    The arguments are [T], and ``note`` numbers the notes. As a mean of the tracked F0, the result
    cannot take on a bias of the training labels: a steady tone keeps its pitch.
    """
    deviation = pitch - nominal
    own = deviation.abs() < _STRAY
    weight = (4 * (emphasis / 4).tanh()).exp() * own
    total = pitch.new_zeros(int(note[-1]) + 1).scatter_add(0, note, weight)
    sums = torch.zeros_like(total).scatter_add(0, note, weight * pitch.where(own, 0))
    return (sums / total.clamp(min=1e-6)).masked_fill(total == 0, torch.nan)


def likeliest_paths(
    marginals: SegmentMarginals, state_pitch: Tensor, lengths: Tensor
) -> tuple[Tensor, ...]:
    """States and starts [B, T] of the paths that get most onsets and frames right, in expectation.

    The single best path would not do: an onset's or a short rest's probability is spread over many
    neighbouring paths, so that path tends to go without them.
    """
    starts = neighbours(marginals.starts[..., 1:].sum(2), _ONSET_TOLERANCE, 0)
    taper = torch.bartlett_window(starts.shape[2] + 2, False, device=starts.device)[1:-1]
    peaked = (starts * taper).sum(2)
    onset = starts.sum(2) * (peaked >= running_max(peaked, _ONSET_TOLERANCE)) - _ONSET_THRESHOLD
    rest, notes = marginals.states[..., :1], marginals.states[..., 1:]
    alike = (1 - (state_pitch[:, None] - state_pitch[..., None]).square()).clamp(min=0).nan_to_num()
    sounding = (
        (notes @ alike).lerp(1 - rest, 0.5).masked_fill(state_pitch.isnan()[:, None], -torch.inf)
    )
    duration = rest.new_zeros(SHORTEST_NOTE, 1 + notes.shape[2])
    duration[:-1, 1:] = -torch.inf
    return SemiMarkov(
        _FRAME_WORTH * torch.cat([rest, sounding], 2),
        duration,
        duration[-1].expand(duration.shape[1], -1),
        None,
        lengths,
        start=pad(onset[..., None].expand_as(notes), (1, 0)),
        tail=duration[-1],
    )._walk(None)[0]


def path_notes(
    states: Tensor,
    starts: Tensor,
    start_marginals: Tensor,
    state_pitch: Tensor,
    pitch: Tensor,
    emphasis: Tensor | None = None,
) -> Notes:
    """The notes on one path [T], with ``midi`` merely rounded.

    Args:
        states, starts: the path. State 0 is the rest.
        start_marginals: [T, K] the probability that a segment of each state begins at each frame.
        state_pitch: [K-1] of the other states.
        pitch: [T] the tracked MIDI pitch, NaN where unvoiced.
        emphasis: [T] the log weight of each frame in its note's pitch, if a model has learned it.
    """
    state_pitch = pad(state_pitch, (1, 0), value=torch.nan)
    first = starts.nonzero()[:, 0]
    stop = pad(first[1:], (0, 1), value=len(states))
    sounding = states[first] > 0
    first, stop = first[sounding], stop[sounding]
    nominal = state_pitch[states[first]]

    around = neighbours(start_marginals.T, _ONSET_TOLERANCE, 0)[:, first].sum(-1).T
    alike = (state_pitch - nominal[:, None]).abs() <= _PITCH_TOLERANCE + 1e-3
    confidence = (around * alike).sum(-1).clamp(0, 1).cpu().double().numpy()

    if emphasis is None:
        spans = zip(first.tolist(), stop.tolist(), nominal.tolist(), strict=True)
        pitch = pitch.cpu()
        sung = np.array([_sung_pitch(pitch[begin:end], state) for begin, end, state in spans])
    else:
        means = weighted_pitch(pitch, emphasis, state_pitch[states], starts.cumsum(0) - 1)[sounding]
        sung = means.where(~means.isnan(), nominal).cpu().double().numpy()
    onset, offset = first.cpu().numpy() * HOP, stop.cpu().numpy() * HOP
    return Notes(onset, offset, sung, sung.round().astype(np.int64), confidence)


def _state_pitches(pitch: Tensor) -> Tensor:
    """The quarter tones near which the recording dwells."""
    steps = (2 * pitch[~pitch.isnan()].clamp(0, 127)).round().long()
    used = neighbours(torch.bincount(steps, minlength=256), 1, 0).sum(-1) >= _DWELL
    return used.nonzero()[:, 0] / 2


def _runs(pitch: Tensor) -> Iterator[slice]:
    """Cut a long recording in its widest silences, to bound the memory that inference needs."""
    first, total = 0, len(pitch)
    while total - first > _LONGEST_PIECE:
        earliest = first + _LONGEST_PIECE // 2
        voiced = ~pitch[earliest : first + _LONGEST_PIECE].isnan()
        taper = torch.bartlett_window(101, periodic=False, device=voiced.device)
        cut = earliest + int((neighbours(voiced.float(), 50, 1) @ taper).argmin())
        yield slice(first, cut)
        first = cut
    yield slice(first, total)


def _sung_pitch(pitch: Tensor, nominal: float) -> float:
    """An upper quantile of the centre line: singers scoop into notes and sag out of them."""
    own = pitch[(pitch - nominal).abs() < _STRAY]
    if len(own) == 0:
        return nominal
    return float(np.quantile(without_vibrato(own).numpy(), _PITCH_QUANTILE))
