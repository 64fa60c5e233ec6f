"""The back ends against each other and against other libraries, at sizes that vectorise."""

import librosa
import numpy as np
import pytest
import torch
from hmmlearn.hmm import CategoricalHMM
from lattice_cases import BACKENDS, KINDS, make_case
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from sbs_torch.ops import HMM, BeatSegmental, SemiMarkov


@pytest.mark.parametrize("other", BACKENDS[1:])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("scale", "dtype"), [(2.0, torch.float32), (300.0, torch.float64)])
def test_back_ends_agree(kind, scale, dtype, other):
    sizes = {"steps": 6, "batch": 2} if other == "cuda" else {"steps": 60, "batch": 10}
    case = make_case(kind, 1, states=37, holes=0.02, scale=scale, dtype=dtype, **sizes)
    leaves = [value.requires_grad_() for value in case.scores.values()]
    results = []
    for backend in ("reference", other):
        structure = case.build(backend)
        total = structure.log_partition()
        drawn = structure.sample(generator=torch.Generator().manual_seed(0))
        gradients = torch.autograd.grad(total.sum(), leaves)
        results.append((total, gradients, structure.viterbi().score, drawn))
        if other == "cpu":  # the interpreter has these in test_cuda_interpreted.py
            structure = case.build(backend)
            spread = tree_leaves(structure.marginals(differentiable=True))[0].square().sum()
            for loss in (spread, structure.entropy().mean() / scale):
                results[-1] += (loss, torch.autograd.grad(loss, leaves, retain_graph=True))
    assert results[0][0].isfinite().any()
    assert_close(*results, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_hmm_agrees_with_hmmlearn_and_librosa(backend):
    rng = np.random.default_rng(0)
    peer = CategoricalHMM(n_components=9)
    peer.startprob_, peer.transmat_ = rng.dirichlet([1] * 9), rng.dirichlet([1] * 9, 9)
    peer.emissionprob_ = rng.dirichlet([1] * 30, 9)
    symbols = rng.integers(0, 30, (40 if backend == "cuda" else 300, 1))
    likelihood = peer.emissionprob_[:, symbols[:, 0]]
    scores = (likelihood.T[None], peer.transmat_, peer.startprob_)
    ours = HMM(*(torch.tensor(x).log() for x in scores), backend=backend)
    total, posterior = peer.score_samples(symbols)
    assert float(ours.log_partition()) == pytest.approx(total)
    np.testing.assert_allclose(ours.marginals()[0], posterior, atol=1e-9)
    best = librosa.sequence.viterbi(likelihood, peer.transmat_, p_init=peer.startprob_)
    assert ours.viterbi().states[0].tolist() == best.tolist()


@pytest.mark.parametrize("backend", BACKENDS)
def test_geometric_durations_make_an_hmm(backend):
    steps = 12 if backend == "cuda" else 80
    emission, transition, initial = make_case("hmm", 0, steps=steps, states=9).scores.values()
    stay = transition.diagonal(0, 1, 2)
    away = transition.masked_fill(torch.eye(9, dtype=torch.bool), -torch.inf)
    duration = torch.arange(5)[:, None] * stay[:, None]
    segments = SemiMarkov(emission, duration, away, initial, tail=stay, backend=backend)
    chain = HMM(emission, transition, initial, backend=backend)
    assert_close(segments.marginals().states, chain.marginals())
    assert_close(segments.viterbi().states, chain.viterbi().states)
    assert_close(segments.log_prob(chain.viterbi().states), chain.log_prob(chain.viterbi()))


@pytest.mark.parametrize("change", [None, torch.tensor([0.3, 0.3, -1.0])])
def test_back_ends_agree_across_cells_in_which_no_frame_counts(change):
    generator = torch.Generator().manual_seed(0)
    emission, transition, shift = (
        torch.randn(shape, generator=generator).double()
        for shape in ((2, 60, 5), (5, 5), (1, 13, 3))
    )
    grid, options = (
        torch.arange(0, 61, 5),
        {"frame_weight": torch.arange(60) // 20 != 1, "change": change},
    )
    cpu, reference = (
        BeatSegmental(emission, grid, transition, shift, backend=name, **options)
        for name in ("cpu", "reference")
    )
    torch.testing.assert_close(cpu.log_partition(), reference.log_partition())
    torch.testing.assert_close(cpu.marginals(), reference.marginals())
