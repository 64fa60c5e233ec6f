"""The exponential and the logarithm of vectors, and the reductions that are built on them."""

from typing import Any

import numpy as np

from sbs_torch.ops.backends.cpu._compile import allocating, inline
from sbs_torch.ops.backends.cpu._lanes import (
    WIDTH,
    as_exponent,
    as_rows,
    factored,
    first,
    highest,
    inside,
    lanes,
    larger,
    smaller,
    some,
    splat,
    summed,
    where,
)

FLOOR = -1e300
"""Stands in for a maximum of ``-inf``, so that subtracting it gives no NaN."""

CUTOFF = -345.0
"""``exp`` gives 0 below this, so that no product of two results is subnormal."""

DEPTH = 300.0
TRUSTED = float(np.exp(-DEPTH))
"""In a sum above this, the terms that ``exp`` cut off are below 1e-19 of it."""

_LN2 = 0.6931471805599453
_ROUNDER = (
    2.0**52 + 1023
)  # adding it leaves a whole number, with an exponent's bias, in the low bits


@allocating
def zeros(count: int) -> np.ndarray:
    """They begin on a cache line, and the last vector of them may be read and written whole."""
    values = np.zeros(count + 2 * WIDTH)
    skipped = -np.int64(values.ctypes.data) // 8 % WIDTH
    return values[skipped : skipped + count]


@allocating
def room(rows: int, states: int) -> np.ndarray:
    """Zeros for [rows, states], with the rows lengthened to whole vectors, on cache lines.

    ``WIDTH`` further rows of zeros may be read past the last.
    """
    length = (states + WIDTH - 1) // WIDTH * WIDTH
    return as_rows(zeros((rows + WIDTH) * length), rows, length)


@inline
def fill(table: np.ndarray, value: float) -> None:
    for row in range(len(table)):
        for k in lanes(table.shape[1]):
            table[row, k] = value


@inline
def exp(x: Any) -> Any:
    """To a relative 1e-13, for x below 700; 0 below ``CUTOFF`` and for NaN."""
    power = x * (1 / _LN2) + _ROUNDER
    r = x - (power - _ROUNDER) * _LN2
    r2 = r * r
    r4 = r2 * r2
    # Chebyshev's fit for r within half of log 2, grouped so that few steps wait for one another.
    low = (1.0 + r) + r2 * (0.5 + r * 0.1666666666664825)
    middle = 0.04166666666665132 + r * 0.008333333353761832
    middle += r2 * (0.0013888888905908563 + r * 0.0001984120866775592)
    high = 2.4801536334724617e-05 + r * 2.762515151794848e-06 + r2 * 2.7613836801372293e-07
    return where(x > CUTOFF, (low + r4 * (middle + r4 * high)) * as_exponent(power), 0.0)


@inline
def share(x: Any) -> Any:
    """``exp`` of a part less its whole. Beside ``finfo.min``, rounding can put that far above 0."""
    return exp(smaller(0.0, x))


@inline
def log(x: Any) -> Any:
    """For a normal positive number; ``-inf`` for 0."""
    mantissa, power = factored(x)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    s2 = s * s
    s4 = s2 * s2
    low = (2.0 + s2 * (2 / 3)) + s4 * (2 / 5 + s2 * (2 / 7))
    high = (2 / 9 + s2 * (2 / 11)) + s4 * (2 / 13 + s2 * (2 / 15))
    return where(x > 0.0, power * _LN2 + s * (low + s4 * s4 * high), -np.inf)


@inline
def combine_pair(a: Any, b: Any, best: bool) -> Any:
    top, low = larger(a, b), smaller(a, b)
    return top if best or not some(low > -np.inf) else top + log(1.0 + exp(low - top))


@inline
def peak(scores: np.ndarray) -> float:
    """The maximum, or ``FLOOR``."""
    top = splat(FLOOR)
    for k in lanes(len(scores)):
        top = larger(inside(k, scores[k], FLOOR), top)
    return highest(top)


@inline
def combine(scores: np.ndarray, best: bool) -> float:
    top, parts = peak(scores), splat(0.0)
    for k in lanes(len(scores)):
        parts += inside(k, exp(scores[k] - top), 0.0)
    total = summed(parts)
    return top if best and total > 0 else top + np.log(total)


