"""``sbs align`` as a job."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch

from sbs_torch.io.files import Recording
from sbs_torch.io.plots.alignment import plot_alignment
from sbs_torch.io.scores.reading import read_melody
from sbs_torch.io.tables.kinds import write_table
from sbs_torch.models.dynamics._alignment import Alignment
from sbs_torch.pipelines.align.aligner import Aligned, Aligner, ScoredTake, read_take
from sbs_torch.pipelines.align.exports import EXPORTS, Sung
from sbs_torch.pipelines.runner.job import Job, Summary, Task, Writers, count
from sbs_torch.pipelines.sources import score_for, seconds_of


class AlignJob(Job[ScoredTake, Aligned]):
    name = "align"

    def __init__(
        self,
        aligner: Aligner,
        score: Path | None,
        part: str | None,
        formats: Collection[str] = (),
        verses: int | None = None,
    ) -> None:
        """``formats`` are those of ``EXPORTS``, and "plot"."""
        self._aligner, self._score, self._part = aligner, score, part
        self._formats, self._verses = formats, verses
        self.device, self.settings = aligner.device, (*aligner.settings, score, part, verses)

    def companions(self, recording: Recording) -> Mapping[str, Path]:
        return {"score": score_for(recording.path, self._score)}

    def files(self, task: Task) -> Writers[Aligned]:
        def plot(result: Alignment, path: Path) -> None:
            title = task.name + ("" if result.matches else " (the score is not what was sung)")
            drawn = result.notes, result.frames, result.transposition, title
            plot_alignment(path, *drawn, result.syllables, result.unmatched)

        def export(write: Callable[[Sung, Path], None], result: Alignment, path: Path) -> None:
            write(Sung.of(result, task.name, task.path), path)

        def of_alignment(write: Callable[[Alignment, Path], None], x: Aligned, path: Path) -> None:
            write(x.alignment, path)

        writers: dict[str, Callable[[Alignment, Path], None]] = {
            ".aligned.csv": _write_notes,
            ".components.csv": lambda result, path: write_table(path, _rounded(result.frames)),
            **({".aligned.png": plot} if "plot" in self._formats else {}),
        }
        for name, (ending, write) in EXPORTS.items():
            if name in self._formats:
                writers[ending] = partial(export, write)
        return {ending: partial(of_alignment, write) for ending, write in writers.items()}

    def read(self, task: Task) -> ScoredTake:
        score = read_melody(task.companions["score"], self._part)
        return read_take(task.path, score, None, torch.device("cpu"), self._verses)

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
        if (verses := int(result.notes["verse"].max())) > 1:
            facts.append(f"in {verses} verses")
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
        return Summary(", ".join(facts), _unmatched(task, result) if result.matches else [doubt])


def _unmatched(task: Task, result: Alignment) -> list[str]:
    spans = [f"{start:.1f} to {end:.1f} s" for start, end in result.unmatched]
    if not spans:
        return []
    shown = ", ".join(spans[:5]) + f" and {len(spans) - 5} more" * (len(spans) > 5)
    return [f"{task.path}: has singing or speech that matches nothing in the score, at {shown}"]


def _write_notes(result: Alignment, path: Path) -> None:
    words = {} if result.syllables is None else {"syllable": np.array(result.syllables)}
    write_table(path, _rounded(result.notes) | words)


def _rounded(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    def digits(name: str) -> int:
        return 5 if name == "omega" else 1 if name.endswith("_cents") else 3

    return {name: values.round(digits(name)) for name, values in columns.items()}
