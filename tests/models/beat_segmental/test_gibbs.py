"""The sampler draws from the posterior that the models define."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from sbs_torch.models import _random
from sbs_torch.models._diagnostics import effective_sample_size, r_hat
from sbs_torch.models._metropolis import Expansion, newton_steps
from sbs_torch.models.beat_segmental import BayesModel, ConvergenceWarning, PaperModel, Songs
from sbs_torch.models.beat_segmental._boundaries import Boundaries
from sbs_torch.models.beat_segmental._gibbs import Counts, GibbsModel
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


def errors_against_importance_sampling():
    """In standard errors: the means of ``bayes`` chains, less those of weighted prior draws.

    The weight is the lattice's partition function, so the oracle uses none of the sampler's moves.
    """
    generator, model = torch.Generator().manual_seed(0), BayesModel(max_shift=1)
    model.shift_prior = torch.tensor([0.3, 1.0, 0.7])
    nan = torch.nan
    pitch = torch.tensor([[60.1, 60.0, 60.3, 60.2, nan, 61.2, 61.1, 60.9, nan, nan, 60.2, 60.1]])
    song = replace(grid_songs(pitch, 2, 2), motion=20 * torch.rand(1, 12, generator=generator))

    def features(draw):
        tables = *draw.shift.exp().T, draw.transition[:, 0, 1].exp(), draw.initial[:, 0].exp()
        scalars = draw.motion_scale.log(), draw.base_scale.log(), draw.tuning
        values = torch.stack([*tables, *scalars], 1)
        return torch.cat([values, values.square()], 1)

    many = song.repeat(40_000)
    prior = GibbsModel._start(model, many, generator)
    prior = prior._replace(tuning=-15 + 15 * torch.randn(40_000, generator=generator))
    weight = model(many, prior).log_partition().softmax(0)
    expected = weight @ features(prior)
    unsure = weight.square() @ (features(prior) - expected).square()

    runs = song.repeat(2000)
    draw = model._start(runs, generator)
    for _ in range(8):
        draw, _ = model._sweep(runs, draw, generator)
    found = features(draw)
    return (found.mean(0) - expected) / (unsure + found.var(0) / 2000).sqrt()


def test_bayes_draws_from_its_posterior(batched_backend):
    assert errors_against_importance_sampling().abs().max() < 3.5


def test_importance_sampling_catches_a_wrong_move(batched_backend, monkeypatch):
    right = Boundaries.of
    monkeypatch.setattr(Boundaries, "of", lambda own, *rest: right(own, *rest[:-1], False))
    assert errors_against_importance_sampling().abs().max() > 5


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_a_shift_given_its_neighbours_scores_as_in_the_lattice(reduction):
    generator, model = torch.Generator().manual_seed(0), BayesModel()
    model._reduction = reduction
    pitch = 60 + 3 * torch.rand(2, 60, generator=generator)
    pitch[torch.rand(2, 60, generator=generator) < 0.2] = torch.nan
    songs = Songs.stack([grid_songs(pitch[:1], 4, 4), grid_songs(pitch[1:, :40], 5, 3)])
    parameters = model._start(songs, generator)
    lattice = model(songs, parameters)
    states, shifts, _ = lattice.sample(generator=generator)
    found = model._boundaries(songs, parameters, states).given_neighbours(shifts)
    found = found + parameters.shift[:, None]
    for boundary in range(1, 15):
        tried = (shifts.index_fill(1, torch.tensor(boundary), shift) for shift in range(-3, 4))
        expected = torch.stack([lattice.log_prob((states, other)) for other in tried], 1)
        inner = songs.lengths > boundary
        torch.testing.assert_close(
            found[inner, boundary - 1].softmax(1), expected[inner].softmax(1), atol=1e-4, rtol=0
        )


def test_newton_steps_reach_a_skewed_target_from_afar():
    def expand(point):  # log x and log xy, for independent Gamma(3) and Gamma(20)
        mix = torch.tensor([[1.0, 0.0], [-1.0, 1.0]])
        logs, shape = point @ mix.T, torch.tensor([3.0, 20.0])
        curvature = mix.T @ ((shape + logs.exp()) / 2).diag_embed() @ mix
        return Expansion((shape * logs - logs.exp()).sum(1), (shape - logs.exp()) @ mix, curvature)

    start = torch.tensor([4.0, 3.0]).expand(5000, 2)
    first, second = newton_steps(start, expand, 25, torch.Generator().manual_seed(0)).T
    assert stats.kstest(first.exp(), stats.gamma(3).cdf).pvalue > 0.01
    assert stats.kstest((second - first).exp(), stats.gamma(20).cdf).pvalue > 0.01


def test_fit_runs_until_the_r_hat_or_warns():
    pitch = 60 + 3 * torch.rand(1, 80, generator=torch.Generator().manual_seed(0))
    songs = grid_songs(pitch, 8, 4)

    def fit(**options):
        return BayesModel().fit(songs, generator=torch.Generator().manual_seed(0), **options)

    assert max(fit(sweeps=8).r_hat().values()) > 1.05
    with warnings.catch_warnings(action="error"):
        posterior = fit(sweeps=8, r_hat=1.05)
    assert max(posterior.r_hat().values()) <= 1.05
    assert 4 < posterior.draws["tuning"].shape[2] < 100
    with pytest.warns(ConvergenceWarning, match="1 of 1 songs .* 1.0001 in 11 sweeps") as caught:
        short = fit(sweeps=8, r_hat=1.0001, max_sweeps=11)
    assert caught[0].filename == __file__
    torch.testing.assert_close(short, fit(sweeps=11))
    for wrong in ({"r_hat": 0.05}, {"r_hat": 1.1, "max_sweeps": 20}):
        with pytest.raises(ValueError, match=[*wrong][-1]):
            fit(**wrong)


def test_bayes_loads_the_state_of_release_0_1_0():
    model = BayesModel()
    state = model.state_dict() | {"proposal_rate": torch.ones(2), "tuning_prior": torch.ones(2)}
    model.load_state_dict(state)
    assert model.tuning_prior.tolist() == [1, 1]


@pytest.mark.parametrize(("model", "tuning"), [(PaperModel(max_shift=1), 0), (BayesModel(), -20)])
def test_known_scales_are_recovered(model, tuning):
    generator, cells, size = torch.Generator().manual_seed(1), 1200, 8
    melody = torch.tensor([0, 2, 4, 5, 7])[torch.randint(5, (1, cells // 4), generator=generator)]
    written = melody.repeat_interleave(4 * size, 1)
    # |Δx| is drawn first: taken from the noisy pitch, it would not give a normalised density.
    motion = 10 * torch.empty(written.shape).exponential_(generator=generator)
    cents = tuning + (1.5 * motion + 12) * cauchy_like(written, generator)
    songs = replace(grid_songs(60 + written + cents / 100, size, 8), motion=motion)
    posterior = model.fit(songs, generator=generator, sweeps=40 if tuning else 240, chains=2)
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


@pytest.mark.parametrize("model", [PaperModel(max_shift=1), BayesModel(max_shift=1)])
def test_a_fits_draw_has_a_likelihood_that_can_be_differentiated(model):
    generator = torch.Generator().manual_seed(0)
    pitch, motion = torch.rand(2, 1, 24, generator=generator, dtype=torch.float64)
    songs = replace(grid_songs(60 + 3 * pitch, 4, 4), motion=20 * motion)
    best = model.fit(songs, generator=generator, sweeps=2).best

    def likelihood(*scalars):
        return model(songs, type(best)(*best[:3], *scalars)).log_partition()

    assert torch.autograd.gradcheck(likelihood, [x.double().requires_grad_() for x in best[3:]])
