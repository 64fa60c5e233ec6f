"""From a chain over a rest and quarter tones to notes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch._transfers import read_back
from sbs_torch._values import HOP, Notes
from sbs_torch.features._framing import neighbours, running_max
from sbs_torch.models._heard import KEEP_CHAINS, Cues, KeptChain, NoteEvidence
from sbs_torch.models.free_time._adapter import NoteAdapter, Reading, adapted, regressors
from sbs_torch.models.free_time._evidence import VIBRATO_REACH, without_vibrato
from sbs_torch.ops import SemiMarkov
from sbs_torch.ops._lattices import SemiMarkovLattice
from sbs_torch.ops._semi_markov import SegmentMarginals

_ONSET_TOLERANCE = 5  # frames
SHORTEST_NOTE = 4  # frames
_FRAME_WORTH = 0.05  # against an onset's 1
_DWELL = 5  # frames
_LONGEST_PIECE = 12_000
_QUARTER_TONES = 256
_PITCH_TOLERANCE = 0.5
_PITCH_QUANTILE = 0.8
_VIBRATO_FRAMES = 30
_VIBRATO_SWING = 0.28  # mean semitones from the centre line; half of it counts as none
_STRAY = 2.0  # semitones from a note's state, beyond which a frame is not part of its pitch


def pieces(pitch: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """The runs of frames in which something is sung, each with the pitches of its note states."""
    for piece in runs(~pitch.isnan()):
        if len(state_pitch := state_pitches(pitch[piece])):
            yield piece, state_pitch


def joined(parts: Iterable[tuple[slice, Notes]]) -> Notes:
    """One recording's notes, from those of its pieces."""
    moved = [Notes.empty()]
    for piece, notes in parts:
        delay = piece.start * HOP
        moved.append(replace(notes, onset=notes.onset + delay, offset=notes.offset + delay))
    return Notes(*(np.concatenate([getattr(p, f.name) for p in moved]) for f in fields(Notes)))


class Decoded(NamedTuple):
    """On the host, but for the chains that are kept."""

    pieces: list[NoteEvidence]
    beside: list[Tensor]


def decoded(
    reading: Reading,
    cues: Callable[[], Cues] | None = None,
    adapter: NoteAdapter | None = None,
    calibrations: Sequence[tuple[float, float]] | None = None,
    beside: Sequence[Tensor] = (),
) -> Decoded:
    """What the chain holds for each piece of a batch. An ``adapter`` needs the ``cues``.

    ``calibrations`` are the slope and the shift of each piece's confidence, as a logit. The device
    is waited for once, and the tensors ``beside`` are read back in that wait too.
    """
    lengths, state_pitch = reading.lattice.lengths, reading.state_pitch
    calibrations = calibrations or [(1.0, 0.0)] * len(lengths)
    heard = cues() if cues is not None and (adapter is not None or KEEP_CHAINS.get()) else None
    if adapter is not None:
        assert heard is not None
        reading = adapted(reading, regressors(heard, lengths), heard.muted, adapter)
        gain, lift = adapter.calibration
        calibrations = [(gain * slope, gain * shift + lift) for slope, shift in calibrations]
    marginals = reading.chain().marginals(differentiable=False)
    paths = likeliest_paths(marginals, state_pitch, lengths, reading.threshold)
    by_frame = *paths, *marginals[:2], reading.pitch, reading.emphasis
    lengths, state_pitch, *rest = read_back([lengths, state_pitch, *by_frame, *beside])
    pieces = []
    for item, length in enumerate(lengths.tolist()):
        own, count = (item, slice(length)), int((~state_pitch[item].isnan()).sum())
        states, starts, sounding, begun, pitch, emphasis = (x[own] for x in rest[: len(by_frame)])
        notes = path_notes(states, starts, begun, state_pitch[item], pitch, emphasis)
        pieces.append(
            NoteEvidence(
                calibrated(notes, calibrations[item]),
                pitch,
                begun[:, 1:].sum(1),
                sounding[:, 1 : count + 1],
                state_pitch[item, :count],
                (_kept(reading, heard, own, calibrations[item]),) if KEEP_CHAINS.get() else (),
            )
        )
    return Decoded(pieces, rest[len(by_frame) :])


