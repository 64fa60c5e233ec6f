"""What only the CUDA kernels need: tiles, barriers and launches. ``test_cuda.py`` runs these."""

import importlib
import inspect
from collections import Counter
from functools import partial

import pytest
import torch
from lattice_cases import INTERPRETED, make_case
from torch.testing import assert_close

from sbs_torch.ops import HMM, Banded, BeatSegmental, SemiMarkov, backends
from sbs_torch.ops._lattices import with_potentials
from sbs_torch.ops.backends import _chunks
from sbs_torch.ops.backends.cuda._trial import compare
from sbs_torch.ops.backends.reference._sweep import rehearsal

pytestmark = pytest.mark.skipif(
    not INTERPRETED, reason="test_cuda.py runs these in the interpreter"
)
STRUCTURES = {"hmm": "hmm", "semi_tail": "semi_markov", "beat": "beat_segmental"}


def draws(seed):
    generator = torch.Generator().manual_seed(seed)
    return lambda *shape: 2 * torch.randn(shape, generator=generator)


def passes(module, lattice):
    noise = torch.rand(lattice.path_shape(), generator=torch.Generator().manual_seed(0))
    total, messages = module.forward(lattice, False)
    score, maxima = module.forward(lattice, True)
    paths = module.trace(lattice, maxima, None), module.trace(lattice, messages, noise)
    return total, score, module.backward(lattice, messages), paths


def sums(module, lattice):
    total, messages = module.forward(lattice, False)
    return total, module.backward(lattice, messages)


def derivatives(module, lattice):
    draw = draws(9)
    direction = with_potentials(lattice, [draw(*x.shape) for x in lattice.potentials()])
    _, messages = module.forward(lattice, False)
    rise, slopes = module.slope(lattice, messages, direction)
    return rise, module.curvature(lattice, messages, direction, slopes, None)


