"""A cell's score for every pair of shifts, and the gradient of that score.

Frames are counted from ``origin``, G before the cell. With shifts ``left`` and ``right``, a cell of
``size`` frames runs from ``left`` up to ``size + right``. That is cut into a head (the frames under
WIDTH and under ``size``), a body (the rest under ``size``) and a tail. Only additions join them, so
``-inf`` needs no special care, and a small weight is not lost beside large ones.
"""

import triton
import triton.language as tl

from sbs_torch.ops.backends.cuda._semiring import NEVER, accumulate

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
def _credit(
    occupancy: tl.tensor,
    weight: tl.tensor,
    frame: tl.tensor,
    wanted: tl.tensor,
    share: tl.tensor,
    state: tl.tensor,
    frames: int,
    states: int,
) -> None:
    weights = _weights(weight, frame, wanted, frames)[:, None]
    heard = (weights > 0) & (state < states)[None, :]
    accumulate(occupancy + frame[:, None] * states + state[None, :], weights * share, heard)


@triton.jit
def spread(
    occupancy: tl.tensor,
    weight: tl.tensor,
    origin: tl.tensor,
    size: tl.tensor,
    mass: tl.tensor,
    state: tl.tensor,
    frames: int,
    states: int,
    width: int,
    WIDTH: tl.constexpr,
) -> None:
    """Add [left, right, states] mass, times each frame's weight, to the frames that it covers.

    Head, body and tail share no frame, so they need no barrier. Neighbouring cells do.
    """
    shift = tl.arange(0, WIDTH)
    by_left = tl.sum(mass, 1)
    head = tl.cumsum(by_left, 0)
    _credit(occupancy, weight, origin + shift, shift < size, head, state, frames, states)
    whole = tl.sum(by_left, 0)[None, :]
    for first in range(WIDTH, size, CHUNK):
        body = origin + first + tl.arange(0, CHUNK)
        _credit(occupancy, weight, body, body < origin + size, whole, state, frames, states)
    filled = size + shift[None, :] > shift[:, None]
    tail = tl.sum(tl.where(filled[:, :, None], tl.cumsum(mass, 1, reverse=True), 0.0), 0)
    reached = (shift > 0) & (shift < width)
    _credit(occupancy, weight, origin + size + shift - 1, reached, tail, state, frames, states)
