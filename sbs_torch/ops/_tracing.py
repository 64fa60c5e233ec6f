"""Errors, warnings, short cuts and random numbers that hold up under ``compile`` and ``vmap``."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from sbs_torch._transfers import is_plain, sent
from sbs_torch.ops._operators import define, in_forward_mode

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])


def _while_tracing(function: FunctionT) -> FunctionT:
    """``torch.compiler.assume_constant_result``, without importing the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def surely_none(mask: Tensor) -> bool:
    """Whether ``mask`` is false throughout, if that can be seen at no cost; otherwise False."""
    return is_plain(mask) and mask.device.type == "cpu" and not mask.any()


def readable(values: Tensor) -> bool:
    """Whether a check may look at ``values``: on the host, or in autograd's anomaly mode."""
    return is_plain(values) and (values.device.type == "cpu" or torch.is_anomaly_enabled())


def _refuse(wrong: Tensor, values: Tensor, message: str) -> Tensor:
    if wrong.any():
        place = wrong.nonzero()[0].tolist()
        raise ValueError(message.format(item=place[0], at=place[-1], value=values[*place].item()))
    return _nothing(wrong, values, message)


def _nothing(wrong: Tensor, values: Tensor, message: str) -> Tensor:
    return wrong.new_zeros(wrong.shape)


_REFUSE = define(
    "refuse", "(Tensor wrong, Tensor values, str message) -> Tensor", _refuse, _nothing
)


def refuse(wrong: Tensor, values: Tensor, message: str) -> Tensor:
    """Raises ``ValueError`` at the first true element of ``wrong``, with its ``{item}``, its last
    index ``{at}`` and its ``{value}`` in the message.

    On a device that would take a wait, so ``wrong`` is returned, for ``spoilt``. The result must be
    used on the CPU too, or the compiler drops the check.
    """
    if wrong.device.type == "cpu" or readable(wrong):
        return _REFUSE(wrong, values, message)
    return wrong


def spoilt(values: Tensor, wrong: Tensor | None) -> Tensor:
    """``values``, but NaN where ``wrong``, and so is the gradient that passes there."""
    if wrong is None or surely_none(wrong):
        return values
    return values * torch.where(wrong, torch.nan, 1.0).to(values.dtype)


def wants_gradient(differentiable: bool | None, method: str, scores: Sequence[Tensor]) -> bool:
    """``differentiable``; if that was not said, False, with a warning where it could matter."""
    if differentiable is None and (
        in_forward_mode() or (torch.is_grad_enabled() and any(x.requires_grad for x in scores))
    ):
        _warn_of_no_gradient(method)
    return bool(differentiable)


@_while_tracing
def _warn_of_no_gradient(method: str) -> None:
    warnings.warn(
        f"{method}() has no gradient, though its inputs need one, so a loss on it trains nothing: "
        "pass differentiable=True, or differentiable=False if that is what you want",
        stacklevel=4,
    )


_GENERATORS: dict[int, torch.Generator] = {}
"""Those that compiled graphs draw from. A graph cannot take one as an input, only its id."""


@_while_tracing
def _enrol(generator: torch.Generator) -> None:
    _GENERATORS[id(generator)] = generator


def _uniform(like: Tensor, shape: Sequence[int], generator: torch.Generator) -> Tensor:
    noise = torch.rand(shape, generator=generator, device=generator.device)
    return sent(noise, like.device, like.dtype)


torch.library.define(
    "sbs_torch::uniform",
    "(Tensor like, SymInt[] shape, int generator) -> Tensor",
    tags=[torch.Tag.nondeterministic_seeded],
)
torch.library.impl(
    "sbs_torch::uniform",
    "default",
    lambda like, shape, key: _uniform(like, shape, _GENERATORS[key]),
)
torch.library.register_fake("sbs_torch::uniform", lambda like, shape, key: like.new_empty(shape))


def uniform(like: Tensor, shape: Sequence[int], generator: torch.Generator | None) -> Tensor:
    """Numbers from 0 to 1 with the type and device of ``like``; the generator may be elsewhere."""
    like = like.detach()
    if generator is None:
        return torch.rand(shape, device=like.device).to(like)
    if torch.compiler.is_compiling():
        _enrol(generator)
        return torch.ops.sbs_torch.uniform(like, shape, id(generator))
    return _uniform(like, shape, generator)
