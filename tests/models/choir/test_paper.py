"""The published choir model, stage by stage and as a whole."""

from itertools import combinations, groupby, pairwise, product

import numpy as np
import pytest
import torch

from sbs_torch._values import SAMPLE_RATE, Beats, midi_to_hz
from sbs_torch.features._subharmonic import onset_strength, pitch_candidates
from sbs_torch.models.choir import _combinations
from sbs_torch.models.choir._combinations import Terms, best_combination
from sbs_torch.models.choir._paper import FRAME, Bar, PaperChoir, split_bars
from sbs_torch.models.choir._paper_paths import Paths, without_duplicates
from sbs_torch.models.choir._paper_scores import (
    ScoreWeights,
    change_patterns,
    rhythm_scores,
    synchrony_scores,
)
from sbs_torch.models.choir._parts import parse_parts
from sbs_torch.models.choir._rests import sounding
from sbs_torch.pipelines.choir.priors import load_priors

PRIORS = load_priors()
BEATS = Beats(np.arange(12) * 0.5, np.arange(12) % 4 + 1)
CHORDS = np.array([[71, 67, 62, 53], [72, 67, 64, 48], [69, 65, 60, 50], [71, 66, 63, 49]])


def sing(chords, seconds=1.0):
    """Legato, with a little vibrato; NaN is a rest."""
    pitch = np.repeat(np.array(chords, float), round(seconds * SAMPLE_RATE), 0)
    vibrato = 0.1 * np.sin(2 * np.pi * 5.5 * np.arange(len(pitch)) / SAMPLE_RATE)[:, None]
    phase = 2 * np.pi * np.nan_to_num(midi_to_hz(pitch + vibrato)).cumsum(0) / SAMPLE_RATE
    tones = sum(np.sin(harmonic * phase) / harmonic**1.5 for harmonic in range(1, 7))
    return torch.tensor(0.1 * (tones * np.isfinite(pitch)).sum(1)).float()


def middles(chords, parts):
    pitch, hop = PaperChoir(PRIORS, parse_parts(parts), 40).transcribe(sing(chords), BEATS)
    return pitch[np.rint((np.arange(len(chords)) + 0.5) / hop).astype(int)].numpy()


def total(terms, choice):
    lines = [paths[index].tolist() for paths, index in zip(terms.paths, choice, strict=True)]
    score = sum(float(own[index]) for own, index in zip(terms.own, choice, strict=True))
    score += sum(float(table[choice[u], choice[v]]) for (u, v), table in terms.pairs.items())
    for p, table in enumerate(terms.trios):
        for a, b, c in zip(*lines[p : p + 3], strict=True):
            score += float(table[min(max(a - b, 0), 3), min(max(b - c, 0), 3)])
    return score


