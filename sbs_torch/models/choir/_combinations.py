"""The best choice of one path for each part, by branch and bound.

Terms of one part, and of neighbouring parts, form a chain that dynamic programming solves exactly.
The terms that reach further are added to that chain at their largest, which makes its messages an
upper bound on every completion of a partial choice.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

_BATCH = 256
_BUDGET = 400  # batches, after which the best choice so far is returned


class Terms(NamedTuple):
    """A choice scores the sum of all of these.

    ``trios[p]`` is a table over the gaps from part p to p + 1 and from p + 1 to p + 2. It is summed
    over the frames, with the gaps clamped to its size.
    """

    paths: list[Tensor]  # for each part, [N, T] semitones
    own: list[Tensor]  # for each part, [N]
    pairs: dict[tuple[int, int], Tensor]  # for each upper and lower part, [N, N]
    trios: list[Tensor]


def trio_scores(table: Tensor, upper: Tensor, middle: Tensor, lower: Tensor) -> Tensor:
    """[M] from three sets of paths [M, T]."""
    widest = len(table) - 1
    return table[(upper - middle).clamp(0, widest), (middle - lower).clamp(0, widest)].sum(1)


def gap_scores(table: Tensor, upper: Tensor, lower: Tensor, least: int = 0) -> Tensor:
    """[N, N]: for every pair of paths, the sum over frames of ``table[gap - least]``, clamped."""
    pitches, index = lower.unique(return_inverse=True)
    each = table[(upper[..., None] - pitches - least).clamp(0, len(table) - 1)]
    return each.flatten(1) @ one_hot(index, len(pitches)).flatten(1).T.to(table.dtype)


def best_combination(terms: Terms) -> Tensor:
    """[P]: the index of each part's path. Exact, unless the budget runs out first."""
    count, ahead = len(terms.own), _bounds(terms)
    best, choice = -torch.inf, terms.paths[0].new_zeros(count)
    # Each entry holds partial choices [M, parts], their scores but for the last part's trio, and
    # their bounds.
    stack = [(choice.new_zeros(1, 0), terms.own[0].new_zeros(1), terms.own[0].new_zeros(1))]
    spent = 0
    while stack and (spent < _BUDGET or best == -torch.inf):
        chosen, score, bound = stack.pop()
        live = bound > best
        if not live.any():
            continue
        chosen, score, part = chosen[live], score[live], chosen.shape[1]
        spent += 1
        if part >= 3:
            lines = (terms.paths[p][chosen[:, p]] for p in range(part - 3, part))
            score = score + trio_scores(terms.trios[part - 3], *lines)
        if part == count:
            if score.max() > best:
                best, choice = float(score.max()), chosen[score.argmax()]
            continue
        options = score[:, None] + terms.own[part]
        for upper in range(part):
            options = options + terms.pairs[upper, part][chosen[:, upper]]
        bounds = options + (ahead[part][chosen[:, -1]] if part else ahead[0])
        row, column = (bounds > best).nonzero().T
        bound, order = bounds[row, column].sort(descending=True)
        row, column = row[order], column[order]
        longer = torch.cat([chosen[row], column[:, None]], 1)
        batches = (x.split(_BATCH) for x in (longer, options[row, column], bound))
        stack += reversed(list(zip(*batches, strict=True)))
    return choice


def _bounds(terms: Terms) -> list[Tensor]:
    """For each part, [N of the part above, N]: the most that its trio and the lower parts add."""
    ahead, rest = [], torch.zeros_like(terms.own[-1])
    for part in range(len(terms.own) - 1, 0, -1):
        most = torch.zeros_like(terms.pairs[part - 1, part]) + rest
        if part >= 2:
            most += gap_scores(
                terms.trios[part - 2].amax(0), terms.paths[part - 1], terms.paths[part]
            )
        ahead.append(most)
        own = terms.own[part] + sum(terms.pairs[upper, part].amax(0) for upper in range(part - 1))
        rest = (most + terms.pairs[part - 1, part] + own).amax(1)
    return [rest, *reversed(ahead)]
