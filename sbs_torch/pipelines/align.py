"""Singing and its score to a row for each written note."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import InputError, Score
from sbs_torch.features._choice import make_tracker
from sbs_torch.io.files import Recording, is_table, require_file
from sbs_torch.io.output_folder import OutputFolder
from sbs_torch.io.plots.alignment import plot_alignment
from sbs_torch.io.scores.reading import read_melody
from sbs_torch.io.tables.kinds import read_pitch_track, write_table
from sbs_torch.models.dynamics import DynamicsModel, NoteAligner
from sbs_torch.models.dynamics._alignment import Alignment, measured, published
from sbs_torch.models.free_time._evidence import midi_pitch
from sbs_torch.pipelines.networks import model_of_kind
from sbs_torch.pipelines.sources import (
    ScoreSource,
    Source,
    listen,
    melody_of,
    open_device,
    read_source,
    score_for,
)


class Aligner:
    """The models of one ``--model``, ready for any number of recordings."""

    def __init__(
        self,
        model: str | os.PathLike[str] = "default",
        tracker: str | None = None,
        device: str | torch.device = "cpu",
        shared: bool = False,
    ) -> None:
        self._device = open_device(device)
        self._tracker = make_tracker(tracker).to(self._device)
        self._paper = DynamicsModel(per_note=not shared).to(self._device)
        self._aligner = NoteAligner().to(self._device)
        self._network: Any = None
        if model != "paper":
            if shared:
                raise InputError("only the model 'paper' can share its parameters among the notes")
            self._network = model_of_kind(model, "free_time", "paper").to(self._device)

    def __call__(self, source: Source, score: Score, sample_rate: int | None = None) -> Alignment:
        signal = read_source(source, sample_rate, self._device)
        ((frames, sound),) = listen(
            [signal], self._tracker, self._device, self._network is not None
        )
        pitch = midi_pitch(frames.frequency)
        written = torch.tensor(score.pitch, dtype=torch.float32, device=self._device)
        if self._network is None:
            return published(self._paper, self._finer(source, pitch), written)
        if pitch.isnan().all():
            raise InputError("no singing was found")
        spacing = None
        if score.onset is not None and score.duration is not None:
            times = score.seconds(np.append(score.onset, score.onset[-1] + score.duration[-1]))
            spacing = written.new_tensor(np.diff(times).clip(min=1e-3))
        placed = self._aligner.align(pitch, self._network.onsets(pitch, sound), written, spacing)
        return measured(pitch, written, placed, sound is not None)

    def _finer(self, source: Source, pitch: Tensor) -> Tensor:
        """Frames 5 ms apart, as the paper has them: a table's own, or else interpolated."""
        if isinstance(source, str | os.PathLike) and is_table(Path(source)):
            return pitch.new_tensor(read_pitch_track(Path(source), self._paper.hop).pitch)
        return torch.stack([pitch, (pitch + pitch.roll(-1)) / 2], 1).flatten()[:-1]


def align(
    source: Source,
    score: ScoreSource | None = None,
    sample_rate: int | None = None,
    *,
    part: str | int | None = None,
    model: str | os.PathLike[str] = "default",
    shared: bool = False,
    tracker: str | None = None,
    device: str | torch.device = "cpu",
) -> Alignment:
    """Align one unaccompanied voice to its score and measure each note, as ``sbs align`` does.

    Args:
        source: an audio file, an F0 table, a ``PitchTrack``, or a mono or stereo waveform.
        score: a MIDI, MusicXML or CSV file, or a list of MIDI pitches. If omitted, the score beside
            a source file.
        sample_rate: of a waveform, in Hz.
        part: the sung part of the score, by name or by number from 1.
        model: "default", "paper", or a free-time model file to take the onset evidence from.
        shared: with "paper", one ζ, Ω and shift for the whole take.
        tracker: "yin" or "swift".
        device: a torch device.

    Raises:
        InputError: a file or an argument cannot be used; the message says why.
    """
    melody = melody_of(score_for(source, None) if score is None else score, part)
    return Aligner(model, tracker, device, shared)(source, melody, sample_rate)


class AlignReport(NamedTuple):
    alignment: Alignment
    score: Path
    files: list[Path]


def align_to_folder(
    recording: Recording,
    aligner: Aligner,
    folder: OutputFolder,
    *,
    score: Path | None = None,
    part: str | None = None,
    plot: bool = False,
) -> AlignReport:
    """Write ``X.aligned.csv`` and ``X.components.csv``, and ``X.aligned.png`` if ``plot``."""
    require_file(recording.path)
    score = score_for(recording.path, score)
    result = aligner(recording.path, read_melody(score, part))
    writers = {
        ".aligned.csv": lambda path: write_table(path, _rounded(result.notes)),
        ".components.csv": lambda path: write_table(path, _rounded(result.frames)),
    }
    if plot:
        writers[".aligned.png"] = lambda path: plot_alignment(
            path,
            result.notes,
            result.frames,
            result.transposition,
            recording.name + ("" if result.matches else " (the score is not what was sung)"),
        )
    return AlignReport(result, score, folder.write_all(recording.name, writers))


def _rounded(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    def digits(name: str) -> int:
        return 5 if name == "omega" else 1 if name.endswith("_cents") else 3

    return {name: values.round(digits(name)) for name, values in columns.items()}
