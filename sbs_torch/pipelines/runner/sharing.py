"""Sharing work among threads, and among processes that cannot talk to each other."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from sbs_torch.io.files import Recording

Given = TypeVar("Given")
Made = TypeVar("Made")


def in_workers(
    work: Callable[[Given], Made], items: Iterable[Given], workers: int, start: Callable[[], None]
) -> Iterator[Made]:
    """``map`` in threads with the caller's context, no further ahead than there are threads."""
    pool, running = ThreadPoolExecutor(workers, initializer=start), deque[Future[Made]]()
    try:
        for item in items:
            running.append(pool.submit(copy_context().run, work, item))
            if len(running) > workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def shard_of(recordings: Sequence[Recording], index: int, count: int) -> list[Recording]:
    """One of ``count`` disjoint shares of about equal size, the same on every machine."""

    def size(recording: Recording) -> tuple[int, str]:
        return recording.path.stat().st_size if recording.path.is_file() else 0, recording.name

    mine = set(sorted(recordings, key=size, reverse=True)[index::count])
    return [recording for recording in recordings if recording in mine]
