"""Marginals, entropy, divergence and their gradients, against a list of all paths."""

import itertools
from collections import Counter

import pytest
import torch
from lattice_cases import BACKENDS, FAST_BACKENDS, KINDS, Case, make_case
from scipy.stats import chisquare
from torch.testing import assert_close

from sbs_torch.ops import HMM, SemiMarkov

every_backend = pytest.mark.parametrize("backend", BACKENDS)
every_kind = pytest.mark.parametrize("kind", KINDS)
CASES = [{"seed": 3, "holes": 0.04}, {"seed": 6, "scale": 150.0}, {"seed": 1, "steps": 1}]


def cases(kind, backend):
    for options in CASES[: 1 if backend == "cuda" else None]:
        case = make_case(kind, **{"steps": 3 if kind.startswith("beat") else 4} | options)
        yield case, [value.requires_grad_() for value in case.scores.values()]


def posterior(case, item):
    """The possible paths, and their log probabilities."""
    paths = {path: score for path, score in case.paths(item).items() if score > -torch.inf}
    scores = torch.stack(list(paths.values())) if paths else torch.zeros(0, dtype=torch.float64)
    return list(paths), scores.log_softmax(0)


def fields(marginals):
    return [marginals] if torch.is_tensor(marginals) else list(marginals)


def indicators(case, path, shapes):
    """The marginals, the pairwise ones and, of segments, theirs, if ``path`` were certain."""
    found, states = [torch.zeros(shape, dtype=torch.float64) for shape in shapes], path[0]
    found[0][range(len(states)), states] = 1
    pairs = list(enumerate(itertools.pairwise(states)))
    if case.kind.startswith("semi"):
        firsts = [t for t, start in enumerate(path[1]) if start]
        for a, b in itertools.pairwise([*firsts, len(states)]):
            found[1][a, states[a]] = found[2][b - 1, states[a]] = 1
            found[4][a, min(b - a, shapes[4][1]) - 1, states[a]] = 1
        pairs = [pair for pair in pairs if pair[0] + 1 in firsts]
    if case.kind.startswith("beat"):
        for n, shift in enumerate(path[1]):
            found[1][n, shift + 1] = 1
            found[2][n, shift + 1] = 0 < n < len(states) and states[n - 1] != states[n]
    for t, (i, j) in pairs:
        column = j - i - case.layout["lowest"] if "lowest" in case.layout else j
        found[3 if len(found) > 2 else 1][t, i, column] = 1
    return found


def assert_same(found, expected, leaves):
    """In value, and in the gradient of a random mix."""
    assert_close(found, expected)
    generator = torch.Generator().manual_seed(0)
    mixes = [torch.randn(x.shape, generator=generator, dtype=x.dtype) for x in found]
    gradients = []
    for values in (found, expected):
        loss = sum((x * mix).sum() for x, mix in zip(values, mixes, strict=True))
        loss = loss + 0 * leaves[0].nan_to_num(0, 0, 0).sum()
        gradients.append(
            torch.autograd.grad(loss, leaves, retain_graph=True, materialize_grads=True)
        )
    assert_close(*gradients)


@every_backend
@every_kind
def test_marginals_of_every_kind_and_their_gradients(kind, backend):
    for case, leaves in cases(kind, backend):
        chain = case.build(backend)
        found = fields(chain.marginals(differentiable=True))
        found.append(chain.pairwise_marginals(differentiable=True))
        if kind.startswith("semi"):
            found.append(chain.segment_marginals(differentiable=True))
        expected = [torch.zeros_like(x) for x in found]
        for item in range(2):
            for path, log_p in zip(*posterior(case, item), strict=True):
                marks = indicators(case, path, [x.shape[1:] for x in found])
                for total, mark in zip(expected, marks, strict=True):
                    total[item] += log_p.exp() * mark
        assert_same(found, expected, leaves)


@every_backend
@every_kind
def test_entropy_and_divergence_and_their_gradients(kind, backend):
    for case, leaves in cases(kind, backend):
        generator = torch.Generator().manual_seed(1)
        moved = {
            name: (x.detach().nan_to_num(neginf=0) + torch.randn(x.shape, generator=generator))
            for name, x in case.scores.items()
        }
        rival = Case(kind, moved, case.lengths, case.layout)
        leaves += [value.requires_grad_() for value in moved.values()]
        entropy, divergence = [], []
        for item in range(2):
            paths, log_p = posterior(case, item)
            log_q = dict(zip(*posterior(rival, item), strict=True))
            log_q = torch.stack([log_q[path] for path in paths]) if paths else log_p
            entropy.append(-(log_p.exp() * log_p).sum())
            divergence.append((log_p.exp() * (log_p - log_q)).sum())
        chain = case.build(backend)
        found = [chain.entropy(), chain.kl_divergence(rival.build(backend))]
        assert_same(found, [torch.stack(entropy), torch.stack(divergence)], leaves)


@every_backend
@pytest.mark.parametrize("kind", ["banded", "semi_tail", "beat"])
def test_divergence_from_one_that_forbids_more_is_infinite(kind, backend):
    case = make_case(kind, 0, steps=3)
    initial = case.scores["initial"].clone()
    initial[0, 0] = -torch.inf
    chain, narrower = case.build(backend), case.build(backend, initial=initial)
    assert chain.kl_divergence(narrower).tolist() == [torch.inf, pytest.approx(0)]
    assert_close(narrower.kl_divergence(chain), chain.log_partition() - narrower.log_partition())