@inline
def weigh_rows(scores: np.ndarray, k: Any, best: bool) -> tuple[Any, Any]:
    """The maxima of [R, K] in the lanes ``k``; unless ``best``, the sums of weights under them."""
    top, total = scores[0, k], splat(0.0)
    for row in range(1, len(scores)):
        top = larger(scores[row, k], top)
    for row in range(0 if best else len(scores)):
        total += exp(scores[row, k] - top)
    return top, total


@inline
def combine_rows(scores: np.ndarray, k: Any, best: bool) -> Any:
    """Reduce [R, K] to the lanes ``k`` of [K]."""
    top, total = weigh_rows(scores, k, best)
    return top if best else top + log(total)


@inline
def softmax(scores: np.ndarray, out: np.ndarray) -> None:
    """Zeros if every score is ``-inf``."""
    top, parts = peak(scores), splat(0.0)
    for k in lanes(len(scores)):
        out[k] = exp(scores[k] - top)
        parts += out[k]
    total = larger(summed(parts), 1.0)
    for k in lanes(len(scores)):
        out[k] /= total


@inline
def pair_slope(a: Any, d_a: Any, b: Any, d_b: Any) -> Any:
    """The derivative of ``combine_pair``."""
    lesser = exp(smaller(a, b) - larger(a, b))
    return where(a > b, d_a + lesser * d_b, d_b + lesser * d_a) / (1.0 + lesser)


@inline
def rows_slope(
    scores: np.ndarray, d_scores: np.ndarray, result: np.ndarray, out: np.ndarray
) -> None:
    """The derivative of ``combine_rows``, which gave ``result``."""
    for k in lanes(len(out)):
        total = mean = splat(0.0)
        for row in range(len(scores)):
            weight = share(scores[row, k] - result[k])
            total += weight
            mean += weight * d_scores[row, k]
        out[k] = where(total > 0.0, mean / total, 0.0)


@inline
def split_rows(
    scores: np.ndarray,
    d_scores: np.ndarray,
    result: np.ndarray,
    d_result: np.ndarray,
    mass: np.ndarray,
    d_mass: np.ndarray,
) -> None:
    """Overwrite [R, K] scores with their parts of ``mass``, and ``d_scores`` likewise."""
    for k in lanes(len(mass)):
        whole, d_whole, own, d_own = result[k], d_result[k], mass[k], d_mass[k]
        for row in range(len(scores)):
            part = share(scores[row, k] - whole)
            d_scores[row, k] = part * (d_own + own * (d_scores[row, k] - d_whole))
            scores[row, k] = part * own


@inline
def softmax_slope(
    scores: np.ndarray, d_scores: np.ndarray, out: np.ndarray, d_out: np.ndarray
) -> float:
    """``softmax`` and its derivative. Returns the derivative of ``combine``."""
    softmax(scores, out)
    parts = splat(0.0)
    for k in lanes(len(scores)):
        parts += out[k] * d_scores[k]
    mean = summed(parts)
    for k in lanes(len(scores)):
        d_out[k] = out[k] * (d_scores[k] - mean)
    return mean


@inline
def total_of(values: np.ndarray) -> float:
    parts = splat(0.0)
    for k in lanes(len(values)):
        parts += values[k]
    return summed(parts)


@inline
def choose(scores: np.ndarray, uniform: float) -> int:
    """The best index if ``uniform`` is negative, and otherwise a draw. Overwrites ``scores``."""
    top = peak(scores)
    if uniform < 0:
        for j in lanes(len(scores)):
            for k in range(first(j), len(scores) if some(scores[j] >= top) else 0):
                if scores[k] == top:
                    return k
        return 0
    parts = splat(0.0)
    for j in lanes(len(scores)):
        scores[j] = weights = exp(scores[j] - top)
        parts += inside(j, weights, 0.0)
    remaining, choice = uniform * summed(parts), 0
    for k in range(len(scores)):
        if scores[k] > 0:
            choice = k
            remaining -= scores[k]
            if remaining < 0:
                break
    return choice
