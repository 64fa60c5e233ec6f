"""One step through a dense transition table, its reverse, and the derivatives of both.

Sums are matrix-vector products of exponentials. A state whose sum is so small that underflow could
have mattered is done again in log space, so the result is exact for any range of scores. Maxima
pass over the sources that cannot be the best for any state.
"""

from typing import Any

import numpy as np

from sbs_torch.ops.backends.cpu._compile import allocating, inline
from sbs_torch.ops.backends.cpu._lanes import (
    WIDTH,
    first,
    highest,
    inside,
    lane,
    lanes,
    larger,
    smaller,
    some,
    splat,
    summed,
    where,
    whole,
)
from sbs_torch.ops.backends.cpu._math import DEPTH, FLOOR, TRUSTED, exp, log, peak, room, share

BOUNDS = 2
"""The rows that a prepared table has beyond K: each source's lowest score, and its highest."""


@inline
def prepare(table: np.ndarray, best: bool, ready: np.ndarray) -> float:
    """Fill ``ready`` with the scores if ``best``, and otherwise with ``exp(table - level)``.

    Returns the level.
    """
    states, top = len(table), splat(FLOOR)
    for i in range(states):
        low, high = splat(np.inf), splat(-np.inf)
        for j in lanes(states):
            ready[i, j] = scores = table[i, j]
            low, high = smaller(inside(j, scores, low), low), larger(inside(j, scores, high), high)
        top = larger(high, top)
        if best:
            ready[states, i], ready[states + 1, i] = -highest(0.0 - low), highest(high)
    level = highest(top)
    for i in range(0 if best else states):
        for j in lanes(states):
            ready[i, j] = exp(ready[i, j] - level)
    return level


