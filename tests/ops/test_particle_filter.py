"""``ParticleFilter`` against a Kalman filter."""

import math

import pytest
import torch
from torch.distributions import Normal

from sbs_torch.ops import ParticleFilter

OBSERVED = torch.tensor([0.3, 1.4, 0.9, 2.2, 1.1, -0.4, -1.3, 0.2]).double()


def kalman(theta):
    (slope, motion, noise), mean, variance, total = theta, 0.0, 1.0, 0.0
    for y in OBSERVED:
        mean, variance = slope * mean, slope**2 * variance + motion**2
        total = total + Normal(mean, (variance + noise**2).sqrt()).log_prob(y)
        gain = variance / (variance + noise**2)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return total, mean


def filtered(theta, batch=100, count=1000, seed=0, **options):
    def model(state, y, generator):
        state = theta[0] * state + theta[1] * torch.randn(state.shape, generator=generator)
        return state, Normal(state[..., 0], theta[2]).log_prob(y)

    generator = torch.Generator().manual_seed(seed)
    initial = torch.randn(batch, count, 1, generator=generator).double()
    return list(ParticleFilter(model, initial, generator=generator, **options).run(OBSERVED))[-1]


@pytest.mark.parametrize("threshold", [0.5, 1])
@pytest.mark.parametrize("resampling", ["systematic", "multinomial"])
def test_likelihood_gradient_and_mean_are_the_kalman_filters(resampling, threshold):
    theta = torch.tensor([0.8, 0.6, 0.7], dtype=torch.float64, requires_grad=True)
    last, (exact, mean) = filtered(theta, resampling=resampling, threshold=threshold), kalman(theta)
    estimate = last.log_likelihood.logsumexp(0) - math.log(100)
    torch.testing.assert_close(estimate, exact, atol=0.05, rtol=0)
    torch.testing.assert_close(
        *(torch.autograd.grad(x, theta) for x in (estimate, exact)), atol=0.12, rtol=0
    )
    weighted = (last.log_weights.exp() * last.state[..., 0]).sum(1).mean()
    torch.testing.assert_close(weighted, mean, atol=0.02, rtol=0)


def test_the_generator_decides_and_resampling_keeps_the_sample_alive():
    theta = torch.tensor([0.8, 0.6, 0.7])
    first, again, other = (filtered(theta, 2, 200, seed) for seed in (1, 1, 2))
    assert torch.equal(first.state, again.state) and not torch.equal(first.state, other.state)
    assert (first.effective_size > 2 * filtered(theta, 2, 200, threshold=0).effective_size).all()


def test_systematic_counts_are_within_one_and_an_impossible_item_is_reported():
    weights = torch.tensor([[0.5, 0, 0.3, 0.2, 0, 0, 0, 0, 0, 0], [0.0] * 10])
    running = ParticleFilter(
        lambda state, gain, _: (state, gain), torch.arange(10).expand(2, -1), threshold=1
    )
    first = running.step(weights.log())
    assert first.effective_size.tolist() == pytest.approx([1 / 0.38, 10])
    assert first.log_likelihood.tolist() == pytest.approx([math.log(0.1), -math.inf])
    assert running.step(torch.zeros(2, 10)).state[0].bincount().tolist() == [5, 0, 3, 2]
