"""The takes of one ``sbs edit``, and the model that hears them."""

import tempfile
import threading
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from sbs_torch._values import Beats, Meter
from sbs_torch.editor.sound import Sound
from sbs_torch.editor.take import Opened, Take
from sbs_torch.io.files import Recording
from sbs_torch.io.output_folder import OutputFolder
from sbs_torch.pipelines.correct.corrector import Corrector, heard_for_correcting
from sbs_torch.pipelines.correct.exports import export
from sbs_torch.pipelines.grids import GridChoice, ReadGrid, grid_for, read_grid
from sbs_torch.pipelines.hearing import Accompaniment
from sbs_torch.pipelines.transcribe.job import TranscribeJob
from sbs_torch.pipelines.transcribe.take import read_take
from sbs_torch.pipelines.transcribe.transcriber import Transcriber

LEARNED = "learned.json"
"""The profile that the page's button writes in the output folder."""
_OPEN_TAKES = 3


class Settings(NamedTuple):
    """The flags of ``sbs edit``. The grid and the metre are for the scores that are downloaded."""

    model: str = "default"
    tracker: str | None = None
    device: str = "cpu"
    seed: int = 0
    singer: Path | None = None
    accompaniment: Accompaniment = "auto"
    grid: GridChoice = GridChoice()
    meter: str | None = None


class Workspace:
    """A take is heard when it is first asked for, and only the last few stay in memory."""

    def __init__(self, recordings: Sequence[Recording], output: Path, settings: Settings) -> None:
        inputs = [recording.path for recording in recordings]
        folder = OutputFolder(output, TranscribeJob.name, inputs)
        if settings.meter is not None:
            Meter.parse(settings.meter)
        self.output, self.settings = output, settings
        learned = output / LEARNED
        self.use(settings.singer or (learned if learned.is_file() else None))
        output.mkdir(parents=True, exist_ok=True)
        anew = settings.singer is not None
        self.takes = [Take(recording, folder, self._hear, anew) for recording in recordings]
        self._recent: list[Take] = []
        self._lock = threading.Lock()

    def use(self, singer: Path | None) -> None:
        """Hear with this profile from now on."""
        model, tracker, device, seed, _, accompaniment, *_ = self.settings
        self._transcriber = Transcriber(model, tracker, device, seed, singer, accompaniment)
        self.singer = singer

    def take(self, index: int) -> Take:
        """Asking for one closes those that have not been asked for lately."""
        take = self.takes[index]
        with self._lock:
            recent = [take, *(other for other in self._recent if other is not take)]
            self._recent = recent[:_OPEN_TAKES]
        for other in recent[_OPEN_TAKES:]:
            other.close()
        return take

    def by_recency(self) -> list[Take]:
        return list(dict.fromkeys([*self._recent, *self.takes]))

    def download(self, take: Take, kind: str) -> tuple[str, bytes]:
        """The name and content of the take's current notes in one format."""
        notes, heard = take.current()[0].as_notes(), take.open().result.heard
        name, grid = take.recording.name, self._grid(take.recording)
        with tempfile.TemporaryDirectory() as scratch:
            file = export(Path(scratch), name, kind, notes, heard, grid, self._copyist)
            return file.name, file.read_bytes()

    def flush(self) -> None:
        for take in self.takes:
            take.flush()

    @cached_property
    def _copyist(self) -> Transcriber:
        settings = self.settings
        return Transcriber(settings.model, seed=settings.seed, meter=settings.meter)

    def _grid(self, recording: Recording) -> ReadGrid:
        return read_grid(grid_for(recording.path, *self.settings.grid))

    def _hear(self, recording: Recording) -> Opened:
        grid = self._grid(recording)
        read = read_take(recording.path, None, None, torch.device("cpu"))
        signal, sound = read.signal, None
        if isinstance(signal, Tensor):
            sound = Sound(recording.path, signal[0].numpy())
        result = heard_for_correcting(self._transcriber, read)
        return Opened(result, Corrector(result), sound, grid if isinstance(grid, Beats) else None)
