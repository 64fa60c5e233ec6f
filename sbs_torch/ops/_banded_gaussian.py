"""A Gaussian over a sequence whose precision matrix is banded: a Kalman smoother in matrix form."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch.ops import backends
from sbs_torch.ops._lattices import check_lengths, within
from sbs_torch.ops._structure import as_lengths, batched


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
        self._lengths = as_lengths(lengths, precision, frames)
        live = within(self._lengths, frames)
        band = torch.arange(width, device=live.device)
        self._inside = live[..., None] & (band <= torch.arange(frames, device=live.device)[:, None])
        # The padding becomes independent standard normals, which add nothing to the result.
        self._total, self._mean, self._covariance = torch.ops.sbs_torch.banded_gaussian(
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

    def covariance(self) -> Tensor:
        """[B, T, W]: the entries of P⁻¹ inside the band, laid out like P. Without a gradient."""
        return torch.where(self._inside, self._covariance, 0)


_HALF_LOG_TWO_PI = 0.9189385332046727
_NAME = "sbs_torch::banded_gaussian"


def lagged(values: Tensor, width: int) -> Tensor:
    """[B, T, width]: ``values[b, t − w]``, and 0 before the start."""
    return pad(values, (width - 1, 0)).unfold(1, width, 1).flip(2)


def _solve(precision: Tensor, linear: Tensor, lengths: Tensor, backend: str) -> Any:
    if lengths.device.type == "cpu":
        check_lengths(lengths, linear.shape[1])
    with torch.no_grad():
        return backends.load(backend, "banded_gaussian").solve(precision, linear)


def _fake(precision: Tensor, linear: Tensor, lengths: Tensor, backend: str) -> Any:
    return tuple(linear.new_empty(precision.shape[:rank]) for rank in (1, 2, 3))


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    precision, _, lengths, ctx.backend = inputs
    ctx.save_for_backward(precision, lengths, *output[1:])
    ctx.mark_non_differentiable(output[2])
    ctx.set_materialize_grads(False)


@torch.autograd.function.once_differentiable
def _differentiate(ctx: Any, total: Tensor | None, to_mean: Tensor | None, _: Any) -> Any:
    precision, lengths, mean, covariance = ctx.saved_tensors
    width = precision.shape[2]
    pairs, linear = torch.zeros_like(precision), torch.zeros_like(mean)
    if total is not None:
        pairs = total[:, None, None] * (covariance + mean[..., None] * lagged(mean, width))
        linear = total[:, None] * mean
    if to_mean is not None:
        back = torch.ops.sbs_torch.banded_gaussian(precision, to_mean, lengths, ctx.backend)[1]
        pairs = (
            pairs + back[..., None] * lagged(mean, width) + mean[..., None] * lagged(back, width)
        )
        linear = linear + back
    # An entry off the diagonal stands for two of the matrix.
    copies = (torch.arange(width, device=mean.device) > 0) + 1
    return -pairs * copies / 2, linear, None, None


torch.library.define(
    _NAME,
    "(Tensor precision, Tensor linear, Tensor lengths, str backend) -> (Tensor, Tensor, Tensor)",
)
torch.library.impl(_NAME, "default", _solve)
torch.library.register_fake(_NAME, _fake)
torch.library.register_autograd(_NAME, _differentiate, setup_context=_save)
