"""Each structure's passes as operators, and the derivative of each in terms of the others.

With Z the log partition, H its Hessian, w a weight for each item and v a direction:

    forward = Z    backward = w·∇Z    slope = ∇Z·v    curvature = w·H·v

Marginals are entries of ∇Z, entropy and divergence are slopes, and filtering is a function of the
forward messages, so these four give all their derivatives, in forward and in reverse mode.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, get_type_hints

import torch
from torch import Tensor

from sbs_torch.ops import _passes, backends
from sbs_torch.ops._lattices import (
    BeatLattice,
    HMMLattice,
    SemiMarkovLattice,
    wide,
    with_potentials,
)
from sbs_torch.ops._operators import (
    TOO_DEEP,
    Maybe,
    added,
    define,
    differentiable,
    given,
    last_derivative,
)

_SCHEMA_TYPES = {Tensor: "Tensor", bool: "bool", int | None: "int?"}


class Solved(NamedTuple):
    """A lattice after its forward pass. ``total`` and ``messages`` only save doing that again."""

    lattice: Any
    backend: str
    total: Tensor
    messages: Tensor

    def arguments(self) -> tuple[Any, ...]:
        return (*self.lattice, self.backend, self.total.detach(), self.messages.detach())


class Operators:
    """The passes of one kind of lattice. An operator takes its fields, a back end, and the rest."""

    def __init__(self, name: str, lattice_type: Any) -> None:
        self._name, self._type = name, lattice_type
        self._fields = len(lattice_type._fields)
        potentials = lattice_type(*lattice_type._fields).potentials()
        self._potentials = len(potentials)
        known = "Tensor total, Tensor messages"
        changes = ", ".join(f"Tensor? {field}_change" for field in potentials)
        self._trace = self._define("trace", f"{known}, Tensor? noise", 1, _fake_trace)
        self._forward = differentiable(
            self._define("forward", "bool best", 2, _fake_forward),
            self._pull_forward,
            self._push_forward,
            keeps=True,
        )
        self._backward = differentiable(
            self._define("backward", f"{known}, Tensor? weight", len(potentials), _fake_counts),
            self._pull_backward,
            self._push_backward,
        )
        self._slope = differentiable(
            self._define("slope", f"{known}, {changes}", 2, _fake_forward),
            self._pull_slope,
            self._push_slope,
        )
        weights = f"{known}, Tensor? weight, Tensor? pull, {changes}"
        self._curvature = differentiable(
            self._define("curvature", weights, len(potentials), _fake_counts),
            self._pull_curvature,
            self._push_curvature,
        )

    def forward(self, lattice: Any, backend: str, *, best: bool = False) -> Solved:
        return Solved(lattice, backend, *self._forward(*lattice, backend, best))

    def trace(self, solved: Solved, noise: Tensor | None) -> Tensor:
        return self._trace(*solved.arguments(), noise)

    def backward(self, solved: Solved, weight: Tensor | None = None) -> tuple[Tensor, ...]:
        return self._backward(*solved.arguments(), weight)

    def slope(self, solved: Solved, direction: Maybe) -> tuple[Tensor, Tensor]:
        return self._slope(*solved.arguments(), *direction)

    def curvature(
        self,
        solved: Solved,
        direction: Maybe | None,
        weight: Tensor | None = None,
        pull: Tensor | None = None,
    ) -> tuple[Tensor, ...]:
        potentials = [last_derivative(scores) for scores in solved.lattice.potentials()]
        solved = solved._replace(lattice=with_potentials(solved.lattice, potentials))
        changes = [None] * len(potentials) if direction is None else direction
        return self._curvature(*solved.arguments(), weight, pull, *changes)

    def _define(self, step: str, options: str, results: int, fake: Any) -> Any:
        def run(*arguments: Any) -> Any:
            lattice, backend, *rest = self._unpacked(arguments)
            return getattr(_passes, step)(backends.load(backend, self._name), lattice, *rest)

        fields = (f"{_SCHEMA_TYPES[t]} {name}" for name, t in get_type_hints(self._type).items())
        schema = (
            f"({', '.join(fields)}, str backend, {options}) -> ({', '.join(['Tensor'] * results)})"
        )
        return define(f"{self._name}_{step}", schema, run, lambda *x: fake(*self._unpacked(x)))

    def _unpacked(self, arguments: Sequence[Any]) -> tuple[Any, ...]:
        return self._type(*arguments[: self._fields]), *arguments[self._fields :]

    def _solved(self, arguments: Sequence[Any]) -> tuple[Solved, Sequence[Any]]:
        unpacked = self._unpacked(arguments)
        return Solved(*unpacked[:4]), unpacked[4:]

    def _parts(self, each: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any]]:
        """Of a value for each argument: the potentials', and those that follow the messages'."""
        return each[: self._potentials], each[self._fields + 3 :]

    def _gradients(self, potentials: Maybe | None, *rest: Tensor | None) -> Maybe:
        first = list(potentials or ())
        return [*first, *[None] * (self._fields + 3 - len(first)), *rest]

    def _bilinear(self, solved: Solved, one: Maybe, other: Maybe) -> Tensor:
        """[B]: one·H·other."""

        def own(table: Any) -> Any:
            return table if table is None else table.expand(len(solved.total), *table.shape[1:])

        lattice = solved.lattice._replace(transition=own(solved.lattice.transition))
        bent = self.curvature(solved._replace(lattice=lattice), [own(x) for x in other])
        terms = [
            (count * change.where(count != 0, 0)).flatten(1).sum(1, dtype=solved.total.dtype)
            for count, change in zip(bent, one, strict=True)
            if change is not None
        ]
        return sum(terms, torch.zeros_like(solved.total))

    def _kept(self, values: Sequence[Any]) -> Solved:
        lattice, backend, best, total, messages = self._unpacked(values)
        if best:
            raise RuntimeError("the max pass has no gradient: differentiate the path's score")
        return Solved(lattice, backend, total, messages)

    def _sent_back(self, solved: Solved, weight: Tensor | None, pull: Tensor | None) -> Maybe:
        """The potentials' gradients, from those of the total and of the messages."""
        return added(
            None if weight is None else self.backward(solved, weight),
            None if pull is None else self.curvature(solved, None, pull=pull),
        )

    def _pull_forward(self, values: Sequence[Any], grads: Maybe, needed: Sequence[bool]) -> Maybe:
        return self._sent_back(self._kept(values), *grads)

    def _push_forward(self, values: Sequence[Any], tangents: Maybe) -> Maybe:
        return self.slope(self._kept(values), tangents[: self._potentials])

    def _pull_backward(self, values: Sequence[Any], grads: Maybe, needed: Sequence[bool]) -> Maybe:
        (solved, (weight,)), (potentials, (weighted,)) = self._solved(values), self._parts(needed)
        return self._gradients(
            self.curvature(solved, grads, weight) if any(potentials) else None,
            self.slope(solved, grads)[0] if weighted else None,
        )

    def _push_backward(self, values: Sequence[Any], tangents: Maybe) -> Maybe:
        (solved, (weight,)), (moves, (gain,)) = self._solved(values), self._parts(tangents)
        return added(
            self.curvature(solved, moves, weight) if given(moves) or gain is None else None,
            None if gain is None else self.backward(solved, gain),
        )

    def _pull_slope(self, values: Sequence[Any], grads: Maybe, needed: Sequence[bool]) -> Maybe:
        (solved, direction), (potentials, changes) = self._solved(values), self._parts(needed)
        weight, pull = grads
        if pull is not None and any(potentials):
            raise NotImplementedError(TOO_DEEP)
        return self._gradients(
            self.curvature(solved, direction, weight) if any(potentials) else None,
            *(self._sent_back(solved, weight, pull) if any(changes) else ()),
        )

    def _push_slope(self, values: Sequence[Any], tangents: Maybe) -> Maybe:
        (solved, direction), (moves, turns) = self._solved(values), self._parts(tangents)
        rise, slopes = self.slope(solved, turns)
        if not given(moves) or not given(direction):
            return rise, slopes
        # The messages have no second derivative, and only filtering would ask for it.
        return rise + self._bilinear(solved, direction, moves), slopes * torch.nan

    def _pull_curvature(self, values: Sequence[Any], grads: Maybe, needed: Sequence[bool]) -> Maybe:
        solved, (weight, _, *direction) = self._solved(values)
        _, (weighted, pulled, *changes) = self._parts(needed)
        return self._gradients(
            None,  # last_derivative refuses these, if they turn out to be wanted
            self._bilinear(solved, direction, grads) if weighted else None,
            self.slope(solved, grads)[1] if pulled else None,
            *(self.curvature(solved, grads, weight) if any(changes) else ()),
        )

    def _push_curvature(self, values: Sequence[Any], tangents: Maybe) -> Maybe:
        solved, (weight, _, *direction) = self._solved(values)
        _, (gain, pull, *turns) = self._parts(tangents)
        return added(
            self.curvature(solved, turns, weight, pull),
            None if gain is None else self.curvature(solved, direction, gain),
        )


def _fake_forward(lattice: Any, backend: str, *_: Any) -> tuple[Tensor, Tensor]:
    emission = lattice.emission
    dtype = backends.message_dtype(backend, emission.dtype)
    messages = emission.new_empty(lattice.message_shape(), dtype=dtype)
    return emission.new_empty(emission.shape[0], dtype=wide(emission.device)), messages


def _fake_counts(lattice: Any, *_: Any) -> tuple[Tensor, ...]:
    return tuple(potential.new_empty(potential.shape) for potential in lattice.potentials())


def _fake_trace(lattice: Any, *rest: Any) -> Tensor:
    noise = rest[-1]
    return lattice.lengths.new_empty(lattice.path_shape() if noise is None else noise.shape)


HMM_OPERATORS = Operators("hmm", HMMLattice)
SEMI_MARKOV_OPERATORS = Operators("semi_markov", SemiMarkovLattice)
BEAT_OPERATORS = Operators("beat_segmental", BeatLattice)
