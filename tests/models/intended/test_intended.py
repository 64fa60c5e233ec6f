import itertools
import json

import numpy as np
import pytest
import torch
from samples import SAMPLES
from scipy.stats import norm

from sbs_torch.models.intended import _tonic
from sbs_torch.models.intended._default import intended_notes
from sbs_torch.models.intended._paper import IntervalGaussians
from sbs_torch.models.intended._statistics import CLASSES, IntervalStatistics
from sbs_torch.pipelines.networks import load_model

MAJOR = 60 + np.array([0, 0, 7, 7, 9, 9, 7, 5, 5, 4, 4, 2, 2, 0, 7, 7, 5, 5, 4, 4, 2, 4, 2, -1, 0])
MINOR = 57 + np.array([0, 2, 3, 5, 7, 8, 7, 5, 3, 2, -1, 0, 3, 7, 12, 10, 8, 7, 5, 3, 2, 0, -1, 0])
PENTATONIC = 60 + np.array([4, 4, 7, 9, 12, 12, 9, 7, 7, 9, 7, 4, 2, 4, 7, 4, 2, 0, -3, 0, 2, 0])


def decode(pitch, statistics=None):
    return intended_notes(pitch, 0.5 * np.arange(len(pitch)), None, statistics)[0]


def singer(seed, size, compression=0.0, drift=0.0, spread=0.3, outliers=0.0):
    random = np.random.default_rng(seed)
    written = random.integers(-7, 8, size)
    sung = (1 - compression) * written + drift + random.normal(0, spread, size)
    sung += (random.random(size) < outliers) * random.choice([-12, -5, 4, 12], size)
    return 60 + np.append(0, sung.cumsum()), 60 + np.append(0, written.cumsum())


@pytest.mark.parametrize("tune", [MAJOR, MINOR, np.append(MAJOR, MAJOR + 2)])
@pytest.mark.parametrize("drift", [-2.0, -1.0, 1.5])
def test_a_drifting_singer_gets_the_tune_at_its_opening_pitch(tune, drift):
    pitch = tune + np.linspace(0, drift, len(tune))
    pitch += np.random.default_rng(0).normal(0, 0.1, len(tune))
    assert (pitch.round() != tune).mean() > 0.3
    assert decode(pitch).tolist() == tune.tolist()


def test_a_long_take_drifts_across_its_windows():
    tune = np.tile(MAJOR, 12)
    assert decode(tune - np.linspace(0, 3, len(tune))).tolist() == tune.tolist()


def test_drift_does_not_add_up_without_limit():
    pitch = np.tile(MAJOR, 32) - np.linspace(0, 12, 800)
    assert np.abs(decode(pitch) - pitch).max() < 6


@pytest.mark.parametrize("seed", range(12))
def test_an_atonal_tune_in_tune_is_unchanged_at_any_tuning(seed):
    random = np.random.default_rng(seed)
    tune = random.integers(48, 80, 24) if seed % 2 else 60 + random.integers(-2, 3, 24).cumsum()
    pitch = tune + random.normal(0, 0.1, len(tune))
    assert decode(pitch).tolist() == tune.tolist()
    assert np.diff(decode(pitch + seed / 12)).tolist() == np.diff(tune).tolist()


@pytest.mark.parametrize("size", [0, 1, 2, 3, 5, 9])
def test_a_few_notes_in_tune_are_rounded(size):
    random = np.random.default_rng(size)
    for _ in range(8):
        pitch = random.integers(30, 100, size) + random.uniform(-0.19, 0.19, size)
        midi, confidence = intended_notes(pitch, np.arange(size))
        assert midi.dtype == np.int64 and midi.tolist() == pitch.round().tolist()
        assert ((confidence > 0.5) & (confidence <= 1)).all()


def test_accidentals_and_wide_leaps_survive_among_scale_notes():
    tune = np.concatenate([MAJOR, [66, 67, 84, 60, 61, 62], MAJOR])
    pitch = tune + np.random.default_rng(1).normal(0, 0.1, len(tune))
    assert decode(pitch).tolist() == tune.tolist()


def test_the_key_settles_a_note_between_two_semitones_with_less_confidence():
    pitch = MAJOR + np.random.default_rng(2).normal(0, 0.2, len(MAJOR))
    pitch[4], pitch[11] = 69.7, 61.4
    midi, confidence = intended_notes(pitch, np.arange(len(pitch)))
    assert midi.tolist() == MAJOR.tolist()
    assert confidence[11] < np.median(confidence)


def test_an_outlier_and_a_reset_do_not_spread():
    pitch = np.tile(MAJOR, 2) - 0.6 * (np.arange(50) >= 25)
    pitch += np.random.default_rng(3).normal(0, 0.1, 50)
    pitch[9] = 47.4
    assert np.flatnonzero(decode(pitch) != np.tile(MAJOR, 2)).tolist() == [9]


def test_a_long_pause_starts_afresh():
    pitch = np.append(MAJOR - np.linspace(0, 2, 25), MAJOR)
    onset = np.arange(50) + 30 * (np.arange(50) >= 25)
    assert intended_notes(pitch, onset)[0].tolist() == np.tile(MAJOR, 2).tolist()


