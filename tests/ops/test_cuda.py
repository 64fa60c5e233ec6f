"""The CUDA back end without a GPU: interpreted, compiled, chosen, and falling back."""

import importlib.util
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from lattice_cases import INTERPRETED, KINDS, Case, make_case
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

from sbs_torch.ops import HMM, BandedGaussian, _passes, backends
from sbs_torch.ops.backends.cuda import _guard

ROOT = Path(__file__).parents[2]
CPU, GPU = torch.device("cpu"), torch.device("cuda")
STRUCTURES = {"banded": "hmm", "semi_tail": "semi_markov", "beat": "beat_segmental"}
pytestmark = pytest.mark.skipif(INTERPRETED, reason="these start the interpreter themselves")
needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")
every_structure = pytest.mark.parametrize("kind", STRUCTURES)


def python(*arguments, **variables):
    command, environment = [sys.executable, *arguments], os.environ | variables
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
    return done.stdout


def results(case, backend="auto"):
    structure = case.build(backend)
    drawn = structure.sample(generator=torch.Generator().manual_seed(0))
    return structure.log_partition(), structure.marginals(), structure.viterbi(), drawn


def entropy_and_gradient(case, backend="auto"):
    emission = case.scores["emission"].clone().requires_grad_()
    entropy = case.build(backend, emission=emission).entropy()
    return entropy, torch.autograd.grad(entropy.sum(), emission)


@needs_triton
def test_the_shared_tests_pass_in_the_interpreter():
    # Triton reads the variable when it is imported, hence a process of its own.
    # The command in docs/gpu.md adds the slow tests that are left out here.
    slow = "gradcheck or opcheck or autocast or long_sequences or every_path or geometric"
    alike = "(padded or agree or nan) and (beat_sum or semi-cuda or varying) or unchanged"
    richest = "(banded_varying or segment_varying or beat_varying) and not dtype0"
    second = f"(marginals_of or entropy_and or chunks_equal or straight) and {richest}"
    faults = "spoils_its_item and middle and inf or short_segments"
    later = "test_expectations or test_filtering or test_faults or test_torch_library or test_seams"
    seams = "unequal_items and (_varying or hmm) or never_forget and (left or pairs)"
    first = f"not (test_cuda.py or {later} or {slow} or {alike})"
    chosen = f"cuda and ({first} or {second} or {faults} or {seams})"
    options = "-p", "triton_watch", "-k", chosen, "-Wignore::RuntimeWarning"
    report = python("-m", "pytest", "tests/ops", *options, TRITON_INTERPRET="1", PYTHONPATH="tests")
    assert int(re.search(r"(\d+) passed", report)[1]) >= 60


@needs_triton
@pytest.mark.parametrize(
    ("arch", "shapes"), [("80", ["aligner", "K 64, D 20"]), ("90", ["K 21, W 9"])]
)
def test_kernels_compile_once_for_all_lengths_and_do_not_spill(arch, shapes):
    table = python("scripts/compile_cuda.py", "--arch", arch, "--only", *shapes)
    assert len(re.findall(rf"sm_{arch} \| 1[01] \| \d+ \| \d+ \| 0 \|", table)) == len(shapes)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("states", [3, 45, 130])
@pytest.mark.parametrize("kind", KINDS)
def test_on_a_real_device(kind, states):
    case = make_case(kind, 1, steps=600, states=states, batch=10, holes=0.02)
    scores, layout = (
        {name: value.cuda() if torch.is_tensor(value) else value for name, value in part.items()}
        for part in (case.scores, case.layout)
    )
    there = Case(kind, scores, case.lengths.cuda(), layout)
    for run in (results, entropy_and_gradient):
        assert_close(run(there, "cuda"), run(case, "reference"), check_device=False)


