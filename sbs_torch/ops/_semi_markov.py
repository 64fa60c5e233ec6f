"""The semi-Markov model: segments with explicit durations."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sbs_torch.ops._arguments import (
    as_emission,
    as_paths,
    as_transition,
    batched,
    centred,
    with_final,
)
from sbs_torch.ops._extent import Extent
from sbs_torch.ops._filtering import Filtered, entry_table, filter_segments
from sbs_torch.ops._lattices import SemiMarkovLattice, with_potentials, within
from sbs_torch.ops._library import SEMI_MARKOV_OPERATORS
from sbs_torch.ops._scoring import one_hot, pick, pick_moves, total_where
from sbs_torch.ops._structure import Structure
from sbs_torch.ops._tracing import refuse, surely_none, wants_gradient


class Segmentation(NamedTuple):
    states: Tensor  # [B, T]
    starts: Tensor  # [B, T], true on the first frame of each segment
    score: Tensor  # [B], unnormalised


class SegmentMarginals(NamedTuple):
    """The probability, each [B, T, K], that a frame is in, first in or last in a segment."""

    states: Tensor
    starts: Tensor
    ends: Tensor


class SemiMarkov(Structure[Segmentation, SegmentMarginals]):
    """Segments that tile the frames, each with one state. O(B·T·K·(D+K)) time, O(B·T·K) memory.

    Args:
        emission: [B, T, K]; a segment takes the sum over its frames.
        duration: [D, K] or [B, D, K]; row ``d`` scores a length of ``d + 1``.
        transition: [K, K] or [B, K, K], from → to, or time-varying [B or 1, T-1, K, K] by the last
            frame of the segment that ends. The diagonal starts a new segment in the same state;
            set it to ``-inf`` to forbid that.
        initial: [K] or [B, K]; zero if omitted.
        lengths: [B] frames, from 1 to T. What lies past them is ignored.
        start, end: [B, T, K], added for the first and for the last frame of each segment.
        tail: [K] or [B, K]. With it a segment may outlast D, at the last row of ``duration`` plus
            ``tail`` for each further frame.
        segment: [B, T, D, K], added for the segment that starts at ``t`` and has length ``d + 1``.
            One that outlasts D takes the last entry. Those that pass the end are ignored.
        final: [K] or [B, K], added for the state of each item's last segment.
        backend: "auto", "reference", "cpu" or "cuda".

    >>> only_pairs = torch.tensor([[-torch.inf], [0.0]])
    >>> SemiMarkov(torch.zeros(1, 4, 1), only_pairs, torch.zeros(1, 1)).viterbi().starts
    tensor([[ True, False,  True, False]])
    """

    _operators, _per_step = SEMI_MARKOV_OPERATORS, "emission"

    def __init__(
        self,
        emission: Tensor,
        duration: Tensor,
        transition: Tensor,
        initial: Tensor | None = None,
        lengths: Tensor | Sequence[int] | None = None,
        *,
        start: Tensor | None = None,
        end: Tensor | None = None,
        tail: Tensor | None = None,
        segment: Tensor | None = None,
        final: Tensor | None = None,
        backend: str = "auto",
    ) -> None:
        optional = initial, start, end, tail, segment, final
        emission = as_emission(emission, duration, transition, *optional)
        _, frames, states = emission.shape
        longest = max(duration.shape[-2], 1) if duration.ndim > 1 else 1
        self._varying, self._bounded = transition.ndim == 4, tail is None
        extent = Extent.of(lengths, emission, frames)
        lengths = extent.lengths
        emission, offset = centred(emission, within(lengths, frames))
        self._unfinished = lattice = SemiMarkovLattice(
            emission,
            batched("start", start, emission, frames, states),
            batched("end", end, emission, frames, states),
            batched("duration", duration, emission, longest, states),
            batched("tail", tail, emission, states, default=-torch.inf),
            as_transition(transition, emission, frames, states),
            batched("initial", initial, emission, states),
            batched(
                "segment", segment, emission, frames, 0 if segment is None else longest, states
            ),
            lengths,
        )
        lattice = lattice._replace(end=with_final(lattice.end, final, lengths))
        super().__init__(lattice, extent, offset, backend)

    def segment_marginals(self, *, differentiable: bool | None = None) -> Tensor:
        """[B, T, D, K]: the probability of each whole segment, laid out like ``segment``."""
        lattice = self._with_segment()
        wanted = wants_gradient(differentiable, "segment_marginals", lattice.potentials())
        return self._counts(lattice, wanted)[-1]

    def log_prob(
        self,
        path: Segmentation | tuple[Tensor, Tensor] | Tensor,
        *,
        ignore_index: int | None = None,
    ) -> Tensor:
        """[B]: the log probability of a path, or of ``(states, starts)``. Differentiable.

        A change of state always starts a segment, so [B, T] states alone are a path too. Frames
        whose state is ``ignore_index`` are summed out, and so is whether a segment starts on them
        or, unless ``starts`` says that one does, just after. [B, S, T] paths give [B, S].
        """
        emission = self._lattice.emission
        given, starts = (path, torch.zeros_like(path)) if isinstance(path, Tensor) else path[:2]
        states = as_paths("path states", given, emission, emission.shape[1])
        starts = as_paths("path starts", starts, emission, emission.shape[1])
        starts = starts.expand_as(states) > 0
        several = torch.as_tensor(given).ndim == 3
        return self._log_prob(states, starts, several=several, ignore_index=ignore_index)

    def filter(self, past: Filtered | None = None, *, entry: Tensor | None = None) -> Filtered:
        """Each frame's state probabilities, given the frames up to it. Differentiable.

        The segment that is open at a frame counts with the sum of ``exp(duration)`` over the
        lengths that it may yet reach; those past D are left out if ``tail`` is not negative. Its
        ``end`` does not count yet, nor its ``segment`` until it has D frames.

        Args:
            past: the result for the chunk before this one, which takes the place of ``initial``.
                An item may then have a length of 0. ``final`` plays no part in filtering.
            entry: the transition from that chunk into this one, like one step of ``transition``.
                It is needed if that varies in time.
        """
        lattice, offset = self._to_filter(self._unfinished, continued=past is not None)
        entry = entry_table(lattice, past, entry, varying=self._varying)
        return filter_segments(lattice, offset, self._backend, past, entry)

    def _path(self, steps: Tensor) -> tuple[Tensor, ...]:
        return steps[..., 0], steps[..., 1] > 0

    def _as_path(self, *fields: Tensor) -> Segmentation:
        return Segmentation(*fields)

    def _marginal_counts(self, counts: Sequence[Tensor]) -> Sequence[Tensor]:
        return counts[:3]

    def _as_marginals(self, *fields: Tensor) -> SegmentMarginals:
        return SegmentMarginals(*fields)

    def _indicators(self, *path: Tensor) -> Sequence[Tensor]:
        inside = one_hot(path[0], self._lattice.emission.shape[2])
        starts, ends, _ = _segments(path, path[0] >= 0)
        return [inside, inside & starts[..., None], inside & ends[..., None]]

    def _with_segment(self) -> SemiMarkovLattice:
        lattice = self._lattice
        if lattice.segment.shape[2]:
            return lattice
        shape = lattice.emission.shape[1], *lattice.duration.shape[1:]
        return lattice._replace(segment=batched("segment", None, lattice.emission, *shape))

    def _like(self, other: SemiMarkovLattice) -> SemiMarkovLattice:
        return self._with_segment() if other.segment.shape[2] else self._lattice

    def _check(self, known: Tensor, *path: Tensor) -> Tensor:
        checked = super()._check(known, *path)
        if not self._bounded:
            return checked
        _, ends, age = _segments(path, known)
        longest = self._lattice.duration.shape[1]
        return checked | refuse(
            ends & (age >= longest),
            age + 1,
            "item {item} has a segment of {value} frames that ends at {at}, but the longest that "
            f"duration allows is {longest}: give it more rows or a tail, or mark further starts",
        )

    def _clamped(self, known: Tensor, *path: Tensor) -> SemiMarkovLattice:
        lattice, (states, starts) = super()._clamped(known, *path), path
        later = torch.arange(known.shape[1], device=known.device) > 0
        same = later & known & known.roll(1, 1) & (states == states.roll(1, 1))
        start = lattice.start.masked_fill((same & ~starts)[..., None], -torch.inf)
        lattice = lattice._replace(start=start)
        forced = later & known & starts & (same | ~known.roll(1, 1))
        return lattice if surely_none(forced) else _cut(lattice, forced)

    def _score(self, *path: Tensor) -> Tensor:
        states = path[0]
        emission, start, end, duration, tail, transition, initial, segment, lengths = self._lattice
        frame = torch.arange(states.shape[2], device=states.device)
        live = within(lengths, states.shape[2])[:, None]
        starts, ends, age = _segments(path, live)
        row = age.clamp(max=duration.shape[1] - 1)
        score = (
            total_where(live, pick(emission, frame, states))
            + total_where(starts, pick(start, frame, states))
            + total_where(
                starts[..., 1:], pick_moves(transition, states[..., :-1], states[..., 1:])
            )
            + total_where(ends, pick(end, frame, states))
            + total_where(ends, pick(duration, row, states))
            + total_where(live & (age > row), pick(tail, states))
            + pick(initial, states[..., 0])
        )
        if segment.shape[2]:
            score = score + total_where(ends, pick(segment, frame - age, row, states))
        return score


def _segments(path: Sequence[Tensor], live: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Where the segments of [B, S, T] paths start and end, and each frame's age in its own."""
    states, starts = path
    frame = torch.arange(states.shape[2], device=states.device)
    starts = (starts | (states != states.roll(1, 2)) | (frame == 0)) & live
    ends = (starts | ~live).roll(-1, 2) | (frame == states.shape[2] - 1)
    return starts, ends & live, frame - torch.where(starts, frame, 0).cummax(2).values


def _cut(lattice: SemiMarkovLattice, starts: Tensor) -> SemiMarkovLattice:
    """The paths that start a segment wherever [B, T] ``starts`` is true.

    Each state gets a twin, and the two take turns from one such frame to the next.
    """
    states = lattice.emission.shape[2]
    lattice = with_potentials(lattice, [torch.cat([x, x], -1) for x in lattice.potentials()])
    twin = torch.arange(2 * states, device=starts.device) // states
    return lattice._replace(
        emission=lattice.emission.where(twin == starts.cumsum(1)[..., None] % 2, -torch.inf),
        transition=torch.cat([lattice.transition] * 2, 2),
    )
