"""Passes that are cut into chunks of time, against enumeration and the plain recurrence."""

import pytest
import torch
from lattice_cases import INTERPRETED, KINDS, make_case
from torch.testing import assert_close

from sbs_torch.ops import HMM, Banded, BeatSegmental, SemiMarkov
from sbs_torch.ops.backends import _chunks
from sbs_torch.ops.backends.reference._sweep import rehearsal

CUT = ["reference"] + ["cuda"] * INTERPRETED
UNCUT = 10**9
every_backend = pytest.mark.parametrize("backend", CUT)


def results(build, scores, backend, *cut):
    leaves = {name: value.clone().requires_grad_() for name, value in scores.items()}
    with _chunks.forced(*cut):
        chain = build(backend=backend, **leaves)
        total = chain.log_partition()
        gradients = torch.autograd.grad(total.sum(), list(leaves.values()))
        drawn = chain.sample(generator=torch.Generator().manual_seed(0))
        return total, gradients, chain.viterbi(), drawn


@every_backend
@pytest.mark.parametrize("kind", KINDS)
def test_a_seam_after_each_step_agrees_with_enumeration(kind, backend):
    case = make_case(kind, 3, steps=3, batch=1, holes=0.05)
    total, gradients, best, _ = results(case.build, case.scores, backend, 1)
    leaves = [value.requires_grad_() for value in case.scores.values()]
    paths = case.paths(0)
    expected = torch.stack([x for x in paths.values() if x.isfinite()]).logsumexp(0)
    assert_close(total[0], expected)
    assert_close(gradients, torch.autograd.grad(expected, leaves, materialize_grads=True))
    assert_close(paths[case.key(best, 0)], max(paths.values()))


@every_backend
@pytest.mark.parametrize("kind", KINDS)
def test_chunks_of_unequal_items_agree_with_the_plain_recurrence(kind, backend):
    steps, lengths = (7, [7, 4]) if backend == "cuda" else (23, [23, 1, 3, 4, 12])
    case = make_case(kind, 5, steps=steps, states=3, batch=len(lengths), holes=0.02, scale=3.0)
    case.lengths = torch.tensor(lengths)
    per_step = case.scores["cell" if kind.startswith("beat") else "emission"]
    per_step[torch.arange(steps) >= case.lengths[:, None]] = torch.nan
    expected = results(case.build, case.scores, "reference", UNCUT)
    assert expected[0].isfinite().any()
    cut = (2, 1, 2) if kind.endswith("varying") else (3, 2, 1)  # size, warm-up and stride
    assert_close(results(case.build, case.scores, backend, *cut), expected)


def unforgetting(name, steps, dtype=torch.float64):
    """Chains in which the first step matters to the last."""
    generator = torch.Generator().manual_seed(0)
    emission = torch.randn(1, steps, 3, generator=generator, dtype=dtype)
    stay = torch.eye(3, dtype=dtype).log()
    if name == "identity":
        return HMM, {"emission": emission, "transition": stay}
    if name == "left to right":
        band = torch.zeros(3, 2, dtype=dtype)
        return (
            lambda band, **rest: HMM(transition=Banded(band, 0), **rest),
            {"emission": emission, "band": band, "initial": stay[0]},
        )
    if name == "outsider":  # a state that is hopeless until the last frame
        emission[0, 0, 2], emission[0, -1, 2] = -500, 500
        transition = torch.zeros_like(stay)
        transition[:2, 2] = transition[2, :2] = -torch.inf
        return HMM, {"emission": emission, "transition": transition}
    if name == "pairs":  # of frames, so that no guess knows the phase
        duration = torch.tensor([[-torch.inf] * 3, [0.0] * 3], dtype=dtype)
        return SemiMarkov, {"emission": emission, "duration": duration, "transition": stay.exp()}
    return (
        lambda **given: BeatSegmental(boundaries=torch.arange(steps + 1), **given),
        {"emission": emission, "transition": stay, "shift": torch.zeros(3, dtype=dtype)},
    )


UNFORGETTING = ["identity", "left to right", "outsider", "pairs", "one note"]


@every_backend
@pytest.mark.parametrize("name", UNFORGETTING)
def test_chains_that_never_forget_stay_exact(name, backend):
    build, scores = unforgetting(name, 8 if backend == "cuda" else 40)
    expected = results(build, scores, "reference", UNCUT)
    assert expected[0].isfinite().all()
    assert_close(results(build, scores, backend, 2, 1), expected)


def test_a_chain_that_never_forgets_costs_little_more_than_the_plain_recurrence():
    build, scores = unforgetting("identity", 1600, torch.float32)
    with rehearsal() as passes:
        total = build(backend="reference", **scores).log_partition()
    assert_close(total, scores["emission"].sum(1).logsumexp(1))
    assert 1500 < passes[0].steps <= min(1600 + 80 + _chunks.STRETCH, passes[0].worst)


@pytest.mark.parametrize("kind", ["hmm", "semi_tail", "beat"])
def test_a_chain_that_forgets_takes_few_steps_and_the_same_values(kind):
    case = make_case(kind, 0, steps=3000, states=4, batch=1, dtype=torch.float32)
    if kind == "semi_tail":
        case.scores["tail"] -= 2

    def run(backend):
        chain = case.build(backend)
        return chain.log_partition(), chain.marginals(), chain.viterbi().score

    with rehearsal() as passes:
        found = run("reference")
    assert_close(found, run("cpu"), atol=1e-5, rtol=1e-5)
    assert all(each.chunks > 150 and each.steps < 200 for each in passes)


def test_a_large_batch_guesses_seldom_and_mends_only_as_far_as_it_must():
    emission = torch.randn(128, 1600, 2, generator=torch.Generator().manual_seed(0))
    emission[:, 300:430] = 0  # nothing is heard around the first seam, so nothing is forgotten
    with rehearsal() as passes:
        found = HMM(emission, 6 * torch.eye(2), backend="reference").viterbi().score
    assert_close(found, HMM(emission, 6 * torch.eye(2), backend="cpu").viterbi().score)
    assert passes[0].chunks == 512
    assert passes[0].failed > 100
    assert passes[0].steps < 2 * 400


def test_the_reference_does_not_wait_while_a_graph_is_recorded(monkeypatch):
    monkeypatch.setattr("sbs_torch.ops.backends.reference._sweep.capturing", lambda device: True)
    with rehearsal() as passes, _chunks.forced(1):
        make_case("hmm", 0, batch=1).build("reference").marginals()
    assert [each.chunks for each in passes] == [1, 1]
