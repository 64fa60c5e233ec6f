"""The hidden Markov model, or linear-chain conditional random field."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sbs_torch.ops._lattices import HMMLattice, within
from sbs_torch.ops._n_best import n_best_states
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


class Banded(NamedTuple):
    """Transitions to nearby states: ``scores[..., i, w]`` leads from ``i`` to ``i + lowest + w``.

    Moves that would leave the states are ignored.
    """

    scores: Tensor
    lowest: int


class StatePath(NamedTuple):
    states: Tensor  # [B, T]
    score: Tensor  # [B], unnormalised


class HMM(Structure[StatePath]):
    """A chain of states, one per frame.

    Args:
        emission: [B, T, K].
        transition: from → to; [K, K], [B, K, K], or time-varying [B or 1, T-1, K, K]. As a
            ``Banded``, the same with the band's width W last, at O(K·W) per frame.
        initial: [K] or [B, K]; zero if omitted.
        lengths: [B] frames, from 1 to T. What lies past them is ignored.
        backend: "auto", "reference", "cpu" or "cuda".

    >>> emission = torch.tensor([[[0.0, -9.0], [-9.0, 0.0]]])
    >>> HMM(emission, torch.zeros(2, 2)).viterbi().states
    tensor([[0, 1]])
    """

    _forward = torch.ops.sbs_torch.hmm_forward
    _backward = torch.ops.sbs_torch.hmm_backward
    _trace = torch.ops.sbs_torch.hmm_trace

    def __init__(
        self,
        emission: Tensor,
        transition: Tensor | Banded,
        initial: Tensor | None = None,
        lengths: Tensor | Sequence[int] | None = None,
        *,
        backend: str = "auto",
    ) -> None:
        table, lowest = transition if isinstance(transition, Banded) else (transition, None)
        emission = as_emission(emission, table, initial)
        _, frames, states = emission.shape
        width = states if lowest is None else max(table.shape[-1], 1)
        if table.ndim == 4:
            table = batched("transition", table, emission, frames - 1, states, width)
            table = table if frames > 1 else table.sum(1, keepdim=True)
        else:
            table = batched("transition", table, emission, states, width)[:, None]
        lattice = HMMLattice(
            emission,
            table if lowest is None else _incoming(table, lowest),
            batched("initial", initial, emission, states),
            as_lengths(lengths, emission, frames),
            lowest,
        )
        super().__init__(lattice, backend)

    def marginals(self) -> Tensor:
        """[B, T, K] posterior probabilities, without a gradient; 0 in padding or with no path."""
        return self._counts()[0]

    def log_prob(self, path: StatePath | Tensor) -> Tensor:
        """[B]: the log probability of a path, or of [B, T] states. Differentiable."""
        emission = self._lattice.emission
        states = path if isinstance(path, Tensor) else path[0]
        return self._log_prob(as_indices("path", states, emission, emission.shape[1]))

    def n_best(self, count: int) -> StatePath:
        """The best paths in falling order: states [B, count, T] and score [B, count].

        Where there are fewer paths than that, the rest have states -1 and score ``-inf``.
        """
        if count < 1:
            raise ValueError(f"count must be at least 1, got {count}")
        lattice = self._detached()
        _, messages = self._forward(*lattice, True, self._backend)
        states = n_best_states(*lattice, messages, count)
        return StatePath(states, self._scores(states))

    def _path(self, steps: Tensor) -> tuple[Tensor, ...]:
        return (steps[..., 0],)

    def _result(self, *fields: Tensor) -> StatePath:
        return StatePath(*fields)

    def _score(self, *path: Tensor) -> Tensor:
        return self._scores(path[0][:, None])[:, 0]

    def _scores(self, paths: Tensor) -> Tensor:
        """[B, P] scores of [B, P, T] paths."""
        emission, transition, initial, lengths, lowest = self._lattice
        _, frames, count = emission.shape
        states = paths.transpose(1, 2)
        live = within(lengths, frames)[..., None]
        known = states.clamp(0, count - 1)
        emitted = torch.where(known == states, emission.gather(2, known), -torch.inf)
        source, target = states[:, :-1], states[:, 1:]
        rows = source if lowest is None else target - lowest - source
        tables = transition.flatten(0, 1)
        shape = (tables.shape[0], rows.shape[1] * rows.shape[2] // transition.shape[1])
        moved = pick_pairs(tables, rows.reshape(shape), target.reshape(shape)).view_as(rows)
        first = pick(initial[:, None].expand(-1, states.shape[2], -1), states[:, 0])
        return first + total_where(live, emitted) + total_where(live[:, 1:], moved)


def _incoming(band: Tensor, lowest: int) -> Tensor:
    """A band by source state, [..., K, W], as one by target state, [..., W, K]."""
    states, width = band.shape[-2:]
    rows = torch.arange(width, device=band.device)[:, None]
    source = torch.arange(states, device=band.device) - lowest - rows
    inside = source.clamp(0, states - 1)
    return torch.where(inside == source, band[..., inside, rows], -torch.inf)