def _kept(
    reading: Reading, cues: Cues | None, own: tuple[int, slice], calibration: tuple[float, float]
) -> KeptChain:
    item = own[0]
    return KeptChain(
        SemiMarkovLattice._make(part[item : item + 1] for part in reading.lattice),
        reading.state_pitch[item],
        reading.pitch[own],
        reading.emphasis[own],
        reading.threshold,
        calibration,
        cues=None if cues is None else Cues._make(part[own] for part in cues),
    )


def calibrated(notes: Notes, calibration: tuple[float, float]) -> Notes:
    """With the logit of their confidence under this slope and shift."""
    if calibration == (1, 0):
        return notes
    sure = notes.confidence.clip(1e-4, 1 - 1e-4)
    odds = (sure / (1 - sure)) ** calibration[0] * np.exp(calibration[1])
    return replace(notes, confidence=odds / (1 + odds))


def joined_evidence(parts: Sequence[tuple[slice, NoteEvidence]], pitch: Tensor) -> NoteEvidence:
    """One recording's evidence, from that of its pieces in any order and its whole F0."""
    parts = sorted(parts, key=lambda part: part[0].start)
    state_pitch = torch.cat([pitch[:0], *(part.state_pitch for _, part in parts)]).unique()
    onset, states = torch.zeros_like(pitch), pitch.new_zeros(len(pitch), len(state_pitch))
    for piece, part in parts:
        onset[piece] = part.onset
        states[piece, torch.searchsorted(state_pitch, part.state_pitch)] = part.states
    notes = joined((piece, part.notes) for piece, part in parts)
    chains = (kept._replace(first=piece.start) for piece, part in parts for kept in part.chains)
    return NoteEvidence(notes, pitch, onset, states, state_pitch, tuple(chains))


def weighted_pitch(pitch: Tensor, emphasis: Tensor, nominal: Tensor, note: Tensor) -> Tensor:
    """Each note's weighted mean F0, over its frames near ``nominal``; NaN if it has none.

    The arguments are [T], and ``note`` numbers the notes. As a mean of the tracked F0, the result
    cannot take on a bias of the training labels: a steady tone keeps its pitch. A note with
    vibrato is first reduced to its centre line, so that the weights cannot favour the crests.
    """
    own = (pitch - nominal).abs() < _STRAY
    pitch = pitch.where(own, 0)

    def total(values: Tensor) -> Tensor:
        return pitch.new_zeros(int(note[-1]) + 1).scatter_add(0, note, values * own)

    # Each note is set apart by a gap, so that its centre line owes nothing to its neighbours.
    place = torch.arange(len(note), device=note.device) + VIBRATO_REACH * note
    apart = pitch.new_full((int(place[-1]) + 1,), torch.nan)
    centre = without_vibrato(apart.scatter(0, place, pitch.masked_fill(~own, torch.nan)))[place]
    swing, frames = pitch - centre.nan_to_num(), total(torch.ones_like(pitch))
    extent = total(swing.abs()) / frames.clamp(min=1)
    # A narrow one is known by its regularity: half a period later it is on the other side.
    later = (swing * own).roll(-VIBRATO_REACH) * (note.roll(-VIBRATO_REACH) == note)
    regular = -total(swing * later) / total((swing.square() + later.square()) / 2).clamp(min=1e-6)
    vibrato = torch.maximum(2 * extent / _VIBRATO_SWING - 1, 4 * regular - 1).clamp(0, 1)
    vibrato = vibrato * (frames >= _VIBRATO_FRAMES)
    weight = (4 * (emphasis / 4).tanh()).exp()
    mean = total(weight * (pitch - vibrato[note] * swing)) / total(weight).clamp(min=1e-6)
    return mean.masked_fill(frames == 0, torch.nan)


