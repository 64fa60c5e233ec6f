"""Tries a structure's kernels against the reference, on a short random case."""

from functools import partial
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from sbs_torch.ops._lattices import BeatLattice, HMMLattice, SemiMarkovLattice, with_potentials
from sbs_torch.ops.backends import _chunks


def compare(
    kernels: ModuleType, reference: ModuleType, like: Any, *, second_order: bool = False
) -> None:
    """Raise ``RuntimeError`` if they disagree on a case that runs the same binaries as ``like``."""
    generator = torch.Generator().manual_seed(0)
    lattice = _short(like, generator)

    def draw(shape: Any) -> Tensor:
        return torch.rand(shape, generator=generator, device="cpu").to(like.emission)

    if second_order:
        direction = with_potentials(lattice, [draw(x.shape) for x in lattice.potentials()])
        run = partial(_derivatives, lattice=lattice, direction=direction)
    else:
        run = partial(_results, lattice=lattice, noise=draw(lattice.path_shape(2)))
    with _chunks.forced(1, 1):  # so that seams fail, and are mended
        found = run(kernels)
    with _chunks.forced(lattice.path_shape()[2]):  # the plain recurrence
        expected = run(reference)
    for name, value in expected.items():
        if not torch.allclose(found[name].double(), value.double(), rtol=1e-4, atol=1e-3):
            raise RuntimeError(f"they disagree with the reference on the {name}")


def _results(passes: ModuleType, lattice: Any, noise: Tensor) -> dict[str, Tensor]:
    total, messages = passes.forward(lattice, False)
    score, maxima = passes.forward(lattice, True)
    possible = total.isfinite()[:, None, None, None]
    counts = zip(lattice._fields, passes.backward(lattice, messages), strict=False)
    return {
        "log partition": total,
        "best score": score,
        **{f"gradient of {name}": count for name, count in counts},
        "best path": passes.trace(lattice, maxima, None) * possible,
        "sample": passes.trace(lattice, messages, noise) * possible,
    }


def _derivatives(passes: ModuleType, lattice: Any, direction: Any) -> dict[str, Tensor]:
    total, messages = passes.forward(lattice, False)
    rise, slopes = passes.slope(lattice, messages, direction)
    bent = passes.curvature(lattice, messages, direction, slopes, None)
    return {
        "slope": rise * total.isfinite(),
        **{f"curvature of {name}": x for name, x in zip(lattice._fields, bent, strict=False)},
    }


def _short(like: Any, generator: torch.Generator) -> Any:
    """Two items of unequal length, with the states, durations and shifts of ``like``."""
    (rows, states), device = like.transition.shape[2:], like.emission.device

    def scores(*shape: int, holes: float = 0.0) -> Tensor:
        values = 3 * torch.randn(2, *shape, generator=generator, device="cpu")
        hole = torch.rand(values.shape, generator=generator, device="cpu") < holes
        return values.masked_fill(hole, -torch.inf).to(like.emission)

    def tables(steps: int) -> Tensor:
        return scores(steps - 1 if like.transition.shape[1] > 1 else 1, rows, states, holes=0.05)

    if isinstance(like, HMMLattice):
        transition = tables(4)
        if like.lowest is not None:
            row = torch.arange(rows, device=device)[:, None]
            source = torch.arange(states, device=device) - like.lowest - row
            transition = transition.masked_fill((source < 0) | (source >= states), -torch.inf)
        if len(like.transition) == 1 or like.transition.stride(0) == 0:
            transition = transition[:1].expand(2, -1, -1, -1)
        lengths = torch.tensor([4, 2], device=device)
        return HMMLattice(scores(4, states), transition, scores(states), lengths, like.lowest)

    initial = scores(states)
    if isinstance(like, SemiMarkovLattice):
        longest = like.duration.shape[1]
        emission, start, end = (scores(longest + 3, states) for _ in range(3))
        duration, tail = scores(longest, states, holes=0.05), scores(states)
        lengths = torch.tensor([longest + 3, 2], device=device)
        # Segments are made costly, so that the long ones count too.
        start = start - 20
        segment = scores(longest + 3, like.segment.shape[2], states)
        potentials = emission, start, end, duration, tail, tables(longest + 3), initial, segment
        return SemiMarkovLattice(*potentials, lengths)

    width = like.shift.shape[2]
    frames = 3 * width + 4
    boundaries = torch.tensor([0, width, width + 1, frames], device=device).expand(2, -1)
    lengths = torch.tensor([3, 2], device=device)
    shift, change = scores(4, width), scores(4, width)
    pinned = torch.where(torch.arange(width, device=device) == width // 2, 0, -torch.inf)
    shift[:, 0] = shift[0, 3] = shift[1, 2] = pinned
    weight = (scores(frames) > -2).to(shift.dtype)
    emission, cell = scores(frames, states), scores(3, states)
    return BeatLattice(
        emission, cell, shift, change, tables(3), initial, weight, boundaries, lengths, like.mean
    )
