"""One step through a dense transition table, and its reverse.

Sums are matrix-vector products of exponentials. A state whose sum is so small that underflow could
have mattered is done again in log space, so the result is exact for any range of scores.
"""

import numpy as np

from sbs_torch.ops.backends.cpu._math import FLOOR, exp, inline, kernel, larger, log, peak

_DEPTH = 300.0
_TRUSTED = float(np.exp(-_DEPTH))
"""Above this, the terms that ``exp`` cut off are below 1e-19 of the sum."""


@kernel
def exponentiate(table: np.ndarray, linear: np.ndarray) -> float:
    """Fill ``linear`` with ``exp(table - level)`` and return the level."""
    level = peak(table.reshape(table.size))
    for i in range(table.shape[0]):
        for j in range(table.shape[1]):
            linear[i, j] = exp(table[i, j] - level)
    return level


@inline
def _transit_max(source: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    states = len(source)
    for j in range(states):
        out[j] = -np.inf
    for block in range(states // 4):
        i = 4 * block
        a, b, c, d = source[i], source[i + 1], source[i + 2], source[i + 3]
        for j in range(states):
            first = larger(a + table[i, j], b + table[i + 1, j])
            second = larger(c + table[i + 2, j], d + table[i + 3, j])
            out[j] = larger(larger(first, second), out[j])
    for i in range(states // 4 * 4, states):
        a = source[i]
        for j in range(states):
            out[j] = larger(a + table[i, j], out[j])


@inline
def _transit_sum(weights: np.ndarray, linear: np.ndarray, out: np.ndarray) -> None:
    rows, states = len(weights), len(out)
    for j in range(states):
        out[j] = 0.0
    for block in range(rows // 4):
        i = 4 * block
        a, b, c, d = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        if a + b + c + d > 0:
            for j in range(states):
                first = a * linear[i, j] + b * linear[i + 1, j]
                out[j] += first + c * linear[i + 2, j] + d * linear[i + 3, j]
    for i in range(rows // 4 * 4, rows):
        a = weights[i]
        for j in range(states):
            out[j] += a * linear[i, j]


@kernel
def transit(
    source: np.ndarray,
    table: np.ndarray,
    linear: np.ndarray,
    level: float,
    best: bool,
    out: np.ndarray,
    spare: np.ndarray,
) -> None:
    """``out[j]`` combines ``source[i] + table[i, j]`` over ``i``."""
    states = len(source)
    top = 0.0 if best else peak(source)
    if best or top == FLOOR:
        _transit_max(source, table, out)
        return
    for i in range(states):
        spare[i] = exp(source[i] - top)
    _transit_sum(spare, linear, out)
    doubtful = 0
    for j in range(states):
        spare[j] = out[j]
        doubtful += out[j] < _TRUSTED
        out[j] = log(out[j]) + (top + level)
    for j in range(states if doubtful else 0):
        if spare[j] < _TRUSTED:
            highest, total = FLOOR, 0.0
            for i in range(states):
                highest = larger(source[i] + table[i, j], highest)
            for i in range(states if highest > FLOOR else 0):
                total += exp(source[i] + table[i, j] - highest)
            out[j] = highest + log(total)


@inline
def _split(
    source: np.ndarray,
    level: float,
    result: np.ndarray,
    mass: np.ndarray,
    weights: np.ndarray,
    shares: np.ndarray,
) -> float:
    """An edge's flow is ``weights[i] * linear[i, j] * shares[j]``. Returns their level."""
    top = peak(source)
    for j in range(len(source)):
        depth = top + level - result[j]
        shares[j] = mass[j] * exp(depth) if depth < _DEPTH else 0.0
        weights[j] = exp(source[j] - top)
    return top + level


@inline
def _add_deep_flows(
    source: np.ndarray,
    table: np.ndarray,
    level: float,
    result: np.ndarray,
    mass: np.ndarray,
    moves: np.ndarray,
    out: np.ndarray,
) -> None:
    """Into the states that lie too far under ``level`` for ``_split``."""
    doubtful = 0
    for j in range(len(source)):
        doubtful += (level - result[j] >= _DEPTH) & (mass[j] > 0)
    for j in range(len(source) if doubtful else 0):
        if level - result[j] >= _DEPTH and mass[j] > 0:
            for i in range(len(source)):
                flow = mass[j] * exp(source[i] + table[i, j] - result[j])
                moves[i, j] += flow
                out[i] += flow


@kernel
def transit_back(
    source: np.ndarray,
    table: np.ndarray,
    linear: np.ndarray,
    level: float,
    result: np.ndarray,
    mass: np.ndarray,
    moves: np.ndarray,
    out: np.ndarray,
    spare: np.ndarray,
) -> None:
    """Share the posterior ``mass`` of ``transit``'s ``result`` among its sources, in ``out``.

    The flow along each edge is added to ``moves``.
    """
    level = _split(source, level, result, mass, out, spare)
    for i in range(len(source)):
        weight, total = out[i], 0.0
        if weight > 0:
            for j in range(len(source)):
                flow = weight * (linear[i, j] * spare[j])
                moves[i, j] += flow
                total += flow
        out[i] = total
    _add_deep_flows(source, table, level, result, mass, moves, out)


@kernel
def transit_back_later(
    source: np.ndarray,
    table: np.ndarray,
    reverse: np.ndarray,
    level: float,
    result: np.ndarray,
    mass: np.ndarray,
    moves: np.ndarray,
    out: np.ndarray,
    weights: np.ndarray,
    shares: np.ndarray,
) -> None:
    """``transit_back`` on the transposed ``linear``, which leaves most flows to ``add_flows``."""
    level = _split(source, level, result, mass, weights, shares)
    _transit_sum(shares, reverse, out)
    for i in range(len(source)):
        out[i] *= weights[i]
    _add_deep_flows(source, table, level, result, mass, moves, out)


@kernel
def add_flows(
    weights: np.ndarray,
    shares: np.ndarray,
    linear: np.ndarray,
    moves: np.ndarray,
    spare: np.ndarray,
) -> None:
    """Those of many frames at once, so that ``moves`` is gone through only once."""
    for i in range(len(moves)):
        _transit_sum(weights[:, i], shares, spare)
        for j in range(len(moves)):
            moves[i, j] += linear[i, j] * spare[j]
