"""``sbs listen`` as a job over files, and on live audio."""

import itertools
from array import array
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from sbs_torch._values import HOP, Notes, PitchTrack, midi_to_hz
from sbs_torch.features._live_sound import STEP_FRAMES
from sbs_torch.io.audio.live import in_real_time
from sbs_torch.io.audio.recordings import AudioFile
from sbs_torch.io.exports.midi import write_midi
from sbs_torch.io.exports.playing import Playing
from sbs_torch.io.files import Recording
from sbs_torch.io.output_folder import OutputFolder
from sbs_torch.io.plots.piano_roll import plot_transcription
from sbs_torch.io.tables.kinds import write_notes
from sbs_torch.pipelines.listen.listener import Listener, NoteEvent
from sbs_torch.pipelines.runner.job import Job, Summary, Task, Writers, count
from sbs_torch.pipelines.runner.outcomes import Success
from sbs_torch.pipelines.sources import open_device
from sbs_torch.pipelines.streaming import until_stopped

_LIVE_NAME = "live"
_PIECE = 2**12  # samples, few enough that a note is shown while it is news
_KEPT = ("onset", "offset", "pitch", "midi", "confidence", "velocity")


class Audience(Protocol):
    """Is told what the listener says of a recording, as it says it."""

    def tell(
        self, name: str, events: Sequence[NoteEvent], contour: Sequence[tuple[float, float]]
    ) -> None: ...

    def leave(self) -> None:
        """The recording is over."""


class Take(NamedTuple):
    name: str
    audio: AudioFile


class Transcript:
    """The notes that have ended, at 56 bytes each. Only a plot needs the F0 to be kept too."""

    def __init__(self, with_f0: bool = False) -> None:
        self._rows, self._reported = array("d"), 0.0
        self._f0, self._with_f0 = array("f"), with_f0

    def add(self, events: Iterable[NoteEvent], contour: Iterable[tuple[float, float]] = ()) -> None:
        for event in events:
            if event.offset is None:
                self._reported = event.reported
            else:
                self._rows.extend([*(getattr(event, name) for name in _KEPT), self._reported])
        if self._with_f0:
            self._f0.extend(f0 for _, f0 in contour)

    def column(self, name: str) -> np.ndarray:
        names = (*_KEPT, "reported")
        return np.array(self._rows[names.index(name) :: len(names)])

    @property
    def notes(self) -> Notes:
        onset, offset, pitch, midi, confidence = map(self.column, _KEPT[:5])
        return Notes(onset, offset, pitch, midi.astype(np.int64), confidence)

    @property
    def track(self) -> PitchTrack:
        return PitchTrack(np.nan_to_num(midi_to_hz(np.array(self._f0))), STEP_FRAMES * HOP)


class ListenJob(Job[Take, Transcript]):
    name = "listen"

    def __init__(
        self, latency: float, model: str, device: str, plot: bool, audience: Sequence[Audience] = ()
    ) -> None:
        self._options: dict[str, Any] = {"latency": latency, "model": model, "device": device}
        Listener(**self._options)  # so that a wrong option stops the run before it starts
        self.device, self.settings = open_device(device), (latency, model)
        self._plot, self._audience = plot, audience

    def files(self, task: Task) -> Writers[Transcript]:
        def table(result: Transcript, path: Path) -> None:
            write_notes(path, result.notes, reported=result.column("reported"))

        def midi(result: Transcript, path: Path) -> None:
            playing = Playing(velocity=result.column("velocity").astype(np.int64))
            write_midi(path, {"Voice": result.notes}, None, playing={"Voice": playing})

        def plot(result: Transcript, path: Path) -> None:
            plot_transcription(path, result.track, result.notes, None, task.name)

        return {".notes.csv": table, ".mid": midi, **({".png": plot} if self._plot else {})}

    def read(self, task: Task) -> Take:
        return Take(task.name, AudioFile(task.path))

    def seconds(self, item: Take) -> float:
        return item.audio.seconds

    def compute(self, batch: Sequence[Take], budget: float) -> list[Transcript]:
        results = [Transcript(self._plot) for _ in batch]
        for (name, audio), result in zip(batch, results, strict=True):
            self._hear(name, Listener(audio.rate, **self._options), audio.unmixed(), result)
        return results

    def summary(self, task: Task, result: Transcript) -> Summary:
        waits = result.column("reported") - result.column("onset")
        half = f", half of them within {1000 * np.median(waits):.0f} ms" if len(waits) > 1 else ""
        return Summary(count(len(waits), "note") + half)

    def live(self, blocks: Iterable[np.ndarray], rate: int, output: Path | None) -> Success:
        """Listen until the audio ends or Ctrl-C is pressed. No earlier take is replaced."""
        names = itertools.chain([_LIVE_NAME], (f"{_LIVE_NAME}-{n}" for n in itertools.count(2)))
        name = next(x for x in names if output is None or not any(output.glob(f"{x}.*")))
        return self._perform(Recording(Path("-"), name), blocks, rate, output)

    def play(self, recording: Recording, output: Path | None) -> Success:
        """Listen to a file at the pace at which it was sung."""
        audio = AudioFile(recording.path)
        blocks = in_real_time(audio.unmixed(), audio.rate)
        return self._perform(recording, blocks, audio.rate, output)

    def _perform(
        self, recording: Recording, blocks: Iterable[np.ndarray], rate: int, output: Path | None
    ) -> Success:
        """What was sung cannot be had again, so its notes are kept whatever ends the audio."""
        task, result = Task(recording.path, recording.name, {}), Transcript(self._plot)
        listener, writers = Listener(rate, **self._options), self.files(task)
        folder = None if output is None else OutputFolder(output, self.name, [recording.path])
        if folder is not None:
            folder.check(task.name, writers)
            folder.path.mkdir(parents=True, exist_ok=True)
        with until_stopped(blocks) as heard:
            try:
                self._hear(task.name, listener, heard, result)
            except Exception:
                if folder is not None and len(result.notes):
                    folder.write(task.name, result, writers)
                raise
            files = [] if folder is None else folder.write(task.name, result, writers)
        return Success(recording, self.summary(task, result), files)

    def _hear(
        self, name: str, listener: Listener, blocks: Iterable[np.ndarray], result: Transcript
    ) -> None:
        def publish(events: list[NoteEvent], contour: list[tuple[float, float]]) -> None:
            result.add(events, contour)
            for member in self._audience:
                member.tell(name, events, contour)

        try:
            for block in blocks:
                for first in range(0, len(block), _PIECE):
                    publish(listener.push(block[first : first + _PIECE]), listener.contour)
        finally:
            try:
                publish(listener.finish(), [])
            finally:
                for member in self._audience:
                    member.leave()
