"""A Gaussian over a sequence whose precision matrix is banded: a Kalman smoother in matrix form."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch.ops import backends
from sbs_torch.ops._arguments import batched
from sbs_torch.ops._extent import Extent
from sbs_torch.ops._lattices import check_lengths, wide, within
from sbs_torch.ops._operators import Maybe, define, differentiable, last_derivative
from sbs_torch.ops._tracing import spoilt, wants_gradient


class BandedGaussian:
    """The density in proportion to ``exp(h·x − x·P·x / 2)``, in O(B·T·W²) time and O(B·T·W) memory.

    Args:
        precision: [B, T, W]; entry ``[b, t, w]`` is ``P[t, t − w]``. Those before column 0 are
            ignored. An item whose P is not positive definite has a log partition of NaN.
        linear: h, [B, T] or [T].
        lengths: [B] frames, from 1 to T. What lies past them is ignored.
        backend: "auto", "reference", "cpu" or "cuda".

    >>> precision = torch.tensor([[[2.0, 0.0], [2.0, -1.0]]])
    >>> BandedGaussian(precision, torch.tensor([3.0, 0.0])).mean()
    tensor([[2., 1.]])
    """

    def __init__(
        self,
        precision: Tensor,
        linear: Tensor,
        lengths: Tensor | Sequence[int] | None = None,
        *,
        backend: str = "auto",
    ) -> None:
        if precision.ndim != 3 or 0 in precision.shape or not precision.is_floating_point():
            raise ValueError(
                "precision must be floating point [batch, frames, bands], "
                f"got {precision.dtype} {list(precision.shape)}"
            )
        double = torch.float64 in (precision.dtype, linear.dtype)
        precision = precision.to(torch.float64 if double else torch.float32)
        frames, width = precision.shape[1:]
        extent = Extent.of(lengths, precision, frames)
        extent.check()
        self._lengths, wrong = extent.safe()
        precision = spoilt(precision, None if wrong is None else wrong[:, None, None])
        live = within(self._lengths, frames)
        band = torch.arange(width, device=live.device)
        self._inside = live[..., None] & (band <= torch.arange(frames, device=live.device)[:, None])
        self._precision = precision
        # The padding becomes independent standard normals, which add nothing to the result.
        self._total, self._mean, self._covariance = _solve(
            torch.where(self._inside, precision, (band == 0).to(precision.dtype)),
            torch.where(live, batched("linear", linear, precision, frames), 0),
            self._lengths,
            backends.choose(backend, precision.device),
        )

    def log_partition(self) -> Tensor:
        """[B]: the log of the integral over x. Differentiable."""
        return self._total + self._lengths.to(self._total.dtype) * _HALF_LOG_TWO_PI

    def mean(self) -> Tensor:
        """[B, T]: P⁻¹h, 0 in the padding. Differentiable."""
        return self._mean

    def covariance(self, *, differentiable: bool | None = None) -> Tensor:
        """[B, T, W]: the entries of P⁻¹ inside the band, laid out like P.

        They have a gradient only if ``differentiable``. Leaving that unsaid gives a warning where P
        needs a gradient.
        """
        wanted = wants_gradient(differentiable, "covariance", [self._precision])
        return torch.where(
            self._inside, self._covariance if wanted else self._covariance.detach(), 0
        )


_HALF_LOG_TWO_PI = 0.9189385332046727
_STEP = 1e-40


def lagged(values: Tensor, width: int) -> Tensor:
    """[B, T, width]: ``values[b, t − w]``, and 0 before the start."""
    return pad(values, (width - 1, 0)).unfold(1, width, 1).flip(2)


def _run(precision: Tensor, linear: Tensor, lengths: Tensor, backend: str) -> Any:
    check_lengths(lengths, linear.shape[1])
    return backends.load(backend, "banded_gaussian").solve(precision, linear)


def _run_slope(precision: Tensor, change: Tensor, backend: str) -> Tensor:
    """The covariance's derivative along ``change``.

    The solver is analytic, so a tiny imaginary step gives that to the last digit: nothing is
    subtracted, as it would be in a finite difference.
    """
    device = precision.device if wide(precision.device) == torch.float64 else "cpu"
    real, imaginary = (x.to(device).double() for x in (precision, change))
    size = imaginary.abs().amax((1, 2), keepdim=True).clamp(min=1e-200) / _STEP
    stepped = torch.complex(real, imaginary / size)
    solver = backends.load(backend, "banded_gaussian")
    covariance = solver.solve(stepped, torch.zeros_like(stepped[..., 0]))[2]
    return (covariance.imag * size).to(precision.dtype).to(precision.device)


def _copies(band: Tensor) -> Tensor:
    """[W]: an entry off the diagonal stands for two of the matrix."""
    return (torch.arange(band.shape[2], device=band.device) > 0) + 1


def _covariance_gradient(precision: Tensor, grad: Tensor, backend: str) -> Tensor:
    """As a map of symmetric matrices, the derivative is its own transpose."""
    return _copies(grad) * _slope(last_derivative(precision), grad / _copies(grad), backend)


def _moments(mean: Tensor, covariance: Tensor) -> Tensor:
    return covariance + mean[..., None] * lagged(mean, covariance.shape[2])


def _times(band: Tensor, values: Tensor) -> Tensor:
    """[B, T]: the symmetric matrix of a band, times a vector."""
    frames, width = band.shape[1:]
    upper = band * values[..., None]
    above = (pad(upper[:, w:, w], (0, w)) for w in range(1, min(width, frames)))
    return sum(above, (band * lagged(values, width)).sum(2))


def _pull(values: Sequence[Any], grads: Maybe, needed: Sequence[bool]) -> Maybe:
    precision, _, lengths, backend, _, mean, covariance = values
    total, to_mean, to_covariance = grads
    width = precision.shape[2]
    pairs, linear = torch.zeros_like(precision), torch.zeros_like(mean)
    if total is not None:
        pairs, linear = total[:, None, None] * _moments(mean, covariance), total[:, None] * mean
    if to_mean is not None:
        back = _solve(precision, to_mean, lengths, backend)[1]
        pairs = (
            pairs + back[..., None] * lagged(mean, width) + mean[..., None] * lagged(back, width)
        )
        linear = linear + back
    band = -pairs * _copies(pairs) / 2
    if to_covariance is not None and needed[0]:
        band = band + _covariance_gradient(precision, to_covariance, backend)
    return band, linear


def _push(values: Sequence[Any], tangents: Maybe) -> Maybe:
    precision, _, lengths, backend, _, mean, covariance = values
    band, linear = tangents[:2]
    linear = torch.zeros_like(mean) if linear is None else linear
    total, spread = (mean * linear).sum(1), torch.zeros_like(covariance)
    if band is not None:
        total = total - (_moments(mean, covariance) * band * _copies(band)).sum((1, 2)) / 2
        linear = linear - _times(band, mean)
        spread = _slope(last_derivative(precision, strict=False), band, backend)
    return total, _solve(precision, linear, lengths, backend)[1], spread


def _pull_slope(values: Sequence[Any], grads: Sequence[Any], needed: Sequence[bool]) -> Maybe:
    precision, _, backend = values
    return None, _covariance_gradient(precision, grads[0], backend)


def _push_slope(values: Sequence[Any], tangents: Maybe) -> Maybe:
    precision, _, backend = values
    if tangents[0] is not None:  # the covariance has no second derivative
        return (torch.full_like(precision, torch.nan),)
    return (_slope(last_derivative(precision), tangents[1], backend),)


_solve = differentiable(
    define(
        "banded_gaussian",
        "(Tensor precision, Tensor linear, Tensor lengths, str backend) "
        "-> (Tensor, Tensor, Tensor)",
        _run,
        lambda precision, *_: tuple(precision.new_empty(precision.shape[:n]) for n in (1, 2, 3)),
    ),
    _pull,
    _push,
    keeps=True,
)
_slope = differentiable(
    define(
        "banded_covariance_slope",
        "(Tensor precision, Tensor change, str backend) -> Tensor",
        _run_slope,
        lambda precision, *_: precision.new_empty(precision.shape),
    ),
    _pull_slope,
    _push_slope,
)
