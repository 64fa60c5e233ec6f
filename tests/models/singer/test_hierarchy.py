"""The inference, against quadrature, dense Gaussians and simulation."""

import numpy as np
import pytest
import torch
from melodies import beats_for, sung_track, written
from torch.distributions import MultivariateNormal, kl_divergence

from sbs_torch.models.singer._intervals import prior_worth
from sbs_torch.models.singer._matching import match_score
from sbs_torch.models.singer._sampler import Sampler, draw_logits
from sbs_torch.models.singer._takes import GridTake
from sbs_torch.models.singer._traits import SHIFTS, SIZE, TUNING, first_guess
from sbs_torch.models.singer._variational import Variational


def take(cents=0.0, notes=None):
    return GridTake.make(sung_track(written(), cents), beats_for(written()), notes)


def test_logits_are_drawn_from_their_posterior():
    counts, origins = torch.tensor([7.0, 1.0]), torch.tensor([5.0, 3.0, 0.0])
    offers = torch.tensor([[1.0, 0.1], [1.0, 2.0], [0.0, 0.0]])
    centre, spread = torch.tensor([-0.5, 0.5]), torch.tensor([1.0, 0.6])
    grid = torch.cartesian_prod(*[torch.linspace(-5, 5, 201)] * 2)
    density = grid @ counts - (grid.exp() @ offers[:2].T).log() @ origins[:2]
    weight = (density - ((grid - centre) / spread).square().sum(1) / 2).softmax(0)
    mean = weight @ grid

    logits, generator = torch.zeros(4000, 2), torch.Generator().manual_seed(0)
    batch = [x.expand(4000, *x.shape) for x in (counts, origins, offers, centre)]
    for _ in range(60):
        logits = draw_logits(logits, *batch, spread, generator)
    torch.testing.assert_close(logits.mean(0), mean, atol=0.04, rtol=0)
    torch.testing.assert_close(logits.var(0), weight @ (grid - mean).square(), atol=0.04, rtol=0)


def test_the_spreads_of_singers_and_of_takes_are_recovered():
    generator, guess = torch.Generator().manual_seed(0), first_guess()
    singer_of = torch.arange(150).repeat_interleave(4)
    singers = guess.mean + 0.5 * guess.within * torch.randn(150, SIZE, generator=generator)
    sampler = Sampler([take()] * 600, singer_of.tolist())
    noise = torch.randn(600, SIZE, generator=generator)
    sampler.traits = singers[singer_of] + 1.5 * guess.within * noise
    told = torch.ones(600, SIZE)
    for _ in range(300):
        sampler._draw_population(sampler._draw_singers(told, generator), told, generator)
    population = sampler.estimates()[0]
    assert (population.between / guess.within).mean() == pytest.approx(0.5, abs=0.08)
    assert (population.within / guess.within).mean() == pytest.approx(1.5, abs=0.05)


def test_the_divergence_is_that_of_dense_gaussians():
    torch.manual_seed(0)
    model = Variational([take()] * 4, [0, 1, 0, 0])
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.normal_(0, 0.5)
        ratio = model.log_ratio.exp()[model.group, None, None]
        shape = torch.eye(4) + ratio * (model.members.T @ model.members)
        covariance = (2 * model.log_within).exp()[:, None, None] * shape
        prior = MultivariateNormal(model.mean[:, None].expand(-1, 4), covariance)
        posterior = MultivariateNormal(model.location.T, (2 * model.log_width.T).exp().diag_embed())
        torch.testing.assert_close(model.divergence(), kl_divergence(posterior, prior).sum())


def test_the_gradient_of_the_likelihood_points_at_the_true_tuning():
    traits = first_guess().mean.requires_grad_()
    for cents, sign in ((15, 1), (-40, -1)):
        (gradient,) = torch.autograd.grad(take(cents).lattice(traits).log_partition(), traits)
        assert gradient.isfinite().all()
        assert gradient[TUNING].sign() == sign
        assert gradient[SHIFTS].abs().min() > 0


@pytest.mark.parametrize("transposed", [0, -12, 5])
def test_labels_in_any_key_fix_the_moves(transposed):
    labels = written()
    labels.midi[:] += transposed
    tally, _ = take(-20, labels).tally(first_guess().mean, torch.Generator().manual_seed(0))
    moves = dict(zip([*range(-12, 0), *range(1, 13)], tally.moves.tolist(), strict=True))
    assert {size: n for size, n in moves.items() if n} == {2: 3, 1: 1, -2: 3, -3: 1}
    assert tally.residuals.cents.median() == pytest.approx(-20, abs=5)


@pytest.mark.parametrize("seed", range(5))
def test_a_score_is_matched_through_key_drift_and_slips(seed):
    rng = np.random.default_rng(seed)
    score, other = rng.choice([60, 62, 64, 65, 67, 69, 71], (2, 60)).astype(float)
    sung = score + 3.4 - 0.03 * np.arange(60) + rng.normal(0, 0.15, 60)
    sung[25] += 3
    heard = np.insert(np.delete(sung, 15), 34, 50.0)[10:50]
    passages = match_score(np.tile(heard, 2), score)
    assert len(passages) == 2
    for pitch, midi in passages:
        index = np.flatnonzero(np.isfinite(pitch))
        start = next(at for at in range(60) if np.array_equal(score[at : at + len(midi)], midi))
        assert (pitch[index] == sung[start + index]).sum() >= 36
        assert sung[25] in pitch
    assert match_score(heard, other) == []
    assert match_score(heard[:1], score) == match_score(heard, score[:1]) == []


def test_the_interval_prior_is_worth_more_where_songs_differ_and_singers_do_not():
    rng = np.random.default_rng(0)

    def sung(stretch):
        midi = rng.integers(60, 68, 300)
        return stretch * midi + rng.normal(0, 0.2, 300), midi

    by_singer = [[sung(stretch) for _ in range(3)] for stretch in rng.normal(1, 0.08, 8)]
    by_song = [[sung(stretch) for stretch in rng.normal(1, 0.08, 3)] for _ in range(8)]
    assert prior_worth(by_singer) < 1 < prior_worth(by_song)
