"""From a chain over a rest and quarter tones to notes."""

from collections.abc import Callable, Iterator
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
_LONGEST_PIECE = 30_000
_PITCH_TOLERANCE = 0.5
_PITCH_QUANTILE = 0.8
_STRAY = 2.0  # semitones from a note's state, beyond which a frame is not part of its pitch


def decode(
    pitch: Tensor,
    chain: Callable[[slice, Tensor], SemiMarkov],
    emphasis: Tensor | None = None,
) -> Notes:
    """The notes of one recording, with ``midi`` merely rounded.

    Args:
        pitch: [T] the tracked MIDI pitch, NaN where unvoiced.
        chain: the model of a run of frames, given the pitches [K-1] of the states after the rest.
        emphasis: [T] the log weight of each frame in its note's pitch, if a model has learned it.
    """
    parts = [Notes.empty()]
    for piece in _pieces(pitch):
        state_pitch = _state_pitches(pitch[piece])
        if len(state_pitch):
            weights = None if emphasis is None else emphasis[piece]
            notes = _best_notes(chain(piece, state_pitch), state_pitch, pitch[piece], weights)
            delay = piece.start * HOP
            parts.append(replace(notes, onset=notes.onset + delay, offset=notes.offset + delay))
    return Notes(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Notes)))


def start_probability(pitch: Tensor, chain: Callable[[slice, Tensor], SemiMarkov]) -> Tensor:
    """[T]: the probability that a note of any pitch starts at each frame."""
    probability = torch.zeros_like(pitch)
    for piece in _pieces(pitch):
        if len(state_pitch := _state_pitches(pitch[piece])):
            probability[piece] = chain(piece, state_pitch).marginals().starts[0, :, 1:].sum(1)
    return probability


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


def _likeliest_notes(marginals: SegmentMarginals, alike: Tensor) -> tuple[Tensor, Tensor]:
    """States and starts [T] of the path that gets most onsets and frames right, in expectation.

    The single best path would not do: an onset's or a short rest's probability is spread over many
    neighbouring paths, so that path tends to go without them.
    """
    starts = neighbours(marginals.starts[0, :, 1:].sum(1), _ONSET_TOLERANCE, 0)
    peaked = starts @ torch.bartlett_window(starts.shape[1] + 2, False, device=starts.device)[1:-1]
    onset = starts.sum(1) * (peaked >= running_max(peaked, _ONSET_TOLERANCE)) - _ONSET_THRESHOLD
    occupied = marginals.states[0]
    is_note = torch.arange(len(alike), device=alike.device) > 0
    sounding = torch.lerp(occupied @ alike, 1 - occupied[:, :1], 0.5)
    duration = occupied.new_zeros(SHORTEST_NOTE, len(alike))
    duration[:-1, 1:] = -torch.inf
    path = SemiMarkov(
        _FRAME_WORTH * torch.where(is_note, sounding, occupied)[None],
        duration,
        torch.zeros_like(alike),
        start=(onset[:, None] * is_note)[None],
        tail=duration[-1],
    )._walk(None)[0]
    return path[0][0], path[1][0]


def _best_notes(
    chain: SemiMarkov, state_pitch: Tensor, pitch: Tensor, emphasis: Tensor | None
) -> Notes:
    state_pitch = pad(state_pitch, (1, 0), value=torch.nan)
    apart = (state_pitch - state_pitch[:, None]).abs()
    marginals = chain.marginals()
    if emphasis is None:  # a posterior set by rule is not calibrated enough to average over
        (states,), (starts,), _ = chain.viterbi()
    else:
        states, starts = _likeliest_notes(marginals, (1 - apart.square()).clamp(min=0).nan_to_num())
    first = starts.nonzero()[:, 0]
    stop = pad(first[1:], (0, 1), value=len(states))
    sounding = states[first] > 0
    first, stop = first[sounding], stop[sounding]
    nominal = state_pitch[states[first]]

    around = neighbours(marginals.starts[0].T, _ONSET_TOLERANCE, 0)[:, first].sum(-1).T
    alike = apart[states[first]] <= _PITCH_TOLERANCE + 1e-3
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


def _pieces(pitch: Tensor) -> Iterator[slice]:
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
