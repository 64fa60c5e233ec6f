"""A cell's score for every pair of shifts, and the gradient of that score.

Frames are counted from G before the cell. With shifts ``left`` and ``right``, a cell of ``size``
frames runs from ``left`` up to ``size + right``. Only additions make up its score, so ``-inf``
needs no special care, and a huge score spoils no span that leaves it out.
"""

from typing import Any, NamedTuple

import numpy as np

from sbs_torch.ops.backends.cpu._compile import allocating, inline
from sbs_torch.ops.backends.cpu._lanes import AHEAD, lanes, prefetch, some, splat, where, whole
from sbs_torch.ops.backends.cpu._math import fill, room, zeros


class Frames(NamedTuple):
    """The frames on the grid, and room for the sums from each left shift to one right shift."""

    emission: np.ndarray  # [T, K]
    weight: np.ndarray  # [T]
    boundaries: np.ndarray  # [N+1]
    mean: bool
    sums: np.ndarray  # [W, K] weighted scores
    masses: np.ndarray  # [W] weights


@allocating
def with_room(grid: Any, width: int) -> Frames:
    """From the first four fields."""
    emission, weight, boundaries, mean = grid
    return Frames(emission, weight, boundaries, mean, room(width, emission.shape[1]), zeros(width))


@inline
def _heard(weights: np.ndarray, frame: int) -> float:
    return weights[frame] if 0 <= frame < len(weights) else 0.0


@inline
def scale(mean: bool, mass: float) -> float:
    return 1 / mass if mean and mass > 0 else 1.0


@inline
def spoilt(frames: Frames) -> bool:
    """Whether a frame that counts holds NaN or ``+inf``."""
    emission, weights, _, _, _, _ = frames
    wrong = splat(0.0)
    for frame in range(len(weights)):
        for k in lanes(emission.shape[1] if weights[frame] > 0 else 0):
            wrong = where(emission[frame, k] < np.inf, wrong, 1.0)
            prefetch(emission, (frame + 4 * AHEAD, k))
    return some(wrong > 0.0)


@inline
def grows(frames: Frames, cell: int, right: int) -> bool:
    """Whether the spans up to ``right`` may score otherwise than those up to the shift before."""
    width, first, stop = len(frames.masses), frames.boundaries[cell], frames.boundaries[cell + 1]
    added = _heard(frames.weight, stop - width // 2 + right - 1)
    return right == 0 or added > 0 or stop - first + right <= width


@inline
def reach(frames: Frames, cell: int, right: int) -> int:
    """Bring the sums up to ``right``, 0 or the next. Returns how many spans hold a frame."""
    emission, weights, boundaries, _, sums, masses = frames
    width, states = len(sums), emission.shape[1]
    origin, size = boundaries[cell] - width // 2, boundaries[cell + 1] - boundaries[cell]
    if right == 0:
        for k in lanes(states):
            total, mass = splat(0.0), 0.0
            for offset in range(max(size, width) - 1, -1, -1):
                weight = _heard(weights, origin + offset) if offset < size else 0.0
                if weight > 0:
                    total += weight * emission[origin + offset, k]
                    mass += weight
                    prefetch(emission, (origin + offset + 2 * size, k))
                if offset < width:
                    sums[offset, whole(k)], masses[offset] = total, mass
    else:
        frame = origin + size + right - 1
        weight = _heard(weights, frame)
        count = min(width, size + right) if weight > 0 else 0
        for left in range(count):
            masses[left] += weight
        for k in lanes(states if count else 0):
            scores = weight * emission[frame, k]
            for left in range(count):
                sums[left, whole(k)] += scores
    return min(width, size + right)


@inline
def span_scores(
    frames: Frames, entering: np.ndarray, filled: int, never: float, out: np.ndarray
) -> None:
    """[W, K]: enter with each shift, then take the frames that ``reach`` has summed."""
    _, _, _, mean, sums, masses = frames
    for left in range(filled):
        factor = scale(mean, masses[left])
        for k in lanes(entering.shape[1]):
            out[left, whole(k)] = entering[left, k] + factor * sums[left, whole(k)]
    for left in range(filled, len(out)):
        for k in lanes(entering.shape[1]):
            out[left, whole(k)] = never


@inline
def state_scores(frames: Frames, cell: int, right: int, state: int, out: np.ndarray) -> None:
    """[W]: the score of one state from each left shift to ``right``."""
    emission, weights, boundaries, mean, _, _ = frames
    origin, size = boundaries[cell] - len(out) // 2, boundaries[cell + 1] - boundaries[cell]
    total = mass = 0.0
    for left in range(size + right, len(out)):
        out[left] = -np.inf
    for offset in range(size + right - 1, -1, -1):
        weight = _heard(weights, origin + offset)
        if weight > 0:
            total += weight * emission[origin + offset, state]
            mass += weight
        if offset < len(out):
            out[offset] = scale(mean, mass) * total


@inline
def credit(
    frames: Frames, cell: int, right: int, mass: np.ndarray, entering: np.ndarray, noted: np.ndarray
) -> None:
    """Add the [W, K] mass of the spans up to ``right`` to ``entering``, and note it for ``spread``.

    ``noted`` is [3, W, K]. It sums the mass by left shift, by right shift, and, for spans that
    begin after the cell's unshifted end, by each frame past that end.
    """
    emission, _, boundaries, mean, _, masses = frames
    width, states = len(mass), emission.shape[1]
    size = boundaries[cell + 1] - boundaries[cell]
    for left in range(min(width, size + right)):
        factor = scale(mean, masses[left])
        for k in lanes(states):
            entering[left, k] += mass[left, k]
            part = factor * mass[left, k]
            if left <= size:
                noted[0, left, k] += part
                noted[1, right, k] += part
            else:
                for past in range(left - size, right):
                    noted[2, past, k] += part


@inline
def spread(frames: Frames, cell: int, noted: np.ndarray, out: np.ndarray) -> None:
    """Add to each frame the mass of the spans that cover it, and clear ``noted``."""
    _, width, states = noted.shape
    origin = frames.boundaries[cell] - width // 2
    size = frames.boundaries[cell + 1] - frames.boundaries[cell]
    for k in lanes(states):
        for step in range(1, width):
            noted[0, step, k] += noted[0, step - 1, k]
            noted[2, width - 1 - step, k] += noted[1, width - step, k]
            noted[1, width - 1 - step, k] += noted[1, width - step, k]
        for offset in range(size + width - 1):
            weight = _heard(frames.weight, origin + offset)
            plane, row = (0, min(offset, width - 1)) if offset < size else (2, offset - size)
            if weight > 0:
                out[origin + offset, k] += weight * noted[plane, row, k]
    for plane in range(3):
        fill(noted[plane], 0.0)
