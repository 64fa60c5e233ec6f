"""A score sung in a singer's style: an F0 contour, and a preview of it."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from sbs_torch._values import HOP, SAMPLE_RATE, InputError, Notes, PitchTrack, Score
from sbs_torch.io.audio.recordings import write_audio
from sbs_torch.io.plots.piano_roll import plot_transcription
from sbs_torch.io.scores.reading import read_melody
from sbs_torch.io.tables.kinds import write_table
from sbs_torch.models._contour import render_contour
from sbs_torch.models._voice import sing
from sbs_torch.models.singer import Profile
from sbs_torch.models.singer._traits import TUNING
from sbs_torch.pipelines.profiles import POPULATION, as_profile
from sbs_torch.pipelines.runner.job import Job, Summary, Task, Writers, count
from sbs_torch.pipelines.sources import ScoreSource, melody_of

_MARGIN = 0.3  # seconds of silence at each end
_BREAK = 0.1  # before a repeated note
_LONGEST = 3600


class Rendering(NamedTuple):
    notes: Notes
    track: PitchTrack
    generator: torch.Generator  # that drew the contour, and goes on to draw the voice


def render(
    score: ScoreSource,
    singer: Profile | str | os.PathLike[str] | None = None,
    *,
    part: str | int | None = None,
    bpm: float | None = None,
    transpose: int = 0,
    seed: int = 0,
) -> PitchTrack:
    """A singer's F0 contour for a melody, as ``sbs render`` writes it. It starts at 0.3 s.

    Args:
        score: a MIDI, MusicXML or CSV file, or a list of MIDI pitches, each a quarter note.
        singer: a profile or its file; the population's average if omitted.
        part: the sung part of the score, by name or by number from 1.
        bpm: a steady tempo, in place of the written one.
        transpose: semitones.
        seed: another one gives another take.

    Raises:
        InputError: a file or an argument cannot be used; the message says why.
    """
    melody = melody_of(score, part)
    return _rendered(melody, as_profile(singer or POPULATION), bpm, transpose, seed).track


class RenderJob(Job[Score, Rendering]):
    name = "render"

    def __init__(
        self,
        singer: Path | None,
        part: str | None,
        bpm: float | None,
        transpose: int,
        seed: int,
        plot: bool,
    ) -> None:
        self.device, self.settings = torch.device("cpu"), (singer, part, bpm, transpose, seed)
        self._singer, self._part, self._plot = as_profile(singer or POPULATION), part, plot
        self._bpm, self._transpose, self._seed = bpm, transpose, seed

    def files(self, task: Task) -> Writers[Rendering]:
        def plot(result: Rendering, path: Path) -> None:
            plot_transcription(path, result.track, result.notes, None, task.name)

        sung = {".f0.csv": _write_contour, ".wav": _write_preview}
        return {**sung, ".rendered.png": plot} if self._plot else sung

    def read(self, task: Task) -> Score:
        return read_melody(task.path, self._part)

    def seconds(self, item: Score) -> float:
        return float(np.ptp(_times(item, self._bpm)))

    def compute(self, batch: Sequence[Score], budget: float) -> list[Rendering]:
        return [
            _rendered(score, self._singer, self._bpm, self._transpose, self._seed)
            for score in batch
        ]

    def summary(self, task: Task, result: Rendering) -> Summary:
        return Summary(count(len(result.notes), "note"))


def _write_contour(result: Rendering, path: Path) -> None:
    write_table(path, {"time": result.track.time, "frequency": result.track.frequency.round(3)})


def _write_preview(result: Rendering, path: Path) -> None:
    contour, onset = torch.from_numpy(result.track.frequency), torch.from_numpy(result.notes.onset)
    write_audio(path, sing(contour, onset, result.generator).numpy(), SAMPLE_RATE)


def _times(score: Score, bpm: float | None) -> np.ndarray:
    """[2, notes]: the onsets and the offsets, in seconds."""
    start = np.arange(len(score)) if score.onset is None else score.onset
    quarters = np.stack([start, start + (1 if score.duration is None else score.duration)])
    return score.seconds(quarters) if bpm is None else quarters * 60 / bpm


def _rendered(
    score: Score, singer: Profile, bpm: float | None, transpose: int, seed: int
) -> Rendering:
    if bpm is not None and not bpm > 0:
        raise InputError(f"the tempo must be positive, not {bpm}")
    times, generator = _times(score, bpm), torch.Generator().manual_seed(seed)
    onset, offset = times - times[0, 0] + _MARGIN
    pitch = score.pitch + transpose
    if offset[-1] > _LONGEST:
        raise InputError("the score lasts longer than the limit of an hour")
    if pitch.min() < 24 or pitch.max() > 96:
        raise InputError("the melody leaves the range from C1 to C7; use --transpose")
    early = np.maximum(onset[1:] - _BREAK, (onset[:-1] + onset[1:]) / 2)
    offset[:-1] = np.where(np.diff(pitch) == 0, np.minimum(offset[:-1], early), offset[:-1])
    notes = Notes(onset, offset, pitch, pitch.round().astype(np.int64), np.ones(len(pitch)))
    expression = singer._style.expression(len(notes), float(singer._mean[TUNING]), generator)
    frames = round((offset[-1] + _MARGIN) / HOP)
    contour = render_contour(notes, expression, generator=generator, frames=frames)
    return Rendering(notes, PitchTrack(contour.double().numpy()), generator)
