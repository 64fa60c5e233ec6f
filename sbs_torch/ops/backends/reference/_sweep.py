"""Takes a step through time in torch ops, in the chunks that ``_chunks`` describes.

Torch ops cannot skip work on the device's word, so the host reads which seams failed, once for
each chunk's worth of steps that it mends. Where it may not wait, a walk is one chunk.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sbs_torch._transfers import sent
from sbs_torch.ops.backends import _chunks, capturing
from sbs_torch.ops.backends._chunks import Plan, Tolerance
from sbs_torch.ops.backends.reference._semiring import Step, only

_ELEMENTS = 2**23
"""The most that the chunks of one step hold in a tensor."""


class Recurrence(NamedTuple):
    """Both functions take [R] walks and the [R] frames or cells at which those are."""

    begin: Callable[[Tensor, Tensor], Tensor]
    """The state before a step: the true one at a walk's start, and elsewhere a guess."""
    step: Callable[[Tensor, Tensor, Tensor], Step]
    """It takes the state first."""
    tolerance: Tolerance | None
    """None if it is never cut."""
    elements: int
    """In a step's largest tensor, for each walk."""
    warm: int = _chunks.WARM_FRAMES
    backwards: bool = False


@dataclass
class Rehearsed:
    """What one pass would take in the CUDA kernels."""

    chunks: int  # that run at once
    failed: int  # seams, before any mending
    steps: int  # in sequence
    worst: int  # the most steps that other scores of the same shape could take
    mending: int  # those of ``steps`` that the failed seams cost


_rehearsed: ContextVar[list[Rehearsed] | None] = ContextVar("rehearsed", default=None)


@contextmanager
def rehearsal() -> Iterator[list[Rehearsed]]:
    """Cuts passes as the CUDA kernels do, and lists them: their steps depend on the scores.

    The kernels cut a large batch more finely where they take matrix products.
    """
    passes: list[Rehearsed] = []
    token = _rehearsed.set(passes)
    try:
        yield passes
    finally:
        _rehearsed.reset(token)


def sweep(recurrence: Recurrence, lengths: Tensor, steps: int) -> tuple[list[Tensor], list[Tensor]]:
    """The steps' results, [walks, steps, ...] with 0 in the padding, and the sums, [walks, ...]."""
    walks, plan = len(lengths), _plan(recurrence, lengths, steps)
    chunks = _Chunks(recurrence, lengths, plan)
    failed, turns = chunks.mend() if plan.spans else (0, 0)
    if (passes := _rehearsed.get()) is not None:
        at_once, mending = walks * plan.chunks // plan.stride, turns * plan.size
        passes.append(Rehearsed(at_once, failed, plan.best() + mending, plan.worst(), mending))
    place = torch.arange(steps, device=lengths.device)
    walk, live = torch.arange(walks, device=lengths.device)[:, None], place < lengths[:, None]
    results = []
    while chunks.results:  # one at a time, as they may be large
        result = chunks.results.pop(0)
        result = result.view(walks, plan.chunks * plan.size, *result.shape[2:])[:, :steps]
        if recurrence.backwards:
            result = result[walk, (lengths[:, None] - 1 - place).clamp(min=0)]
        results.append(only(live, result, 0).contiguous())
    return results, [x.view(walks, plan.chunks, *x.shape[1:]).sum(1) for x in chunks.sums]


