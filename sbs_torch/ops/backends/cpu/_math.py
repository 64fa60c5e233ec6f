"""Scalar functions that LLVM can vectorise (libm's cannot be), and reductions built on them."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from sbs_torch.ops.backends.cpu._compile import inline, kernel

_intrinsic: Any = intrinsic  # its signature is the typing function's, not the call's

FLOOR = -1e300
"""Stands in for a maximum of ``-inf``, so that subtracting it gives no NaN."""

CUTOFF = -345.0
"""``exp`` gives 0 below this, so that no product of two results is subnormal."""

_LN2 = 0.6931471805599453


@_intrinsic
def _as_float(context: Any, bits: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), build


@_intrinsic
def _as_bits(context: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.int64))

    return types.int64(types.float64), build


@inline
def larger(a: float, b: float) -> float:
    return a if a > b else b


@inline
def exp(x: float) -> float:
    """To a relative 1e-13, for x below 700; 0 below ``CUTOFF`` and for NaN."""
    bounded = larger(x, CUTOFF)
    power = np.rint(bounded * (1 / _LN2))
    r = bounded - power * _LN2
    r2 = r * r
    r4 = r2 * r2
    low = (1.0 + r) + r2 * (1 / 2 + r * (1 / 6))
    middle = (1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040))
    high = (1 / 40320 + r * (1 / 362880)) + r2 * (1 / 3628800 + r * (1 / 39916800))
    scale = _as_float(_as_bits(power + (2.0**52 + 1023)) << 52)
    return (low + r4 * (middle + r4 * high)) * scale if x > CUTOFF else 0.0


@inline
def share(x: float) -> float:
    """``exp`` of a part less its whole. Beside ``finfo.min``, rounding can put that far above 0."""
    return exp(0.0 if x > 0.0 else x)


@inline
def log(x: float) -> float:
    """For a normal positive number; ``-inf`` for 0."""
    # The biased exponent that leaves a mantissa between the square roots of 1/2 and 2.
    exponent = (_as_bits(x) + 0x00095F619980C433) & 0x7FF0000000000000
    mantissa = _as_float(_as_bits(x) - exponent + 0x3FF0000000000000)
    power = np.float64(np.int32(exponent >> 52) - np.int32(1023))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    s2 = s * s
    s4 = s2 * s2
    low = (2.0 + s2 * (2 / 3)) + s4 * (2 / 5 + s2 * (2 / 7))
    high = (2 / 9 + s2 * (2 / 11)) + s4 * (2 / 13 + s2 * (2 / 15))
    return power * _LN2 + s * (low + s4 * s4 * high) if x > 0.0 else -np.inf


@inline
def combine_pair(a: float, b: float, best: bool) -> float:
    top = larger(a, b)
    return top if best else top + log(1.0 + exp(-abs(a - b)))


@inline
def peak(scores: np.ndarray) -> float:
    """The maximum, or ``FLOOR``; four running maxima hide the latency of each."""
    a = b = c = d = FLOOR
    whole = len(scores) // 4
    for block in range(whole):
        a, b = larger(scores[4 * block], a), larger(scores[4 * block + 1], b)
        c, d = larger(scores[4 * block + 2], c), larger(scores[4 * block + 3], d)
    for k in range(4 * whole, len(scores)):
        a = larger(scores[k], a)
    return larger(larger(a, b), larger(c, d))


@kernel
def combine(scores: np.ndarray, best: bool) -> float:
    top = peak(scores)
    total = 0.0
    for k in range(len(scores)):
        total += exp(scores[k] - top)
    return top if best and total > 0 else top + log(total)


@kernel
def combine_rows(scores: np.ndarray, best: bool, out: np.ndarray, spare: np.ndarray) -> None:
    """Reduce [R, K] to [K]."""
    rows, states = scores.shape
    for k in range(states):
        out[k] = scores[0, k]
        spare[k] = 0.0
    for row in range(1, rows):
        for k in range(states):
            out[k] = larger(scores[row, k], out[k])
    if best or rows == 1:
        return
    for row in range(rows):
        for k in range(states):
            spare[k] += exp(scores[row, k] - out[k])
    for k in range(states):
        out[k] += log(spare[k])


@kernel
def collapse_rows(scores: np.ndarray, best: bool, out: np.ndarray, spare: np.ndarray) -> None:
    """``combine_rows`` that overwrites ``scores``, so that the exponentials are one long vector."""
    combine_rows(scores, True, out, spare)
    if best:
        return
    rows, states = scores.shape
    for row in range(rows):
        for k in range(states):
            scores[row, k] -= out[k]
    flat = scores.reshape(scores.size)
    for index in range(len(flat)):
        flat[index] = exp(flat[index])
    for row in range(rows):
        for k in range(states):
            spare[k] += scores[row, k]
    for k in range(states):
        out[k] += log(spare[k])


@kernel
def softmax(scores: np.ndarray, out: np.ndarray) -> None:
    """Zeros if every score is ``-inf``."""
    total = combine(scores, False)
    for k in range(len(scores)):
        out[k] = exp(scores[k] - total)


@inline
def pair_slope(a: float, d_a: float, b: float, d_b: float) -> float:
    """The derivative of ``combine_pair``."""
    lesser = exp(-abs(a - b))
    return ((d_a + lesser * d_b) if a > b else (d_b + lesser * d_a)) / (1.0 + lesser)


@kernel
def rows_slope(
    scores: np.ndarray, d_scores: np.ndarray, result: np.ndarray, out: np.ndarray, spare: np.ndarray
) -> None:
    """The derivative of ``combine_rows``, which gave ``result``."""
    rows, states = scores.shape
    for k in range(states):
        out[k] = spare[k] = 0.0
    for row in range(rows):
        for k in range(states):
            weight = share(scores[row, k] - result[k])
            spare[k] += weight
            out[k] += weight * d_scores[row, k]
    for k in range(states):
        out[k] = out[k] / spare[k] if spare[k] > 0 else 0.0


@kernel
def split_rows(
    scores: np.ndarray,
    d_scores: np.ndarray,
    result: np.ndarray,
    d_result: np.ndarray,
    mass: np.ndarray,
    d_mass: np.ndarray,
) -> None:
    """Overwrite [R, K] scores with their parts of ``mass``, and ``d_scores`` likewise."""
    for row in range(len(scores)):
        parts, d_parts = scores[row], d_scores[row]
        for k in range(len(mass)):
            parts[k] = share(parts[k] - result[k])
        for k in range(len(mass)):
            d_parts[k] = parts[k] * (d_mass[k] + mass[k] * (d_parts[k] - d_result[k]))
        for k in range(len(mass)):
            parts[k] *= mass[k]


@kernel
def softmax_slope(
    scores: np.ndarray, d_scores: np.ndarray, out: np.ndarray, d_out: np.ndarray
) -> float:
    """``softmax`` and its derivative. Returns the derivative of ``combine``."""
    softmax(scores, out)
    mean, total = 0.0, 0.0
    for k in range(len(scores)):
        mean += out[k] * d_scores[k]
        total += out[k]
    mean = mean / total if total > 0 else 0.0
    for k in range(len(scores)):
        d_out[k] = out[k] * (d_scores[k] - mean)
    return mean


@kernel
def choose(scores: np.ndarray, uniform: float) -> int:
    """The best index if ``uniform`` is negative, and otherwise a draw. Overwrites ``scores``."""
    top = peak(scores)
    if uniform < 0:
        for k in range(len(scores)):
            if scores[k] == top:
                return k
        return 0
    total = 0.0
    for k in range(len(scores)):
        scores[k] = exp(scores[k] - top)
        total += scores[k]
    remaining, choice = uniform * total, 0
    for k in range(len(scores)):
        if scores[k] > 0:
            choice = k
            remaining -= scores[k]
            if remaining < 0:
                break
    return choice
