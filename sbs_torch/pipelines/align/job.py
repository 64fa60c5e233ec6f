"""``sbs align`` as a job."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch

from sbs_torch.io.files import Recording
from sbs_torch.io.plots.alignment import plot_alignment
from sbs_torch.io.scores.reading import read_melody
from sbs_torch.io.tables.kinds import write_table
from sbs_torch.pipelines.align.aligner import Aligned, Aligner, ScoredTake, read_take
from sbs_torch.pipelines.runner.job import Job, Summary, Task, Writers, count
from sbs_torch.pipelines.sources import score_for, seconds_of


class AlignJob(Job[ScoredTake, Aligned]):
    name = "align"

    def __init__(self, aligner: Aligner, score: Path | None, part: str | None, plot: bool) -> None:
        self._aligner, self._score, self._part, self._plot = aligner, score, part, plot
        self.device, self.settings = aligner.device, (*aligner.settings, score, part)

    def companions(self, recording: Recording) -> Mapping[str, Path]:
        return {"score": score_for(recording.path, self._score)}

    def files(self, task: Task) -> Writers[Aligned]:
        def plot(aligned: Aligned, path: Path) -> None:
            result = aligned.alignment
            title = task.name + ("" if result.matches else " (the score is not what was sung)")
            plot_alignment(path, result.notes, result.frames, result.transposition, title)

        return {
            ".aligned.csv": lambda x, path: write_table(path, _rounded(x.alignment.notes)),
            ".components.csv": lambda x, path: write_table(path, _rounded(x.alignment.frames)),
            **({".aligned.png": plot} if self._plot else {}),
        }

    def read(self, task: Task) -> ScoredTake:
        score = read_melody(task.companions["score"], self._part)
        return read_take(task.path, score, None, torch.device("cpu"))

    def seconds(self, item: ScoredTake) -> float:
        return seconds_of(item.signal)

    def compute(self, batch: Sequence[ScoredTake], budget: float) -> list[Aligned]:
        return self._aligner.many(batch, budget)

    def summary(self, task: Task, aligned: Aligned) -> Summary:
        result = aligned.alignment
        score, skipped, key = (
            task.companions["score"],
            result.notes["skipped"],
            result.transposition,
        )
        facts = [f"{count(len(skipped), 'note')} of {score.name}"]
        if skipped.any():
            facts.append(f"{skipped.sum()} skipped")
        if key:
            facts.append(f"sung {count(abs(key), 'semitone')} {'higher' if key > 0 else 'lower'}")
        if aligned.remark:
            facts.append(aligned.remark)
        doubt = (
            f"{task.path}: does not seem to be a performance of {score}; only "
            f"{result.agreement:.0%} of the intervals agree, so every confidence is 0"
        )
        return Summary(", ".join(facts), [] if result.matches else [doubt])


def _rounded(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    def digits(name: str) -> int:
        return 5 if name == "omega" else 1 if name.endswith("_cents") else 3

    return {name: values.round(digits(name)) for name, values in columns.items()}
