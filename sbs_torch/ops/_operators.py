"""Makes a function an operator that autograd, ``torch.func`` and ``torch.compile`` can all use."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

Maybe = Sequence[Tensor | None]
Pull = Callable[[Sequence[Any], Maybe, Sequence[bool]], Maybe]
"""From the arguments, the results' gradients and which arguments need one, to their gradients."""
Push = Callable[[Sequence[Any], Maybe], Maybe]
"""From the arguments and their tangents, to the results' tangents."""


def define(name: str, schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    """An operator on a batch of independent items. Its first argument has the batch's size."""

    def plainly(*arguments: Any) -> Any:
        with torch.no_grad(), torch.autocast(arguments[0].device.type, enabled=False):
            return run(*arguments)

    # torch.library.custom_op would import the compiler on first call, which takes seconds.
    qualified = f"sbs_torch::{name}"
    torch.library.define(qualified, schema)
    torch.library.impl(qualified, "default", plainly)
    torch.library.register_fake(qualified, fake)
    operator = getattr(torch.ops.sbs_torch, name)
    torch.library.register_vmap(qualified, partial(_mapped, operator))
    return operator


def _mapped(operator: Any, info: Any, dims: Sequence[int | None], *arguments: Any) -> Any:
    """``vmap``'s dimension joins the batch."""
    count = info.batch_size
    stacks = {
        place: value.expand(count, *value.shape) if dim is None else value.movedim(dim, 0)
        for place, (value, dim) in enumerate(zip(arguments, dims, strict=True))
        if isinstance(value, Tensor)
    }

    def run(take: Callable[[Tensor], Tensor]) -> Any:
        return operator(*(take(stacks[n]) if n in stacks else x for n, x in enumerate(arguments)))

    batch = stacks[0].shape[1]
    if all(stack.shape[1] == batch for stack in stacks.values()):
        found = run(lambda stack: stack.flatten(0, 1))
        single = isinstance(found, Tensor)
        results = [x.unflatten(0, (count, batch)) for x in ([found] if single else found)]
    else:  # a table that the items share has to stay apart from those of other batches
        each = [run(partial(torch.select, dim=0, index=index)) for index in range(count)]
        single = isinstance(each[0], Tensor)
        results = [torch.stack(x) for x in ([each] if single else zip(*each, strict=True))]
    return (results[0], 0) if single else (tuple(results), (0,) * len(results))


def differentiable(operator: Any, pull: Pull, push: Push, *, keeps: bool = False) -> Any:
    """``operator`` with derivatives. If it ``keeps`` its results, they follow the arguments.

    A gradient or tangent of None is zero, and ``pull`` may leave the last ones out.
    """

    def restored(ctx: Any, tensors: Maybe) -> list[Any]:
        return [x if x is not None else other for x, other in zip(tensors, ctx.others, strict=True)]

    class Derivatives(torch.autograd.Function):
        @staticmethod
        def forward(*arguments: Any) -> Any:
            return operator(*arguments)

        @staticmethod
        def vmap(info: Any, dims: Sequence[int | None], *arguments: Any) -> Any:
            return _mapped(call, info, dims, *arguments)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
            values = (*inputs, *output) if keeps else inputs
            tensors = [x if isinstance(x, Tensor) else None for x in values]
            ctx.others = [None if isinstance(x, Tensor) else x for x in values]
            ctx.save_for_backward(*tensors)
            ctx.save_for_forward(*tensors)
            ctx.set_materialize_grads(False)

        @staticmethod
        def backward(ctx: Any, *grads: Tensor | None) -> Any:
            needed = ctx.needs_input_grad
            found: Maybe = ()
            if any(grad is not None for grad in grads):
                found = pull(restored(ctx, ctx.saved_tensors), grads, needed)
            return tuple(
                found[n] if need and n < len(found) else None for n, need in enumerate(needed)
            )

        @staticmethod
        def jvp(ctx: Any, *tangents: Tensor | None) -> Any:
            # Torch turns forward mode off in here, which would give an enclosing jvp zeros.
            saved = [x if x is None else _primal(x) for x in ctx.saved_tensors]
            with forward_ad._set_fwd_grad_enabled(True):
                found = push(restored(ctx, saved), tangents)
            return found[0] if len(found) == 1 else tuple(found)

    torch.library.register_autograd(
        operator.default, Derivatives.backward, setup_context=Derivatives.setup_context
    )

    def call(*arguments: Any) -> Any:
        if not in_forward_mode() and not torch._C._are_functorch_transforms_active():
            return operator(*arguments)
        if torch.compiler.is_compiling():  # which cannot trace a Function that has a jvp
            torch._dynamo.graph_break()
        return Derivatives.apply(*arguments)

    return call


def _primal(value: Tensor) -> Tensor:
    with forward_ad._set_fwd_grad_enabled(True):
        return forward_ad.unpack_dual(value).primal if value.is_floating_point() else value


class _Final(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, strict: bool) -> Tensor:
        return value.view_as(value)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.strict = inputs[1]

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> Any:
        raise NotImplementedError(TOO_DEEP)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        if ctx.strict:
            raise NotImplementedError(TOO_DEEP)
        return tangents[0].view_as(tangents[0])


TOO_DEEP = (
    "sbs_torch.ops gives two derivatives of a log partition, and so only one of marginals, "
    "entropy, divergence and filtering"
)


def last_derivative(value: Tensor, *, strict: bool = True) -> Tensor:
    """``value``, but a derivative that is taken through it raises an error.

    Forward mode takes derivatives that nothing may ever use. They pass unless ``strict``.
    """
    return _Final.apply(value, strict) if torch.is_grad_enabled() or in_forward_mode() else value


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def added(*terms: Maybe | None) -> list[Tensor | None]:
    """The sum of lists of tensors, in which None is zero."""
    columns = zip(*(term for term in terms if term is not None), strict=True)
    present = [[x for x in column if x is not None] for column in columns]
    return [sum(column[1:], column[0]) if column else None for column in present]


def given(values: Maybe) -> bool:
    return any(value is not None for value in values)
