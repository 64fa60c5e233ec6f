"""What the three structures share: the methods that are built on the passes."""

from collections.abc import Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor

from sbs_torch._transfers import sent
from sbs_torch.ops import backends
from sbs_torch.ops._extent import Extent
from sbs_torch.ops._lattices import SWAMPED, VANISHING, swamped, with_potentials, within
from sbs_torch.ops._library import Operators, Solved
from sbs_torch.ops._scoring import one_hot
from sbs_torch.ops._tracing import readable, refuse, spoilt, surely_none, uniform, wants_gradient

PathT = TypeVar("PathT")
MarginalsT = TypeVar("MarginalsT")


class Structure(Generic[PathT, MarginalsT]):
    """A distribution over paths, in proportion to the exponential of their score."""

    _operators: ClassVar[Operators]
    _per_step: ClassVar[str]
    """The lattice's [B, steps, K] field that scores each step's state."""

    def __init__(
        self,
        lattice: Any,
        extent: Extent,
        offset: Tensor,
        backend: str,
        wrong: Tensor | None = None,
    ) -> None:
        """``offset`` [B] is a part of every path's score that the lattice leaves out, and ``wrong``
        [B] marks the items that are to have no results."""
        lengths, self._wrong = extent.safe()
        if wrong is not None:
            self._wrong = wrong if self._wrong is None else wrong | self._wrong
        self._lattice = lattice._replace(lengths=lengths)
        self._extent, self._offset = extent, offset
        self._backend = backends.choose(backend, lattice.emission.device)

    def log_partition(self) -> Tensor:
        """[B]: the log of the sum over all paths, ``-inf`` if there is none. Differentiable."""
        return self._narrow(self._solve(self._lattice).total + self._offset)

    def viterbi(self) -> PathT:
        """The best path. Its states are -1 in the padding, and throughout if there is no path."""
        return self._scored(*self._trace(self._detached(), None), several=False)

    def sample(
        self, count: int | None = None, *, generator: torch.Generator | None = None
    ) -> PathT:
        """An exact posterior draw for each item, in the form that ``viterbi`` returns.

        With ``count``, that many from one forward pass: each field is [B, count, ...].
        """
        drawn = self._trace(self._detached(), self._noise(count, generator))
        return self._scored(*drawn, several=count is not None)

    def sample_with_log_partition(
        self, *, generator: torch.Generator | None = None, score: bool = True
    ) -> tuple[PathT, Tensor]:
        """A draw of ``sample`` and the log partition, from one forward pass, with no gradient.

        Without ``score``, the draw's own is NaN, which saves looking it up.
        """
        path, total = self._trace(self._detached(), self._noise(None, generator))
        with torch.no_grad():
            whole = self._narrow(total + self._offset)
            if score:
                return self._scored(path, total, several=False), whole
            return self._as_path(*(x[:, 0] for x in path), torch.full_like(whole, torch.nan)), whole

    def rsample(
        self, count: int | None = None, *, generator: torch.Generator | None = None
    ) -> MarginalsT:
        """The draws of ``sample`` as zeros and ones, in the form that ``marginals`` returns.

        Their gradient is that of the marginals: the straight-through estimate, which is biased.
        """
        solved = self._solve(self._lattice)
        path = self._path(self._operators.trace(solved, self._noise(count, generator)))
        means = self._marginal_counts(self._operators.backward(solved))
        fields = [
            hard + (soft - soft.detach())[:, None]
            for hard, soft in zip(self._indicators(*path), means, strict=True)
        ]
        return self._as_marginals(*(x[:, 0] if count is None else x for x in fields))

    def marginals(self, *, differentiable: bool | None = None) -> MarginalsT:
        """Posterior probabilities; 0 in the padding or with no path.

        They have a gradient only if ``differentiable``. Leaving that unsaid gives a warning where a
        potential needs a gradient.
        """
        lattice = self._lattice
        wanted = wants_gradient(differentiable, "marginals", lattice.potentials())
        return self._as_marginals(*self._marginal_counts(self._counts(lattice, wanted)))

    def pairwise_marginals(self, *, differentiable: bool | None = None) -> Tensor:
        """[B, steps - 1, K, K]: the probability of each transition, from → to, after each step."""
        lattice = self._lattice
        wanted = wants_gradient(differentiable, "pairwise_marginals", lattice.potentials())
        batch, steps, _ = getattr(lattice, self._per_step).shape
        tables = lattice.transition.expand(batch, max(steps - 1, 1), -1, -1)
        counts = self._counts(lattice._replace(transition=tables), wanted)
        return self._as_given(counts[lattice._fields.index("transition")][:, : steps - 1])

    def entropy(self) -> Tensor:
        """[B]: of the distribution over paths, in nats; 0 with no path. Differentiable."""
        solved = self._solve(self._lattice)
        # With these held still the slope has the whole gradient: their own two parts cancel.
        total, scores = solved.total.detach(), self._detached().potentials()
        mean, _ = self._operators.slope(solved, scores)
        return self._narrow(_not_negative((total - mean).masked_fill(total == -torch.inf, 0)))

    def kl_divergence(self, other: Self) -> Tensor:
        """[B]: KL(self ‖ other), in nats. Differentiable in the potentials of both.

        It is ``inf`` if ``other`` forbids a path that has any probability here, and 0 with no path.
        """
        ours, theirs, unlike = self._matched(other)
        solved = self._solve(ours)
        pairs = list(zip(ours.potentials(), theirs.potentials(), strict=True))
        barred = [(q <= VANISHING) & (p > VANISHING) for p, q in pairs]
        gaps = [(p.detach() - q).masked_fill(q <= VANISHING, 0) for p, q in pairs]
        total, rival = solved.total.detach(), other._solve(other._lattice).total
        divergence = _not_negative(self._operators.slope(solved, gaps)[0] - total + rival)
        if not all(surely_none(mask) for mask in barred):
            still = solved._replace(lattice=_detached(ours))
            uses, _ = self._operators.slope(still, [x.to(ours.emission.dtype) for x in barred])
            divergence = divergence.masked_fill((uses > 0) | (rival == -torch.inf), torch.inf)
        return self._narrow(spoilt(divergence.masked_fill(total == -torch.inf, 0), unlike))

    def _path(self, steps: Tensor) -> tuple[Tensor, ...]:
        """The fields of [B, S] paths, less their score, from what ``trace`` returns."""
        raise NotImplementedError

    def _score(self, *path: Any) -> Tensor:
        """[B, S], in the lattice."""
        raise NotImplementedError

    def _indicators(self, *path: Any) -> Sequence[Tensor]:
        """What each of the marginals would be if these paths were certain."""
        raise NotImplementedError

    def _marginal_counts(self, counts: Sequence[Tensor]) -> Sequence[Tensor]:
        raise NotImplementedError

    def _as_path(self, *fields: Tensor) -> PathT:
        raise NotImplementedError

    def _as_marginals(self, *fields: Tensor) -> MarginalsT:
        raise NotImplementedError

    def _as_given(self, tables: Tensor) -> Tensor:
        """Transition tables of the lattice, in the caller's layout."""
        return tables

    def _like(self, other: Any) -> Any:
        """The lattice, with zeros for an optional potential that only ``other`` has."""
        return self._lattice

    def _clamped(self, known: Tensor, *path: Any) -> Any:
        """The lattice of the paths that agree with one [B, steps] path wherever it is known."""
        scores = getattr(self._lattice, self._per_step)
        wrong = known[..., None] & ~one_hot(path[0], scores.shape[2])
        return self._lattice._replace(**{self._per_step: scores.masked_fill(wrong, -torch.inf)})

    def _check(self, known: Tensor, *path: Any) -> Tensor:
        """Raises for [B, S, steps] paths that no scores could allow, or marks their steps."""
        count = self._lattice.emission.shape[2]
        return refuse(
            known & ((path[0] < 0) | (path[0] >= count)),
            path[0],
            f"states must be from 0 to {count - 1}, but item {{item}} has {{value}} at {{at}}: "
            "pass ignore_index={value} if it marks a missing label",
        )

    def _log_prob(self, *path: Tensor, several: bool, ignore_index: int | None) -> Tensor:
        lattice, on_host = self._lattice, self._extent.on_host
        if on_host is not None and all(map(readable, path)):
            given = [part.cpu() for part in path]
            self._check(_labelled(given[0], on_host, ignore_index)[0], *given)
        path = tuple(sent(part, lattice.lengths.device) for part in path)
        known, missing = _labelled(path[0], lattice.lengths, ignore_index)
        wrong = self._check(known, *path).any(2)
        if ignore_index is None or surely_none(missing):
            score = self._score(*path)
        else:
            each = zip(*(x.unbind(1) for x in (known, *path)), strict=True)
            score = torch.stack([self._solve(self._clamped(*one)).total for one in each], 1)
        total = self._solve(lattice).total[:, None]
        total = spoilt(total.expand_as(score), wrong)
        result = -_not_negative(total - score).masked_fill(swamped(total), torch.nan)
        result = self._narrow(
            result.masked_fill((score == -torch.inf) & ~total.isnan(), -torch.inf)
        )
        return result if several else result[:, 0]

    def _matched(self, other: Self) -> tuple[Any, Any, Tensor]:
        """Both lattices, with potentials of the same shapes, and the items whose paths differ."""
        if type(other) is not type(self):
            raise TypeError(f"other must be a {type(self).__name__}, got {type(other).__name__}")
        ours, theirs = self._like(other._lattice), other._like(self._lattice)
        unlike = torch.zeros_like(ours.lengths, dtype=torch.bool)
        for place, (name, p, q) in enumerate(zip(ours._fields, ours, theirs, strict=True)):
            if isinstance(p, Tensor):
                first = 2 if name == "transition" else 0
                a, b = list(p.shape[first:]), list(q.shape[first:])
            else:
                a, b = p, q
            if a != b:
                raise ValueError(f"both must be over the same paths, but {name} is {a} and {b}")
            if isinstance(p, Tensor) and place >= len(ours.potentials()):
                differ = p != q
                if name == "boundaries":
                    differ = differ & within(ours.lengths + 1, p.shape[1])
                message = f"both must be over the same paths, but item {{item}} differs in {name}"
                unlike = unlike | refuse(differ, p, message)[..., None].flatten(1).any(1)
        p, q = torch.broadcast_tensors(ours.transition, theirs.transition)
        return ours._replace(transition=p), theirs._replace(transition=q), unlike

    def _to_filter(self, lattice: Any, *, continued: bool) -> tuple[Any, Tensor]:
        """``lattice`` with safe lengths, which may be 0 in a later chunk, and the offset."""
        least = 0 if continued else 1
        self._extent.check(least)
        lengths, wrong = self._extent.safe(least)
        return lattice._replace(lengths=lengths), spoilt(self._offset, wrong)

    def _narrow(self, values: Tensor) -> Tensor:
        return values.to(self._lattice.emission.dtype)

    def _detached(self) -> Any:
        return _detached(self._lattice)

    def _solve(self, lattice: Any, *, best: bool = False) -> Solved:
        self._extent.check()
        solved = self._operators.forward(lattice, self._backend, best=best)
        return solved._replace(total=spoilt(solved.total, self._wrong))

    def _counts(self, lattice: Any, differentiable: bool) -> tuple[Tensor, ...]:
        solved = self._solve(lattice if differentiable else _detached(lattice))
        return self._operators.backward(solved)

    def _noise(self, count: int | None, generator: torch.Generator | None) -> Tensor:
        if count is not None and count < 1:
            raise ValueError(f"count must be at least 1, got {count}")
        return uniform(self._lattice.emission, self._lattice.path_shape(count or 1), generator)

    def _trace(self, lattice: Any, noise: Tensor | None) -> tuple[tuple[Tensor, ...], Tensor]:
        solved = self._solve(lattice, best=noise is None)
        return self._path(self._operators.trace(solved, noise)), solved.total

    def _scored(self, path: tuple[Tensor, ...], total: Tensor, *, several: bool) -> PathT:
        total = total[:, None]
        found = total.abs() <= SWAMPED
        score = self._narrow(self._score(*path).where(found, total) + self._offset[:, None])
        return self._as_path(*(x if several else x[:, 0] for x in (*path, score)))


def _detached(lattice: Any) -> Any:
    return with_potentials(lattice, [scores.detach() for scores in lattice.potentials()])


def _labelled(states: Tensor, lengths: Tensor, ignore_index: int | None) -> tuple[Tensor, Tensor]:
    """The steps of [B, S, steps] paths whose state is known, and those to be summed out."""
    live = within(lengths, states.shape[2])[:, None]
    missing = live & (False if ignore_index is None else states == ignore_index)
    no_path = ((states == -1) | ~live).all(2, keepdim=True)  # as viterbi may give
    return live & ~missing & (~no_path if ignore_index is None else True), missing


def _not_negative(values: Tensor) -> Tensor:
    """Lifts what rounding has put under 0, and keeps its gradient."""
    return values - values.detach().clamp(max=0).nan_to_num(0, 0, 0)
