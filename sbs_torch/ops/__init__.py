"""Exact, batched, differentiable inference on tensors. Knows nothing of music.

Scores are logarithms, the batch comes first and ``-inf`` means forbidden.
"""

from sbs_torch.ops._banded_gaussian import BandedGaussian
from sbs_torch.ops._beat_segmental import BeatSegmental
from sbs_torch.ops._filtering import Filtered
from sbs_torch.ops._hmm import HMM, Banded
from sbs_torch.ops._particle_filter import ParticleFilter
from sbs_torch.ops._semi_markov import SemiMarkov

__all__ = [
    "HMM",
    "Banded",
    "BandedGaussian",
    "BeatSegmental",
    "Filtered",
    "ParticleFilter",
    "SemiMarkov",
]
