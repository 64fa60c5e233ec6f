"""``sbs follow`` as a job over files, and on live audio."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sbs_torch.io.audio.recordings import AudioFile, refuse_table
from sbs_torch.io.files import Recording, recording_name
from sbs_torch.io.output_folder import OutputFolder
from sbs_torch.io.plots.follow import plot_path
from sbs_torch.io.tables.kinds import write_table
from sbs_torch.models.follower._listeners import Performer
from sbs_torch.pipelines.follow.follower import BatchFollower, Follower, Position, tracker_maker
from sbs_torch.pipelines.follow.trace import Trace
from sbs_torch.pipelines.runner.job import Job, Summary, Task, Writers
from sbs_torch.pipelines.runner.outcomes import Success
from sbs_torch.pipelines.sources import open_device, score_for
from sbs_torch.pipelines.streaming import until_stopped

_CHUNK = 2**14  # samples, few enough that a position is shown while it is news


class Performance(NamedTuple):
    audio: AudioFile
    score: Path


class FollowJob(Job[Performance, Trace]):
    """``show`` is given each report as it is made, and then None."""

    name = "follow"

    def __init__(
        self,
        score: Path | None,
        part: str | None,
        performer: Performer,
        model: str,
        device: str,
        seed: int,
        plot: bool,
        show: Callable[[Position | None], None] | None = None,
    ) -> None:
        self._score, self._plot, self._show = score, plot, show or (lambda _: None)
        self.device, self.settings = open_device(device), (score, part, model, seed, performer)
        # So that a wrong model stops the run before it starts:
        tracker_maker(model, performer, seed, self.device)
        self._options: dict[str, Any] = {
            "part": part,
            "model": model,
            "device": device,
            "seed": seed,
            "performer": performer,
        }

    def companions(self, recording: Recording) -> Mapping[str, Path]:
        refuse_table(recording.path)  # before a score is asked for
        return {"score": score_for(recording.path, self._score)}

    def files(self, task: Task) -> Writers[Trace]:
        def plot(trace: Trace, path: Path) -> None:
            plot_path(path, trace.columns(), task.name)

        return {
            ".follow.csv": lambda trace, path: write_table(path, trace.columns()),
            **({".follow.png": plot} if self._plot else {}),
        }

    def read(self, task: Task) -> Performance:
        return Performance(AudioFile(task.path), task.companions["score"])

    def seconds(self, item: Performance) -> float:
        return item.audio.seconds

    def compute(self, batch: Sequence[Performance], budget: float) -> list[Trace]:
        """Files of one sample rate are followed in step."""
        traces = [Trace() for _ in batch]
        for rate in {item.audio.rate for item in batch}:
            alike = [index for index, item in enumerate(batch) if item.audio.rate == rate]
            follower = BatchFollower([batch[i].score for i in alike], rate, **self._options)
            streams = (_chunks(batch[index].audio) for index in alike)
            for chunks in zip_longest(*streams, fillvalue=np.zeros(_CHUNK, np.float32)):
                for index, reports in zip(alike, follower.push(np.stack(chunks)), strict=True):
                    for position in reports:
                        if position.time <= batch[index].audio.seconds:  # and not in the padding
                            traces[index].add(position)
                            self._show(position)
        self._show(None)
        return traces

    def summary(self, task: Task, result: Trace) -> Summary:
        return result.summary(task.path, task.companions["score"])

    def live(
        self, score: Path, blocks: Iterable[np.ndarray], rate: int, output: Path | None
    ) -> Success:
        """Follow until the audio ends or Ctrl-C is pressed. The files take the score's name."""
        task = Task(score, recording_name(score), {"score": score})
        writers, trace = self.files(task), Trace(keep=output is not None)
        folder = None if output is None else OutputFolder(output, self.name, [score])
        if folder is not None:
            folder.check(task.name, writers)
        follower = Follower(score, rate, **self._options)
        with until_stopped(blocks) as heard:
            for block in heard:
                follower.push(block)
                for position in follower.reports:
                    trace.add(position)
                    self._show(position)
        self._show(None)
        files = [] if folder is None else folder.write(task.name, trace, writers)
        return Success(Recording(score, task.name), trace.summary("the live audio", score), files)


def _chunks(audio: AudioFile) -> Iterator[np.ndarray]:
    """The samples in chunks of one size, the last padded with silence."""
    left = np.zeros(0, np.float32)
    for block, _ in audio.blocks():
        left = np.concatenate([left, block])
        whole = len(left) - len(left) % _CHUNK
        yield from left[:whole].reshape(-1, _CHUNK)
        left = left[whole:]
    if len(left):
        yield np.pad(left, (0, _CHUNK - len(left)))