@pytest.mark.parametrize("parts", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("seed", range(4))
def test_the_search_equals_enumeration(parts, seed, monkeypatch):
    monkeypatch.setattr(_combinations, "_BATCH", 3)
    torch.manual_seed(seed)
    sizes = torch.randint(1 if seed == 0 else 3, 6, (parts,)).tolist()
    terms = Terms(
        [torch.randint(6, (n, 4)) - 2 * p for p, n in enumerate(sizes)],
        [torch.randn(n).double() for n in sizes],
        {
            (u, v): torch.randn(sizes[u], sizes[v]).double()
            for u, v in combinations(range(parts), 2)
        },
        [torch.randn(4, 4).double() for _ in range(parts - 2)],
    )
    best = max(total(terms, choice) for choice in product(*map(range, sizes)))
    assert total(terms, best_combination(terms).tolist()) == pytest.approx(best)


def warping_distance(one, other):
    cost = np.full((len(one) + 1, len(other) + 1), np.inf)
    cost[0, 0] = 0
    for (i, a), (j, b) in product(enumerate(one), enumerate(other)):
        cost[i + 1, j + 1] = abs(a - b) + min(cost[i, j], cost[i, j + 1], cost[i + 1, j])
    return cost[-1, -1]


def test_pruning_equals_dp_matching():
    torch.manual_seed(0)
    paths, score = torch.randint(3, (60, 4)), torch.randn(60)
    kept, rows = [], paths.tolist()
    for index in score.argsort(descending=True).tolist():
        if all(warping_distance(rows[index], rows[other]) > 0 for other in kept):
            kept.append(index)
    assert without_duplicates(paths, score).tolist() == kept
    assert len(kept) < 60


def test_rhythm_equals_its_best_reading_by_enumeration():
    paths = torch.tensor([[60] * 8 + [62] * 24, [60] * 7 + [62] * 9 + [60] * 16])
    value, rhythm = PRIORS.value.tolist(), PRIORS.rhythm.tolist()
    for path, score in zip(paths.tolist(), rhythm_scores(PRIORS, paths, 2.0), strict=True):
        lengths = [len(list(run)) for _, run in groupby(path)]
        best = max(
            value[reading[0]]
            + sum(rhythm[a][b] for a, b in pairwise(reading))
            - sum((d - 2 * (v + 1)) ** 2 for d, v in zip(lengths, reading, strict=True)) / 0.64
            for reading in product(range(16), repeat=len(lengths))
        )
        assert float(score) == pytest.approx(best / len(lengths), abs=1e-4)


def test_synchrony_follows_the_papers_equation():
    paths = torch.tensor([[60] * 8 + [62] * 8, [55] * 4 + [57] * 12])
    patterns = change_patterns(paths, torch.arange(16))
    phi = PRIORS.synchrony[:, 1].exp().numpy()
    expected = np.log(np.where(np.isin(np.arange(16), (4, 8)), 1 - phi, phi)).mean()
    assert float(synchrony_scores(PRIORS, patterns, patterns)[0, 1]) == pytest.approx(expected)


def choose(options, likelihoods, weights):
    candidates = [
        Paths(torch.tensor(notes)[:, None].expand(-1, 16), torch.tensor(likelihood))
        for notes, likelihood in zip(options, likelihoods, strict=True)
    ]
    model = PaperChoir(PRIORS, parse_parts("SAT"[: len(options)]))
    return model.choose(Bar(slice(16), torch.arange(16), 1.0), candidates, weights)[0].tolist()


def test_order_overrules_likelihood():
    assert choose([[65], [69, 62]], [[0.0], [0.0, -9.0]], ScoreWeights()) == [65, 62]


@pytest.mark.parametrize("parts", [2, 3])
def test_harmony_settles_a_near_tie(parts):
    options = [[72], [71, 67, 53], [64]][:parts]
    likelihoods = [[0.0], [0.0, -0.001, -3.0], [0.0]][:parts]
    assert choose(options, likelihoods, ScoreWeights())[1] == 67
    assert choose(options, likelihoods, ScoreWeights(harmony=0))[1] == 71


def test_rests_bridge_a_dip_but_not_a_gap():
    salience = torch.tensor([0.8] * 5 + [0.05] + [0.8] * 5 + [0.02] * 6)
    assert sounding(salience[:, None])[:, 0].tolist() == [True] * 11 + [False] * 6


@pytest.mark.parametrize("note", [40, 52, 64, 81])
def test_the_best_candidate_is_in_the_right_octave(note):
    assert float(pitch_candidates(sing([[note]])).pitch[8, 0]) == pytest.approx(note, abs=0.25)


def test_tuning_follows_a_choir_that_sinks_past_a_quarter_tone():
    drift = np.linspace(0, -0.9, 40)
    tuning = pitch_candidates(sing(np.tile(CHORDS, (10, 1)) + drift[:, None])).tuning
    assert tuning[np.rint((np.arange(40) + 0.5) / FRAME)].numpy() == pytest.approx(drift, abs=0.2)


def test_onsets_are_heard_in_legato():
    strength = onset_strength(sing(CHORDS))
    assert len(strength) == 401
    for change in (100, 200, 300):
        assert abs(strength[change - 50 : change + 50].argmax() - 50) <= 4


@pytest.mark.parametrize("tuning", [0, -0.4])
def test_four_parts_are_found_in_any_tuning(tuning):
    assert middles(CHORDS + tuning, "SATB") == pytest.approx(CHORDS + tuning, abs=0.15)


@pytest.mark.parametrize(("parts", "columns"), [("A", [1]), ("SB", [0, 3]), ("SAT", [0, 1, 2])])
def test_other_choirs(parts, columns):
    assert middles(CHORDS[:, columns], parts) == pytest.approx(CHORDS[:, columns], abs=0.15)


def test_unisons_and_rests():
    chords = np.array([[69, 65], [67, 67], [np.nan, np.nan], [69, 64]])
    assert middles(chords, "SA") == pytest.approx(chords, abs=0.15, nan_ok=True)


def test_eight_parts_keep_their_order():
    assert not (np.diff(middles(CHORDS[:2], "SSAATTBB")) > 0).any()


@pytest.mark.parametrize("samples", [0, 1, 3000, 40_000])
def test_silence_has_no_notes(samples):
    model, silence = PaperChoir(PRIORS, parse_parts("SATB"), 20), torch.zeros(samples)
    pitch, _ = model.transcribe(silence, BEATS)
    assert pitch.shape == (samples // 1024 + 1, 4)
    assert pitch.isnan().all()
    assert not onset_strength(silence).any()


@pytest.mark.parametrize("time", [[], [1.0], [-3.0, 900.0], np.arange(400) * 0.01 + 5])
def test_bars_cover_every_frame_and_stay_short(time):
    beats = Beats(np.array(time, float), np.arange(len(time)) % 4 + 1)
    bars = [range(500)[bar.frames] for bar in split_bars(beats, 500, torch.device("cpu"))]
    assert [frame for bar in bars for frame in bar] == list(range(500))
    assert all(0 < len(bar) <= 96 for bar in bars)
