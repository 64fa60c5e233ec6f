"""The operators as torch sees them: gradcheck, ``torch.func``, opcheck, compile and autocast."""

import warnings

import pytest
import torch
from lattice_cases import BACKENDS, FAST_BACKENDS, KINDS, make_case
from torch import func
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from sbs_torch.ops import HMM, _passes, backends
from sbs_torch.ops._lattices import wide

every_backend = pytest.mark.parametrize("backend", BACKENDS)
STRUCTURES = {"banded": "hmm", "semi_segment_varying": "semi_markov", "beat": "beat_segmental"}
every_structure = pytest.mark.parametrize("kind", STRUCTURES)


def of_scores(case, backend, results):
    """``results(structure)`` as a function of the case's scores, and those scores."""

    def run(*values):
        return results(case.build(backend, **dict(zip(case.scores, values, strict=True))))

    return run, [value.requires_grad_() for value in case.scores.values()]


def everything(chain, path):
    """Each result that has a gradient."""
    found = [chain.log_partition(), chain.log_prob(path), chain.entropy()]
    found += [chain.marginals(differentiable=True), chain.pairwise_marginals(differentiable=True)]
    found += [chain.filter()[:2]] if hasattr(chain, "filter") else []
    return tuple(tree_leaves(found))


@pytest.mark.parametrize("backend", FAST_BACKENDS)  # too many passes for the interpreter
@pytest.mark.parametrize("kind", KINDS)
def test_gradcheck_in_both_modes(kind, backend):
    case = make_case(kind, 4)
    path, rival = case.build(backend).viterbi(), case.build(backend, initial=None)
    run, leaves = of_scores(
        case,
        backend,
        lambda x: (*everything(x, path), x.kl_divergence(rival), rival.kl_divergence(x)),
    )
    rival = case.build(backend, **{k: 0.5 * v.detach() for k, v in case.scores.items()})
    assert torch.autograd.gradcheck(run, leaves, fast_mode=True, check_forward_ad=True)


