"""Filtering against enumeration, and in chunks against the whole."""

import itertools

import pytest
import torch
from lattice_cases import BACKENDS, KINDS, Case, make_case
from torch.testing import assert_close

from sbs_torch.ops import HMM, SemiMarkov

every_backend = pytest.mark.parametrize("backend", BACKENDS)
every_kind = pytest.mark.parametrize("kind", [x for x in KINDS if not x.startswith("beat")])


def unfinished(kind, seed, **sizes):
    case = make_case(kind, seed, **sizes)
    case.scores.pop("final", None)
    return case


def in_chunks(case, backend, cuts):
    past, states = None, []
    for first, stop in itertools.pairwise(cuts):
        scores, entry = dict(case.scores), None
        for name in scores.keys() & {"emission", "start", "end", "segment"}:
            scores[name] = scores[name][:, first:stop]
        if case.kind.endswith("varying"):
            entry = scores["transition"][:, first - 1]
            scores["transition"] = scores["transition"][:, first : stop - 1]
        lengths = (case.lengths - first).clamp(0, stop - first)
        past = (
            Case(case.kind, scores, lengths, case.layout).build(backend).filter(past, entry=entry)
        )
        states.append(past.states)
    return torch.cat(states, 1), past.log_partition


def listed(case, frame):
    """The first item's state probabilities at ``frame``, from the paths that stop there."""
    scores = {name: value.clone() for name, value in case.scores.items()}
    if "tail" not in scores and "duration" in scores:
        scores["tail"] = torch.full_like(scores["initial"], -torch.inf)
    weights = torch.zeros_like(scores["initial"][0])
    for path, score in Case(case.kind, scores, [frame + 1], case.layout).paths(0).items():
        state = path[0][-1]
        if case.kind.startswith("semi"):  # the last segment stays open
            size = 1 + path[1][::-1].index(True)
            duration, tail = scores["duration"][0, :, state], scores["tail"][0, state]
            row = min(size, len(duration)) - 1
            beyond = duration[-1].exp() * (tail.exp() / (1 - tail.exp()) if tail < 0 else 0)
            score = score - duration[row] - scores["end"][0, frame, state]
            score = score + (duration[row:].exp().sum() + beyond).log()
            if "segment" in scores and size < len(duration):
                score = score - scores["segment"][0, frame + 1 - size, row, state]
        weights[state] += score.exp()
    return weights / weights.sum()


@every_backend
@every_kind
def test_it_equals_enumeration(kind, backend):
    for seed in range(1 if backend == "cuda" else 4):
        case = unfinished(kind, seed, steps=5, batch=1)
        chain = case.build(backend)
        found = chain.filter()
        assert_close(found.states[0], torch.stack([listed(case, frame) for frame in range(5)]))
        assert_close(found.log_partition, chain.log_partition())


@every_backend
@every_kind
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_chunks_equal_the_whole_in_value_and_gradient(kind, dtype, backend):
    steps, cuts = (5, [0, 1, 3, 5]) if backend == "cuda" else (12, [0, 1, 2, 7, 8, 12])
    for seed in range(1 if backend == "cuda" else 4):
        case = unfinished(kind, seed, steps=steps, states=3, holes=0.05, dtype=dtype)
        if "duration" in case.scores and seed % 2 == 0:  # so that no segment ends with a chunk
            case.scores["end"][:, :2] = -torch.inf
        leaves = [value.requires_grad_() for value in case.scores.values()]
        results = []
        for states, total in (case.build("reference").filter()[:2], in_chunks(case, backend, cuts)):
            loss = states.square().sum() + total.sum()
            results.append((states, total, torch.autograd.grad(loss, leaves)))
        assert_close(*results, **({"atol": 1e-4, "rtol": 1e-4} if dtype == torch.float32 else {}))


@every_backend
@every_kind
def test_gradcheck_through_chunks(kind, backend):
    case = unfinished(kind, 2, steps=5)

    def run(*values):
        scores = dict(zip(case.scores, values, strict=True))
        return in_chunks(Case(kind, scores, case.lengths, case.layout), backend, [0, 2, 5])

    leaves = [value.requires_grad_() for value in case.scores.values()]
    assert torch.autograd.gradcheck(run, leaves, fast_mode=True, check_forward_ad=True)


def test_geometric_durations_filter_like_an_hmm():
    generator = torch.Generator().manual_seed(0)
    emission = torch.randn(2, 30, 4, generator=generator).double()
    table = torch.randn(4, 4, generator=generator).double().log_softmax(1)
    stay = table.diagonal()
    leave = (-stay.expm1()).log()
    away = (table - leave[:, None]).fill_diagonal_(-torch.inf)
    segments = SemiMarkov(emission, torch.arange(5)[:, None] * stay + leave, away, tail=stay)
    assert_close(segments.filter().states, HMM(emission, table).filter().states)


@pytest.mark.parametrize("kind", ["hmm", "semi_tail"])
def test_a_long_stream_keeps_its_precision_and_its_size(kind):
    case = unfinished(kind, 0, steps=3000, batch=1, dtype=torch.float32)
    case.scores["emission"] -= 300
    exact = case.build("cpu", emission=case.scores["emission"].double()).filter()
    states, total = in_chunks(case, "cpu", range(0, 3001, 100))
    assert_close(states.double(), exact.states, atol=1e-5, rtol=0)
    assert_close(total.double(), exact.log_partition, atol=0, rtol=2e-7)


def test_final_plays_no_part_and_detach_stops_the_gradient():
    emission, table = torch.randn(1, 4, 3, requires_grad=True), torch.zeros(3, 3)
    past = HMM(emission, table, final=torch.tensor([0, -torch.inf, 9])).filter()
    assert_close(past.states, emission.softmax(2))
    assert HMM(emission.detach(), table).filter(past).log_partition.requires_grad
    assert not HMM(emission.detach(), table).filter(past.detach()).log_partition.requires_grad


def test_a_chunk_that_cannot_follow_is_refused():
    emission, table = torch.zeros(2, 4, 3), torch.zeros(3, 3)
    past = HMM(emission, table).filter()
    with pytest.raises(ValueError, match="entry must give the step"):
        HMM(emission, table.expand(1, 3, 3, 3)).filter(past)
    with pytest.raises(ValueError, match="same kind of structure"):
        SemiMarkov(emission, table, table).filter(past)
