"""Inputs that must give the right answer or say why not, and never a plausible wrong one."""

import warnings

import pytest
import torch
from lattice_cases import BACKENDS, FAST_BACKENDS, make_case
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from sbs_torch.ops import HMM, SemiMarkov

every_backend = pytest.mark.parametrize("backend", BACKENDS)
KINDS = ["hmm", "banded", "semi_tail", "beat", "beat_sum"]


def heard(kind, backend, **options):
    """A case in which every frame counts."""
    case = make_case(kind, 0, steps=5 if backend == "cuda" else 20, states=3, **options)
    case.lengths[:] = case.lengths[0]
    case.layout.pop("frame_weight", None)
    return case


def results(case, backend, name, scores):
    scores = scores.clone().requires_grad_()
    chain = case.build(backend, **{name: scores})
    marginals = tree_leaves(chain.marginals(differentiable=True))
    drawn = chain.sample(generator=torch.Generator().manual_seed(0))
    loss = marginals[0].square().sum() + (chain.entropy() + chain.log_prob(drawn)).sum()
    (gradient,) = torch.autograd.grad(loss, scores)
    return marginals, chain.viterbi()[:-1], drawn[:-1], chain.entropy(), loss, gradient


@every_backend
@pytest.mark.parametrize("kind", KINDS[:4])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
@pytest.mark.parametrize("place", ["middle", "last", "initial"])
def test_one_nan_or_infinity_spoils_its_item_and_no_other(kind, poison, place, backend):
    case = heard(kind, backend, dtype=torch.float32)
    last = int(case.layout["boundaries"][0, -1]) - 1 if kind == "beat" else -1
    if place == "initial":
        case.scores["initial"][0, 1] = poison
    else:
        case.scores["emission"][0, 3 if place == "middle" else last, 1] = poison
    emission = case.scores["emission"].requires_grad_()
    chain = case.build(backend)
    total, marginals = chain.log_partition(), tree_leaves(chain.marginals(differentiable=True))[0]
    gradients = [
        torch.autograd.grad(x.sum(), emission, retain_graph=True)[0] for x in (total, marginals)
    ]
    for result in (total, marginals, chain.entropy(), chain.viterbi().score, *gradients):
        assert result[0].isnan().all()
        assert result[1].isfinite().all()
    assert (chain.sample().states[0] == -1).all()


def test_grad_scaler_skips_the_step_after_a_nan():
    weight = torch.nn.Parameter(torch.ones(3))
    optimizer, scaler = torch.optim.SGD([weight], 0.1), torch.amp.GradScaler("cpu")
    emission = torch.zeros(1, 20, 3)
    emission[0, 7, 1] = torch.nan
    scaler.scale(HMM(emission + weight, torch.zeros(3, 3)).log_partition().sum()).backward()
    scaler.step(optimizer)
    assert weight.tolist() == [1, 1, 1]


@every_backend
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mask", [-1e9, "min"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_frame_masked_with_a_huge_number_is_one_that_says_nothing(kind, mask, dtype, backend):
    case, name = heard(kind, backend, dtype=dtype), "cell" if kind == "beat" else "emission"
    mask = torch.finfo(dtype).min if mask == "min" else mask
    masked, silent = case.scores[name].clone(), case.scores[name].clone()
    masked[:, [2, 4]], silent[:, [2, 4]] = mask, 0
    assert_close(results(case, backend, name, masked), results(case, backend, name, silent))
    total = case.build(backend, **{name: masked}).log_partition()
    assert_close(total, case.build(backend, **{name: silent}).log_partition() + mask + mask)


