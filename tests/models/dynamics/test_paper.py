"""The published F0 dynamics model against its dense formulas and against enumeration."""

import math
from itertools import combinations, pairwise

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from torch.testing import assert_close

from sbs_torch.models.dynamics import DynamicsModel
from sbs_torch.models.dynamics._left_to_right import best_starts


def sample(score, frames, seed, phi=5.74, psi=0.57, shift=0.0, gaps=True):
    """MIDI pitch from the model itself."""
    rng = np.random.default_rng(seed)
    steps = 100 * np.repeat(np.subtract(score, score[0]), frames) + shift
    taps = [1 + 2 * phi * psi + phi**2, -2 * phi * (psi + phi), phi**2]
    cents = lfilter([1], taps, steps + rng.normal(0, 30, len(steps))) + rng.normal(0, 3, len(steps))
    cents[gaps & (rng.random(len(cents)) < 0.1)] = math.nan
    return torch.tensor(score[0] + cents / 100), torch.tensor(score)


def batch(*songs):
    return DynamicsModel.contours(*map(list, zip(*songs, strict=True)))


def test_the_likelihood_and_the_smoother_equal_the_dense_formulas():
    model, contours = DynamicsModel(), batch(sample([60, 64, 62], [22, 30, 25], 0))
    theta, smooth, objective = model.fit(contours, iterations=2)
    note = torch.bucketize(torch.arange(77), theta.starts[0], right=True) - 1
    phi, psi, shift = (x[0, note] for x in theta[1:4])
    taps = 1 + 2 * phi * psi + phi**2, -2 * phi * (psi + phi), phi**2
    inverse = sum(tap[lag:].diag(-lag) for lag, tap in enumerate(taps)).inverse()
    mean, prior = (
        inverse @ (contours.score[0, note] + shift),
        theta.step_variance * inverse @ inverse.T,
    )
    heard = ~contours.cents[0].isnan()
    noisy = (prior + theta.residual_variance * torch.eye(77))[heard][:, heard]
    y = contours.cents[0, heard]
    assert_close(smooth[0], mean + prior[:, heard] @ noisy.inverse() @ (y - mean[heard]))
    priors = torch.distributions.Normal(model.prior_mean, model.prior_variance.sqrt())
    expected = torch.distributions.MultivariateNormal(mean[heard], noisy).log_prob(y)
    expected += (priors.log_prob(torch.stack(theta[1:4], 2)) + math.log(2 * math.pi) / 2).sum()
    assert_close(objective[0, -1], expected)


@pytest.mark.parametrize("per_note", [False, True])
def test_the_objective_never_falls_and_a_batch_is_its_items(per_note):
    rng = np.random.default_rng(0)
    songs = [
        sample(rng.integers(55, 70, n).tolist(), rng.integers(20, 70, n), n) for n in (1, 4, 9, 6)
    ]
    model = DynamicsModel(per_note=per_note)
    together = model.fit(batch(*songs), iterations=15)
    assert together.objective.diff().min() > -1e-6
    assert_close(model.fit(batch(songs[1]), iterations=15).objective[0], together.objective[1])


def test_parameters_away_from_the_prior_are_recovered():
    score, frames = [60, 67, 62, 69, 64, 57] * 4, [70, 50, 90] * 8
    contours = batch(sample(score, frames, 1, phi=4.8, psi=0.35, shift=25))
    theta = DynamicsModel(per_note=False).fit(contours, iterations=60).parameters
    assert (theta.starts[0, 1:] - torch.tensor(frames).cumsum(0)[:-1]).abs().max() <= 2
    # The prior is at 5.74, and a start one frame early stands in for some of the difference.
    assert 4.6 < theta.slowness[0, 0] < 5.35
    assert float(theta.damping[0, 0]) == pytest.approx(0.35, abs=0.05)
    assert float(theta.shift[0, 0]) == pytest.approx(25, abs=4)


def test_a_contour_filtered_from_0_cents_shows_its_damping_through_vibrato():
    score, phi, psi = torch.tensor([60.0, 62, 64, 62, 60, 59]), 5.5, 0.5
    taps = [1 + 2 * phi * psi + phi**2, -2 * phi * (psi + phi), phi**2]
    steps, vibrato = np.repeat(score.numpy(), 100), 0.6 * np.sin(np.arange(600) * math.tau / 32)
    model, found = DynamicsModel(per_note=False), []
    for origin in (12, 60):
        pitch = torch.tensor(origin + lfilter([1], taps, steps - origin) + vibrato)
        contours = model.contours([pitch], [score], origin=origin)
        found.append(float(model.fit(contours).parameters.damping[0, 0]))
    assert found[0] == pytest.approx(psi, abs=0.04) and found[1] < psi - 0.2


def test_the_log_posterior_is_differentiable():
    model, contours = DynamicsModel(hop=0.02), batch(sample([60, 62], [6, 7], 0, gaps=False))
    theta = model.fit(contours, iterations=1).parameters

    def run(cents, *rest):
        return model(contours._replace(cents=cents), type(theta)(theta.starts, *rest))

    leaves = [x.clone().requires_grad_() for x in (contours.cents, *theta[1:])]
    assert torch.autograd.gradcheck(run, leaves, atol=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_viterbi_finds_the_best_of_all_paths(seed):
    generator = torch.Generator().manual_seed(seed)
    signal, level = (torch.randn(1, n, generator=generator).double() for n in (15, 4))

    def cost(starts):
        spans = pairwise([*starts, 15])
        return sum((signal[0, a:b] - level[0, i]).square().sum() for i, (a, b) in enumerate(spans))

    paths = [(0, *rest) for rest in combinations(range(1, 15), 3)]
    best = min((path for path in paths if np.diff([*path, 15]).min() >= 2), key=cost)
    sizes, around = (torch.tensor([15]), torch.tensor([4])), torch.tensor([[0, 4, 8, 12]])
    found = best_starts(signal, torch.ones_like(signal), level, *sizes, around, 15, 2)
    assert tuple(found[0].tolist()) == best