@pytest.fixture
def kernels(monkeypatch, kind):
    """Stand-ins for a structure's kernels, with the CPU treated as a GPU on its first use."""
    reference = backends.load("reference", STRUCTURES[kind])
    steps = ("forward", "backward", "trace", "slope", "curvature")
    fake = SimpleNamespace(**{step: mock.Mock(wraps=getattr(reference, step)) for step in steps})
    fake.tiles = lambda lattice: {"SPAN": lattice.emission.shape[2]}
    monkeypatch.setitem(sys.modules, f"sbs_torch.ops.backends.cuda.{STRUCTURES[kind]}", fake)
    monkeypatch.setattr(backends, "_DEVICES", {"cuda": "cpu", "reference": None})
    monkeypatch.setattr(_guard, "_can_compare", lambda device: True)
    monkeypatch.setattr(_guard, "_passed", set())
    monkeypatch.setattr(_guard, "_given_up", set())
    return fake


@every_structure
def test_sound_kernels_are_tried_once_for_each_set_of_tiles(kind, kernels):
    state = torch.get_rng_state()
    with warnings.catch_warnings(action="error"):
        for steps, states, calls in [(4, 2, 3), (9, 2, 4), (4, 3, 7)]:
            make_case(kind, 0, steps=steps, states=states).build().log_partition()
            assert kernels.forward.call_count == calls
    assert torch.equal(state, torch.get_rng_state())


@every_structure
@pytest.mark.parametrize("fault", ["forward", "backward", "trace", "compiler", "missing"])
def test_a_fault_warns_once_and_falls_back_unless_forced(kind, fault, kernels, monkeypatch):
    sound = backends.load("reference", STRUCTURES[kind])
    cause = "disagree with the reference"
    if fault == "forward":
        kernels.forward = lambda *given: [x + 0.1 for x in sound.forward(*given)]
    elif fault == "backward":
        kernels.backward = lambda *given: [x * torch.nan for x in sound.backward(*given)]
    elif fault == "trace":
        kernels.trace = lambda *given: sound.trace(*given).flip(2)
    elif fault == "compiler":
        cause = "ptxas failed"
        kernels.backward.side_effect = OSError(cause)
    else:
        cause = "ModuleNotFoundError.*triton"
        monkeypatch.delitem(sys.modules, f"sbs_torch.ops.backends.cuda.{STRUCTURES[kind]}")
        for name in ("triton", "triton.language"):
            monkeypatch.setitem(sys.modules, name, None)
    case = make_case(kind, 0)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        found = results(case)
    assert len(caught) == 1
    assert_close(found, results(case, "reference"))
    with pytest.raises(RuntimeError, match=cause):
        case.build("cuda").log_partition()


@every_structure
def test_the_second_order_kernels_have_a_trial_of_their_own(kind, kernels):
    sound, case = backends.load("reference", STRUCTURES[kind]), make_case(kind, 0)
    kernels.curvature = lambda *given: [2 * x for x in sound.curvature(*given)]
    with warnings.catch_warnings(action="error"):
        results(case)
    with pytest.warns(RuntimeWarning, match="disagree with the reference on the curvature"):
        assert_close(entropy_and_gradient(case), entropy_and_gradient(case, "reference"))


@pytest.mark.parametrize("kind", ["banded"])
def test_failures_after_the_trial(kind, kernels):
    case = make_case(kind, 0)
    expected = case.build().marginals()
    kernels.backward.side_effect = torch.OutOfMemoryError
    with pytest.raises(torch.OutOfMemoryError):
        case.build().marginals()
    kernels.backward.side_effect = OSError("no room for the cache")
    with pytest.warns(RuntimeWarning, match="no room"):
        assert_close(case.build().marginals(), expected)


@every_structure
@pytest.mark.parametrize("fault", ["tiles", "trial", "call"])
def test_one_oversize_call_leaves_the_kernels_to_other_shapes(kind, fault, kernels):
    sound, tiles = backends.load("reference", STRUCTURES[kind]), kernels.tiles
    small, large = (
        make_case(kind, 0),
        make_case(kind, 0, states=2 if fault == "call" else 3, batch=5),
    )

    def refusing(function):
        def run(lattice, *options):
            if lattice.emission.shape[2] == 3 or len(lattice.emission) == 5:
                raise ValueError("too large")
            return function(lattice, *options)

        return run

    if fault == "tiles":
        kernels.tiles = refusing(tiles)
    else:
        kernels.forward = mock.Mock(wraps=refusing(sound.forward))
    with pytest.warns(RuntimeWarning, match=r"for \[5, .*too large") as caught:
        assert_close(results(large), results(large, "reference"))
    assert len(caught) == 1
    small.build().log_partition()
    calls = kernels.forward.call_count
    with warnings.catch_warnings(action="error"):
        small.build().log_partition()
    assert kernels.forward.call_count == calls + 1


