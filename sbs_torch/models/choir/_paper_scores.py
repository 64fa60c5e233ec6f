"""The paper's four scores of a bar's combinations, standardised and weighted, as logarithms."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from sbs_torch._precision import float64, float64_device
from sbs_torch.models.choir._combinations import Terms, gap_scores, trio_scores
from sbs_torch.models.choir._paper_paths import Paths
from sbs_torch.models.choir._priors import PLACES, ChoirPriors
from sbs_torch.ops import HMM

_DURATION_VARIANCE = 0.01  # times the bar's frames
_UNISON = 1.0  # the log likelihood that a frame loses when two parts share one candidate
_CROSSING = 1e3  # for each frame, which outweighs any score
_SAMPLE = 2048
_LEAST_SPREAD = 1e-3


class ScoreWeights(NamedTuple):
    likelihood: float = 0.88
    rhythm: float = 0.06
    harmony: float = 0.04
    synchrony: float = 0.02


def rhythm_scores(priors: ChoirPriors, paths: Tensor, sixteenth: float) -> Tensor:
    """[N]: the best reading of each path's durations as note values, for each note (s_R)."""
    note = (paths.diff(dim=1, prepend=paths[:, :1]) != 0).cumsum(1)
    notes = note[:, -1] + 1
    frames = priors.value.new_zeros(len(paths), int(notes.max()))
    frames.scatter_add_(1, note, torch.ones_like(note, dtype=frames.dtype))
    values = sixteenth * torch.arange(1, PLACES + 1, device=paths.device)
    error = frames.clamp(max=PLACES * sixteenth)[..., None] - values
    emission = -0.5 * error.square() / (_DURATION_VARIANCE * paths.shape[1])
    return HMM(emission, priors.rhythm, priors.value, notes).viterbi().score / notes


def change_patterns(paths: Tensor, places: Tensor) -> Tensor:
    """[N, 16]: 1 where a path changes pitch. Every path begins at the bar's first frame."""
    changes = (paths.diff(dim=1, prepend=paths[:, :1] - 1) != 0).float()
    return changes.new_zeros(len(paths), PLACES).index_add(1, places, changes).clamp(max=1)


def synchrony_scores(priors: ChoirPriors, upper: Tensor, lower: Tensor) -> Tensor:
    """[N, N] from two parts' change patterns (r)."""
    differ, agree = priors.synchrony.T
    cost = differ - agree
    return (agree.sum() + (upper * cost) @ (1 - lower).T + ((1 - upper) * cost) @ lower.T) / PLACES


def bar_terms(
    priors: ChoirPriors,
    voices: Sequence[int],
    candidates: Sequence[Paths],
    places: Tensor,
    sixteenth: float,
    weights: ScoreWeights,
) -> Terms:
    """Each score's deviation is taken over a fixed sample of the combinations."""
    device, parts = float64_device(places.device), range(len(candidates))
    paths = [found.pitch.to(device) for found in candidates]
    generator = torch.Generator().manual_seed(0)
    sample = [torch.randint(len(p), (_SAMPLE,), generator=generator).to(p.device) for p in paths]

    def scale(weight: float, terms: list[Tensor]) -> float:
        spread = float(torch.stack(terms).sum(0).std()) if terms else 0.0
        return weight / spread if spread > _LEAST_SPREAD else weight

    likelihood = [float64(found.likelihood) for found in candidates]
    rhythm = [float64(rhythm_scores(priors, found.pitch, sixteenth)) for found in candidates]
    by_likelihood = scale(weights.likelihood, [likelihood[p][sample[p]] for p in parts])
    by_rhythm = scale(weights.rhythm, [rhythm[p][sample[p]] for p in parts])
    own = [by_likelihood * likelihood[p] + by_rhythm * rhythm[p] for p in parts]

    patterns = [change_patterns(found.pitch, places) for found in candidates]
    pairs = {
        (u, v): float64(synchrony_scores(priors, patterns[u], patterns[v]))
        for u, v in combinations(parts, 2)
    }
    drawn = [table[sample[u], sample[v]] for (u, v), table in pairs.items()]
    by_synchrony = scale(weights.synchrony, drawn)
    pairs = {pair: by_synchrony * table for pair, table in pairs.items()}

    lines = [path[index] for path, index in zip(paths, sample, strict=True)]
    trios = [float64(priors.trio(*voices[p : p + 3])) for p in parts[:-2]]
    trios[1:] = [table.log_softmax(1) for table in trios[1:]]  # given the gap already scored
    drawn = [trio_scores(table, *lines[p : p + 3]) for p, table in enumerate(trios)]
    if len(parts) == 2:
        apart = float64(priors.apart[voices[0], voices[1]])
        harmony = gap_scores(apart, paths[0], paths[1], least=-12)
        pairs[0, 1] += scale(weights.harmony, [harmony[sample[0], sample[1]]]) * harmony
    by_harmony = scale(weights.harmony, drawn)

    order = own[0].new_tensor([-_CROSSING, -by_likelihood * _UNISON / len(places), 0])
    for p in parts[:-1]:
        pairs[p, p + 1] += gap_scores(order, paths[p], paths[p + 1], least=-1)
    return Terms(paths, own, pairs, [by_harmony * table for table in trios])
