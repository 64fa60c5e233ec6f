"""The notes of a stretch of a recording, given what lies on either side of it.

A note or a rest that someone has fixed leaves one path through its frames. The chain on either side
then depends on it only through a transition, so the free stretch between two of them is a small
chain of its own, and decoding that is decoding the whole with them clamped.
"""

import torch
from torch import Tensor

from sbs_torch._values import Notes
from sbs_torch.features._framing import neighbours
from sbs_torch.models._heard import KeptChain, NoteEvidence
from sbs_torch.models.free_time._adapter import Reading
from sbs_torch.models.free_time._notes import decoded, joined, weighted_pitch
from sbs_torch.ops import SemiMarkov

_ONSET_REACH = 5  # frames
_FAINTEST_ONSET = 0.15
_NEAR, _NEAR_SHARE = 0.5, 0.25  # semitones, and the share of the voiced frames within them


@torch.no_grad()
def notes_between(
    evidence: NoteEvidence, frames: range, before: float | None, after: float | None
) -> Notes:
    """The notes in ``frames``, between notes of these pitches; None stands for a rest."""
    parts = []
    for kept, own in _pieces(evidence, frames):
        piece = slice(kept.first + own.start, kept.first + own.stop)
        chain = clamped_chain(
            kept,
            own,
            before if piece.start == frames.start else None,
            after if piece.stop == frames.stop else None,
            _may_start(evidence, piece).to(kept.pitch.device),
        )
        parts.append((piece, _notes(chain, kept, own)))
    return joined(parts)


def clamped_chain(
    kept: KeptChain, own: slice, before: float | None, after: float | None, may_start: Tensor
) -> SemiMarkov:
    """The chain over the frames ``own`` of a piece. A note begins only where it ``may_start``."""
    lattice = kept.lattice
    moves, start, end = lattice.transition[0, 0], lattice.start[:, own], lattice.end[:, own]
    is_note = torch.arange(len(moves), device=moves.device) > 0
    initial, final = moves[_state(kept, before)], moves[:, _state(kept, after)]
    # A rest that meets a rest goes on, and so neither starts nor ends there.
    if before is None:
        initial = initial.where(is_note, -start[0, 0, 0])
    if after is None:
        final = final.where(is_note, -end[0, -1, 0])
    return SemiMarkov(
        lattice.emission[:, own],
        lattice.duration,
        moves,
        initial,
        start=start.masked_fill(~may_start[:, None] & is_note, -torch.inf),
        end=end,
        tail=lattice.tail,
        final=final,
    )


def sung_pitch(evidence: NoteEvidence, frames: range, near: float | None = None) -> float | None:
    """The pitch that the decoder would give a note in ``frames``, or None if none is sung there.

    With ``near``, it is the pitch of that part of the F0 which stays near it, if enough does.
    """
    pitch = evidence.pitch[frames.start : frames.stop]
    emphasis = torch.zeros_like(pitch)
    for kept, own in _pieces(evidence, frames):
        first = kept.first + own.start - frames.start
        emphasis[first : first + own.stop - own.start] = kept.emphasis[own].to(pitch.device)
    voiced = int((~pitch.isnan()).sum())
    if near is not None:
        pitch = pitch.masked_fill((pitch - near).abs() > _NEAR, torch.nan)
    if int((~pitch.isnan()).sum()) <= _NEAR_SHARE * voiced:
        return None
    note = torch.zeros_like(pitch, dtype=torch.long)
    return float(weighted_pitch(pitch, emphasis, pitch.nanmedian(), note))


def _pieces(evidence: NoteEvidence, frames: range) -> list[tuple[KeptChain, slice]]:
    """The chains that hold some of ``frames``, each with those frames as it counts them."""
    shares = (
        (kept, max(frames.start - kept.first, 0), min(frames.stop - kept.first, len(kept.pitch)))
        for kept in evidence.chains
    )
    return [(kept, slice(first, stop)) for kept, first, stop in shares if stop > first]


def _state(kept: KeptChain, pitch: float | None) -> int:
    if pitch is None:
        return 0
    return 1 + int((kept.state_pitch - pitch).abs().nan_to_num(torch.inf).argmin())


def _may_start(evidence: NoteEvidence, frames: slice) -> Tensor:
    """Whether the unclamped chain gave an onset near each frame some chance.

    Without this, shortening a note would only start another in the sound that it gave up.
    """
    first = max(frames.start - _ONSET_REACH, 0)
    mass = neighbours(evidence.onset[first : frames.stop + _ONSET_REACH], _ONSET_REACH, 0).sum(1)
    return mass[frames.start - first : frames.stop - first] >= _FAINTEST_ONSET


def _notes(chain: SemiMarkov, kept: KeptChain, own: slice) -> Notes:
    voice = kept.state_pitch[None], kept.pitch[None, own], kept.emphasis[None, own]
    reading = Reading.of(chain, *voice, kept.threshold)
    return decoded(reading, calibrations=[kept.calibration]).pieces[0].notes
