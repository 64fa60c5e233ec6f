"""The hidden Markov model, or linear-chain conditional random field."""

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
from sbs_torch.ops._filtering import Filtered, entry_table, filter_hmm
from sbs_torch.ops._lattices import HMMLattice, within
from sbs_torch.ops._library import HMM_OPERATORS
from sbs_torch.ops._n_best import n_best_states
from sbs_torch.ops._scoring import one_hot, pick, pick_moves, total_where
from sbs_torch.ops._structure import Structure


class Banded(NamedTuple):
    """Transitions to nearby states: ``scores[..., i, w]`` leads from ``i`` to ``i + lowest + w``.

    Moves that would leave the states are ignored.
    """

    scores: Tensor
    lowest: int


class StatePath(NamedTuple):
    states: Tensor  # [B, T]
    score: Tensor  # [B], unnormalised


class HMM(Structure[StatePath, Tensor]):
    """A chain of states, one per frame.

    Args:
        emission: [B, T, K].
        transition: from → to; [K, K], [B, K, K], or time-varying [B or 1, T-1, K, K]. As a
            ``Banded``, the same with the band's width W last, at O(K·W) per frame. Its
            pairwise marginals are then laid out like the band.
        initial: [K] or [B, K]; zero if omitted.
        lengths: [B] frames, from 1 to T. What lies past them is ignored.
        final: [K] or [B, K], added for the state of each item's last frame.
        backend: "auto", "reference", "cpu" or "cuda".

    >>> emission = torch.tensor([[[0.0, -9.0], [-9.0, 0.0]]])
    >>> HMM(emission, torch.zeros(2, 2)).viterbi().states
    tensor([[0, 1]])
    """

    _operators, _per_step = HMM_OPERATORS, "emission"

    def __init__(
        self,
        emission: Tensor,
        transition: Tensor | Banded,
        initial: Tensor | None = None,
        lengths: Tensor | Sequence[int] | None = None,
        *,
        final: Tensor | None = None,
        backend: str = "auto",
    ) -> None:
        table, lowest = transition if isinstance(transition, Banded) else (transition, None)
        emission = as_emission(emission, table, initial, final)
        _, frames, states = emission.shape
        self._varying = table.ndim == 4
        width = states if lowest is None else max(table.shape[-1], 1)
        table = as_transition(table, emission, frames, width)
        extent = Extent.of(lengths, emission, frames)
        lengths = extent.lengths
        emission, offset = centred(emission, within(lengths, frames))
        self._unfinished = HMMLattice(
            emission,
            table if lowest is None else _incoming(table, lowest),
            batched("initial", initial, emission, states),
            lengths,
            lowest,
        )
        lattice = self._unfinished._replace(emission=with_final(emission, final, lengths))
        super().__init__(lattice, extent, offset, backend)

    def log_prob(self, path: StatePath | Tensor, *, ignore_index: int | None = None) -> Tensor:
        """[B]: the log probability of a path, or of [B, T] states. Differentiable.

        Frames whose state is ``ignore_index`` are summed out. [B, S, T] paths give [B, S].
        """
        emission = self._lattice.emission
        given = torch.as_tensor(path if isinstance(path, Tensor) else path[0])
        states = as_paths("path", given, emission, emission.shape[1])
        return self._log_prob(states, several=given.ndim == 3, ignore_index=ignore_index)

    def n_best(self, count: int) -> StatePath:
        """The best paths in falling order: states [B, count, T] and score [B, count].

        Where there are fewer paths than that, the rest have states -1 and score ``-inf``.
        """
        if count < 1:
            raise ValueError(f"count must be at least 1, got {count}")
        solved = self._solve(self._detached(), best=True)
        states = n_best_states(*solved.lattice, solved.total, solved.messages, count)
        return self._scored((states,), solved.total, several=True)

    def filter(self, past: Filtered | None = None, *, entry: Tensor | None = None) -> Filtered:
        """Each frame's state probabilities, given the frames up to it. Differentiable.

        Args:
            past: the result for the chunk before this one, which takes the place of ``initial``.
                An item may then have a length of 0. ``final`` plays no part in filtering.
            entry: the transition from that chunk into this one, like one step of ``transition``.
                It is needed if that varies in time.
        """
        lattice, offset = self._to_filter(self._unfinished, continued=past is not None)
        entry = entry_table(lattice, past, entry, varying=self._varying)
        if entry is not None and lattice.lowest is not None:
            entry = _incoming(entry, lattice.lowest)
        return filter_hmm(lattice, offset, self._backend, past, entry)

    def _path(self, steps: Tensor) -> tuple[Tensor, ...]:
        return (steps[..., 0],)

    def _as_path(self, *fields: Tensor) -> StatePath:
        return StatePath(*fields)

    def _marginal_counts(self, counts: Sequence[Tensor]) -> Sequence[Tensor]:
        return counts[:1]

    def _as_marginals(self, *fields: Tensor) -> Tensor:
        return fields[0]

    def _indicators(self, *path: Tensor) -> Sequence[Tensor]:
        return [one_hot(path[0], self._lattice.emission.shape[2])]

    def _as_given(self, tables: Tensor) -> Tensor:
        lowest = self._lattice.lowest
        return tables if lowest is None else _outgoing(tables, lowest)

    def _score(self, *path: Tensor) -> Tensor:
        (states,) = path
        emission, transition, initial, lengths, lowest = self._lattice
        frame = torch.arange(states.shape[2], device=states.device)
        live = within(lengths, states.shape[2])[:, None]
        source, target = states[..., :-1], states[..., 1:]
        rows = source if lowest is None else target - lowest - source
        return (
            total_where(live, pick(emission, frame, states))
            + total_where(live[..., 1:], pick_moves(transition, rows, target))
            + pick(initial, states[..., 0])
        )


def _incoming(band: Tensor, lowest: int) -> Tensor:
    """A band by source state, [..., K, W], as one by target state, [..., W, K]."""
    states, width = band.shape[-2:]
    rows = torch.arange(width, device=band.device)[:, None]
    source = torch.arange(states, device=band.device) - lowest - rows
    inside = source.clamp(0, states - 1)
    return torch.where(inside == source, band[..., inside, rows], -torch.inf)


def _outgoing(counts: Tensor, lowest: int) -> Tensor:
    """Counts by target state, [..., W, K], as those by source state, [..., K, W]."""
    width, states = counts.shape[-2:]
    rows = torch.arange(width, device=counts.device)
    target = torch.arange(states, device=counts.device)[:, None] + lowest + rows
    inside = target.clamp(0, states - 1)
    return torch.where(inside == target, counts[..., rows, inside], 0)
