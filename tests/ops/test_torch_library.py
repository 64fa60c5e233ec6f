"""The operators as torch sees them: gradcheck, opcheck, compile and autocast."""

import pytest
import torch
from lattice_cases import BACKENDS, KINDS, make_case
from torch.testing import assert_close

every_backend = pytest.mark.parametrize("backend", BACKENDS)
every_structure = pytest.mark.parametrize("kind", ["banded", "semi_tail", "beat"])


@every_backend
@pytest.mark.parametrize("kind", KINDS)
def test_gradcheck(kind, backend):
    case = make_case(kind, 4)
    path = case.build(backend).viterbi()

    def outputs(*values):
        structure = case.build(backend, **dict(zip(case.scores, values, strict=True)))
        return structure.log_partition(), structure.log_prob(path)

    leaves = [value.requires_grad_() for value in case.scores.values()]
    assert torch.autograd.gradcheck(outputs, leaves, fast_mode=True)


@every_backend
@every_structure
def test_opcheck(kind, backend):
    case = make_case(kind, 4, dtype=torch.float32)
    for value in case.scores.values():
        value.requires_grad_()
    structure = case.build(backend)
    plain = structure._detached()
    _, messages = structure._forward(*plain, False, backend)
    leaves = [x.detach().requires_grad_() for x in structure._lattice.potentials()]
    for operator, arguments in [
        (structure._forward, (*leaves, *plain[len(leaves) :], False, backend)),
        (structure._backward, (*plain, messages, backend)),
        (structure._trace, (*plain, messages, None, backend)),
    ]:
        assert set(torch.library.opcheck(operator.default, arguments).values()) == {"SUCCESS"}


@pytest.mark.parametrize(
    ("kind", "compiler"), [("hmm", "inductor"), ("semi_tail", "aot_eager"), ("beat", "aot_eager")]
)
def test_compiles_to_one_graph(kind, compiler):
    case = make_case(kind, 4, dtype=torch.float32)
    emission = case.scores["emission"].requires_grad_()

    def run(emission):
        structure = case.build(emission=2 * emission)
        extra = structure.n_best(2).states if kind == "hmm" else None
        return structure.log_prob(structure.viterbi()).sum(), structure.marginals(), extra

    compiled, eager = torch.compile(run, fullgraph=True, backend=compiler)(emission), run(emission)
    assert_close(compiled, eager)
    assert_close(*(torch.autograd.grad(result[0], emission) for result in (compiled, eager)))


@every_backend
@every_structure
def test_autocast_keeps_float32(kind, backend):
    case = make_case(kind, 4, dtype=torch.float32)
    weight = torch.eye(2, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        emission = case.scores["emission"] @ weight
        structure = case.build(backend, emission=emission)
        total, marginals = structure.log_partition(), structure.marginals()
    expected = case.build(backend, emission=emission.float())
    assert emission.dtype == torch.bfloat16
    assert_close((total, marginals), (expected.log_partition(), expected.marginals()))
    assert torch.autograd.grad(total.sum(), weight)[0].abs().sum() > 0


def test_a_second_derivative_is_refused():
    case = make_case("hmm", 0)
    emission = case.scores["emission"].requires_grad_()
    (grad,) = torch.autograd.grad(case.build().log_partition().sum(), emission, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        grad.square().sum().backward()
