"""A follower's reports to files."""

from array import array
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from sbs_torch.io.output_folder import OutputFolder
from sbs_torch.io.plots.follow import plot_path
from sbs_torch.io.tables.kinds import write_table
from sbs_torch.pipelines.follow import Follower, Position


class FollowLog:
    """Keeps the reports of one run, if there is a folder for ``X.follow.csv`` and its plot."""

    def __init__(self, folder: OutputFolder | None, name: str, plot: bool) -> None:
        self._folder, self._name, self._plot, self._rows = folder, name, plot, array("d")
        self.last: Position | None = None
        if folder is not None:
            folder.check(f"{name}.follow.csv", *[f"{name}.follow.png"] * plot)

    def follow(
        self, follower: Follower, blocks: Iterable[np.ndarray], show: Callable[[Position], None]
    ) -> None:
        for block in blocks:
            follower.push(block)
            for position in follower.reports:
                self.last = position
                if self._folder is not None:
                    self._rows.extend(position)
                show(position)

    def write(self) -> list[Path]:
        if self._folder is None:
            return []
        table = np.reshape(self._rows, (-1, len(Position._fields))).T
        columns = {
            name: values.round(4) for name, values in zip(Position._fields, table, strict=True)
        }
        columns["bar"] = columns["bar"].astype(int)
        writers = {".follow.csv": lambda path: write_table(path, columns)}
        if self._plot:
            writers[".follow.png"] = lambda path: plot_path(path, columns, self._name)
        return self._folder.write_all(self._name, writers)
