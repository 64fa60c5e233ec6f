"""``sbs choir`` as a job."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np
import torch

from sbs_torch._values import PitchTrack
from sbs_torch.io.files import Recording
from sbs_torch.io.plots.choir import plot_parts
from sbs_torch.io.tables.kinds import write_table
from sbs_torch.pipelines.choir.separator import ChoirParts, Mixture, Separator, read_mixture
from sbs_torch.pipelines.grids import Grid, GridChoice
from sbs_torch.pipelines.music import SCORE_FORMATS, Music, MusicFile, label_file, music_writers
from sbs_torch.pipelines.runner.job import Job, Summary, Task, Writers, count


def choir_files(name: str, parts: Sequence[str], formats: Collection[str]) -> Writers[ChoirParts]:
    """A label file is one track, so each part has its own; numbered if names cannot serve."""

    def as_music(result: ChoirParts) -> Music:
        step = {"hop": float(np.diff(result.time[:2])[0])} if len(result.time) > 1 else {}
        tracks = {part: PitchTrack(hertz, **step) for part, hertz in result.frequency.items()}
        return Music(name, result.notes, tracks, result.beats)

    tags = [part.casefold() for part in parts]
    if len(set(tags)) < len(tags) or not all(re.fullmatch(r"[\w -]{1,40}", tag) for tag in tags):
        tags = [f"part{number}" for number in range(1, len(parts) + 1)]
    own = [
        MusicFile("csv", ".parts.csv", _parts_table),
        MusicFile(
            "plot", ".parts.png", lambda m, path: plot_parts(path, m.notes, m.beats, m.title)
        ),
        *(label_file(part, f".{tag}.labels.txt") for tag, part in zip(tags, parts, strict=True)),
    ]
    return music_writers(own, formats, as_music)


class ChoirJob(Job[Mixture, ChoirParts]):
    """Beats bring MusicXML with them, and asking for MusicXML brings beats."""

    name = "choir"

    def __init__(self, separator: Separator, grid: GridChoice, formats: Collection[str]) -> None:
        self._separator, self._grid, self._formats = separator, grid, formats
        self._finds_beats = separator.needs_beats or bool(SCORE_FORMATS.intersection(formats))
        self.device = separator.device
        self.settings = *separator.settings, *grid, self._finds_beats

    def companions(self, recording: Recording) -> Mapping[str, Path]:
        return self._grid.companions(recording)

    def files(self, task: Task) -> Writers[ChoirParts]:
        formats = self._formats if self._grid_of(task) is None else {*self._formats, "musicxml"}
        return choir_files(task.name, self._separator.names, formats)

    def read(self, task: Task) -> Mixture:
        return read_mixture(task.path, self._grid_of(task), None, torch.device("cpu"))

    def seconds(self, item: Mixture) -> float:
        return item.seconds

    def compute(self, batch: Sequence[Mixture], budget: float) -> list[ChoirParts]:
        return [self._separator.separate(mixture) for mixture in batch]

    def summary(self, task: Task, result: ChoirParts) -> Summary:
        notes = sum(map(len, result.notes.values()))
        return Summary(count(notes, "note") + self._grid.remark(task))

    def _grid_of(self, task: Task) -> Grid:
        grid = self._grid.of(task)
        return "auto" if grid is None and self._finds_beats else grid


def _parts_table(music: Music, path: Path) -> None:
    hertz = {name: track.frequency.round(2) for name, track in music.tracks.items()}
    write_table(path, {"time": next(iter(music.tracks.values())).time, **hertz})
