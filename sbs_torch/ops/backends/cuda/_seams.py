"""Runs a sweep in the chunks that ``_chunks`` describes, with no word from the host.

The same kernel is launched once to guess, and once for each round of mending, after ``_inspect``
has marked the seams that fail. Its last run-time arguments are those of ``Cut``, and its shape is:

    chunk, limit = claim(cut, length)
    while chunk < limit:
        state, begin, first, stop = take_up(cut, chunk, length)
        if guessing(cut, chunk):
            ...  # store the state before place ``begin``
        for place in range(begin, stop):
            turn(cut, state, place == first)
            ...  # a step; it has a barrier before it stores the state, and results only from first
        chunk = hand_on(cut, chunk, limit)

A chunk's memory is the state with which it began, its state now, and spare room for the step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from sbs_torch.ops.backends import _chunks
from sbs_torch.ops.backends._chunks import Plan, Tolerance
from sbs_torch.ops.backends.cuda._launch import contiguous, kernel, launch

GUESS, DOUBTED = 0, -2
"""In place of a round's span: every chunk guesses, or only those that are marked."""

_GUESS, _DOUBTED, _ALONE = map(tl.constexpr, (GUESS, DOUBTED, _chunks.ALONE))
_FLOOR, _SHARE, _FAINTEST = map(tl.constexpr, (_chunks.FLOOR, _chunks.SHARE, _chunks.FAINTEST))
_MOST, _PIECE = tl.constexpr(_chunks.WANTED), tl.constexpr(256)


class Cut(NamedTuple):
    memory: Tensor  # [chunks, room]
    marks: Tensor  # [chunks]
    held: int  # the elements of a state
    room: int
    size: int
    chunks: int  # of one walk
    warm: int
    rounding: float
    masses: int
    span: int
    stride: int  # the chunks from one program to the next


_MARKS, _HELD, _CHUNKS, _SPAN, _STRIDE = (
    tl.constexpr(Cut._fields.index(name)) for name in ("marks", "held", "chunks", "span", "stride")
)
"""Inside a kernel a cut is a plain tuple."""


