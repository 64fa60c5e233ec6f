"""A cell's score for every pair of shifts, and the gradient of that score.

Frames are counted from ``origin``, G before the cell. With shifts ``left`` and ``right``, a cell of
``size`` frames runs from ``left`` up to ``size + right``. That is cut into a head (the frames under
WIDTH and under ``size``), a body (the rest under ``size``) and a tail. Only additions join them, so
``-inf`` needs no special care, and a small weight is not lost beside large ones.
"""

import triton
import triton.language as tl

from sbs_torch.ops.backends.cuda._launch import kernel
from sbs_torch.ops.backends.cuda._semiring import NEVER

CHUNK = tl.constexpr(16)
"""The frames of a body that are read at once."""


@triton.jit
def _weights(weight: tl.tensor, frame: tl.tensor, wanted: tl.tensor, frames: int) -> tl.tensor:
    return tl.load(weight + frame, wanted & (frame >= 0) & (frame < frames), 0.0)


@triton.jit
def _weighted(
    emission: tl.tensor, weights: tl.tensor, frame: tl.tensor, state: tl.tensor, states: int
) -> tl.tensor:
    heard = (weights > 0)[:, None] & (state < states)[None, :]
    scores = tl.load(emission + frame[:, None] * states + state[None, :], heard, 0.0)
    return weights[:, None] * scores


@triton.jit
def cell_scores(
    emission: tl.tensor,
    weight: tl.tensor,
    origin: tl.tensor,
    size: tl.tensor,
    state: tl.tensor,
    frames: int,
    states: int,
    width: int,
    mean: int,
    WIDTH: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """[left, right, states] scores, and the [left, right] divisor that is in them."""
    shift = tl.arange(0, WIDTH)
    frame = origin + shift
    weights = _weights(weight, frame, shift < size, frames)
    mass = tl.cumsum(weights, 0, reverse=True)
    total = tl.cumsum(_weighted(emission, weights, frame, state, states), 0, reverse=True)
    for first in range(WIDTH, size, CHUNK):
        body = origin + first + tl.arange(0, CHUNK)
        body_weights = _weights(weight, body, body < origin + size, frames)
        mass += tl.sum(body_weights, 0)
        total += tl.sum(_weighted(emission, body_weights, body, state, states), 0)[None, :]
    # Each step of the right shift brings in one more frame, if that is not before the left shift.
    frame = origin + size + shift - 1
    weights = _weights(weight, frame, (shift > 0) & (shift < width), frames)
    filled = size + shift[None, :] > shift[:, None]
    mass = mass[:, None] + tl.cumsum(tl.where(filled, weights[None, :], 0.0), 1)
    tail = _weighted(emission, weights, frame, state, states)
    total = total[:, None, :] + tl.cumsum(tl.where(filled[:, :, None], tail[None, :, :], 0.0), 1)
    divisor = tl.where((mass > 0) & (mean != 0), mass, 1.0)
    allowed = filled & (shift[:, None] < width) & (shift[None, :] < width)
    return tl.where(allowed[:, :, None], total / divisor[:, :, None], NEVER), divisor


@triton.jit
def credits(mass: tl.tensor, size: tl.tensor, WIDTH: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """[WIDTH, states] each: what [left, right, states] mass gives the frames of the head and tail.

    The body's frames get the same as the head's last.
    """
    shift = tl.arange(0, WIDTH)
    filled = size + shift[None, :] > shift[:, None]
    tail = tl.sum(tl.where(filled[:, :, None], tl.cumsum(mass, 1, reverse=True), 0.0), 0)
    return tl.cumsum(tl.sum(mass, 1), 0), tail


@kernel
def spread(
    heads: tl.tensor, tails: tl.tensor, weight: tl.tensor, boundaries: tl.tensor,
    lengths: tl.tensor, occupancy: tl.tensor, frames: int, states: int, cells: int, width: int,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The emission's gradient, from every cell's ``credits``.

    A program takes the frames from one origin to the next, which earlier cells' tails reach too.
    """
    item, cell = (tl.program_id(0) // (cells + 1)).to(tl.int64), tl.program_id(0) % (cells + 1)
    length = tl.load(lengths + item)
    if cell <= length:
        boundaries += item * (cells + 1)
        edge = tl.load(boundaries + cell)
        size = tl.load(boundaries + cell + 1, cell < length, 0) - edge
        size = tl.where(cell < length, size, width - 1)
        for first in range(0, size, CHUNK):
            place = first + tl.arange(0, CHUNK)[:, None]
            frame = edge - width // 2 + place
            weights = _weights(weight + item * frames, frame, place < size, frames)
            for block in range(0, states, BLOCK):
                state = block + tl.arange(0, BLOCK)[None, :]
                heard = (weights > 0) & (state < states)
                row = (item * cells + cell) * width + tl.minimum(place, width - 1)
                total = tl.load(heads + row * states + state, heard & (cell < length), 0.0)
                earlier, gap = cell - 1, edge - edge
                while (earlier >= 0) & (gap + first + 1 < width):
                    shift = gap + place + 1
                    entry = ((item * cells + earlier) * width + shift) * states + state
                    total += tl.load(tails + entry, heard & (shift < width), 0.0)
                    gap = edge - tl.load(boundaries + earlier)
                    earlier -= 1
                stored = occupancy + (item * frames + frame) * states + state
                tl.store(stored, weights * total, heard)
