"""The sampler draws from the posterior that the models define."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from sbs_torch.models import _random
from sbs_torch.models._diagnostics import effective_sample_size, r_hat
from sbs_torch.models.beat_segmental import BayesModel, PaperModel, Songs
from sbs_torch.models.beat_segmental._gibbs import Counts
from sbs_torch.ops import HMM, backends


@pytest.fixture
def batched_backend(monkeypatch):
    """Thousands of tiny songs run faster as one batch than item by item."""
    monkeypatch.setattr(backends, "_DEVICES", {"reference": None})


def grid_songs(pitch, size, span):
    """Songs from [B, T] pitches, in cells of ``size`` frames, with no motion."""
    batch, frames = pitch.shape
    boundaries = torch.arange(0, frames + 1, size).expand(batch, -1)
    each = (torch.full((batch,), value) for value in (frames // size, 60, span))
    return Songs(pitch, torch.zeros_like(pitch), boundaries, boundaries % 16, *each)


def cauchy_like(like, generator):
    return torch.empty(like.shape).cauchy_(generator=generator)


def joint_distribution_p_values(model):
    """Geweke's test: alternating data | parameters and parameters | data must keep the prior.

    Only the middle frame of each cell is voiced. No shift reaches it, so the cell's geometric mean
    is a proper density that data can be drawn from. Each of the batch's chains is independent.
    """
    generator, batch, cells, span = torch.Generator().manual_seed(0), 3000, 6, 3
    model.scale_prior[1] = torch.tensor([3.0, 0.05])
    model.proposal_rate[1] = 0.2
    songs = grid_songs(torch.full((batch, 3 * cells), torch.nan), 3, span)
    parameters = model._start(songs, generator)
    for _ in range(25):
        chain = HMM(torch.zeros(batch, cells, span), parameters.transition, parameters.initial)
        states = chain.sample(generator=generator).states
        noise = parameters.base_scale[:, None] / 100 * cauchy_like(states, generator)
        songs.pitch[:, 1::3] = 60 + states + noise
        parameters, _ = model._sweep(songs, parameters, generator)
    flat = stats.beta(1, 2)  # one entry of a Dirichlet(1, 1, 1)
    expected = {
        "initial": (parameters.initial[:, 0].exp(), flat),
        "stay": (parameters.transition[:, 1, 1].exp(), flat),
        "move": (parameters.transition[:, 0, 2].exp(), flat),
        "shift": (parameters.shift[:, 1].exp(), flat),
        "c": (parameters.motion_scale, stats.gamma(1)),
        "d": (parameters.base_scale, stats.gamma(3, scale=20)),
    }
    return {name: stats.kstest(x, law.cdf).pvalue for name, (x, law) in expected.items()}


def test_sweeps_keep_the_joint_distribution(batched_backend):
    p_values = joint_distribution_p_values(PaperModel(max_shift=1))
    assert min(p_values.values()) > 0.002, p_values


def test_the_joint_distribution_test_catches_a_wrong_count(batched_backend):
    class CountsTheEnds(PaperModel):
        def _count(self, *path):
            counts = super()._count(*path)
            return Counts(*counts[:2], counts.shift + torch.tensor([0, 2, 0]))

    assert joint_distribution_p_values(CountsTheEnds(max_shift=1))["shift"] < 1e-6


@pytest.mark.parametrize(("model", "tuning"), [(PaperModel(max_shift=1), 0), (BayesModel(), -20)])
def test_known_scales_are_recovered(model, tuning):
    generator, cells, size = torch.Generator().manual_seed(1), 1200, 8
    melody = torch.tensor([0, 2, 4, 5, 7])[torch.randint(5, (1, cells // 4), generator=generator)]
    written = melody.repeat_interleave(4 * size, 1)
    # |Δx| is drawn first: taken from the noisy pitch, it would not give a normalised density.
    motion = 10 * torch.empty(written.shape).exponential_(generator=generator)
    cents = tuning + (1.5 * motion + 12) * cauchy_like(written, generator)
    songs = replace(grid_songs(60 + written + cents / 100, size, 8), motion=motion)
    posterior = model.fit(songs, generator=generator, sweeps=240, chains=2)
    assert float(posterior.draws["motion_scale"].mean()) == pytest.approx(1.5, rel=0.15)
    assert float(posterior.draws["base_scale"].mean()) == pytest.approx(12, rel=0.15)
    assert float(posterior.best.tuning) == pytest.approx(tuning, abs=3)
    assert posterior.r_hat()["log_likelihood"] < 1.3
    assert 4 < posterior.effective_sample_size()["log_likelihood"] < 480


def test_the_generator_alone_decides_the_draws():
    pitch = 60 + 3 * torch.rand(2, 80, generator=torch.Generator().manual_seed(0))
    songs, model, state = grid_songs(pitch, 8, 4), BayesModel(), torch.get_rng_state()
    first, again, other = (
        model.fit(songs, generator=torch.Generator().manual_seed(seed), sweeps=4).best
        for seed in (1, 1, 2)
    )
    torch.testing.assert_close(first, again, atol=0, rtol=0)
    assert not torch.equal(first.shift, other.shift)
    assert torch.equal(state, torch.get_rng_state())


def test_dirichlet_draws_with_small_and_zero_concentrations():
    concentration = torch.tensor([0.3, 0.0, 2.0, 1e-4]).expand(200_000, -1)
    draws = _random.log_dirichlet(concentration, torch.Generator().manual_seed(0))
    assert draws.isfinite().all(0).tolist() == [True, False, True, True]
    assert stats.kstest(draws[:, 0].exp(), stats.beta(0.3, 2).cdf).pvalue > 0.01


def test_diagnostics_of_an_autoregression():
    draws = torch.tensor(np.random.default_rng(0).standard_normal((4, 8000)))
    for step in range(1, 8000):
        draws[:, step] += 0.8 * draws[:, step - 1]
    assert float(effective_sample_size(draws)) == pytest.approx(32000 * 0.2 / 1.8, rel=0.15)
    assert float(r_hat(draws)) == pytest.approx(1, abs=0.01)
    draws[0] += 4
    assert r_hat(draws) > 1.3