def test_no_trial_is_made_while_a_graph_is_recorded(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    for recording in (False, True):
        monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda now=recording: now)
        assert _guard._can_compare(GPU) != recording


@needs_triton
@pytest.mark.parametrize(
    ("kind", "batch", "steps"), [("hmm", 1, 12_000), ("semi_tail", 9, 400), ("beat", 1, 4000)]
)
def test_hundreds_of_programs_start_and_nothing_is_read_back(kind, batch, steps, monkeypatch):
    """Meta tensors have no values to read."""
    lattice = make_case(kind, 0, steps=steps, batch=batch).build("reference")._lattice
    lattice = type(lattice)(*(x.to("meta") if torch.is_tensor(x) else x for x in lattice))
    launches = []
    monkeypatch.setattr(
        "sbs_torch.ops.backends.cuda._launch.start", lambda *given: launches.append(given[1:3])
    )
    passes = backends.load("cuda", STRUCTURES.get(kind, "hmm"))
    total, messages = _passes.forward(passes, lattice, False)
    _passes.backward(passes, lattice, total, messages, None)
    _passes.trace(passes, lattice, total, messages, None)
    assert len(launches) <= 3 * 7 + 2
    assert min(programs for programs, _ in launches) >= 100
    assert max(turns for _, turns in launches) <= 150


@pytest.mark.parametrize("kind", ["banded"])
def test_the_trial_and_the_variable_do_not_break_a_graph(kind, kernels, monkeypatch):
    case = make_case(kind, 0)
    compiled = torch.compile(lambda: case.build().marginals(), fullgraph=True, backend="aot_eager")
    assert_close(compiled(), case.build("reference").marginals())
    assert kernels.backward.call_count == 2
    monkeypatch.setenv("SBS_BACKEND", "reference")
    torch.compiler.reset()  # the variable is read when the graph is made
    compiled()
    assert kernels.backward.call_count == 2


def test_the_variable_decides_for_auto_only(monkeypatch):
    monkeypatch.setenv("SBS_BACKEND", "reference")
    assert backends.choose("auto", CPU) == backends.choose("auto", GPU) == "reference"
    assert backends.choose("cpu", CPU) == "cpu"
    monkeypatch.setenv("SBS_BACKEND", "cuda")
    assert backends.choose("auto", GPU) == "cuda"
    with pytest.raises(ValueError, match=r"SBS_BACKEND must be .* on cpu.* got 'cuda'"):
        backends.choose("auto", CPU)
    monkeypatch.setenv("SBS_BACKEND", "")
    assert backends.choose("auto", CPU) == "cpu"


@pytest.mark.parametrize("backend", ["auto", "cuda"])
def test_the_banded_gaussian_borrows_the_reference(backend, monkeypatch):
    monkeypatch.setattr(backends, "_DEVICES", {"cuda": "cpu"})
    precision, linear = torch.tensor([[[2.0, 0.0], [2.0, -1.0]]]), torch.tensor([3.0, 0.0])
    assert BandedGaussian(precision, linear, backend=backend).mean().tolist() == [[2, 1]]


def test_fake_tensors_start_no_trial(monkeypatch):
    monkeypatch.setattr(_guard, "Guarded", None)
    with FakeTensorMode():
        chain = HMM(torch.zeros(2, 5, 3, device=GPU), torch.zeros(1, 4, 3, 3, device=GPU))
        assert chain.marginals().device.type == "cuda"


def test_importing_the_operators_does_not_import_triton():
    code = "import sys, sbs_torch.ops.backends.cuda._guard; print('triton' in sys.modules)"
    assert python("-c", code).strip() == "False"
