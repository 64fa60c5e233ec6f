"""The N best paths of an HMM, by a backward beam search.

The Viterbi messages give the best completion of every suffix exactly, so the N best suffixes at
each frame contain the N best paths, at O(N·K) per frame.
"""

import torch
from torch import Tensor

from sbs_torch.ops._lattices import HMMLattice
from sbs_torch.ops.backends.reference import hmm as reference

torch.library.define(
    "sbs_torch::hmm_n_best",
    "(Tensor emission, Tensor transition, Tensor initial, Tensor lengths, int? lowest, "
    "Tensor messages, int count) -> Tensor",
)


def _search(
    emission: Tensor,
    transition: Tensor,
    initial: Tensor,
    lengths: Tensor,
    lowest: int | None,
    messages: Tensor,
    count: int,
) -> Tensor:
    lattice = HMMLattice(emission, transition, initial, lengths, lowest)
    batch, frames, states = emission.shape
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
    return torch.where(deficit.isfinite()[..., None], torch.stack(path, 2), -1)


torch.library.impl("sbs_torch::hmm_n_best", "default", _search)
torch.library.register_fake(
    "sbs_torch::hmm_n_best",
    lambda emission, transition, initial, lengths, lowest, messages, count: lengths.new_empty(
        emission.shape[0], count, emission.shape[1]
    ),
)
n_best_states = torch.ops.sbs_torch.hmm_n_best
