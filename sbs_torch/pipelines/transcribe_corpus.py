"""Many recordings to their files: read in workers, computed in batches, and resumable."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import torch

from sbs_torch._buckets import bucketed
from sbs_torch._values import HOP, InputError
from sbs_torch.io.files import Recording, require_file
from sbs_torch.io.output_folder import OutputFolder, file_digest
from sbs_torch.io.tables.options import stated
from sbs_torch.pipelines.batch import Failure, Report, Success, attempt, in_workers
from sbs_torch.pipelines.outputs import output_names, write_transcription
from sbs_torch.pipelines.sources import grid_for
from sbs_torch.pipelines.transcribe import Job, Transcriber, Transcription, prepare

_GPU_SECONDS = 1200
_POOLED = 4  # batches' worth of recordings that are sorted by length together

Outcome = Success[Any] | Failure


class _Read(NamedTuple):
    job: Job
    recipe: str
    companion: Path | None


class CorpusRun:
    """Threads read and compute, and the caller's own writes, in the order that results arrive.

    On the CPU each thread takes one recording, which keeps every core busy with no padding. On
    another device two threads take a batch each, so that one's host work overlaps the other's
    device work.
    """

    def __init__(
        self,
        transcriber: Transcriber,
        folder: OutputFolder,
        extras: Collection[str] = (),
        beats: Path | str | None = None,
        bpm: float | None = None,
    ) -> None:
        self._transcriber, self._folder, self._extras = transcriber, folder, extras
        self._beats, self._bpm = beats, bpm
        self._settings = f"{version('sbs-torch')} {transcriber.settings} {tuple(stated())}"

    def outcomes(
        self, recordings: Sequence[Recording], batch_seconds: float | None = None
    ) -> Iterator[Outcome]:
        on_cpu, threads = self._transcriber.device.type == "cpu", torch.get_num_threads()
        budget = round(
            ((0 if on_cpu else _GPU_SECONDS) if batch_seconds is None else batch_seconds) / HOP
        )
        readers = max(min(threads, len(recordings)), 1)
        workers = readers if on_cpu else 2
        read = in_workers(
            lambda r: attempt(r, partial(self._read, r)),
            recordings,
            readers,
            partial(torch.set_num_threads, 1),
        )
        share = partial(torch.set_num_threads, max(threads // workers, 1))
        try:
            for batch in in_workers(
                partial(self._compute, budget), _batches(read, budget), workers, share
            ):
                for outcome in batch:
                    yield self._write(outcome) if _pending(outcome) else outcome
        finally:
            torch.set_num_threads(threads)

    def _read(self, recording: Recording) -> _Read | Report:
        require_file(recording.path)
        names = output_names(recording.name, self._extras).values()
        grid = grid_for(recording.path, self._beats, self._bpm)
        if "musicxml" in self._extras and grid is None:
            raise InputError(
                f"{recording.path}: MusicXML needs a beat grid; "
                "give --beats FILE, --beats auto or --bpm N"
            )
        timing = file_digest(grid) if isinstance(grid, Path) else grid
        recipe = f"{self._settings} {file_digest(recording.path)} {timing}"
        if self._folder.is_done(recipe, files := [self._folder.path / name for name in names]):
            return Report(0, files, resumed=True)
        self._folder.check(*names)
        found = grid if self._beats is None and isinstance(grid, Path) else None
        return _Read(prepare(recording.path, grid, None, torch.device("cpu")), recipe, found)

    def _compute(self, budget: int, batch: list[Any]) -> list[Outcome]:
        """A batch that fails is redone a recording at a time, so that only the faulty one fails."""
        if not _pending(batch[0]):
            return batch

        def run(items: list[Any]) -> list[Outcome]:
            try:
                results = self._transcriber.many([item.result.job for item in items], budget)
            except torch.OutOfMemoryError as error:
                raise MemoryError from error
            pairs = zip(items, results, strict=True)
            return [Success(item.recording, (result, *item.result[1:])) for item, result in pairs]

        whole = attempt(batch[0].recording, partial(run, batch))
        if isinstance(whole, Success):
            return whole.result
        return [whole] if len(batch) == 1 else [self._compute(0, [item])[0] for item in batch]

    def _write(self, outcome: Any) -> Outcome:
        def write(result: Transcription, recipe: str, companion: Path | None) -> Report:
            files = write_transcription(self._folder, outcome.recording.name, result, self._extras)
            self._folder.mark_done(recipe, files)
            return Report(len(result.notes), files, companion)

        return attempt(outcome.recording, partial(write, *outcome.result))


def _pending(outcome: Outcome) -> bool:
    return isinstance(outcome, Success) and not isinstance(outcome.result, Report)


def _batches(read: Iterable[Any], budget: int) -> Iterator[list[Any]]:
    """What has failed or is done passes through, as a batch of one."""
    pool: list[Any] = []

    def frames(item: Any) -> int:
        return item.result.job.frames

    for item in read:
        if not _pending(item):
            yield [item]
            continue
        pool.append(item)
        if sum(map(frames, pool)) >= _POOLED * budget:
            yield from bucketed(pool, frames, budget)
            pool = []
    yield from bucketed(pool, frames, budget)