def test_a_profile_undoes_its_singers_compression():
    statistics = IntervalStatistics.fit([singer(0, 600, compression=0.2)])
    pitch = 60 + 0.8 * (MAJOR - 60)
    assert np.diff(decode(pitch, statistics)).tolist() == np.diff(MAJOR).tolist()
    assert np.diff(decode(pitch)).tolist() != np.diff(MAJOR).tolist()


def test_the_callers_gradient_mode_does_not_matter():
    pitch = MAJOR - np.linspace(0, 1, 25)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert decode(pitch).tolist() == MAJOR.tolist()


def test_interval_posteriors_match_enumeration():
    lattice = _tonic._lattice(torch.tensor([60.1, 61.6]))
    batch = _tonic._Lattice._make(field[None] for field in lattice)
    ends = torch.tensor([[True, True]])
    reading = _tonic.DriftingTonic().read(batch, _tonic._MANNERS[2], torch.tensor([2]), ends)
    (pairs,) = torch.autograd.grad(reading.evidence, reading.transition)
    path = torch.tensor([[5, 5]]), torch.tensor([[2]])
    _, (found,) = _tonic._posteriors(batch, reading, pairs, *path)
    emission = reading.chain._lattice.emission[0].numpy()
    moves, share = reading.transition[0, 0].detach().numpy(), reading.share[0].numpy()
    total = np.zeros(12)
    for a, b in itertools.product(range(len(moves)), repeat=2):
        move = int(lattice.moves[0, b // 12 - a // 12 + 10])
        weight = np.exp(emission[0, a] + moves[a, b] + emission[1, b])
        total[lattice.interval[move].numpy() + 4] += weight * share[move, :, a % 12, b % 12]
    np.testing.assert_allclose(found[0], total[2:11] / total.sum(), atol=1e-4)


def test_the_paper_takes_the_likeliest_gaussian():
    statistics = IntervalStatistics.fit([singer(1, 200, compression=0.1)])
    pitch = singer(2, 60, spread=1)[0]
    density = norm.pdf(np.diff(pitch)[:, None], statistics.mean, statistics.deviation)
    steps, probability = IntervalGaussians(statistics)(torch.tensor(pitch))
    assert steps.tolist() == CLASSES[density.argmax(1)].tolist()
    np.testing.assert_allclose(probability, density.max(1) / density.sum(1), atol=1e-4)


def test_fitting_recovers_a_singer_despite_outliers():
    fit = IntervalStatistics.fit([singer(3, 4000, 0.1, -0.05, 0.25, 0.15)])
    found = fit.compression, fit.drift, fit.spread
    assert found == pytest.approx((0.1, -0.05, 0.25), abs=0.02)
    assert fit.outliers == pytest.approx(0.15, abs=0.05)  # that component takes a few inliers too
    np.testing.assert_allclose(fit.mean, 0.9 * CLASSES - 0.05, atol=0.06)


def test_scarce_data_stays_near_the_prior():
    prior = IntervalStatistics.fit([singer(4, 500, 0.1)])
    assert IntervalStatistics.fit([(np.zeros(1), np.zeros(1))], prior) == prior
    fit = IntervalStatistics.fit([singer(5, 3)], prior)
    assert fit.count == 503
    assert fit.compression == pytest.approx(prior.compression, abs=0.03)


def test_a_singers_other_take_is_likeliest_under_their_own_statistics():
    own, other = (IntervalStatistics.fit([singer(6, 80, c)]) for c in (0.12, -0.05))
    take = [singer(7, 80, 0.12)]
    population = IntervalStatistics.population()
    assert own.log_likelihood(take) > population.log_likelihood(take) > other.log_likelihood(take)


def test_json_round_trips_and_version_1_still_loads():
    fit = IntervalStatistics.fit([singer(8, 50)])
    assert IntervalStatistics.from_json(json.loads(json.dumps(fit.to_json()))) == fit
    sample = SAMPLES / "interval-statistics-v1.json"
    assert IntervalStatistics.from_json(json.loads(sample.read_text())).spread == 0.4


@pytest.mark.parametrize(
    "change",
    [
        {"version": 2},
        {"spread": float("nan")},
        {"spread": "0.4"},
        {"drift": False},
        {"mean": [0.0]},
        {"deviation": [0] * 15},
        {"count": -1},
        {"extra": 1},
    ],
)
def test_damaged_json_names_its_field(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        IntervalStatistics.from_json(IntervalStatistics.population().to_json() | change)


@pytest.mark.parametrize("tune", [MAJOR, MINOR, PENTATONIC])
def test_the_learned_prior_follows_a_drift_in_each_mode(tune):
    pitch = (
        tune - np.linspace(0, 1.5, len(tune)) + np.random.default_rng(0).normal(0, 0.15, len(tune))
    )
    midi, _ = intended_notes(pitch, np.arange(len(tune)), prior=load_model("notation").prior)
    assert midi.tolist() == tune.tolist()


def test_a_jump_that_may_be_tuning_or_key_lowers_the_confidence_of_all_that_follows():
    pitch = np.tile(MAJOR, 2) + np.random.default_rng(0).normal(0, 0.15, 50)
    steady = intended_notes(pitch, np.arange(50))[1]
    doubts = [
        intended_notes(pitch + jump * (np.arange(50) >= 25), np.arange(50))[1]
        for jump in np.arange(1, 2, 0.1)
    ]
    doubtful = min(doubts, key=np.mean)
    assert min(steady.mean(), doubtful[:20].mean()) > 0.9
    assert doubtful[30:].max() < 0.8
