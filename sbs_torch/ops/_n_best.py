"""The N best paths of an HMM, by a backward beam search.

The Viterbi messages give the best completion of every suffix exactly, so the N best suffixes at
each frame contain the N best paths, at O(N·K) per frame.
"""

import torch
from torch import Tensor

from sbs_torch.ops._lattices import HMMLattice
from sbs_torch.ops._operators import define
from sbs_torch.ops._passes import unusable
from sbs_torch.ops.backends.reference import hmm as reference


def _search(
    emission: Tensor,
    transition: Tensor,
    initial: Tensor,
    lengths: Tensor,
    lowest: int | None,
    total: Tensor,
    messages: Tensor,
    count: int,
) -> Tensor:
    batch, frames, states = emission.shape
    lattice = HMMLattice(emission, transition.expand(batch, -1, -1, -1), initial, lengths, lowest)
    filtered = messages + emission
    # How far each suffix's best completion falls short of the best path.
    deficit = filtered.new_full((batch, count), -torch.inf)
    deficit[:, 0] = 0
    state = lengths.new_zeros(batch, count)
    same = torch.arange(count, device=emission.device).expand(batch, -1)
    history = []
    for frame in reversed(range(frames)):
        options = filtered[:, frame, None].expand(-1, count, -1)
        if frame < frames - 1:
            moves = reference.moves_into(lattice, frame, state)
            options = torch.where((frame < lengths - 1)[:, None, None], options + moves, options)
        options = deficit[..., None] + options - options.amax(2, keepdim=True)
        best, index = options.nan_to_num(-torch.inf, neginf=-torch.inf).flatten(1).topk(count)
        live = (frame < lengths)[:, None]
        deficit = torch.where(live, best, deficit)
        state = index % states
        history.append((torch.where(live, state, -1), torch.where(live, index // states, same)))
    path, rank = [], same
    for state, later in reversed(history):
        path.append(state.gather(1, rank))
        rank = later.gather(1, rank)
    found = deficit.isfinite() & ~unusable(total)[:, None]
    return torch.where(found[..., None], torch.stack(path, 2), -1)


n_best_states = define(
    "hmm_n_best",
    "(Tensor emission, Tensor transition, Tensor initial, Tensor lengths, int? lowest, "
    "Tensor total, Tensor messages, int count) -> Tensor",
    _search,
    lambda emission, *rest: rest[2].new_empty(emission.shape[0], rest[-1], emission.shape[1]),
)
