"""Padding, extreme lengths, bad arguments and the caller's tensors."""

import subprocess
import sys

import pytest
import torch
from lattice_cases import BACKENDS, INTERPRETED, KINDS, Case, make_case
from torch.testing import assert_close

from sbs_torch.ops import HMM, BeatSegmental, SemiMarkov

every_backend = pytest.mark.parametrize("backend", BACKENDS)
every_kind = pytest.mark.parametrize("kind", KINDS)


def sizes_of(case, item):
    """How much of each potential along time an item uses."""
    length = int(case.lengths[item])
    sizes = dict.fromkeys(["emission", "start", "end", "cell", "segment"], length)
    sizes |= dict.fromkeys(["shift", "change", "boundaries"], length + 1)
    if case.kind.endswith("varying"):
        sizes["transition"] = length - 1
    if case.kind.startswith("beat"):
        sizes["emission"] = sizes["frame_weight"] = int(case.layout["boundaries"][item, length])
    return sizes


def alone(case, item):
    sizes = sizes_of(case, item)

    def cut(values):
        return {
            name: value[item : item + 1, : sizes.get(name)] if torch.is_tensor(value) else value
            for name, value in values.items()
        }

    return Case(case.kind, cut(case.scores), case.lengths[item : item + 1], cut(case.layout))


@every_backend
@every_kind
def test_a_padded_batch_equals_its_items(kind, backend):
    case = make_case(kind, 2, steps=9, states=3, batch=3)
    case.lengths = torch.tensor([7, 1, 4])
    for item in range(3):
        for name, size in sizes_of(case, item).items():
            if name in case.scores | case.layout:
                padding = -99 if name == "boundaries" else torch.nan
                (case.scores | case.layout)[name][item, size:] = padding
    leaves = [value.requires_grad_() for value in case.scores.values()]

    def gradients(value):
        return torch.autograd.grad(value, leaves, retain_graph=True, materialize_grads=True)

    batch = case.build(backend)
    best = batch.viterbi()
    for item, length in enumerate(case.lengths):
        single = alone(case, item).build(backend)
        assert_close(batch.log_partition()[item], single.log_partition()[0])
        assert_close(best.states[item, :length], single.viterbi().states[0])
        assert (best.states[item, length:] == -1).all()
        expected = gradients(single.log_prob(single.viterbi())[0])
        assert_close(gradients(batch.log_prob(best)[item]), expected)


@every_backend
@every_kind
def test_the_callers_tensors_are_unchanged(kind, backend):
    case, copy = make_case(kind, 0, holes=0.1), make_case(kind, 0, holes=0.1)
    structure = case.build(backend)
    structure.marginals()
    structure.log_prob(structure.sample())
    structure.viterbi()
    assert_close((case.scores, case.lengths), (copy.scores, copy.lengths), atol=0, rtol=0)


@every_backend
@every_kind
def test_nan_among_the_scores_is_not_hidden(kind, backend):
    case = make_case(kind, 0)
    case.scores["emission"][0, :, 1] = torch.nan
    structure = case.build(backend)
    assert structure.log_partition().isnan().tolist() == [True, False]
    assert structure.viterbi().score.isnan().tolist() == [True, False]


@pytest.mark.parametrize(
    ("backend", "frames"), [("cpu", 360_000), ("reference", 12_000)] + [("cuda", 100)] * INTERPRETED
)
@pytest.mark.parametrize("kind", ["hmm", "semi_tail", "beat"])
def test_float32_stays_accurate_on_long_sequences(kind, backend, frames):
    steps = frames // 2 if kind == "beat" else frames
    case = make_case(kind, 0, steps=steps, states=3, batch=1, dtype=torch.float32)
    case.scores["emission"] -= 30
    single = case.build(backend)
    double = case.build("cpu", emission=case.scores["emission"].double())
    assert single.log_partition().dtype == torch.float32
    assert_close(single.log_partition().double(), double.log_partition(), rtol=1e-6, atol=0)
    assert_close(single.marginals(), double.marginals(), atol=1e-4, rtol=0, check_dtype=False)


def test_shared_parameters_gather_the_gradient_of_every_item():
    emission = torch.randn(3, 5, 2, generator=torch.Generator().manual_seed(0))
    transition = torch.zeros(2, 2, requires_grad=True)
    HMM(emission, transition, lengths=[5, 2, 1]).log_partition().sum().backward()
    assert float(transition.grad.sum()) == pytest.approx(4 + 1 + 0)


E, A = torch.zeros(2, 4, 3), torch.zeros(3, 3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: HMM(E[0], A), r"emission must be .* \[4, 3\]"),
        (lambda: HMM(E, A[:2]), r"transition must have shape \[3, 3\]"),
        (lambda: HMM(E, A, lengths=[4, 5]), "from 1 to 4, got 5"),
        (lambda: HMM(E, A, lengths=[0, 1]), "from 1 to 4, got 0"),
        (lambda: HMM(E, A, backend="tpu"), "'tpu'"),
        (lambda: SemiMarkov(E, torch.zeros(2, 2), A), "duration must have shape"),
        (lambda: BeatSegmental(E, torch.tensor([0, 2, 5]), A, A[0]), "runs from 2 to 5"),
        (lambda: BeatSegmental(E, torch.tensor([0, 4]), A, torch.zeros(2)), "odd width"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build().log_partition()


def test_importing_the_kernels_loads_nothing_else():
    heavy = ["lightning", "hydra", "soundfile", "music21", "mido", "matplotlib", "torch._dynamo"]
    code = f"import sys, sbs_torch.ops; print([m for m in {heavy} if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("kind", ["varying", "semi_segment_varying", "beat"])
@pytest.mark.parametrize("backend", ["reference", "cpu"])
@pytest.mark.parametrize(("batch", "steps"), [(0, 3), (2, 1)])
def test_every_method_takes_no_items_or_one_step_in_inference_mode(kind, backend, batch, steps):
    case = make_case(kind, 0, steps=steps)

    def cut(values):
        return {name: x[:batch] if torch.is_tensor(x) else x for name, x in values.items()}

    with torch.inference_mode():
        chain = Case(kind, cut(case.scores), case.lengths[:batch], cut(case.layout)).build(backend)
        assert chain.log_prob(chain.sample(3)).shape == (batch, 3)
        assert chain.entropy().shape == (batch,)
        assert_close(chain.kl_divergence(chain), torch.zeros(batch).double())
        assert chain.pairwise_marginals().shape == (batch, steps - 1, 2, 2)
        if kind != "beat":
            assert chain.filter().states.shape == (batch, steps, 2)
