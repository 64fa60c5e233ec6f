"""Every method of every structure and back end, against a list of all paths."""

from collections import Counter

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from lattice_cases import BACKENDS, FAST_BACKENDS, INTERPRETED, KINDS, Case, make_case
from scipy.stats import chisquare
from torch.testing import assert_close

small = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 10_000),
        "steps": st.integers(1, 4),
        "states": st.integers(1, 2),
        "holes": st.sampled_from([0.0, 0.05, 0.25]),
        "scale": st.sampled_from([1.0, 400.0]),
    }
)


@pytest.mark.parametrize("backends", [FAST_BACKENDS] + [["cuda"]] * INTERPRETED, ids="-".join)
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3 if INTERPRETED else 25)
@given(small)
def test_partition_gradients_and_best_path(kind, backends, options):
    case = make_case(kind, **options)
    leaves = [value.requires_grad_() for value in case.scores.values()]

    def gradients(total):
        return torch.autograd.grad(total, leaves, retain_graph=True, materialize_grads=True)

    for item in range(2):
        paths = case.paths(item)
        possible = [score for score in paths.values() if score > -torch.inf]
        expected = torch.stack(possible).logsumexp(0) if possible else None
        for backend in backends:
            structure = case.build(backend)
            total, best = structure.log_partition()[item], structure.viterbi()
            if expected is None:
                assert total == best.score[item] == structure.log_prob(best)[item] == -torch.inf
                assert (best.states[item] == -1).all()
                assert all((grad == 0).all() for grad in gradients(total))
                continue
            assert_close(total, expected)
            assert_close(gradients(total), gradients(expected))
            assert_close(best.score[item], max(possible))
            assert_close(paths[case.key(best, item)], max(possible))
            drawn = structure.sample(generator=torch.Generator().manual_seed(0))
            assert_close(structure.log_prob(drawn)[item], paths[case.key(drawn, item)] - expected)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", ["hmm", "semi_tail", "beat"])
def test_marginals_and_log_prob_of_every_path(kind, backend):
    states = 2 if backend == "cuda" and kind != "hmm" else 3
    case = make_case(kind, 3, steps=3, states=states, batch=1, holes=0.05)
    paths, structure = case.paths(0), case.build(backend)
    total = torch.stack(list(paths.values())).logsumexp(0)
    expected = torch.zeros(3, states, dtype=torch.float64)
    for path, score in paths.items():
        expected[range(3), path[0]] += (score - total).exp()
        fields = tuple(torch.tensor([field]) for field in path)
        assert_close(structure.log_prob(fields)[0], score - total)
    marginals = structure.marginals()
    assert_close(marginals if kind == "hmm" else marginals.states, expected[None])


@pytest.mark.parametrize("backend", FAST_BACKENDS)  # the others draw the reference's samples
@pytest.mark.parametrize("kind", KINDS)
def test_samples_follow_the_posterior(kind, backend):
    one, draws = make_case(kind, 5, steps=3, batch=1, scale=0.4), 4000

    def repeat(values):
        return {
            name: value.expand(draws, *value.shape[1:]) if torch.is_tensor(value) else value
            for name, value in values.items()
        }

    many = Case(kind, repeat(one.scores), one.lengths.expand(draws), repeat(one.layout))
    drawn = many.build(backend).sample(generator=torch.Generator().manual_seed(1))
    seen = Counter(many.key(drawn, item) for item in range(draws))
    paths = {path: score for path, score in one.paths(0).items() if score > -torch.inf}
    assert len(paths) > 1
    assert set(seen) <= set(paths)
    expected = draws * torch.stack(list(paths.values())).softmax(0)
    assert chisquare([seen[path] for path in paths], expected.numpy()).pvalue > 1e-3


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", KINDS[:4])
@settings(max_examples=3 if INTERPRETED else 15)
@given(small, st.integers(1, 12))
def test_n_best(kind, backend, options, count):
    case = make_case(kind, **options | {"states": 3})
    found = case.build(backend).n_best(count)
    for item in range(2):
        paths = {path: score for path, score in case.paths(item).items() if score > -torch.inf}
        expected = sorted(map(float, paths.values()), reverse=True) + [-torch.inf] * count
        assert found.score[item].tolist() == pytest.approx(expected[:count])
        listed = found.states[item, : len(paths), : case.lengths[item]].tolist()
        assert len({tuple(states) for states in listed}) == min(count, len(paths))
        assert (found.states[item, len(paths) :] == -1).all()
