"""``BandedGaussian`` against dense linear algebra."""

import math

import pytest
import torch
from torch.testing import assert_close

from sbs_torch.ops import BandedGaussian

pytestmark = pytest.mark.parametrize("backend", ["reference", "cpu"])


def problem(frames, width):
    generator = torch.Generator().manual_seed(frames + width)
    precision = torch.rand(2, frames, width, generator=generator).double() - 0.5
    precision[..., 0] += 1 + width
    return precision, torch.randn(2, frames, generator=generator).double()


@pytest.mark.parametrize(("frames", "width"), [(1, 1), (1, 3), (2, 3), (7, 1), (9, 3), (12, 5)])
def test_it_equals_the_dense_formulas_whatever_the_padding(backend, frames, width):
    precision, linear = problem(frames + 3, width)
    lengths = [frames, frames + 2]
    precision[0, frames:], linear[0, frames:] = math.nan, math.nan
    result = BandedGaussian(precision, linear, lengths, backend=backend)
    for item, size in enumerate(lengths):
        bands = range(min(width, size))
        lower = sum(precision[item, w:size, w].diag(-w) for w in bands)
        matrix, h = lower + lower.tril(-1).T, linear[item, :size]
        inverse = matrix.inverse()
        assert_close(result.mean()[item, :size], inverse @ h)
        total = (h @ inverse @ h - matrix.logdet() + size * math.log(2 * math.pi)) / 2
        assert_close(result.log_partition()[item], total)
        for w in bands:
            assert_close(result.covariance()[item, w:size, w], inverse.diagonal(-w))


def test_gradients_and_registration(backend):
    leaves = [x.requires_grad_() for x in problem(5, 3)]

    def run(precision, linear):
        result = BandedGaussian(precision, linear, [5, 3], backend=backend)
        return result.log_partition(), result.mean(), result.covariance(differentiable=True)

    assert torch.autograd.gradcheck(run, leaves, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(
        lambda *x: run(*x)[:2], leaves, check_fwd_over_rev=True, fast_mode=True
    )
    torch.library.opcheck(
        torch.ops.sbs_torch.banded_gaussian, (*leaves, torch.tensor([5, 5]), backend)
    )


@pytest.mark.parametrize("outer", [torch.func.jacfwd, torch.func.jacrev])
@pytest.mark.parametrize("inner", [torch.func.jacfwd, torch.func.jacrev])
def test_the_second_derivative_is_right_and_the_third_is_refused(backend, outer, inner):
    precision, linear = (x[:1] for x in problem(4, 2))

    def banded(precision):
        return BandedGaussian(precision, linear, backend=backend).log_partition()[0]

    def dense(precision):
        lower = precision[0, 1:, 1].diag(-1)
        matrix = precision[0, :, 0].diag() + lower + lower.T
        return (linear[0] @ matrix.inverse() @ linear[0] - matrix.logdet()) / 2

    expected = torch.autograd.functional.hessian(dense, precision)
    assert_close(outer(inner(banded))(precision), expected, atol=1e-12, rtol=1e-10)
    with pytest.raises(NotImplementedError, match="two derivatives"):
        torch.func.jacrev(outer(inner(banded)))(precision)


def test_the_covariance_warns_if_a_gradient_may_be_missed(backend):
    precision, linear = problem(4, 2)
    with pytest.warns(UserWarning, match="differentiable=True"):
        covariance = BandedGaussian(
            precision.requires_grad_(), linear, backend=backend
        ).covariance()
    assert not covariance.requires_grad


def test_half_precision_under_autocast_is_solved_in_full(backend):
    precision, linear = (x.bfloat16() for x in problem(6, 3))
    with torch.autocast("cpu", torch.bfloat16):
        found = BandedGaussian(precision, linear, backend=backend).mean()
    assert_close(found, BandedGaussian(precision.double(), linear, backend=backend).mean().float())


def test_an_indefinite_matrix_gives_nan(backend):
    precision, linear = problem(4, 2)
    precision[0, 2, 0] = -1
    result = BandedGaussian(precision, linear, backend=backend)
    assert result.log_partition().isnan().tolist() == [True, False]
