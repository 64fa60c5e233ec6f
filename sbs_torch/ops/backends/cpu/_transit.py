"""One step through a dense transition table, its reverse, and the derivatives of both.

Sums are matrix-vector products of exponentials. A state whose sum is so small that underflow could
have mattered is done again in log space, so the result is exact for any range of scores.
"""

import numpy as np

from sbs_torch.ops.backends.cpu._compile import inline, kernel
from sbs_torch.ops.backends.cpu._math import FLOOR, exp, larger, log, peak, share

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


@kernel
def widen(table: np.ndarray, out: np.ndarray) -> None:
    """Copy a table into the precision of the messages."""
    for i in range(table.shape[0]):
        for j in range(table.shape[1]):
            out[i, j] = table[i, j]


@kernel
def flush(moves: np.ndarray, out: np.ndarray) -> None:
    """Hand over the counts of a table that is finished with."""
    for i in range(moves.shape[0]):
        for j in range(moves.shape[1]):
            out[i, j] = moves[i, j]
            moves[i, j] = 0.0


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
        if abs(a) + abs(b) + abs(c) + abs(d) > 0:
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
                flow = mass[j] * share(source[i] + table[i, j] - result[j])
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


@kernel
def transit_slope(
    source: np.ndarray,
    d_source: np.ndarray,
    table: np.ndarray,
    d_table: np.ndarray,
    linear: np.ndarray,
    out: np.ndarray,
    spare: np.ndarray,
) -> None:
    """The derivative of ``transit``: for each state, the mean over the edges that lead into it."""
    states, top = len(source), peak(source)
    weights, sums = spare[0], spare[1]
    for k in range(states):
        weights[k] = exp(source[k] - top)
    for k in range(states):
        out[k] = sums[k] = 0.0
    for block in range(states // 4):
        i = 4 * block
        a, b, c, d = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        e, f, g, h = d_source[i], d_source[i + 1], d_source[i + 2], d_source[i + 3]
        for j in range(states if a + b + c + d > 0 else 0):
            p, q = a * linear[i, j], b * linear[i + 1, j]
            r, s = c * linear[i + 2, j], d * linear[i + 3, j]
            first = p * (e + d_table[i, j]) + q * (f + d_table[i + 1, j])
            second = r * (g + d_table[i + 2, j]) + s * (h + d_table[i + 3, j])
            sums[j] += (p + q) + (r + s)
            out[j] += first + second
    for i in range(states // 4 * 4, states):
        a, e = weights[i], d_source[i]
        for j in range(states):
            sums[j] += a * linear[i, j]
            out[j] += a * linear[i, j] * (e + d_table[i, j])
    for j in range(states if top > FLOOR else 0):
        if sums[j] < _TRUSTED:
            highest, total, mean = FLOOR, 0.0, 0.0
            for i in range(states):
                highest = larger(source[i] + table[i, j], highest)
            for i in range(states if highest > FLOOR else 0):
                weight = share(source[i] + table[i, j] - highest)
                total += weight
                mean += weight * (d_source[i] + d_table[i, j])
            sums[j], out[j] = total, mean
    for j in range(states):
        out[j] = out[j] / sums[j] if sums[j] > 0 else 0.0


@inline
def _split_slopes(
    source: np.ndarray,
    level: float,
    result: np.ndarray,
    d_result: np.ndarray,
    mass: np.ndarray,
    d_mass: np.ndarray,
    weights: np.ndarray,
    shares: np.ndarray,
    d_shares: np.ndarray,
) -> float:
    """``_split``, with the derivative of the shares."""
    top = peak(source)
    for j in range(len(source)):
        depth = top + level - result[j]
        shares[j] = exp(depth) if depth < _DEPTH else 0.0
    for j in range(len(source)):
        d_shares[j] = shares[j] * (d_mass[j] - mass[j] * d_result[j])
    for j in range(len(source)):
        shares[j] *= mass[j]
    for i in range(len(source)):
        weights[i] = exp(source[i] - top)
    return top + level


@kernel
def transit_curvature(
    source: np.ndarray,
    d_source: np.ndarray,
    table: np.ndarray,
    d_table: np.ndarray,
    linear: np.ndarray,
    level: float,
    result: np.ndarray,
    d_result: np.ndarray,
    mass: np.ndarray,
    d_mass: np.ndarray,
    d_moves: np.ndarray,
    out: np.ndarray,
    d_out: np.ndarray,
    spare: np.ndarray,
    reverse: np.ndarray,
) -> None:
    """``transit_back`` with its derivative, which alone is counted in ``d_moves``.

    ``spare`` is [4, K]. ``reverse`` is empty, or what ``reversed_tables`` gave: then most flows are
    left to ``add_flow_slopes``, which needs ``spare`` as it is on return.
    """
    states = len(source)
    shares, d_shares, weights, d_weights = spare[0], spare[1], spare[2], spare[3]
    level = _split_slopes(source, level, result, d_result, mass, d_mass, weights, shares, d_shares)
    if len(reverse):
        _transit_sum(shares, reverse[0], out)
        _transit_sum(d_shares, reverse[0], d_out)
        if len(reverse) > 1:
            _transit_sum(shares, reverse[1], d_weights)
            for i in range(states):
                d_out[i] += d_weights[i]
        for i in range(states):
            d_out[i] = weights[i] * (d_out[i] + d_source[i] * out[i])
        for i in range(states):
            out[i] *= weights[i]
            d_weights[i] = weights[i] * d_source[i]
    for i in range(0 if len(reverse) else states):
        weight, rise, total, d_total = weights[i], d_source[i], 0.0, 0.0
        for j in range(states if weight > 0 else 0):
            edge = weight * linear[i, j]
            d_flow = edge * (shares[j] * (rise + d_table[i, j]) + d_shares[j])
            d_moves[i, j] += d_flow
            total += edge * shares[j]
            d_total += d_flow
        out[i], d_out[i] = total, d_total
    for j in range(states):
        if level - result[j] >= _DEPTH and (mass[j] > 0 or d_mass[j] != 0):
            for i in range(states):
                part = share(source[i] + table[i, j] - result[j])
                d_flow = part * (d_mass[j] + mass[j] * (d_source[i] + d_table[i, j] - d_result[j]))
                d_moves[i, j] += d_flow
                out[i] += part * mass[j]
                d_out[i] += d_flow


@kernel
def reversed_tables(linear: np.ndarray, d_table: np.ndarray) -> np.ndarray:
    """``linear`` transposed, and then its derivative, unless that is 0."""
    reverse, tilted = np.empty((2, len(linear), len(linear))), False
    for i in range(len(linear)):
        for j in range(len(linear)):
            reverse[0, j, i], reverse[1, j, i] = linear[i, j], linear[i, j] * d_table[i, j]
            tilted |= d_table[i, j] != 0
    return reverse[: 2 if tilted else 1]


@kernel
def add_flow_slopes(
    held: np.ndarray, linear: np.ndarray, d_table: np.ndarray, tilted: bool, d_moves: np.ndarray
) -> None:
    """``add_flows`` for ``transit_curvature``, from its [frames, 4, K] ``spare``."""
    frames, _, states = held.shape
    shares = np.empty((2, frames, states))
    for frame in range(frames):
        for j in range(states):
            shares[0, frame, j], shares[1, frame, j] = held[frame, 0, j], held[frame, 1, j]
    both, factors, total = (
        shares.reshape(2 * frames, states),
        np.empty(2 * frames),
        np.empty(states),
    )
    for i in range(states):
        for frame in range(frames):
            factors[frame], factors[frames + frame] = held[frame, 3, i], held[frame, 2, i]
        _transit_sum(factors, both, total)
        for j in range(states):
            d_moves[i, j] += linear[i, j] * total[j]
        if tilted:
            _transit_sum(factors[frames:], both, total)
            for j in range(states):
                d_moves[i, j] += linear[i, j] * d_table[i, j] * total[j]
