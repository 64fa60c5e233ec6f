"""``sbs intended`` as a job."""

from collections.abc import Sequence
from pathlib import Path

from sbs_torch._values import Notes
from sbs_torch.io.plots.intended import plot_intended
from sbs_torch.io.tables.kinds import write_table
from sbs_torch.pipelines.intended.finder import MelodyFinder, Sung, read_sung
from sbs_torch.pipelines.runner.job import Job, Summary, Task, Writers, count


class IntendedJob(Job[Sung, Notes]):
    name = "intended"

    def __init__(self, finder: MelodyFinder, plot: bool) -> None:
        self._finder, self._plot = finder, plot
        self.device, self.settings = finder.device, finder.settings

    def files(self, task: Task) -> Writers[Notes]:
        def plot(notes: Notes, path: Path) -> None:
            plot_intended(path, notes, task.name)

        return {".intended.csv": _table, **({".intended.png": plot} if self._plot else {})}

    def read(self, task: Task) -> Sung:
        return read_sung(task.path)

    def seconds(self, item: Sung) -> float:
        return float(item.offset.max(initial=0))

    def compute(self, batch: Sequence[Sung], budget: float) -> list[Notes]:
        return self._finder.many(batch, budget)

    def summary(self, task: Task, result: Notes) -> Summary:
        return Summary(count(len(result), "note"))


def _table(notes: Notes, path: Path) -> None:
    columns = {"onset": notes.onset, "pitch": notes.pitch, "midi": notes.midi}
    write_table(path, {**columns, "confidence": notes.confidence.round(4)})