def assert_agree(structure, built, run=passes):
    found, expected = (
        run(backends.load(name, structure), built._lattice) for name in ("cuda", "reference")
    )
    assert expected[0].isfinite().all()
    assert_close(found, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", ["hmm", "banded_varying", "semi_tail", "beat"])
def test_tiny_tiles(kind, monkeypatch):
    monkeypatch.setattr("sbs_torch.ops.backends.cuda._launch.TILE", 8)
    monkeypatch.setattr("sbs_torch.ops.backends.cuda._launch.SIDE", 2)
    case = make_case(kind, 7, steps=3, states=5, dtype=torch.float32)
    assert_agree(STRUCTURES.get(kind, "hmm"), case.build())
    case = make_case(kind, 7, steps=2, states=3, batch=1, dtype=torch.float32)
    assert_agree(STRUCTURES.get(kind, "hmm"), case.build(), derivatives)


def test_360_states_and_a_shared_table():
    draw = draws(0)
    assert_agree("hmm", HMM(draw(2, 2, 360), draw(360, 360).T, lengths=[2, 1]))


@pytest.mark.parametrize("lowest", [-12, -5, 0, 2])
def test_the_aligners_band(lowest):
    draw = draws(1)
    assert_agree("hmm", HMM(draw(1, 3, 600), Banded(draw(1, 2, 600, 11), lowest)))


def test_segments_that_outlast_twenty_frames():
    draw = draws(2)
    chain = SemiMarkov(
        draw(1, 24, 3), draw(20, 3) - 60, draw(3, 3), tail=draw(3), backend="reference"
    )
    assert chain.viterbi().starts.sum() == 1
    assert_agree("semi_markov", chain)


@pytest.mark.parametrize(("width", "reduction"), [(1, "mean"), (7, "sum"), (11, "mean")])
def test_cells_longer_and_shorter_than_the_shifts(width, reduction):
    draw = draws(3)
    grid = torch.tensor([2, 5, 45, 45 + (width == 1), 58])
    weight = draw(1, 60).clamp(min=0)
    weight[:, 41:49] = 0
    emission = draw(1, 60, 21).masked_fill(weight[..., None] == 0, torch.nan)
    options = {"change": draw(width), "frame_weight": weight, "reduction": reduction}
    lattice = BeatSegmental(emission, grid, draw(21, 21), draw(1, 5, width), **options)
    assert_agree("beat_segmental", lattice)


@pytest.mark.parametrize(("kind", "structure"), STRUCTURES.items())
def test_either_back_end_finishes_the_others_messages(kind, structure):
    lattice = make_case(kind, 1).build()._lattice
    ours, theirs = (backends.load(name, structure) for name in ("cuda", "reference"))
    results = []
    for first, second in [(ours, theirs), (theirs, ours)]:
        _, messages = first.forward(lattice, False)
        results.append((second.backward(lattice, messages), second.trace(lattice, messages, None)))
    assert_close(*results)


def cuda_module(name):
    return importlib.import_module(f"sbs_torch.ops.backends.cuda.{name}")


def assert_barriers_needed(module, run, watch, monkeypatch):
    watch.barriers.clear()
    run()
    own = [line for line in watch.barriers if line[0] == module.__name__]
    assert len(own) == inspect.getsource(module).count("tl.debug_barrier()")
    for line in own:
        monkeypatch.setattr(watch, "skipped_line", line)
        with pytest.raises(Exception, match="race"):
            run()


@pytest.mark.parametrize(("kind", "structure"), STRUCTURES.items())
def test_every_barrier_of_a_step_is_needed(kind, structure, watch, monkeypatch):
    module = cuda_module(structure)
    lattice = make_case(kind, 1, steps=2, batch=1, dtype=torch.float32).build()._lattice
    assert_barriers_needed(module, lambda: passes(module, lattice), watch, monkeypatch)


@pytest.mark.parametrize(("name", "steps", "states"), [("_seams", 4, 2), ("_products", 2, 17)])
def test_every_barrier_between_chunks_is_needed(name, steps, states, watch, monkeypatch):
    lattice = HMM(draws(4)(1, steps, states), 9 * torch.eye(states))._lattice
    with _chunks.forced(1):
        run = partial(cuda_module("hmm").forward, lattice, False)
        assert_barriers_needed(cuda_module(name), run, watch, monkeypatch)


@pytest.fixture
def launches(monkeypatch):
    """Each launch's kernel, and the most steps that any of its programs took."""
    found, taken, launch, hmm = [], Counter(), cuda_module("_launch"), cuda_module("hmm")
    start, turn = launch.start, hmm.turn

    def counted_turn(*arguments):
        taken[interpreter.interpreter_builder.grid_idx] += 1
        turn(*arguments)

    def counted_start(function, *arguments):
        taken.clear()
        start(function, *arguments)
        found.append((function.fn.__name__, max(taken.values(), default=0)))

    interpreter = importlib.import_module("triton.runtime.interpreter")
    monkeypatch.setattr(hmm, "turn", counted_turn)
    monkeypatch.setattr(launch, "start", counted_start)
    return found


def test_the_kernels_take_the_steps_that_a_rehearsal_counts(launches):
    """Both remember for 11 frames, for 5 and for 2, between frames that allow one state only."""
    emission = draws(5)(1, 22, 2)
    emission[0, [11, 17, 20], 0] = -torch.inf
    chain = HMM(emission, 6 * torch.eye(2))
    with _chunks.forced(1, 1):
        found = cuda_module("hmm").forward(chain._lattice, False)
        with rehearsal() as counted:
            assert_close(found, backends.load("reference", "hmm").forward(chain._lattice, False))
    steps = [turns for name, turns in launches if name == "_forward"]
    assert sum(steps) == counted[0].steps < 22
    assert min(steps[:3]) > 0


@pytest.mark.parametrize("underflow", [False, True])
def test_products_serve_a_shared_table_and_give_way_where_they_underflow(underflow, launches):
    draw = draws(6)
    emission, table = draw(3, 4, 18), draw(18, 18)
    table[:, 5] = -torch.inf
    if underflow:  # the second item must take a move that is 0 as a float32 probability
        table[0, 1], emission[1, 1:3] = -200, -torch.inf
        emission[1, 1, 0] = emission[1, 2, 1] = 0
    with _chunks.forced(2, 2):
        assert_agree("hmm", HMM(emission, table, lengths=[4, 4, 3]), sums)
    names = [name for name, _ in launches]
    in_logs = [launches[n + 1][1] for n, name in enumerate(names) if name == "_guess"]
    assert in_logs == [4 * underflow] * 2


@pytest.mark.parametrize("kind", ["varying", "banded", "semi", "beat"])
def test_the_kernels_pass_the_trial_of_first_use(kind):
    structure = {"semi": "semi_markov", "beat": "beat_segmental"}.get(kind, "hmm")
    kernels, reference = (backends.load(name, structure) for name in ("cuda", "reference"))
    lattice = make_case(kind, 0, states=3, dtype=torch.float32).build()._lattice
    compare(kernels, reference, lattice)
    compare(kernels, reference, lattice, second_order=True)


@pytest.mark.parametrize("kind", STRUCTURES)
def test_an_impossible_item_has_no_path_and_no_gradient(kind):
    case = make_case(kind, 0, steps=3, batch=1)
    case.scores["transition"][:] = -torch.inf
    if kind == "semi_tail":
        case.scores["emission"][:, 1] = -torch.inf
    leaves = [value.requires_grad_() for value in case.scores.values()]
    structure = case.build("cuda")
    total = structure.log_partition()
    assert total == -torch.inf
    assert all((grad == 0).all() for grad in torch.autograd.grad(total.sum(), leaves))
    assert (structure.sample().states == -1).all()


def test_an_empty_batch():
    chain = HMM(torch.zeros(0, 4, 3), torch.zeros(3, 3), backend="cuda")
    assert chain.marginals().shape == (0, 4, 3)