def test_divergence_between_structures_with_other_optional_potentials():
    case = make_case("semi_segment_varying", 0)
    table = case.scores["transition"][0, 0]
    plain = case.build(segment=None, transition=table)
    zeros = torch.zeros_like(case.scores["segment"])
    full = case.build(segment=zeros, transition=table.expand(2, 3, 2, 2))
    assert_close(plain.kl_divergence(case.build()), full.kl_divergence(case.build()))
    assert_close(case.build().kl_divergence(plain), case.build().kl_divergence(full))


def test_divergence_over_other_paths_is_refused():
    emission, table = torch.zeros(2, 4, 3), torch.zeros(3, 3)
    chain = HMM(emission, table)
    with pytest.raises(ValueError, match="item 1 differs in lengths"):
        chain.kl_divergence(HMM(emission, table, lengths=[4, 3]))
    with pytest.raises(ValueError, match=r"emission is \[2, 4, 3\] and \[2, 3, 3\]"):
        chain.kl_divergence(HMM(emission[:, :3], table))
    with pytest.raises(TypeError, match="got SemiMarkov"):
        chain.kl_divergence(SemiMarkov(emission, table, table))


@every_backend
@every_kind
def test_ignored_labels_are_summed_out(kind, backend):
    case = make_case(kind, 2, steps=3 if kind.startswith("beat") else 4, batch=1)
    leaves = [value.requires_grad_() for value in case.scores.values()]
    paths, log_p = posterior(case, 0)
    generator = torch.Generator().manual_seed(0)

    def seen(path, known):
        """What of a path its labels fix."""
        both = [n for n in range(1, len(known)) if known[n - 1] and known[n]]
        return [k for k, kept in zip(path[0], known, strict=True) if kept], [
            extra[n] for extra in path[1:] for n in both
        ]

    for _ in range(1 if backend == "cuda" else 8):
        path = paths[int(torch.randint(len(paths), (), generator=generator))]
        known = torch.rand(len(path[0]), generator=generator) < 0.65
        said = [n for n, kept in enumerate(known) if kind[:4] == "semi" and kept and path[1][n]]
        agree = [seen(x, known) == seen(path, known) and all(x[1][n] for n in said) for x in paths]
        labels = (torch.tensor([path[0]]).where(known, -100), *map(torch.tensor, zip(path[1:])))
        found = case.build(backend).log_prob(labels, ignore_index=-100)
        assert_same([found[0]], [log_p[agree].logsumexp(0)], leaves)


@pytest.mark.parametrize("backend", FAST_BACKENDS)  # the others draw the reference's samples
@every_kind
def test_several_samples_follow_the_posterior(kind, backend):
    case, draws = make_case(kind, 5, steps=3, scale=0.4), 4000
    chain = case.build(backend)
    drawn = chain.sample(draws, generator=torch.Generator().manual_seed(1))
    assert_close(chain.log_prob(drawn), drawn.score - chain.log_partition()[:, None])
    path, total = chain.sample_with_log_partition(generator=torch.Generator().manual_seed(2))
    assert_close(path, chain.sample(generator=torch.Generator().manual_seed(2)))
    assert_close(total, chain.log_partition())
    bare = chain.sample_with_log_partition(generator=torch.Generator().manual_seed(2), score=False)
    assert_close(bare, (path._replace(score=path.score * torch.nan), total), equal_nan=True)
    for item in range(2):
        own = [field[item : item + 1].expand(2, -1, -1).transpose(0, 1) for field in drawn[:-1]]
        seen = Counter(case.key([*(field[n] for field in own), None], item) for n in range(draws))
        paths, log_p = posterior(case, item)
        assert set(seen) <= set(paths)
        assert chisquare([seen[path] for path in paths], draws * log_p.exp().numpy()).pvalue > 1e-3


@every_backend
@every_kind
def test_straight_through_samples_are_draws_with_the_marginals_gradient(kind, backend):
    case = make_case(kind, 4, steps=3)
    leaves = [value.requires_grad_() for value in case.scores.values()]
    chain = case.build(backend)
    drawn = case.build("reference").sample(3, generator=torch.Generator().manual_seed(0))
    hard = fields(chain.rsample(3, generator=torch.Generator().manual_seed(0)))
    soft = fields(chain.marginals(differentiable=True))
    spare = [(9, 9, 9), (9, 1, 9)] if kind.startswith("semi") else [(9, 9, 9)]
    for item, draw in itertools.product(range(2), range(3)):
        path = case.key([field[:, draw] for field in drawn], item)
        marks = indicators(case, path, [x.shape[1:] for x in soft] + spare)
        assert_close([x[item, draw] for x in hard], marks[: len(hard)], atol=0, rtol=0)
    straight = [
        x[:, 1].detach() + (mean - mean.detach()) for x, mean in zip(hard, soft, strict=True)
    ]
    assert_same([x[:, 1] for x in hard], straight, leaves)
    assert fields(chain.rsample())[0].shape == soft[0].shape