@every_backend
@pytest.mark.parametrize("kind", KINDS)
def test_gradgradcheck(kind, backend):
    case = make_case(kind, 4)
    path = case.build(backend).viterbi()
    run, leaves = of_scores(
        case, backend, lambda x: torch.cat([x.log_partition(), x.log_prob(path)])
    )

    def of_one(flat):  # as each input costs passes of its own
        parts = flat.split([x.numel() for x in leaves])
        return run(*(part.view_as(x) for part, x in zip(parts, leaves, strict=True)))

    flat = [torch.cat([x.detach().flatten() for x in leaves]).requires_grad_()]
    assert torch.autograd.gradcheck(of_one, flat, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(of_one, flat, fast_mode=True, check_fwd_over_rev=True)


@every_structure
def test_every_route_to_the_hessian_agrees_with_enumeration(kind):
    case = make_case(kind, 4, steps=3, batch=1)
    emission = case.scores["emission"]

    def total(emission):
        return case.build(emission=emission).log_partition().square().sum()

    def listed(emission):
        paths = type(case)(kind, case.scores | {"emission": emission}, case.lengths, case.layout)
        scores = torch.stack([x for x in paths.paths(0).values() if x > -torch.inf])
        return scores.logsumexp(0).square()

    expected = torch.autograd.functional.hessian(listed, emission)
    for outer in (func.jacfwd, func.jacrev):
        for inner in (func.jacfwd, func.jacrev):
            assert_close(outer(inner(total))(emission), expected)
    product = torch.autograd.functional.hvp(total, emission, emission)[1]
    assert_close(product, torch.tensordot(expected, emission, 3))


@pytest.mark.parametrize("method", ["entropy", "marginals", "filter"])
@pytest.mark.parametrize("outer", [func.jacfwd, func.jacrev])
@pytest.mark.parametrize("inner", [func.jacfwd, func.jacrev])
def test_a_third_derivative_is_refused(method, outer, inner):
    case = make_case("hmm", 0)

    def loss(emission):
        options = {"differentiable": True} if method == "marginals" else {}
        return getattr(case.build(emission=emission), method)(**options)[0].square().sum()

    if method == "filter" and outer is inner is func.jacfwd:
        assert outer(inner(loss))(case.scores["emission"]).isnan().all()
        return
    with pytest.raises(NotImplementedError, match="two derivatives"):
        outer(inner(loss))(case.scores["emission"])


@every_backend
@every_structure
@pytest.mark.parametrize("name", ["emission", "transition"])
def test_vmap_and_func_grad_equal_a_loop(kind, name, backend):
    case = make_case(kind, 4, steps=3)
    path = case.build(backend).viterbi()
    if kind.endswith("varying"):  # one table for the batch
        case.scores["transition"] = case.scores["transition"][:1]
    stack = torch.stack([case.scores[name], 2 * case.scores[name]])

    def loss(scores):
        chain = case.build(backend, **{name: scores})
        return sum(x.square().sum() for x in everything(chain, path)), tuple(chain.viterbi())

    found = func.vmap(func.grad_and_value(loss, has_aux=True))(stack)
    for index, scores in enumerate(stack):
        value, best = loss(scores.requires_grad_())
        expected = torch.autograd.grad(value, scores)[0], (value, best)
        assert_close(tree_map(lambda x, index=index: x[index], found), expected)


def test_a_jvp_outside_vmap_is_the_marginals():
    case = make_case("hmm", 0)
    stack = case.scores["emission"].expand(3, -1, -1, -1).clone()
    total = func.vmap(lambda x: case.build(emission=x).log_partition())
    expected = (case.build().marginals() * stack).sum((2, 3))
    assert_close(func.jvp(total, (stack,), (stack,))[1], expected)


def test_vmap_draws_as_its_randomness_says():
    case = make_case("hmm", 0, steps=40)
    stack = case.scores["emission"].expand(2, -1, -1, -1)
    for randomness in ("same", "different"):
        draw = func.vmap(lambda x: case.build(emission=x).sample().states, randomness=randomness)
        assert torch.equal(*draw(stack)) == (randomness == "same")


@every_backend
@pytest.mark.parametrize("kind", ["varying", "semi_segment_varying", "beat_varying"])
def test_a_shared_table_is_counted_a_few_items_at_a_time(kind, backend, monkeypatch):
    monkeypatch.setattr(_passes, "_GROUP_BYTES_CPU", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    case = make_case(kind, 1, steps=3, batch=3)
    table = case.scores["transition"][:1].clone().requires_grad_()
    path, results = case.build(backend).viterbi(), []
    for given in (table, table.repeat(3, 1, 1, 1)):
        found = everything(case.build(backend, transition=given), path)
        results.append((found, torch.autograd.grad(sum(x.square().sum() for x in found), table)))
    assert_close(*results)


class Watch(TorchDispatchMode):
    """Notes every tensor that an operator makes."""

    def __init__(self):
        super().__init__()
        self.made = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        self.made += [x for x in tree_leaves(result) if torch.is_tensor(x)]
        return result


def test_a_shared_table_is_never_copied_for_each_item(monkeypatch):
    monkeypatch.setattr(_passes, "_GROUP_BYTES_CPU", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    passes, sizes = backends.load("cpu", "hmm"), []
    original = passes.backward
    monkeypatch.setattr(passes, "backward", lambda x, m: sizes.append(len(m)) or original(x, m))
    emission, table = torch.randn(8, 20, 30), torch.randn(1, 19, 30, 30, requires_grad=True)
    with Watch() as watch:
        chain = HMM(emission, table)
        loss = chain.log_prob(chain.sample()) + chain.entropy()
        (loss.sum() + chain.marginals(differentiable=True).square().sum()).backward()
    assert max(x.untyped_storage().nbytes() for x in watch.made) == table.nbytes
    assert set(sizes) == {1}


@every_backend
@every_structure
def test_opcheck(kind, backend):
    lattice = make_case(kind, 4, dtype=torch.float32).build(backend)._lattice
    plain = [x.contiguous() if torch.is_tensor(x) else x for x in lattice]
    steps = "forward", "backward", "trace", "slope", "curvature"
    forward, backward, trace, slope, curvature = (
        getattr(torch.ops.sbs_torch, f"{STRUCTURES[kind]}_{step}").default for step in steps
    )
    solved = backend, *forward(*plain, backend, False)
    changes = [torch.ones_like(x) for x in lattice.potentials()]
    leaves = [x.detach().requires_grad_() for x in plain[: len(changes)]] + plain[len(changes) :]
    for operator, arguments in [
        (forward, (*plain, backend, False)),
        (backward, (*leaves, *solved, None)),
        (trace, (*plain, *solved, None)),
        (slope, (*plain, *solved, *changes)),
        (curvature, (*plain, *solved, None, None, *changes)),
    ]:
        checks = ["test_schema", "test_autograd_registration", "test_faketensor"]
        assert set(torch.library.opcheck(operator, arguments, test_utils=checks).values()) == {
            "SUCCESS"
        }


@pytest.mark.parametrize(
    ("kind", "compiler"), [("hmm", "inductor"), ("semi_tail", "aot_eager"), ("beat", "aot_eager")]
)
def test_compiles_to_one_graph(kind, compiler):
    case = make_case(kind, 4, dtype=torch.float32)
    emission, generator = case.scores["emission"].requires_grad_(), torch.Generator()

    def run(emission, generator):
        chain = case.build(emission=2 * emission)
        drawn = [chain.sample(3, generator=generator) for _ in range(2)]
        found = [chain.log_prob(chain.viterbi()), chain.marginals(differentiable=True), drawn]
        if compiler == "inductor":
            return *found, chain.n_best(2), chain.entropy()
        found += [chain.rsample(generator=generator), chain.kl_divergence(case.build())]
        return *found, chain.filter(chain.filter()).states if kind != "beat" else None

    results = []
    for function in (torch.compile(run, fullgraph=True, backend=compiler), run):
        generator.manual_seed(0)
        found = [tree_leaves(function(emission, generator)) for _ in range(2)]
        loss = sum(x.square().sum() for x in found[1] if x is not None and x.requires_grad)
        results.append((found, torch.autograd.grad(loss, emission)))
    assert_close(*results, atol=1e-4, rtol=1e-4)


def test_a_graph_keeps_the_checks_the_warning_and_its_generators_apart():
    emission, table = torch.zeros(1, 40, 3, requires_grad=True), torch.zeros(3, 3)

    @torch.compile(fullgraph=True, backend="aot_eager")
    def run(labels, generator):
        chain = HMM(emission, table)
        return chain.log_prob(labels), chain.marginals(), chain.sample(generator=generator).states

    labels = torch.zeros(1, 40, dtype=torch.long)
    for seed in range(2):
        with pytest.warns(UserWarning, match="trains nothing"):
            drawn = run(labels, generator := torch.Generator().manual_seed(seed))[2]
        expected = HMM(emission, table).sample(generator=torch.Generator().manual_seed(seed))
        assert_close(drawn, expected.states)
    with pytest.raises(ValueError, match="has -100"):
        run(labels - 100, generator)


@pytest.mark.parametrize("transform", [func.grad, func.jacfwd])
def test_func_inside_compile_is_right(transform):
    torch.compiler.reset()
    case = make_case("hmm", 0)
    derivative = transform(lambda x: case.build(emission=x).log_partition().sum())
    with warnings.catch_warnings(action="ignore"):
        found = torch.compile(derivative, backend="aot_eager")(case.scores["emission"])
    assert_close(found, case.build().marginals())


@every_backend
@every_structure
@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_autocast_keeps_float32(kind, half, backend):
    case = make_case(kind, 4, steps=3, dtype=torch.float32)
    weight, path = torch.eye(2, requires_grad=True), case.build(backend).viterbi()
    with torch.autocast("cpu", half):
        scores = {k: v @ weight if v.shape[-1] == 2 else v.to(half) for k, v in case.scores.items()}
        found = everything(case.build(backend, **scores), path)
        gradient = torch.autograd.grad(sum(x.square().sum() for x in found), scores["emission"])
    assert {x.dtype for x in scores.values()} == {half}
    expected = everything(case.build(backend, **{k: v.float() for k, v in scores.items()}), path)
    assert_close(found, expected)
    assert_close(
        gradient, torch.autograd.grad(sum(x.square().sum() for x in expected), scores["emission"])
    )


@every_structure
def test_no_float64_is_made_on_a_device_that_has_none(kind, monkeypatch):
    """Apple's GPUs. The CPU stands in for one, with the passes run outside their operators."""
    case = make_case(kind, 4, steps=3, dtype=torch.float32)
    path = case.build().viterbi()
    expected = everything(case.build("reference"), path)
    assert wide(torch.device("mps")) == torch.float32
    monkeypatch.setattr("sbs_torch.ops._lattices._NO_FLOAT64", {"cpu"})
    with Watch() as watch:
        run, leaves = of_scores(case, "reference", lambda x: everything(x, path))
        found = run(*leaves)
        sum(x.square().sum() for x in found).backward()
        lattice, passes = (
            case.build("reference")._detached(),
            backends.load("reference", STRUCTURES[kind]),
        )
        solved = passes, lattice, *_passes.forward(passes, lattice, False)
        _passes.backward(*solved, None), _passes.trace(*solved, None)
        _passes.curvature(*solved, None, None, *lattice.potentials())
    assert torch.float64 not in {x.dtype for x in watch.made}
    assert_close(found, expected)
