"""Which beats a recording is written on: those that were asked for, or the table beside it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple

from sbs_torch._values import Beats, InputError
from sbs_torch.io.files import Recording, companion, table_suffixes
from sbs_torch.io.tables.kinds import read_beats
from sbs_torch.pipelines.runner.job import Task
from sbs_torch.pipelines.sources import Source

ReadGrid = Beats | float | Literal["auto"] | None
"""Beats, a steady tempo, a request to track them, or free time."""
Grid = ReadGrid | Path
"""The same, or a table of beats."""


def grid_for(
    source: Source, beats: Beats | str | os.PathLike[str] | None, bpm: float | None
) -> Grid:
    """The grid that was asked for, or else the beat table beside a source file."""
    if beats is not None and bpm is not None:
        raise InputError("give either beats or bpm, not both")
    if bpm is not None:
        if not 10 <= bpm <= 1000:
            raise InputError(f"the tempo must be from 10 to 1000 beats a minute, not {bpm}")
        return float(bpm)
    if beats is None and isinstance(source, str | os.PathLike):
        return companion(Path(source), *table_suffixes("beats"))
    if beats is None or isinstance(beats, Beats):
        return beats
    if beats in ("auto", "none"):
        return "auto" if beats == "auto" else None
    return Path(beats)


def read_grid(grid: Grid) -> ReadGrid:
    return read_beats(grid) if isinstance(grid, Path) else grid


class GridChoice(NamedTuple):
    """``--beats`` and ``--bpm``, for a job."""

    beats: Path | str | None = None
    bpm: float | None = None

    def companions(self, recording: Recording) -> Mapping[str, Path]:
        grid = grid_for(recording.path, self.beats, self.bpm)
        return {"beats": grid} if isinstance(grid, Path) else {}

    def of(self, task: Task) -> Grid:
        return task.companions.get("beats") or grid_for(task.path, self.beats, self.bpm)

    def remark(self, task: Task) -> str:
        """For the summary: the table that was used without being named."""
        found = task.companions.get("beats") if self.beats is None else None
        return f" (beats from {found.name})" if found else ""
