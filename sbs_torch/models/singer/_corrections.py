"""Corrected notes, cut into short excerpts of the chains that they are paths through."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from sbs_torch._buckets import bucketed
from sbs_torch._values import HOP, Notes, selected
from sbs_torch.models._heard import Cues, KeptChain, NoteEvidence
from sbs_torch.models.free_time._adapter import Reading, regressors
from sbs_torch.models.free_time._notes import labelled_levels, state_pitches
from sbs_torch.ops._lattices import SemiMarkovLattice

_SHORTEST, _LONGEST = 300, 800  # frames that an excerpt should have
_CLEAR_REST = 5  # frames to either side of a cut
_BATCH_FRAMES = 4000


class Excerpts(NamedTuple):
    """A padded batch. A note never runs across an excerpt's end."""

    reading: Reading
    inputs: Tensor  # [B, T, rows] the adapter's regressors
    muted: Tensor  # [B, T]
    states: Tensor  # [B, T] of the corrected path
    starts: Tensor  # [B, T]
    label: Tensor  # [B, T] the corrected pitch
    notes: list[Notes]  # as corrected, timed from each excerpt's start
    calibrations: list[tuple[float, float]]

    @property
    def frames(self) -> int:
        return int(self.reading.lattice.lengths.sum())


def excerpts_of(evidence: NoteEvidence, notes: Notes, passages: np.ndarray) -> list[Excerpts]:
    """Batches of one, from the ``passages`` [N, 2] of a take whose chains were kept."""
    found = []
    for kept in evidence.chains:
        assert kept.cues is not None
        if kept.state_pitch.isnan().all():
            continue
        times = (np.stack([notes.onset, notes.offset], 1) / HOP).round() - kept.first
        pitch = kept.pitch.cpu().numpy()
        path = labelled_levels(pitch, np.column_stack([times, notes.pitch]))
        whole = torch.tensor([len(pitch)], device=kept.pitch.device)
        inputs = regressors(Cues._make(part[None] for part in kept.cues), whole)
        for first, stop in ((passages / HOP).round().astype(int) - kept.first).clip(0, len(pitch)):
            for frames in _cuts(first, stop, path[0], path[2]):
                own = (times[:, 0] >= frames.start) & (times[:, 0] < frames.stop)
                shown = selected(notes, own)
                delay = min((kept.first + frames.start) * HOP, shown.onset.min(initial=np.inf))
                shown = replace(shown, onset=shown.onset - delay, offset=shown.offset - delay)
                found.append(_excerpt(kept, frames, inputs, [x[frames] for x in path], shown))
    return found


def batched(excerpts: Sequence[Excerpts]) -> list[Excerpts]:
    """Batches of one, joined by their lengths."""
    return [_joined(batch) for batch in bucketed(excerpts, lambda x: x.frames, _BATCH_FRAMES)]


def sings_when_muted(batches: Sequence[Excerpts]) -> bool:
    """Whether more of what the network took for speech is labelled as notes than as rests."""
    return bool(sum((batch.muted * (2 * (batch.states > 0) - 1)).sum() for batch in batches) > 0)


def _cuts(first: int, stop: int, level: np.ndarray, starts: np.ndarray) -> Iterator[slice]:
    """Cut in a clear rest where there is one soon enough, and else where a note starts."""
    rest = np.isnan(level)
    between = np.append(rest | starts, True) | np.insert(rest, 0, True)
    places = first + np.flatnonzero(between[first : stop + 1])
    if len(places) < 2:
        return
    first, stop = places[0], places[-1]
    clear = np.convolve(~rest, np.ones(2 * _CLEAR_REST + 1))[_CLEAR_REST:] == 0
    while stop - first > _LONGEST:
        later = places[places >= first + _SHORTEST]
        soon = later[later <= min(first + _LONGEST, stop - 1)]
        cut = next(iter(soon[clear[soon]]), later[0])
        yield slice(first, cut)
        first = cut
    if stop > first:
        yield slice(first, stop)


def _excerpt(
    kept: KeptChain, frames: slice, inputs: Tensor, path: Sequence[np.ndarray], notes: Notes
) -> Excerpts:
    """Only the states that are sung or labelled in it are kept, which halves the work."""
    assert kept.cues is not None
    level, label, starts = (torch.from_numpy(part).to(inputs.device) for part in path)
    nearest = (level[:, None] - kept.state_pitch).abs().nan_to_num(torch.inf).argmin(1)
    used = torch.isin(kept.state_pitch, state_pitches(kept.pitch[frames]))
    used[nearest] = True
    states = used.cumsum(0)[nearest].masked_fill(level.isnan(), 0)
    own, whole = pad(used, (1, 0), value=True).nonzero()[:, 0], kept.lattice
    lattice = whole._replace(
        **{name: getattr(whole, name)[:, frames, own] for name in ("emission", "start", "end")},
        duration=whole.duration[..., own],
        tail=whole.tail[..., own],
        initial=whole.initial[..., own],
        transition=whole.transition[:, :, own[:, None], own],
        lengths=torch.full_like(whole.lengths, len(level)),
    )
    voice = kept.state_pitch[None, used], kept.pitch[None, frames], kept.emphasis[None, frames]
    return Excerpts(
        Reading(lattice, *voice, kept.threshold),
        inputs[:, frames],
        kept.cues.muted[None, frames],
        states[None],
        starts[None],
        label[None].nan_to_num(),
        [notes],
        [kept.calibration],
    )


def _joined(batch: Sequence[Excerpts]) -> Excerpts:
    size = max(one.reading.lattice.emission.shape[2] for one in batch)

    def stacked(parts: Sequence[Tensor], fill: float = 0) -> Tensor:
        return pad_sequence([part[0] for part in parts], True, fill)

    def widened(lattice: SemiMarkovLattice) -> list[Tensor]:
        more = size - lattice.emission.shape[2]
        tables = lattice.start, lattice.end, lattice.duration, lattice.tail
        return [
            pad(lattice.emission, (0, more), value=-torch.inf),
            *(pad(table, (0, more)) for table in tables),
            pad(lattice.transition, (0, more, 0, more)),
            pad(lattice.initial, (0, more)),
        ]

    lattices, state_pitch, pitch, emphasis, _ = zip(*(x.reading for x in batch), strict=True)
    tables = map(stacked, zip(*map(widened, lattices), strict=True))
    lattice = lattices[0]._replace(
        **dict(zip(SemiMarkovLattice._fields, tables, strict=False)),
        lengths=torch.cat([lattice.lengths for lattice in lattices]),
    )
    voice = stacked(state_pitch, torch.nan), stacked(pitch, torch.nan), stacked(emphasis)
    _, inputs, muted, states, starts, label, notes, calibrations = zip(*batch, strict=True)
    return Excerpts(
        Reading(lattice, *voice, batch[0].reading.threshold),
        stacked(inputs),
        stacked(muted),
        stacked(states),
        stacked(starts),
        stacked(label),
        [own for (own,) in notes],
        [own for (own,) in calibrations],
    )
