"""The semi-Markov model: segments with explicit durations."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sbs_torch.ops._lattices import SemiMarkovLattice, within
from sbs_torch.ops._structure import (
    Structure,
    as_emission,
    as_indices,
    as_lengths,
    batched,
    pick,
    pick_pairs,
    total_where,
)


class Segmentation(NamedTuple):
    states: Tensor  # [B, T]
    starts: Tensor  # [B, T], true on the first frame of each segment
    score: Tensor  # [B], unnormalised


class SegmentMarginals(NamedTuple):
    """The probability, each [B, T, K], that a frame is in, first in or last in a segment."""

    states: Tensor
    starts: Tensor
    ends: Tensor


class SemiMarkov(Structure[Segmentation]):
    """Segments that tile the frames, each with one state. O(B·T·K·(D+K)) time, O(B·T·K) memory.

    Args:
        emission: [B, T, K]; a segment takes the sum over its frames.
        duration: [D, K] or [B, D, K]; row ``d`` scores a length of ``d + 1``.
        transition: [K, K] or [B, K, K], from → to. The diagonal starts a new segment in the same
            state; set it to ``-inf`` to forbid that.
        initial: [K] or [B, K]; zero if omitted.
        lengths: [B] frames, from 1 to T. What lies past them is ignored.
        start, end: [B, T, K], added for the first and for the last frame of each segment.
        tail: [K] or [B, K]. With it a segment may outlast D, at the last row of ``duration`` plus
            ``tail`` for each further frame.
        backend: "auto", "reference", "cpu" or "cuda".

    >>> only_pairs = torch.tensor([[-torch.inf], [0.0]])
    >>> SemiMarkov(torch.zeros(1, 4, 1), only_pairs, torch.zeros(1, 1)).viterbi().starts
    tensor([[ True, False,  True, False]])
    """

    _forward = torch.ops.sbs_torch.semi_markov_forward
    _backward = torch.ops.sbs_torch.semi_markov_backward
    _trace = torch.ops.sbs_torch.semi_markov_trace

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
        backend: str = "auto",
    ) -> None:
        emission = as_emission(emission, duration, transition, initial, start, end, tail)
        _, frames, states = emission.shape
        longest = max(duration.shape[-2], 1) if duration.ndim > 1 else 1
        lattice = SemiMarkovLattice(
            emission,
            batched("start", start, emission, frames, states),
            batched("end", end, emission, frames, states),
            batched("duration", duration, emission, longest, states),
            batched("tail", tail, emission, states, default=-torch.inf),
            batched("transition", transition, emission, states, states),
            batched("initial", initial, emission, states),
            as_lengths(lengths, emission, frames),
        )
        super().__init__(lattice, backend)

    def marginals(self) -> SegmentMarginals:
        """Posterior probabilities, without a gradient; 0 in the padding or with no path."""
        return SegmentMarginals(*self._counts()[:3])

    def log_prob(self, path: Segmentation | tuple[Tensor, Tensor] | Tensor) -> Tensor:
        """[B]: the log probability of a path, or of ``(states, starts)``. Differentiable.

        A change of state always starts a segment, so [B, T] states alone are a path too.
        """
        emission = self._lattice.emission
        states, starts = (path, torch.zeros_like(path)) if isinstance(path, Tensor) else path[:2]
        states = as_indices("path states", states, emission, emission.shape[1])
        starts = as_indices("path starts", starts, emission, emission.shape[1])
        return self._log_prob(states, starts > 0)

    def _path(self, steps: Tensor) -> tuple[Tensor, ...]:
        return steps[..., 0], steps[..., 1] > 0

    def _result(self, *fields: Tensor) -> Segmentation:
        return Segmentation(*fields)

    def _score(self, *path: Tensor) -> Tensor:
        states, starts = path
        emission, start, end, duration, tail, transition, initial, lengths = self._lattice
        frame = torch.arange(states.shape[1], device=states.device)
        live = within(lengths, states.shape[1])
        before = states.roll(1, 1)
        starts = (starts | (states != before) | (frame == 0)) & live
        ends = (starts.roll(-1, 1) | (frame == lengths[:, None] - 1)) & live
        age = frame - torch.where(starts, frame, 0).cummax(1).values
        longest = duration.shape[1]
        lasting = pick_pairs(duration, age.clamp(max=longest - 1), states)
        outlasting = pick_pairs(tail[:, None], torch.zeros_like(states), states)
        return (
            pick(initial, states[:, 0])
            + total_where(live, pick(emission, states))
            + total_where(starts, pick(start, states))
            + total_where(starts & (frame > 0), pick_pairs(transition, before, states))
            + total_where(ends, pick(end, states) + lasting)
            + total_where(live & (age >= longest), outlasting)
        )
