"""The inference, against quadrature, dense Gaussians and simulation."""

import numpy as np
import pytest
import torch
from melodies import beats_for, sung_track, written
from scipy import stats
from torch.distributions import MultivariateNormal, kl_divergence

from sbs_torch import PitchTrack
from sbs_torch.models.singer._intervals import prior_worth
from sbs_torch.models.singer._matching import match_score
from sbs_torch.models.singer._population import Summary, carry_logits, draw_population
from sbs_torch.models.singer._sampler import Sampler, draw_exposure, draw_logits
from sbs_torch.models.singer._takes import GridTake
from sbs_torch.models.singer._traits import (
    MEAN_PRIOR_WIDTH,
    MOVES,
    RATIO_PRIOR,
    SHIFTS,
    SIZE,
    TUNING,
    WITHIN_PRIOR_SHAPE,
    Population,
    first_guess,
    groups,
)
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
    traits = singers[singer_of] + 1.5 * guess.within * torch.randn(600, SIZE, generator=generator)
    takes, draws = Summary.of(traits, torch.ones(600, SIZE), singer_of, 150), [guess]
    for _ in range(300):
        draws.append(draw_population(draws[-1], takes, guess, generator))
    population = Population(*torch.stack([torch.stack(draw) for draw in draws[100:]]).mean(0))
    assert (population.between / guess.within).mean() == pytest.approx(0.5, abs=0.08)
    assert (population.within / guess.within).mean() == pytest.approx(1.5, abs=0.05)


def prior_p_values(carry):
    """All is drawn from the model, counts included. Exact moves leave the prior as it is."""
    generator, rng = torch.Generator().manual_seed(0), np.random.default_rng(0)
    guess = Population(*(part.double() for part in first_guess()))
    singer_of, told = torch.tensor([0, 0, 0, 1, 2, 2]), torch.ones(6, SIZE).double()
    told[1, MOVES.stop :] = 0
    origins, offers = torch.full((6, 1), 40.0).double(), torch.ones(6, 1, 24).double()
    ratio_prior = stats.invgamma(RATIO_PRIOR[0], scale=RATIO_PRIOR[1])
    within_prior = stats.invgamma(WITHIN_PRIOR_SHAPE, scale=WITHIN_PRIOR_SHAPE)
    found = []
    while len(found) < 250:
        mean = guess.mean + MEAN_PRIOR_WIDTH * guess.within * torch.tensor(rng.normal(size=SIZE))
        within = guess.within * torch.tensor(within_prior.rvs(SIZE, rng)).sqrt()
        between = within * torch.tensor(ratio_prior.rvs(6, rng)).sqrt()[groups()]
        singers = mean + between * torch.tensor(rng.normal(size=(3, SIZE)))
        traits = singers[singer_of] + within * torch.tensor(rng.normal(size=(6, SIZE)))
        if traits[:, MOVES].abs().max() > 300:  # one in thirty, whose exponential would overflow
            continue
        counts = torch.tensor(rng.multinomial(40, traits[:, MOVES].softmax(1))).double()
        population = Population(mean, between, within)
        for _ in range(6):
            logits = traits[:, MOVES] - traits[:, MOVES].amax(1, True)
            exposure = draw_exposure(logits, origins, offers, generator)
            exposure = exposure * (-traits[:, MOVES].amax(1, True)).exp()
            population, traits[:, MOVES] = carry(
                population, traits[:, MOVES], counts, exposure, guess, generator
            )
            takes = Summary.of(traits, told, singer_of, 3)
            population = draw_population(population, takes, guess, generator)
        found.append(torch.stack([*population, traits[0]]))
    mean, between, within, first = torch.stack(found, 1)
    expected = {
        "mean": ((mean - guess.mean) / (MEAN_PRIOR_WIDTH * guess.within), stats.norm),
        "within": ((within / guess.within).square(), within_prior),
        "ratio": ((between / within).square()[:, MOVES.stop - 1 :], ratio_prior),
        "take": ((first - mean) / between.hypot(within), stats.norm),
    }
    return {name: stats.kstest(x.flatten(), law.cdf).pvalue for name, (x, law) in expected.items()}


def test_the_moves_of_the_population_keep_its_prior():
    p_values = prior_p_values(carry_logits)
    assert min(p_values.values()) > 0.002, p_values


def test_that_check_catches_a_move_that_ignores_the_counts():
    def careless(population, logits, counts, *rest):
        return carry_logits(population, logits, 0 * counts, *rest)

    assert min(prior_p_values(careless).values()) < 1e-6


def test_sweeps_draw_a_take_from_its_posterior():
    """Against quadrature of the lattice's likelihood, over the shifts' traits and the tuning."""
    notes = written([60, 62, 64, 62, 65])
    notes.onset[2], notes.offset[1] = notes.onset[1] + 0.125, notes.onset[1] + 0.125  # one cell
    track = sung_track(notes, -10)
    late = GridTake.make(PitchTrack(np.roll(track.frequency, 3)), beats_for(notes), notes)
    free, mean = [SHIFTS.start, SHIFTS.start + 1, TUNING], first_guess().mean
    spread = torch.full((SIZE,), 1e-3)
    spread[free] = torch.tensor([2.0, 0.4, 3.0])
    nodes, weights = (torch.tensor(x).float() for x in np.polynomial.hermite_e.hermegauss(7))
    grid = mean.repeat(7**3, 1)
    grid[:, free] += spread[free] * torch.cartesian_prod(*[nodes] * 3)
    weight = torch.cat([late.lattice(traits).log_partition() for traits in grid])
    weight = (weight + torch.cartesian_prod(*[weights.log()] * 3).sum(1)).softmax(0)
    expected = weight @ grid[:, free]
    deviation = (weight @ (grid[:, free] - expected).square()).sqrt()

    sampler = Sampler([late] * 24, range(24), Population(mean, 0.6 * spread, 0.8 * spread))
    draws = sampler.run(torch.Generator().manual_seed(0), 18, 3).flatten(0, 1)[:, free]
    assert ((expected - mean[free]) / deviation).abs().max() > 0.7  # the take tells something
    assert ((draws.mean(0) - expected) / deviation).abs().max() < 0.17
    assert (draws.std(0) / deviation).tolist() == pytest.approx([1, 1, 1], abs=0.12)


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