def _plan(recurrence: Recurrence, lengths: Tensor, steps: int) -> Plan:
    unreadable = lengths.is_meta or capturing(lengths.device)
    if recurrence.tolerance is None or unreadable or not len(lengths):
        return _chunks.whole(steps)
    if _rehearsed.get() is not None:
        return _chunks.plan(len(lengths), steps, recurrence.warm)
    wanted = min(_ELEMENTS // recurrence.elements, _chunks.WANTED)
    # Chunks are longer than the kernels' may be, since each turn of mending costs a wait.
    return _chunks.plan(len(lengths), steps, recurrence.warm, wanted=wanted, shortest=_chunks.AMPLE)


class _Chunks:
    """Every chunk of every walk, in one dimension. Making them runs each once."""

    def __init__(self, recurrence: Recurrence, lengths: Tensor, plan: Plan) -> None:
        self._recurrence, self._plan = recurrence, plan
        every = torch.arange(len(lengths) * plan.chunks, device=lengths.device)
        self._walk, self._first = every // plan.chunks, every % plan.chunks * plan.size
        self._last = lengths[self._walk] - 1
        guessing = every[:: plan.stride]
        walk, back = self._walk[guessing], torch.arange(-plan.warm, 1, device=every.device)
        places = self._first[guessing] + back[:, None]
        times, begun = self._times(places, self._last[guessing]), places >= 0
        state = recurrence.begin(walk, times[0])
        for turn in range(plan.warm):
            state = only(begun[turn], recurrence.step(state, walk, times[turn])[0], state)
        runs = []
        for offset in range(plan.stride):
            entry, (state, results, sums) = state, self._run(guessing + offset, state)
            runs.append((entry.clone(), state, *results, *sums))
        kept = [
            torch.stack(parts, 1).flatten(0, 1) if plan.stride > 1 else parts[0]
            for parts in zip(*runs, strict=True)
        ]
        self._entries, self._exits, *rest = kept
        self.results, self.sums = rest[: len(results)], rest[len(results) :]

    def mend(self) -> tuple[int, int]:
        """How many seams failed at first, and how many chunks then had to be run in sequence."""
        failed, turns = self._failed(), 0
        at_first, chunk = int(failed.sum()), torch.arange(self._plan.chunks, device="cpu")
        for span in self._plan.spans:
            leaders = failed & (~failed.roll(1, 1) | (chunk % span == 0))
            if span == _chunks.ALONE:
                leaders = torch.zeros_like(failed)
            due = failed
            while due.any():
                ahead = due.cumsum(1) - due.long()
                first = due & (ahead == (ahead * leaders).cummax(1).values)  # under each leader
                self._run_again(sent(first.flatten().nonzero()[:, 0], self._walk.device))
                failed, turns = self._failed(), turns + 1
                due = failed & ~leaders
        return at_first, turns

    def _times(self, places: Tensor, last: Tensor) -> Tensor:
        places = places.clamp(min=0).minimum(last)
        return last - places if self._recurrence.backwards else places

    def _run(self, chunks: Tensor, state: Tensor) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        walk, last, size = self._walk[chunks], self._last[chunks], self._plan.size
        places = self._first[chunks] + torch.arange(size, device=chunks.device)[:, None]
        times, live = self._times(places, last), places <= last
        for turn in range(size):
            state, own, terms = self._recurrence.step(state, walk, times[turn])
            if not turn:
                results = [x.new_empty(len(x), size, *x.shape[1:]) for x in own]
                sums = [x.new_zeros(x.shape) for x in terms]
            for result, value in zip(results, own, strict=True):
                result[:, turn] = value
            for total, term in zip(sums, terms, strict=True):
                total += only(live[turn], term)
        return state, results, sums

    def _run_again(self, chunks: Tensor) -> None:
        self._entries[chunks] = state = self._exits[chunks - 1]
        state, results, sums = self._run(chunks, state)
        kept = self._exits, *self.results, *self.sums
        for old, new in zip(kept, (state, *results, *sums), strict=True):
            old[chunks] = new

    def _failed(self) -> Tensor:
        """[walks, chunks], on the host."""
        assert self._recurrence.tolerance is not None
        rounding, masses = self._recurrence.tolerance
        ours, theirs = self._entries.flatten(1), self._exits.flatten(1).roll(1, 0)
        if masses:
            ours, theirs = (x.clamp(min=_chunks.FAINTEST).log() for x in (ours, theirs))
        allowed = _chunks.FLOOR + _chunks.SHARE * ours.abs().minimum(theirs.abs())
        near = (ours - theirs).abs() <= rounding * allowed
        same = near | (ours == theirs) | (ours.isnan() & theirs.isnan())
        failed = ~same.all(1) & (self._first > 0) & (self._first <= self._last)
        return failed.view(-1, self._plan.chunks).cpu()
