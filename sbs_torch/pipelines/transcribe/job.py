"""``sbs transcribe`` as a job."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import torch

from sbs_torch._bars import BarGrid
from sbs_torch.io.exports.playing import Playing
from sbs_torch.io.files import Recording
from sbs_torch.io.plots.piano_roll import plot_transcription
from sbs_torch.io.tables.kinds import write_notes, write_pitch_track
from sbs_torch.pipelines.grids import GridChoice
from sbs_torch.pipelines.music import SCORE_FORMATS, Music, MusicFile, label_file, music_writers
from sbs_torch.pipelines.runner.job import Job, Summary, Task, Writers, count
from sbs_torch.pipelines.sources import seconds_of
from sbs_torch.pipelines.transcribe.take import Take, read_take
from sbs_torch.pipelines.transcribe.transcriber import Transcriber, Transcription

_PART = "Voice"
_FILES = (
    MusicFile("csv", ".notes.csv", lambda m, path: write_notes(path, m.notes[_PART])),
    MusicFile("f0", ".f0.csv", lambda m, path: write_pitch_track(path, m.tracks[_PART])),
    label_file(_PART, ".labels.txt"),
    MusicFile(
        "plot",
        ".png",
        lambda m, path: plot_transcription(path, m.tracks[_PART], m.notes[_PART], m.beats, m.title),
    ),
)


def transcription_files(
    name: str, formats: Collection[str], bends: bool = False
) -> Writers[Transcription]:
    def as_music(result: Transcription) -> Music:
        playing = Playing(result.heard.level, result.track if bends else None)
        return Music(
            name, {_PART: result.notes}, {_PART: result.track}, result.beats, {_PART: playing}
        )

    return music_writers(_FILES, formats, as_music)


class TranscribeJob(Job[Take, Transcription]):
    name = "transcribe"

    def __init__(
        self,
        transcriber: Transcriber,
        grid: GridChoice,
        formats: Collection[str],
        bends: bool = False,
    ) -> None:
        self._transcriber, self._grid, self._formats = transcriber, grid, formats
        self._finds_beats = bool(SCORE_FORMATS.intersection(formats))
        self.device = transcriber.device
        self.settings = (*transcriber.settings, *grid, bends, self._finds_beats)
        self._bends = bends

    def companions(self, recording: Recording) -> Mapping[str, Path]:
        return self._grid.companions(recording)

    def files(self, task: Task) -> Writers[Transcription]:
        return transcription_files(task.name, self._formats, self._bends)

    def read(self, task: Task) -> Take:
        grid = self._grid.of(task) or ("auto" if self._finds_beats else None)
        return read_take(task.path, grid, None, torch.device("cpu"))

    def seconds(self, item: Take) -> float:
        return seconds_of(item.signal)

    def compute(self, batch: Sequence[Take], budget: float) -> list[Transcription]:
        return self._transcriber.many(batch, budget)

    def summary(self, task: Task, result: Transcription) -> Summary:
        heard = f", {result.heard.remark}" if result.heard.remark else ""
        notes = count(len(result.notes), "note")
        if result.beats is not None and len(result.notes):
            grid = BarGrid(result.beats)
            notes += f" in {grid.meter} at {60 / grid.period:.0f} BPM"
        return Summary(notes + self._grid.remark(task) + heard)