class Sweep(NamedTuple):
    plan: Plan
    lengths: Tensor  # of the walks
    like: Tensor  # has the state's type
    held: int
    spare: int
    tolerance: Tolerance

    def run(
        self,
        function: Any,
        /,
        *arguments: Any,
        head_start: Callable[[Cut], None] | None = None,
        **constants: Any,
    ) -> None:
        """``head_start`` makes the guesses by other means, and marks the chunks that it doubts."""
        plan, room = self.plan, 2 * self.held + self.spare
        programs, arguments = len(self.lengths) * plan.chunks, contiguous(arguments)
        memory = self.like.new_empty(programs, room)
        marks = self.like.new_empty(programs, dtype=torch.int32)
        sizes = self.held, room, plan.size, plan.chunks, plan.warm
        rounding, masses = self.tolerance
        cut = Cut(memory, marks, *sizes, rounding, int(masses), GUESS, plan.stride)
        if head_start is not None:
            head_start(cut)
            cut = cut._replace(span=DOUBTED)
        steps = 0 if head_start else plan.best()
        launch(function, programs // plan.stride, *arguments, *cut, steps=steps, **constants)
        for span in plan.spans:
            cut = cut._replace(span=span, stride=1)
            launch(_inspect, programs, self.lengths, *cut, steps=0, warps=4)
            launch(function, programs, *arguments, *cut, steps=0, **constants)


def plan_for(items: int, steps: int, warm: int, pairs: int) -> Plan:
    """Derivatives have any scale and cancel, so no seam could vouch for them."""
    return _chunks.whole(steps) if pairs else _chunks.plan(items, steps, warm)


def tracing(lattice: Any, path: Tensor, warm: int) -> Sweep:
    """The sweep of a trace. Its state is two whole numbers, which a float holds exactly."""
    batch, draws, steps, _ = path.shape
    lengths = lattice.lengths[:, None].expand(-1, draws).flatten()
    plan = _chunks.plan(batch * draws, steps, warm)
    return Sweep(plan, lengths, lattice.emission, 2, 0, _chunks.EXACT)


@triton.jit
def walk_of(cut: tl.tuple) -> tl.tensor:
    return (tl.program_id(0) * cut[_STRIDE] // cut[_CHUNKS]).to(tl.int64)


@triton.jit
def guessing(cut: tl.tuple, chunk: tl.tensor) -> tl.tensor:
    span, stride = cut[_SPAN], cut[_STRIDE]
    return ((span == _GUESS) | (span == _DOUBTED)) & (chunk % stride == 0)


@triton.jit
def _marked(cut: tl.tuple, chunk: tl.tensor) -> tl.tensor:
    marks, chunks = cut[_MARKS], cut[_CHUNKS]
    return tl.load(marks + walk_of(cut) * chunks + chunk, (chunk >= 0) & (chunk < chunks), 0) != 0


@triton.jit
def _state(cut: tl.tuple, chunk: tl.tensor) -> tl.tensor:
    memory, _marks, held, room, _size, chunks, _warm, _rounding, _masses, _span, _stride = cut
    return memory + (walk_of(cut) * chunks + chunk) * room + held


@triton.jit
def claim(cut: tl.tuple, length: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """This program's first chunk, and the one that it may not reach: the same if it has none."""
    _memory, _marks, _held, _room, size, chunks, _warm, _rounding, _masses, span, stride = cut
    chunk = tl.program_id(0) * stride % chunks
    limit = chunk + stride
    if span != _GUESS:
        if not _marked(cut, chunk):
            limit = chunk
        elif span != _DOUBTED:
            every = tl.arange(0, _MOST)
            failed = _marked(cut, every)
            if span == _ALONE:
                leaders = every == tl.min(tl.where(failed, every, chunks), 0)
            else:
                leaders = failed & ((every % span == 0) | ~_marked(cut, every - 1))
            leading = tl.max((leaders & (every == chunk)).to(tl.int32), 0) > 0
            limit = tl.min(tl.where(leaders & (every > chunk), every, chunks), 0)
            limit = tl.where(leading, limit, chunk)
    return chunk, tl.minimum(limit, tl.cdiv(length, size))


@triton.jit
def _copy(source: tl.tensor, target: tl.tensor, count: tl.tensor) -> None:
    for piece in range(0, count, _PIECE):
        at = piece + tl.arange(0, _PIECE)
        tl.store(target + at, tl.load(source + at, at < count, 0.0), at < count)


@triton.jit
def take_up(cut: tl.tuple, chunk: tl.tensor, length: tl.tensor) -> tuple[tl.tensor, ...]:
    """A chunk's state, and the places at which it begins, has its first result, and stops."""
    _memory, _marks, held, _room, size, _count, warm, _rounding, _masses, _span, _stride = cut
    state, first = _state(cut, chunk), chunk * size
    # Triton 3.3 fails on a loop whose lower bound comes straight out of a branch.
    begin = tl.maximum(first - tl.where(guessing(cut, chunk), warm, 0), 0)
    if not guessing(cut, chunk):
        tl.debug_barrier()  # the chunk before may have only just handed this on
        _copy(state - held, state, held)
    return state, begin, first, tl.minimum(first + size, length)


@triton.jit
def turn(cut: tl.tuple, state: tl.tensor, at_seam: tl.tensor) -> None:
    """Before each step."""
    tl.debug_barrier()  # the step reads the state, and overwrites the spare room
    if at_seam:
        _copy(state, state - cut[_HELD], cut[_HELD])


@triton.jit
def _join(cut: tl.tuple, chunk: tl.tensor, anyway: tl.tensor) -> tl.tensor:
    """Whether the seam before a chunk fails. The chunk is then given the right state to begin."""
    _memory, _marks, held, room, _size, _count, _warm, rounding, masses, _span, _stride = cut
    entry = _state(cut, chunk) - held
    before = entry - room + held
    wrong = tl.full([_PIECE], 0, tl.int32)
    for piece in range(0, held, _PIECE):
        at = piece + tl.arange(0, _PIECE)
        ours, theirs = tl.load(entry + at, at < held, 0.0), tl.load(before + at, at < held, 0.0)
        if masses != 0:
            ours = tl.log(tl.where(ours < _FAINTEST, _FAINTEST, ours))
            theirs = tl.log(tl.where(theirs < _FAINTEST, _FAINTEST, theirs))
        allowed = _FLOOR + _SHARE * tl.minimum(tl.abs(ours), tl.abs(theirs))
        near = tl.abs(ours - theirs) <= rounding * allowed
        wrong |= tl.where(near | (ours == theirs) | ((ours != ours) & (theirs != theirs)), 0, 1)
    fails = anyway | (tl.max(wrong, 0) > 0)
    if fails:
        tl.debug_barrier()  # the old entry has been read
        _copy(before, entry, held)
    return fails


@triton.jit
def hand_on(cut: tl.tuple, chunk: tl.tensor, limit: tl.tensor) -> tl.tensor:
    """The next chunk that this program has to run, or one at or past its limit."""
    chunk += 1
    if chunk < limit:
        tl.debug_barrier()  # the last step's state is read
        if cut[_SPAN] == _GUESS:
            _copy(_state(cut, chunk - 1), _state(cut, chunk) - cut[_HELD], cut[_HELD])
        elif not _join(cut, chunk, _marked(cut, chunk)):
            every = tl.arange(0, _MOST)
            chunk = tl.min(tl.where(_marked(cut, every) & (every > chunk), every, limit), 0)
    return chunk


@kernel
def _inspect(
    lengths: tl.tensor, memory: tl.tensor, marks: tl.tensor, held: int, room: int, size: int,
    chunks: int, warm: int, rounding: float, masses: int, span: int, stride: int,
) -> None:  # fmt: skip
    cut = memory, marks, held, room, size, chunks, warm, rounding, masses, span, stride
    chunk = tl.program_id(0) % chunks
    fails = chunk < 0
    if (chunk > 0) & (chunk * size < tl.load(lengths + walk_of(cut))):
        fails = _join(cut, chunk, fails)
    tl.store(marks + tl.program_id(0), fails.to(tl.int32))