@inline
def transpose(table: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[j, i] = table[i, j]


@inline
def flush(moves: np.ndarray, out: np.ndarray) -> None:
    """Hand over the counts of a table that is finished with."""
    for i in range(out.shape[0]):
        for j in lanes(out.shape[1]):
            out[i, j] = moves[i, j]
            moves[i, j] = 0.0


@inline
def _with_rows(total: Any, factors: Any, ready: np.ndarray, top: int, j: Any, best: bool) -> Any:
    """A function of its own, because LLVM unrolls no loop in one that has ``lanes``."""
    if best:
        for row in range(WIDTH):
            total = larger(lane(factors, row) + ready[top + row, j], total)
    else:
        for row in range(WIDTH):
            total += lane(factors, row) * ready[top + row, j]
    return total


@inline
def _product(weights: np.ndarray, ready: np.ndarray, best: bool, out: np.ndarray) -> None:
    """A vector times a matrix in a ``room``; if ``best``, with max and + in place of + and ×.

    ``out`` comes from ``zeros``.
    """
    nothing = -np.inf if best else 0.0
    for j in lanes(len(out)):
        out[whole(j)] = nothing
    for i in lanes(len(weights)):
        factors = inside(i, weights[i], nothing)
        for j in lanes(len(out) if some(factors != nothing) else 0):
            out[whole(j)] = _with_rows(out[whole(j)], factors, ready, first(i), whole(j), best)


@inline
def _best_into(source: np.ndarray, table: np.ndarray, j: Any) -> Any:
    top = splat(FLOOR)
    for i in range(len(source)):
        top = larger(source[i] + table[i, j], top)
    return top


@inline
def transit(
    source: np.ndarray,
    table: np.ndarray,
    ready: np.ndarray,
    level: float,
    best: bool,
    out: np.ndarray,
    weights: np.ndarray,
) -> None:
    """``out[j]`` combines ``source[i] + table[i, j]`` over ``i``.

    ``source`` and ``out`` may be rows of a ``room``.
    """
    states = len(table)
    source, out = source[:states], out[:states]
    if best:
        assured = splat(-np.inf)
        for i in lanes(states):
            assured = larger(inside(i, source[i] + ready[states, i], assured), assured)
        least = highest(assured)  # that every state gets
        for i in lanes(states):
            weights[i] = where(source[i] + ready[states + 1, i] >= least, source[i], -np.inf)
        _product(weights, ready, best, out)
        return
    top = peak(source)
    for i in lanes(states):
        weights[i] = exp(source[i] - top)
    _product(weights, ready, best, out)
    for j in lanes(states):
        total, base = inside(j, out[j], 1.0), splat(top + level)
        if some(total < TRUSTED):
            own, again = _best_into(source, table, j), splat(0.0)
            for i in range(states if some(where(total < TRUSTED, own, FLOOR) > FLOOR) else 0):
                again += exp(source[i] + table[i, j] - own)
            base, total = where(total < TRUSTED, own, base), where(total < TRUSTED, again, total)
        out[j] = base + log(total)


@inline
def split(
    source: np.ndarray,
    table: np.ndarray,
    level: float,
    result: np.ndarray,
    mass: np.ndarray,
    moves: np.ndarray,
    out: np.ndarray,
    weights: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Begin to share the posterior ``mass`` of ``transit``'s ``result`` among its sources.

    An edge's flow is then ``weights[i] * ready[i, j] * shares[j]``, except into the states that lie
    too deep for that. Those flows are added to ``moves`` here, and ``out`` gets their sums.
    """
    states, top = len(source), peak(source)
    for i in lanes(states):
        weights[i], out[i] = exp(source[i] - top), 0.0
    for j in lanes(states):
        depth = top + level - result[j]
        shares[j] = mass[j] * where(depth < DEPTH, exp(depth), 0.0)
        deep = where(depth < DEPTH, 0.0, mass[j])
        for i in range(states if some(deep > 0.0) else 0):
            flow = deep * share(source[i] + table[i, j] - result[j])
            moves[i, j] += flow
            out[i] += summed(flow)


@inline
def send_back(
    weights: np.ndarray, shares: np.ndarray, ready: np.ndarray, moves: np.ndarray, out: np.ndarray
) -> None:
    """Finish ``split``: add each edge's flow to ``moves``, and to its source in ``out``."""
    for i in range(len(out)):
        weight, total = weights[i], splat(0.0)
        for j in lanes(len(out) if weight > 0 else 0):
            flow = weight * (ready[i, j] * shares[j])
            moves[i, j] += flow
            total += flow
        out[i] += summed(total)


@inline
def send_back_uncounted(
    weights: np.ndarray, shares: np.ndarray, reverse: np.ndarray, out: np.ndarray, spare: np.ndarray
) -> None:
    """``send_back`` on the transposed table, which leaves ``moves`` to ``add_flows``."""
    _product(shares, reverse, False, spare)
    for i in lanes(len(out)):
        out[i] += weights[i] * spare[i]


@inline
def add_flows(
    weights: np.ndarray,
    shares: np.ndarray,
    factors: np.ndarray,
    moves: np.ndarray,
    column: np.ndarray,
    spare: np.ndarray,
) -> None:
    """Those of ``len(column)`` frames at once, so that ``moves`` is gone through only once."""
    for i in range(len(spare)):
        for frame in range(len(column)):
            column[frame] = weights[frame, i]
        _product(column, shares, False, spare)
        for j in lanes(len(spare)):
            moves[i, j] += factors[i, j] * spare[j]


@inline
def transit_slope(
    source: np.ndarray,
    d_source: np.ndarray,
    table: np.ndarray,
    d_table: np.ndarray,
    ready: np.ndarray,
    out: np.ndarray,
    spare: np.ndarray,
) -> None:
    """The derivative of ``transit``: for each state, the mean over the edges that lead into it.

    ``spare`` is [2, K].
    """
    states, top = len(source), peak(source)
    weights, sums = spare[0], spare[1]
    for k in lanes(states):
        weights[k] = exp(source[k] - top)
        out[k] = sums[k] = 0.0
    for p in range(0, states, 2):
        q = min(p + 1, states - 1)
        a, b, d_a, d_b = weights[p], weights[q] if q > p else 0.0, d_source[p], d_source[q]
        for j in lanes(states if a + b > 0 else 0):
            one, other = a * ready[p, j], b * ready[q, j]
            sums[j] += one + other
            out[j] += one * (d_a + d_table[p, j]) + other * (d_b + d_table[q, j])
    for j in lanes(states):
        total, mean = inside(j, sums[j], 1.0), out[j]
        if some(total < TRUSTED):
            own = _best_into(source, table, j)
            again = d_again = splat(0.0)
            for i in range(states if some(where(total < TRUSTED, own, FLOOR) > FLOOR) else 0):
                weight = exp(source[i] + table[i, j] - own)
                again += weight
                d_again += weight * (d_source[i] + d_table[i, j])
            mean = where(total < TRUSTED, d_again, mean)
            total = where(total < TRUSTED, again, total)
        out[j] = where(total > 0.0, mean / total, 0.0)


WEIGHTS, D_WEIGHTS, SHARES, D_SHARES = range(4)


@inline
def split_slopes(
    source: np.ndarray,
    d_source: np.ndarray,
    table: np.ndarray,
    d_table: np.ndarray,
    level: float,
    result: np.ndarray,
    d_result: np.ndarray,
    mass: np.ndarray,
    d_mass: np.ndarray,
    d_moves: np.ndarray,
    out: np.ndarray,
    d_out: np.ndarray,
    parts: np.ndarray,
) -> None:
    """``split`` with its derivative, which alone is counted in ``d_moves``.

    The [4, K] ``parts`` get the weights, their derivative, the shares and theirs.
    """
    states, top = len(source), peak(source)
    for i in lanes(states):
        parts[WEIGHTS, i] = weight = exp(source[i] - top)
        parts[D_WEIGHTS, i] = weight * d_source[i]
        out[i] = d_out[i] = 0.0
    for j in lanes(states):
        depth, tilt = top + level - result[j], d_mass[j] - mass[j] * d_result[j]
        factor = where(depth < DEPTH, exp(depth), 0.0)
        parts[SHARES, j], parts[D_SHARES, j] = factor * mass[j], factor * tilt
        deep, d_deep = where(depth < DEPTH, 0.0, mass[j]), where(depth < DEPTH, 0.0, tilt)
        for i in range(states if some(deep > 0.0) or some(d_deep != 0.0) else 0):
            part = share(source[i] + table[i, j] - result[j])
            d_flow = part * (d_deep + deep * (d_source[i] + d_table[i, j]))
            d_moves[i, j] += d_flow
            out[i] += summed(part * deep)
            d_out[i] += summed(d_flow)


@inline
def send_back_slopes(
    parts: np.ndarray,
    ready: np.ndarray,
    d_table: np.ndarray,
    d_moves: np.ndarray,
    out: np.ndarray,
    d_out: np.ndarray,
) -> None:
    """``send_back`` after ``split_slopes``."""
    for i in range(len(out)):
        weight, d_weight = parts[WEIGHTS, i], parts[D_WEIGHTS, i]
        total = d_total = splat(0.0)
        for j in lanes(len(out) if weight > 0 else 0):
            edge, shares = ready[i, j], parts[SHARES, j]
            rise = shares * (d_weight + weight * d_table[i, j]) + weight * parts[D_SHARES, j]
            d_moves[i, j] += edge * rise
            total += edge * shares
            d_total += edge * rise
        out[i] += weight * summed(total)
        d_out[i] += summed(d_total)


@allocating
def tilted_tables(ready: np.ndarray, d_table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The derivative of ``ready``, and its transpose. They have no rows if it is 0."""
    states, tilted = len(d_table), False
    d_ready, d_reverse = room(states, states), room(states, states)
    for i in range(states):
        for j in lanes(states):
            d_ready[i, j] = ready[i, j] * d_table[i, j]
            tilted |= some(d_table[i, j] != 0.0)
    transpose(d_ready, d_reverse)
    return d_ready[: states * tilted], d_reverse[: states * tilted]


@inline
def send_back_slopes_uncounted(
    parts: np.ndarray,
    reverse: np.ndarray,
    d_reverse: np.ndarray,
    out: np.ndarray,
    d_out: np.ndarray,
    spare: np.ndarray,
) -> None:
    """``send_back_uncounted`` after ``split_slopes``."""
    _product(parts[SHARES], reverse, False, spare)
    for i in lanes(len(out)):
        out[i] += parts[WEIGHTS, i] * spare[i]
        d_out[i] += parts[D_WEIGHTS, i] * spare[i]
    send_back_uncounted(parts[WEIGHTS], parts[D_SHARES], reverse, d_out, spare)
    if len(d_reverse):
        send_back_uncounted(parts[WEIGHTS], parts[SHARES], d_reverse, d_out, spare)
