"""How a recurrence over time is cut into chunks that run at once, and still comes out exact.

Every pass is a *sweep*: a state, and a step that takes it from one frame or cell to the next. A
*walk* is one item's sweep, or one of its draws.

1. Each chunk begins ``warm`` steps early, from a guess. Most chains have forgotten the guess by
   the time that the chunk itself begins. A large batch needs fewer guesses to fill the device,
   so there one guess is carried through a ``stride`` of chunks.
2. A *seam* holds if the state with which a chunk began is, to rounding, that with which the chunk
   before it ended. The first chunk needs no guess, so if every seam holds, every chunk is right.
3. Rounds of mending follow. The first of each run of failed seams is a *leader*. It runs its chunk
   again from the right state, and then each later chunk whose seam fails, up to the next leader.
   Leaders work at once. The last round has one for each walk, so it leaves no seam failing.

A chain that never forgets is thus run in sequence, by one leader.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import ceil
from typing import NamedTuple

import torch

WANTED = 512
"""The guesses of a whole batch that keep a GPU busy, and the most chunks of one walk."""

SHORTEST, AMPLE = 16, 64
"""The fewest steps of a chunk, and those into which a long one is split, so mending stops soon."""

STRETCH = 256
"""In the first round a long run of failed seams gets a further leader after this many steps. A
chain that forgets more slowly than ``warm`` allows for is then still mended in parallel."""

WARM_FRAMES, WARM_SEGMENTS, WARM_CELLS = 64, 128, 32
"""Steps of warm-up. A sum over segments is the slowest to forget: a long one fades gradually."""

ALONE = -1
"""The ``span`` of the last round."""


class Plan(NamedTuple):
    size: int  # the steps of a chunk
    chunks: int  # of a walk, a multiple of the stride
    stride: int
    warm: int
    spans: tuple[int, ...]  # for each round of mending, the most failed seams under one leader

    def best(self) -> int:
        """The steps in sequence if every seam holds."""
        return self.size * self.stride + self.warm

    def worst(self) -> int:
        """A bound on the steps in sequence, whatever the scores."""
        return self.best() + len(self.spans) * self.size * (self.chunks - self.stride)


_forced: ContextVar[tuple[int, int, int] | None] = ContextVar("forced", default=None)


@contextmanager
def forced(size: int, warm: int = 0, stride: int = 1) -> Iterator[None]:
    """Cuts every first-order pass into chunks of this size, so that short cases have seams."""
    token = _forced.set((size, warm, stride))
    try:
        yield
    finally:
        _forced.reset(token)


def is_forced() -> bool:
    return _forced.get() is not None


def whole(steps: int) -> Plan:
    """The plain recurrence."""
    return Plan(steps, 1, 1, 0, ())


def plan(
    walks: int,
    steps: int,
    warm: int,
    *,
    wanted: int = WANTED,
    shortest: int = SHORTEST,
    strides: bool = True,
) -> Plan:
    """It depends on shapes alone, so making one never waits for the device."""
    if (given := _forced.get()) is not None:
        size, warm, stride = given
        stride = stride if strides else 1
        guesses, stretch = ceil(steps / (size * stride)), 2
        assert guesses * stride <= WANTED
    else:
        reach = max(ceil(steps / min(max(wanted // max(walks, 1), 1), WANTED)), shortest)
        # Where little is gained, it does not pay for the further launches.
        guesses = ceil(steps / reach) if 3 * reach + 4 * warm <= 2 * steps else 1
        stride = max(min(reach // AMPLE, WANTED // guesses), 1) if strides else 1
        size = ceil(reach / stride)
        stretch = max(STRETCH // size, 1)
    if guesses == 1:
        return whole(steps)
    count = guesses * stride
    spans = (stretch, count, ALONE) if given or count > 4 * stretch else (stretch, ALONE)
    return Plan(size, count, stride, min(warm, size * (count - stride)), spans)


FLOOR, SHARE, FAINTEST = 64, 8, 1e-30


class Tolerance(NamedTuple):
    """Two log scores, of a state whose largest is near 0, are the same if they differ by no more
    than ``rounding * (FLOOR + SHARE * |either|)``. Every one counts, however unlikely.

    Probabilities are compared by their logs, from ``FAINTEST`` up, which is near their underflow.
    """

    rounding: float
    masses: bool


EXACT = Tolerance(0.0, False)


def of_scores(dtype: torch.dtype) -> Tolerance:
    return Tolerance(torch.finfo(dtype).eps, False)


def of_masses(dtype: torch.dtype) -> Tolerance:
    return Tolerance(torch.finfo(dtype).eps, True)