@every_backend
@pytest.mark.parametrize("kind", ["hmm", "semi_segment_varying", "beat"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_single_scores_masked_with_finfo_min_are_forbidden(kind, dtype, backend):
    case = heard(kind, backend, holes=0.06, dtype=dtype)
    case.scores["emission"] += 60  # far from 0, which is where rounding leaves a masked score
    assert case.build(backend).log_partition().isfinite().all()
    expected = results(case, backend, "emission", case.scores["emission"])
    case.scores = {name: scores.nan_to_num() for name, scores in case.scores.items()}
    found = results(case, backend, "emission", case.scores["emission"])
    assert_close(found, expected, atol=1e-4, rtol=1e-4)


@every_backend
def test_short_segments_masked_with_finfo_min_leave_the_longer_ones_alone(backend):
    case = heard("semi_segment_varying", backend, dtype=torch.float32)
    assert case.scores["segment"].shape[2] > 1
    forbidden = case.scores["segment"].index_fill(2, torch.tensor(0), -torch.inf)
    assert_close(
        results(case, backend, "segment", forbidden.nan_to_num()),
        results(case, "cpu", "segment", forbidden),
        atol=1e-4,
        rtol=1e-4,
    )


@every_backend
@pytest.mark.parametrize("kind", ["hmm", "semi_tail", "beat"])
def test_a_huge_score_that_every_path_must_pay_is_an_error(kind, backend):
    case = heard(kind, backend, dtype=torch.float32)
    case.scores["emission" if kind == "beat" else "initial"][1, 2 if kind == "beat" else ...] = (
        torch.finfo().min
    )
    chain = case.build(backend)
    assert chain.log_partition()[1] < -1e37
    for method in (chain.marginals, chain.viterbi, chain.entropy):
        with pytest.raises(ValueError, match=r"item 1 score .* forbid with -inf"):
            method()


@pytest.mark.parametrize("kind", ["hmm", "semi_tail", "beat"])
def test_a_label_outside_the_states_is_named(kind):
    case = make_case(kind, 0)
    chain = case.build()
    path = chain.viterbi()
    for label in (-100, -1, 2):
        path.states[0, 2] = label
        with pytest.raises(ValueError, match=f"0 to 1, but item 0 has {label} at 2"):
            chain.log_prob(path)


def test_a_segment_longer_than_the_durations_is_named():
    emission, duration, table = torch.zeros(2, 6, 2), torch.zeros(3, 2), torch.zeros(2, 2)
    labels = torch.tensor([[0, 0, 0, 1, 1, 1], [1, 0, 0, 0, 0, 0]])
    with pytest.raises(ValueError, match=r"item 1 has a segment of 5 frames that ends at 5.* is 3"):
        SemiMarkov(emission, duration, table).log_prob(labels)
    assert SemiMarkov(emission, duration, table, lengths=[6, 4]).log_prob(labels).isfinite().all()
    assert SemiMarkov(emission, duration, table, tail=table[0]).log_prob(labels).isfinite().all()


@pytest.mark.parametrize(("backend", "steps"), [("cpu", 50_000), ("reference", 2000)])
@pytest.mark.parametrize("kind", ["hmm", "semi_tail", "beat"])
def test_float32_keeps_a_confident_models_loss_and_entropy(kind, backend, steps):
    case = make_case(kind, 0, steps=steps, states=3, batch=1, dtype=torch.float32, scale=0.3)
    name, path = "cell" if kind == "beat" else "emission", case.build("cpu").viterbi()
    case.scores[name] += 25 * torch.nn.functional.one_hot(path.states, 3) + 10
    if kind == "beat":
        case.scores["shift"] += 25 * torch.nn.functional.one_hot(path.shifts + 1, 3)
    if kind == "semi_tail":
        case.scores["start"] += 50 * path.starts[..., None] - 25
    single = case.build(backend)
    double = case.build("cpu", emission=case.scores["emission"].double())
    found = torch.cat([-single.log_prob(path), single.entropy()])
    expected = torch.cat([-double.log_prob(path), double.entropy()])
    assert (found >= 0).all()
    assert_close(found.double(), expected, atol=1e-5 if backend == "cpu" else 2e-3, rtol=0)


@pytest.mark.parametrize("kind", ["hmm", "semi_tail", "beat"])
def test_float32_keeps_the_marginals_gradient_on_a_long_sequence(kind):
    case = make_case(kind, 0, steps=1500, states=3, batch=1, dtype=torch.float32)
    name, gradients = "cell" if kind == "beat" else "emission", []
    for backend, dtype in zip(FAST_BACKENDS, (torch.float32, torch.float64), strict=True):
        scores = case.scores[name].to(dtype).clone().requires_grad_()
        marginals = tree_leaves(
            case.build(backend, **{name: scores}).marginals(differentiable=True)
        )
        gradients += torch.autograd.grad(marginals[0].square().sum(), scores)
    assert_close(*gradients, atol=1e-4, rtol=0, check_dtype=False)


@pytest.mark.parametrize("method", ["marginals", "pairwise_marginals", "segment_marginals"])
def test_marginals_warn_only_if_a_gradient_may_be_missed(method):
    table = torch.zeros(3, 3, requires_grad=True)
    ask = getattr(SemiMarkov(torch.zeros(1, 4, 3), table, table), method)
    with pytest.warns(UserWarning, match=f"^{method}.*differentiable=True") as caught:
        assert not tree_leaves(ask())[0].requires_grad
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert tree_leaves(ask(differentiable=True))[0].requires_grad
        assert not tree_leaves(ask(differentiable=False))[0].requires_grad
        getattr(SemiMarkov(torch.zeros(1, 4, 3), table.detach(), table.detach()), method)()
        with torch.no_grad():
            ask()


def test_a_log_of_forbidden_or_padded_marginals_spoils_no_gradient():
    emission = torch.tensor([[[0.0, 1, -torch.inf]] * 3], requires_grad=True)
    marginals = HMM(emission, torch.zeros(3, 3), lengths=[2]).marginals(differentiable=True)
    (gradient,) = torch.autograd.grad(-marginals.xlogy(marginals).sum(), emission)
    assert_close(
        gradient,
        torch.autograd.grad(HMM(emission, torch.zeros(3, 3), lengths=[2]).entropy(), emission)[0],
    )
