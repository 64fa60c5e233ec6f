"""Many recordings to their files: read in workers, computed in batches, and resumable."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Generic

import torch

from sbs_torch._buckets import POOLED, bucketed, usual_seconds
from sbs_torch.io.files import Recording, require_file
from sbs_torch.io.output_folder import OutputFolder, file_digest
from sbs_torch.io.tables.options import stated
from sbs_torch.pipelines.runner.job import Item, Job, Result, Summary, Task, Writers
from sbs_torch.pipelines.runner.outcomes import Failure, Outcome, Success, attempt
from sbs_torch.pipelines.runner.sharing import in_workers


@dataclass(frozen=True)
class _Plan(Generic[Result]):
    recording: Recording
    task: Task
    writers: Writers[Result]
    recipe: str  # differs whenever the result might


@dataclass(frozen=True)
class _Read(Generic[Item, Result]):
    plan: _Plan[Result]
    item: Item


@dataclass(frozen=True)
class _Computed(Generic[Result]):
    plan: _Plan[Result]
    result: Result


class Runner(Generic[Item, Result]):
    """Threads read and compute, and the caller's own thread writes.

    On the CPU each thread takes one recording, which keeps every core busy with no padding. On
    another device two threads take a batch each, so that one's host work overlaps the other's
    device work.

    Args:
        job: what to do with each recording.
        output: the folder to write to, if any.
        inputs: files that must never be replaced, beside those among the job's settings.
        resume: whether to pass over what an earlier run has finished.
    """

    def __init__(
        self,
        job: Job[Item, Result],
        output: Path | None,
        inputs: Iterable[Path] = (),
        resume: bool = True,
    ) -> None:
        self._job, self._resume = job, resume
        files = [file for setting in job.settings if (file := _file_named(setting))]
        self._folder = None if output is None else OutputFolder(output, job.name, [*inputs, *files])
        settings = [_identity(setting) for setting in job.settings]
        self._settings = version("sbs-torch"), job.name, settings, tuple(stated())

    def run(
        self,
        recordings: Sequence[Recording],
        workers: int | None = None,
        batch_seconds: float | None = None,
    ) -> Iterator[Outcome]:
        """Yield each recording's outcome as it is reached."""
        on_cpu, threads = self._job.device.type == "cpu", torch.get_num_threads()
        budget = usual_seconds(self._job.device) if batch_seconds is None else batch_seconds
        readers = max(min(workers or threads, len(recordings)), 1)
        computers = readers if on_cpu or workers else 2
        alone = partial(torch.set_num_threads, 1)
        shared = partial(torch.set_num_threads, max(threads // computers, 1))
        try:
            read = in_workers(partial(attempt, self._read), recordings, readers, alone)
            batches = self._batches(read, budget)
            for batch in in_workers(partial(self._compute, budget), batches, computers, shared):
                for step in batch:
                    yield self._write(step) if isinstance(step, _Computed) else step
        finally:
            torch.set_num_threads(threads)

    def _read(self, recording: Recording) -> _Read[Item, Result] | Success:
        require_file(recording.path)
        task = Task(recording.path, recording.name, self._job.companions(recording))
        writers, recipe = self._job.files(task), ""
        for file in task.companions.values():
            require_file(file)
        if self._folder is not None:
            digests = {role: file_digest(file) for role, file in task.companions.items()}
            recipe = repr((self._settings, file_digest(task.path), digests))
            files = self._folder.paths(task.name, writers)
            if self._resume and self._folder.is_done(recipe, files):
                return Success(recording, Summary("already done"), files)
            self._folder.check(task.name, writers)
        return _Read(_Plan(recording, task, writers, recipe), self._job.read(task))

    def _batches(
        self, steps: Iterable[_Read[Item, Result] | Outcome], budget: float
    ) -> Iterator[list[_Read[Item, Result]] | Outcome]:
        """What has failed or is done passes through."""

        def seconds(read: _Read[Item, Result]) -> float:
            return self._job.seconds(read.item)

        pool: list[_Read[Item, Result]] = []
        for step in steps:
            if not isinstance(step, _Read):
                yield step
                continue
            pool.append(step)
            if sum(map(seconds, pool)) >= POOLED * budget:
                yield from bucketed(pool, seconds, budget)
                pool = []
        yield from bucketed(pool, seconds, budget)

    def _compute(
        self, budget: float, batch: list[_Read[Item, Result]] | Outcome
    ) -> Sequence[_Computed[Result] | Outcome]:
        """A batch that fails is redone a recording at a time, so that only the faulty one fails."""
        if not isinstance(batch, list):
            return [batch]

        def compute(_: Recording) -> Sequence[Result]:
            try:
                return self._job.compute([read.item for read in batch], budget)
            except torch.OutOfMemoryError as error:
                raise MemoryError from error

        results = attempt(compute, batch[0].plan.recording)
        if not isinstance(results, Failure):
            pairs = zip(batch, results, strict=True)
            return [_Computed(read.plan, result) for read, result in pairs]
        if len(batch) == 1:
            return [results]
        del results  # whose traceback holds on to the batch's tensors
        return [self._compute(0, [one])[0] for one in batch]

    def _write(self, computed: _Computed[Result]) -> Outcome:
        plan, result = computed.plan, computed.result

        def write(recording: Recording) -> Success:
            files = []
            if self._folder is not None:
                files = self._folder.write(recording.name, result, plan.writers)
                self._folder.mark_done(plan.recipe, files)
            return Success(recording, self._job.summary(plan.task, result), files)

        return attempt(write, plan.recording)


def _file_named(setting: object) -> Path | None:
    return Path(setting) if isinstance(setting, str | Path) and os.path.isfile(setting) else None


def _identity(setting: object) -> object:
    file = _file_named(setting)
    return setting if file is None else (file.name, file_digest(file))
