"""``sbs choir`` as a job."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch

from sbs_torch._values import PitchTrack
from sbs_torch.io.files import Recording
from sbs_torch.io.plots.choir import plot_parts
from sbs_torch.io.plots.intonation import plot_intonation
from sbs_torch.io.tables.kinds import write_table
from sbs_torch.models.choir._intonation import Followed
from sbs_torch.pipelines.choir.separator import ChoirParts, Mixture, Separator, read_mixture
from sbs_torch.pipelines.grids import Grid, GridChoice
from sbs_torch.pipelines.music import SCORE_FORMATS, Music, MusicFile, label_file, music_writers
from sbs_torch.pipelines.runner.job import Job, Summary, Task, Writers, count

_MATCHED = 0.7  # of the singing, below which the score is in doubt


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


def score_files(name: str) -> Writers[ChoirParts]:
    """What a score adds: each of its notes as sung, and the intonation of each bar."""

    def notes(followed: Followed, path: Path) -> None:
        write_table(path, _rounded(followed.notes))

    def bars(followed: Followed, path: Path) -> None:
        cents = {**followed.cents, "choir": followed.choir}
        write_table(path, _rounded(followed.bars) | {k: v.round(1) for k, v in cents.items()})

    def picture(followed: Followed, path: Path) -> None:
        title = name + _key(followed)
        plot_intonation(path, followed.bars["bar"], followed.cents, followed.choir, title)

    def write(writer: Callable[[Followed, Path], None], result: ChoirParts, path: Path) -> None:
        assert result.followed is not None
        writer(result.followed, path)

    writers = {".followed.csv": notes, ".intonation.csv": bars, ".intonation.png": picture}
    return {ending: partial(write, writer) for ending, writer in writers.items()}


class ChoirJob(Job[Mixture, ChoirParts]):
    """Beats bring MusicXML with them, and asking for MusicXML brings beats."""

    name = "choir"

    def __init__(self, separator: Separator, grid: GridChoice, formats: Collection[str]) -> None:
        self._separator, self._grid, self._formats = separator, grid, formats
        self._finds_beats = separator.needs_beats or bool(SCORE_FORMATS.intersection(formats))
        self.device = separator.device
        self.settings = *separator.settings, *grid, self._finds_beats

    def companions(self, recording: Recording) -> Mapping[str, Path]:
        piece = self._separator.piece
        return {**self._grid.companions(recording), **({"score": piece.path} if piece else {})}

    def files(self, task: Task) -> Writers[ChoirParts]:
        formats = self._formats if self._grid_of(task) is None else {*self._formats, "musicxml"}
        files = choir_files(task.name, self._separator.names, formats)
        return files if self._separator.piece is None else {**files, **score_files(task.name)}

    def read(self, task: Task) -> Mixture:
        return read_mixture(task.path, self._grid_of(task), None, torch.device("cpu"))

    def seconds(self, item: Mixture) -> float:
        return item.seconds

    def compute(self, batch: Sequence[Mixture], budget: float) -> list[ChoirParts]:
        return self._separator.many(batch, budget)

    def summary(self, task: Task, result: ChoirParts) -> Summary:
        notes = sum(map(len, result.notes.values()))
        text, piece, followed = count(notes, "note"), self._separator.piece, result.followed
        if piece is None or followed is None:
            return Summary(text + self._grid.remark(task))
        text += f" in {count(len(followed.choir), 'bar')} of {piece.path.name}{_key(followed)}"
        doubt = f"{task.path}: only {followed.matched:.0%} of the singing was found in {piece.path}"
        return Summary(text + self._grid.remark(task), [doubt] * (followed.matched < _MATCHED))

    def _grid_of(self, task: Task) -> Grid:
        grid = self._grid.of(task)
        return "auto" if grid is None and self._finds_beats else grid


def _key(followed: Followed) -> str:
    key = followed.transposition
    return f", sung {count(abs(key), 'semitone')} {'higher' if key > 0 else 'lower'}" * (key != 0)


def _rounded(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {
        name: values.round(1 if name.endswith("cents") else 3) if values.dtype == float else values
        for name, values in columns.items()
    }


def _parts_table(music: Music, path: Path) -> None:
    hertz = {name: track.frequency.round(2) for name, track in music.tracks.items()}
    write_table(path, {"time": next(iter(music.tracks.values())).time, **hertz})
