"""Registers each structure's three passes with ``torch.library``.

``forward`` gives the total score (sum or max) and the messages; ``backward`` is the backward
algorithm, whose expected counts are the gradients; ``trace`` walks back along one path.
"""

from typing import Any, get_type_hints

import torch
from torch import Tensor

from sbs_torch.ops import backends
from sbs_torch.ops._lattices import BeatLattice, HMMLattice, SemiMarkovLattice

_SCHEMA_TYPES = {Tensor: "Tensor", bool: "bool", int | None: "int?"}


def _register(name: str, lattice_type: Any) -> None:
    fields = get_type_hints(lattice_type)
    schema = ", ".join(f"{_SCHEMA_TYPES[kind]} {field}" for field, kind in fields.items())

    def unpack(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        return lattice_type(*arguments[: len(fields)]), *arguments[len(fields) :]

    def define(step: str, signature: str, fake: Any) -> None:
        def run(*arguments: Any) -> Any:
            lattice, *options, backend = unpack(arguments)
            if step == "forward":
                lattice.check()
            with torch.no_grad(), torch.autocast(lattice.emission.device.type, enabled=False):
                return getattr(backends.load(backend, name), step)(lattice, *options)

        # torch.library.custom_op would import the compiler on first call, which takes seconds.
        qualified = f"sbs_torch::{name}_{step}"
        torch.library.define(qualified, f"({schema}, {signature}")
        torch.library.impl(qualified, "default", run)
        torch.library.register_fake(qualified, lambda *arguments: fake(*unpack(arguments)))

    define("forward", "bool best, str backend) -> (Tensor, Tensor)", _fake_forward)
    define("backward", "Tensor messages, str backend) -> Tensor[]", _fake_backward)
    define("trace", "Tensor messages, Tensor? noise, str backend) -> Tensor", _fake_trace)

    def save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        lattice, ctx.best, ctx.backend = unpack(inputs)
        ctx.options = [value for value in lattice if not isinstance(value, Tensor)]
        ctx.save_for_backward(*(value for value in lattice if isinstance(value, Tensor)), output[1])
        ctx.mark_non_differentiable(output[1])
        ctx.set_materialize_grads(False)

    def differentiate(ctx: Any, grad: Tensor | None, _: Any) -> tuple[Tensor | None, ...]:
        if ctx.best:
            raise RuntimeError("the max pass has no gradient: differentiate the path's score")
        grads: list[Tensor | None] = [None] * (len(fields) + 2)
        if grad is not None:
            *tensors, messages = ctx.saved_tensors
            backward = getattr(torch.ops.sbs_torch, f"{name}_backward")
            for index, count in enumerate(backward(*tensors, *ctx.options, messages, ctx.backend)):
                if ctx.needs_input_grad[index]:
                    grads[index] = count * grad.reshape(-1, *[1] * (count.ndim - 1))
        return tuple(grads)

    torch.library.register_autograd(f"sbs_torch::{name}_forward", differentiate, setup_context=save)
    torch.library.register_autograd(f"sbs_torch::{name}_backward", _no_second_derivative)


def _no_second_derivative(ctx: Any, *grads: Any) -> None:
    raise RuntimeError("sbs_torch.ops gives first derivatives only")


def _fake_forward(lattice: Any, best: bool, backend: str) -> tuple[Tensor, Tensor]:
    emission = lattice.emission
    dtype = backends.message_dtype(backend, emission.dtype)
    messages = emission.new_empty(lattice.message_shape(), dtype=dtype)
    return emission.new_empty(emission.shape[0]), messages


def _fake_backward(lattice: Any, messages: Tensor, backend: str) -> list[Tensor]:
    return [potential.new_empty(potential.shape) for potential in lattice.potentials()]


def _fake_trace(lattice: Any, messages: Tensor, noise: Tensor | None, backend: str) -> Tensor:
    return lattice.lengths.new_empty(lattice.path_shape())


_register("hmm", HMMLattice)
_register("semi_markov", SemiMarkovLattice)
_register("beat_segmental", BeatLattice)
