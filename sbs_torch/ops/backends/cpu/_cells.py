"""A cell's score for every pair of shifts, and the gradient of that score.

Frames are counted from G before the cell. With shifts ``left`` and ``right``, a cell of ``size``
frames runs from ``left`` up to ``size + right``. Only additions make up its score, so ``-inf``
needs no special care, and a huge score spoils no span that leaves it out.
"""

from typing import NamedTuple

import numpy as np

from sbs_torch.ops.backends.cpu._compile import inline, kernel


class Frames(NamedTuple):
    """The frames on the grid, and room for the sums from each left shift to one right shift."""

    emission: np.ndarray  # [T, K]
    weight: np.ndarray  # [T]
    boundaries: np.ndarray  # [N+1]
    mean: bool
    sums: np.ndarray  # [W, K] weighted scores
    masses: np.ndarray  # [W] weights


@inline
def _heard(weights: np.ndarray, frame: int) -> float:
    return weights[frame] if 0 <= frame < len(weights) else 0.0


@inline
def scale(mean: bool, mass: float) -> float:
    return 1 / mass if mean and mass > 0 else 1.0


@kernel
def spoilt(frames: Frames) -> bool:
    """Whether a frame that counts holds NaN or ``+inf``."""
    wrong = 0
    for frame in range(len(frames.weight)):
        scores = frames.emission[frame]
        for k in range(len(scores) if frames.weight[frame] > 0 else 0):
            wrong += not scores[k] < np.inf
    return wrong > 0


@kernel
def silent(frames: Frames, cell: int) -> bool:
    """Whether the cell's right shift changes nothing, as no frame within its reach counts."""
    width, first, stop = len(frames.masses), frames.boundaries[cell], frames.boundaries[cell + 1]
    mass = 0.0
    for frame in range(stop - width // 2, stop + width // 2):
        mass += _heard(frames.weight, frame)
    return stop - first >= width and mass == 0


@kernel
def reach(frames: Frames, cell: int, right: int) -> int:
    """Bring the sums up to ``right``, 0 or the next. Returns how many spans hold a frame."""
    emission, weights, boundaries, _, sums, masses = frames
    width, states = sums.shape
    origin, size = boundaries[cell] - width // 2, boundaries[cell + 1] - boundaries[cell]
    if right == 0:
        sums[:], masses[:] = 0.0, 0.0
        for offset in range(size - 1, -1, -1):
            weight, left = _heard(weights, origin + offset), min(offset, width - 1)
            if offset < width - 1:
                masses[left] = masses[left + 1]
                for k in range(states):
                    sums[left, k] = sums[left + 1, k]
            masses[left] += weight
            for k in range(states if weight > 0 else 0):
                sums[left, k] += weight * emission[origin + offset, k]
    else:
        frame = origin + size + right - 1
        weight = _heard(weights, frame)
        for left in range(min(width, size + right) if weight > 0 else 0):
            masses[left] += weight
            for k in range(states):
                sums[left, k] += weight * emission[frame, k]
    return min(width, size + right)


@kernel
def span_scores(
    frames: Frames, entering: np.ndarray, filled: int, never: float, out: np.ndarray
) -> None:
    """[W, K]: enter with each shift, then take the frames that ``reach`` has summed."""
    _, _, _, mean, sums, masses = frames
    width, states = out.shape
    for left in range(filled):
        factor = scale(mean, masses[left])
        for k in range(states):
            out[left, k] = entering[left, k] + factor * sums[left, k]
    for left in range(filled, width):
        for k in range(states):
            out[left, k] = never


@kernel
def state_scores(frames: Frames, cell: int, right: int, state: int, out: np.ndarray) -> None:
    """[W]: the score of one state from each left shift to ``right``."""
    emission, weights, boundaries, mean, _, _ = frames
    origin, size = boundaries[cell] - len(out) // 2, boundaries[cell + 1] - boundaries[cell]
    total = mass = 0.0
    out[:] = -np.inf
    for offset in range(size + right - 1, -1, -1):
        weight = _heard(weights, origin + offset)
        if weight > 0:
            total += weight * emission[origin + offset, state]
            mass += weight
        if offset < len(out):
            out[offset] = scale(mean, mass) * total


@kernel
def credit(
    frames: Frames, cell: int, right: int, mass: np.ndarray, entering: np.ndarray, room: np.ndarray
) -> None:
    """Add the [W, K] mass of the spans up to ``right`` to ``entering``, and note it for ``spread``.

    ``room`` is [3, W, K]. It sums the mass by left shift, by right shift, and, for spans that begin
    after the cell's unshifted end, by each frame past that end.
    """
    _, _, boundaries, mean, _, masses = frames
    width, states = mass.shape
    size = boundaries[cell + 1] - boundaries[cell]
    for left in range(min(width, size + right)):
        factor, part = scale(mean, masses[left]), mass[left]
        into, opened, closed = entering[left], room[0, left], room[1, right]
        for k in range(states):
            into[k] += part[k]
        for k in range(states if left <= size else 0):
            opened[k] += factor * part[k]
            closed[k] += factor * part[k]
        for past in range(left - size, right if left > size else left - size):
            for k in range(states):
                room[2, past, k] += factor * part[k]


@kernel
def spread(frames: Frames, cell: int, room: np.ndarray, out: np.ndarray) -> None:
    """Add to each frame the mass of the spans that cover it, and clear ``room``."""
    _, width, states = room.shape
    origin = frames.boundaries[cell] - width // 2
    size = frames.boundaries[cell + 1] - frames.boundaries[cell]
    for step in range(1, width):
        for k in range(states):
            room[0, step, k] += room[0, step - 1, k]
        for k in range(states):
            room[2, width - 1 - step, k] += room[1, width - step, k]
        for k in range(states):
            room[1, width - 1 - step, k] += room[1, width - step, k]
    for offset in range(size + width - 1):
        weight = _heard(frames.weight, origin + offset)
        mass = room[0, min(offset, width - 1)] if offset < size else room[2, offset - size]
        for k in range(states if weight > 0 else 0):
            out[origin + offset, k] += weight * mass[k]
    room[:] = 0.0