def likeliest_paths(
    marginals: SegmentMarginals, state_pitch: Tensor, lengths: Tensor, threshold: float
) -> tuple[Tensor, ...]:
    """States and starts [B, T] of the paths that get most onsets and frames right, in expectation.

    The single best path would not do: an onset's or a short rest's probability is spread over many
    neighbouring paths, so that path tends to go without them. An onset pays for itself from a
    probability of ``threshold``.
    """
    starts = neighbours(marginals.starts[..., 1:].sum(2), _ONSET_TOLERANCE, 0)
    taper = torch.bartlett_window(starts.shape[2] + 2, False, device=starts.device)[1:-1]
    peaked = (starts * taper).sum(2)
    onset = starts.sum(2) * (peaked >= running_max(peaked, _ONSET_TOLERANCE))
    onset = onset - threshold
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
    ).viterbi()[:2]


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


def labelled_levels(pitch: np.ndarray, notes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Labelled notes [N, 3], timed in frames, as a path: each frame's level, label and start.

    The first two are NaN in a rest. A note's level follows the tracked ``pitch`` [T], which labels
    only come near. Notes too short for the chain are left out.
    """
    level, label = np.full((2, len(pitch)), np.nan, np.float32)
    starts, end = np.zeros(len(pitch), bool), 0
    notes = notes[notes[:, 1] > notes[:, 0]]
    for (first, stop, value), limit in zip(notes, [*notes[1:, 0], np.inf], strict=False):
        first, stop = max(int(first), end), int(min(stop, limit, len(pitch)))
        if stop - first >= SHORTEST_NOTE:
            own = pitch[first:stop][~np.isnan(pitch[first:stop])]
            near = own[abs(own - value) < 1.5]
            own = near if 3 * len(near) > len(own) else own
            level[first:stop] = np.median(own) if len(own) else value
            label[first:stop], starts[first], end = value, True, stop
    return level, label, starts


def pitch_errors(
    pitch: Tensor, emphasis: Tensor, state_pitch: Tensor, path: Sequence[Tensor], label: Tensor
) -> Tensor:
    """For each start of a batch of paths, how far above its ``label`` [B, T] the note is read."""
    states, starts = path
    nominal = state_pitch.gather(1, (states - 1).clamp(min=0)).masked_fill(states == 0, torch.nan)
    note = starts.flatten().cumsum(0)
    sung = weighted_pitch(pitch.flatten(), emphasis.flatten(), nominal.flatten(), note)[1:]
    return (sung - label[starts]).nan_to_num()


def state_pitches(pitch: Tensor) -> Tensor:
    """The quarter tones near which the recording dwells."""
    return dwelt_on(pitch).nonzero()[:, 0] / 2


def dwelt_on(pitch: Tensor) -> Tensor:
    """For each quarter tone from MIDI 0, whether ``pitch`` [..., T] dwells near it."""
    steps = (2 * pitch.nan_to_num().clamp(0, 127)).round().long()
    counts = steps.new_zeros(*pitch.shape[:-1], _QUARTER_TONES)
    counts.scatter_add_(-1, steps, (~pitch.isnan()).long())
    return neighbours(counts, 1, 0).sum(-1) >= _DWELL


def lowest_states(used: Tensor, room: int) -> Tensor:
    """[B, room]: the pitches of the quarter tones that are ``used``, and then NaN."""
    order = (~used).long().argsort(dim=1, stable=True)[:, :room]
    return (order / 2).masked_fill(~used.gather(1, order), torch.nan)


def runs(voiced: Tensor, stride: int = 1) -> Iterator[slice]:
    """Cut a long recording in its widest silences, to bound the memory that inference needs.

    ``voiced`` and the results count every ``stride``-th frame.
    """
    first, total, longest, reach = 0, len(voiced), _LONGEST_PIECE // stride, 50 // stride
    while total - first > longest:
        earliest = first + longest // 2
        late = voiced[earliest : first + longest].float()
        taper = torch.bartlett_window(2 * reach + 1, periodic=False, device=voiced.device)
        cut = earliest + int((neighbours(late, reach, 1) @ taper).argmin())
        yield slice(first, cut)
        first = cut
    yield slice(first, total)


def _sung_pitch(pitch: Tensor, nominal: float) -> float:
    """An upper quantile of the centre line: singers scoop into notes and sag out of them."""
    own = pitch[(pitch - nominal).abs() < _STRAY]
    if len(own) == 0:
        return nominal
    return float(np.quantile(without_vibrato(own).numpy(), _PITCH_QUANTILE))
