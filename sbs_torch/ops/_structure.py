"""What the three structures share: argument checks, and the methods built on the three passes."""

from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

import sbs_torch.ops._library  # noqa: F401  (registers the operators)
from sbs_torch.ops import backends

PathT = TypeVar("PathT")


class Structure(Generic[PathT]):
    """A distribution over paths, in proportion to the exponential of their score."""

    _forward: Any
    _backward: Any
    _trace: Any

    def __init__(self, lattice: Any, backend: str) -> None:
        self._lattice = lattice
        self._backend = backends.choose(backend, lattice.emission.device)

    def log_partition(self) -> Tensor:
        """[B]: the log of the sum over all paths, ``-inf`` if there is none. Differentiable."""
        return self._forward(*self._lattice, False, self._backend)[0]

    def viterbi(self) -> PathT:
        """The best path. Its states are -1 in the padding, and throughout if there is no path."""
        return self._scored(*self._walk(None))

    def sample(self, *, generator: torch.Generator | None = None) -> PathT:
        """One exact posterior draw per item, in the form that ``viterbi`` returns."""
        return self._scored(*self._draw(generator))

    def _path(self, steps: Tensor) -> tuple[Tensor, ...]:
        """The fields of the path, less its score, from what ``trace`` returns."""
        raise NotImplementedError

    def _score(self, *path: Any) -> Tensor:
        raise NotImplementedError

    def _result(self, *fields: Tensor) -> PathT:
        raise NotImplementedError

    def _detached(self) -> list[Any]:
        return [value.detach() if isinstance(value, Tensor) else value for value in self._lattice]

    def _counts(self) -> list[Tensor]:
        lattice = self._detached()
        _, messages = self._forward(*lattice, False, self._backend)
        return self._backward(*lattice, messages, self._backend)

    def _draw(self, generator: torch.Generator | None) -> tuple[tuple[Tensor, ...], Tensor]:
        """A sampled path and the log partition, from one forward pass."""
        emission = self._lattice.emission
        shape = self._lattice.path_shape()
        if generator is None:
            noise = torch.rand(shape, device=emission.device)
        else:
            noise = torch.rand(shape, generator=generator, device=generator.device)
        return self._walk(noise.to(emission))

    def _walk(self, noise: Tensor | None) -> tuple[tuple[Tensor, ...], Tensor]:
        lattice = self._detached()
        total, messages = self._forward(*lattice, noise is None, self._backend)
        steps = self._trace(*lattice, messages, noise, self._backend)
        return self._path(torch.where(total.isfinite()[:, None, None], steps, -1)), total

    def _scored(self, path: tuple[Tensor, ...], total: Tensor) -> PathT:
        return self._result(*path, torch.where(total.isfinite(), self._score(*path), total))

    def _log_prob(self, *path: Tensor) -> Tensor:
        score = self._score(*path)
        return torch.where(score == -torch.inf, -torch.inf, score - self.log_partition())


def as_emission(emission: Tensor, *others: Tensor | None) -> Tensor:
    """The emission in the working precision: float64 if any score is, and otherwise float32."""
    if emission.ndim != 3 or 0 in emission.shape[1:] or not emission.is_floating_point():
        raise ValueError(
            "emission must be floating point [batch, frames, states] with at least one frame and "
            f"one state, got {emission.dtype} {list(emission.shape)}"
        )
    double = any(x is not None and x.dtype == torch.float64 for x in (emission, *others))
    return emission.to(torch.float64 if double else torch.float32)


def batched(
    name: str, scores: Tensor | None, emission: Tensor, *shape: int, default: float = 0.0
) -> Tensor:
    """``scores`` as [B, *shape], from that shape or from one without the batch dimension."""
    batch = emission.shape[0]
    if scores is None:
        return emission.new_full((), default).expand(batch, *shape)
    if scores.device != emission.device:
        raise ValueError(f"{name} is on {scores.device}, but emission is on {emission.device}")
    full = scores[None] if scores.ndim == len(shape) else scores
    if tuple(full.shape[1:]) != shape or (full.shape[0] != 1 and full.shape[0] != batch):
        raise ValueError(
            f"{name} must have shape {list(shape)} or {[batch, *shape]}, got {list(scores.shape)}"
        )
    return full.to(emission.dtype).expand(batch, *shape)


def as_indices(name: str, values: Any, emission: Tensor, *shape: int) -> Tensor:
    """Whole numbers of shape [B, *shape] on the emission's device."""
    indices = torch.as_tensor(values, device=emission.device)
    expected = (emission.shape[0], *shape)
    if indices.is_floating_point() or tuple(indices.shape) != expected:
        raise ValueError(
            f"{name} must be integers of shape {list(expected)}, "
            f"got {indices.dtype} {list(indices.shape)}"
        )
    return indices.long()


def as_lengths(lengths: Any, emission: Tensor, size: int) -> Tensor:
    if lengths is None:
        return torch.full(emission.shape[:1], size, device=emission.device)
    return as_indices("lengths", lengths, emission)


def pick(scores: Tensor, index: Tensor) -> Tensor:
    """``scores[..., index]`` along the last dimension; ``-inf`` where the index is outside it."""
    inside = index.clamp(0, scores.shape[-1] - 1)
    return torch.where(inside == index, scores.gather(-1, inside[..., None])[..., 0], -torch.inf)


def pick_pairs(table: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """[B, T]: ``table[b, rows, columns]``; ``-inf`` where an index is outside the table."""
    inside = (rows >= 0) & (rows < table.shape[1]) & (columns >= 0) & (columns < table.shape[2])
    flat = torch.where(inside, rows * table.shape[2] + columns, 0)
    return torch.where(inside, table.flatten(1).gather(1, flat), -torch.inf)


def total_where(mask: Tensor, scores: Tensor) -> Tensor:
    return torch.where(mask, scores, 0).sum(1)
