"""Sums, maxima and choices over log scores, and updates in place, for use inside a kernel."""

import triton
import triton.language as tl

NEVER = tl.constexpr(float("-inf"))
SPOILT = tl.constexpr(float("inf"))
"""A GPU's maximum passes over NaN, so NaN goes through a maximum as ``+inf``."""

RANGE = tl.constexpr(30.0)
"""The log of the most by which a matrix product may magnify its terms. Those that underflow in
float32 then amount to under 1e-25 each, of a sum or of a posterior."""


@triton.jit
def peak(scores: tl.tensor) -> tl.tensor:
    """The maximum along the first axis."""
    return tl.max(tl.where(scores == scores, scores, SPOILT), 0)


@triton.jit
def level_of(top: tl.tensor) -> tl.tensor:
    """What to subtract from scores with this peak: 0 for ``-inf``, and NaN for ``SPOILT``."""
    level = tl.where(top == NEVER, 0.0, top)
    return level + (level - level)


@triton.jit
def fold(
    top: tl.tensor, mass: tl.tensor, scores: tl.tensor, BEST: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Take a tile's first axis into a running peak, and a running sum relative to that peak."""
    higher = tl.maximum(top, peak(scores))
    if not BEST:
        level = level_of(higher)
        mass = mass * tl.exp(top - level) + tl.sum(tl.exp(scores - tl.expand_dims(level, 0)), 0)
    return higher, mass


@triton.jit
def close(top: tl.tensor, mass: tl.tensor, BEST: tl.constexpr) -> tl.tensor:
    """The score of all that ``fold`` has taken."""
    return top if BEST else top + tl.log(mass)


@triton.jit
def combine(scores: tl.tensor, BEST: tl.constexpr) -> tl.tensor:
    """The maximum or the log of the sum along the first axis."""
    top = peak(scores)
    if not BEST:
        level = level_of(top)
        top = level + tl.log(tl.sum(tl.exp(scores - level), 0))
    return top


@triton.jit
def store_level(
    level_at: tl.tensor, level: tl.tensor, scores: tl.tensor, leaving: tl.tensor, kept: tl.tensor,
    last: tl.tensor, BEST: tl.constexpr, TANGENT: tl.constexpr,
) -> None:  # fmt: skip
    """Store a step's level in float64. The last step adds the score of what is ``leaving``.

    If that is a derivative, ``scores`` are the messages themselves.
    """
    whole = level.to(tl.float64)
    if last:
        whole += (expect(scores, leaving) if TANGENT else combine(leaving, BEST)).to(tl.float64)
    tl.store(level_at, whole, kept)


@triton.jit
def shares(scores: tl.tensor) -> tl.tensor:
    """The softmax along the first axis, or zeros where every score is ``-inf``."""
    weights = tl.exp(scores - level_of(peak(scores)))
    return weights / tl.maximum(tl.sum(weights, 0), 1.0)


@triton.jit
def part(share: tl.tensor, value: tl.tensor) -> tl.tensor:
    """Their product, or 0 with no share: the slope of a forbidden score may be anything."""
    return tl.where(share > 0, share * value, 0.0)


@triton.jit
def expect(scores: tl.tensor, slopes: tl.tensor) -> tl.tensor:
    """The derivative of ``combine``."""
    return tl.sum(part(shares(scores), slopes), 0)


@triton.jit
def vary(scores: tl.tensor, slopes: tl.tensor, mass: tl.tensor, gain: tl.tensor) -> tl.tensor:
    """The derivative of ``shares(scores) * mass``, where that of the mass is ``gain``."""
    weights = shares(scores)
    return part(weights, gain + mass * (slopes - tl.sum(part(weights, slopes), 0)))


@triton.jit
def last_shares(scores: tl.tensor, slopes: tl.tensor, TANGENT: tl.constexpr) -> tl.tensor:
    """The posterior of a last step with these scores, or its derivative."""
    return vary(scores, slopes, 1.0, 0.0) if TANGENT else shares(scores)


@triton.jit
def unit_of(mass: tl.tensor) -> tl.tensor:
    """What to divide by where the whole ``mass`` should be 1, but rounding lets it wander."""
    return tl.where(mass > 0.5, mass, 1.0)


@triton.jit
def fold_slopes(
    top: tl.tensor, mass: tl.tensor, tilt: tl.tensor, scores: tl.tensor, slopes: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """``fold``, with a running sum of the slopes under the same weights."""
    higher = tl.maximum(top, peak(scores))
    level = level_of(higher)
    kept, weights = tl.exp(top - level), tl.exp(scores - tl.expand_dims(level, 0))
    return higher, mass * kept + tl.sum(weights, 0), tilt * kept + tl.sum(part(weights, slopes), 0)


@triton.jit
def close_slopes(mass: tl.tensor, tilt: tl.tensor) -> tl.tensor:
    """The derivative of ``close``."""
    return tilt / tl.maximum(mass, 1.0)


@triton.jit
def share_of(score: tl.tensor, whole: tl.tensor) -> tl.tensor:
    """The part that ``score`` has in a sum whose log is ``whole``; 0 if that is ``-inf``.

    Across a seam the two come from different runs, and huge scores round far apart.
    """
    return tl.exp(tl.minimum(score - tl.where(whole == NEVER, SPOILT, whole), 0.0))


@triton.jit
def choose(scores: tl.tensor, noise: tl.tensor, at: tl.tensor) -> tl.tensor:
    """The best index of a vector, or a draw at ``noise[at]``.

    It is 0 or the index of a score above ``-inf``, whatever the scores, and so is safe to load at.
    """
    if noise is None:
        chosen = tl.argmax(tl.where(scores == scores, scores, NEVER), 0)
    else:
        index = tl.arange(0, scores.shape[0])
        weights = tl.exp(scores - level_of(peak(scores)))
        cumulative = tl.cumsum(weights, 0)
        # A parallel scan can round upwards across a weight of 0, which must not be drawn.
        possible = weights > 0
        passed = possible & (cumulative > tl.load(noise + at) * tl.sum(weights, 0))
        chosen = tl.min(tl.where(passed, index, tl.max(tl.where(possible, index, 0), 0)), 0)
    return chosen


@triton.jit
def accumulate(pointers: tl.tensor, values: tl.tensor, mask: tl.tensor, begun: tl.tensor) -> None:
    """Add to a sum in place, or replace it if it has not ``begun``."""
    tl.store(pointers, tl.load(pointers, mask & begun, 0.0) + values, mask)
