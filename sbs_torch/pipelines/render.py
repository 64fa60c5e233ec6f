"""A score sung in a singer's style: an F0 contour, and a preview of it."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from sbs_torch._values import HOP, SAMPLE_RATE, InputError, Notes, PitchTrack, Score
from sbs_torch.io.audio.recordings import write_audio
from sbs_torch.io.files import Recording
from sbs_torch.io.output_folder import OutputFolder
from sbs_torch.io.plots.piano_roll import plot_transcription
from sbs_torch.io.scores.reading import read_melody
from sbs_torch.io.tables.kinds import write_table
from sbs_torch.models._contour import render_contour
from sbs_torch.models._voice import sing
from sbs_torch.models.singer import Profile
from sbs_torch.models.singer._traits import TUNING
from sbs_torch.pipelines.batch import Report
from sbs_torch.pipelines.profiles import POPULATION, as_profile
from sbs_torch.pipelines.sources import ScoreSource, melody_of

_MARGIN = 0.3  # seconds of silence at each end
_BREAK = 0.1  # before a repeated note
_LONGEST = 3600


class Rendering(NamedTuple):
    notes: Notes
    track: PitchTrack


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
    generator = torch.Generator().manual_seed(seed)
    return _rendered(
        melody_of(score, part), as_profile(singer or POPULATION), bpm, transpose, generator
    ).track


def render_to_folder(
    recording: Recording,
    singer: Profile,
    folder: OutputFolder,
    *,
    part: str | None,
    bpm: float | None,
    transpose: int,
    seed: int,
    plot: bool,
) -> Report:
    """Write ``X.f0.csv`` and ``X.wav``, and ``X.rendered.png`` if ``plot``."""
    generator = torch.Generator().manual_seed(seed)
    notes, track = _rendered(read_melody(recording.path, part), singer, bpm, transpose, generator)

    def preview(path: Path) -> None:
        samples = sing(torch.from_numpy(track.frequency), torch.from_numpy(notes.onset), generator)
        write_audio(path, samples.numpy(), SAMPLE_RATE)

    columns = {"time": track.time, "frequency": track.frequency.round(3)}
    writers = {".f0.csv": lambda path: write_table(path, columns), ".wav": preview}
    if plot:
        writers[".rendered.png"] = lambda path: plot_transcription(
            path, track, notes, None, recording.name
        )
    return Report(len(notes), folder.write_all(recording.name, writers))


def _rendered(
    score: Score, singer: Profile, bpm: float | None, transpose: int, generator: torch.Generator
) -> Rendering:
    if bpm is not None and not bpm > 0:
        raise InputError(f"the tempo must be positive, not {bpm}")
    start = np.arange(len(score)) if score.onset is None else score.onset
    quarters = np.stack([start, start + (1 if score.duration is None else score.duration)])
    times = score.seconds(quarters) if bpm is None else quarters * 60 / bpm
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
    return Rendering(notes, PitchTrack(contour.double().numpy()))
