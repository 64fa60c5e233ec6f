"""Corrected notes in each of the formats that ``sbs transcribe`` writes."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from sbs_torch._values import HOP, Beats, Notes, PitchTrack, midi_to_hz
from sbs_torch.models._heard import NoteEvidence
from sbs_torch.pipelines.grids import ReadGrid
from sbs_torch.pipelines.hearing import Heard
from sbs_torch.pipelines.music import SCORE_FORMATS
from sbs_torch.pipelines.transcribe.job import transcription_files
from sbs_torch.pipelines.transcribe.transcriber import Transcriber, Transcription

ENDINGS = {
    "csv": ".notes.csv",
    "midi": ".mid",
    "bends": ".mid",
    "musicxml": ".musicxml",
    "svg": ".svg",
    "textgrid": ".TextGrid",
    "audacity": ".labels.txt",
    "jams": ".jams",
    "f0": ".f0.csv",
    "plot": ".png",
}
"""By format. "bends" is MIDI with ``--pitch-bends``."""


def export(
    folder: Path,
    name: str,
    kind: str,
    notes: Notes,
    heard: Heard,
    grid: ReadGrid,
    copyist: Transcriber,
) -> Path:
    """Write one file. ``copyist`` finds the rhythm of a score; the others keep the sung times."""
    writer = transcription_files(name, [kind], kind == "bends")[ENDINGS[kind]]
    result = Transcription(notes, grid if isinstance(grid, Beats) else None, heard)
    if kind in SCORE_FORMATS:
        written = copyist.write(_as_if_heard(notes, heard), grid or "auto")
        # The model may only place the notes. If it does more, they are rounded to its beats.
        placed = np.array_equal(written.notes.midi, notes.midi)
        result = Transcription(written.notes if placed else notes, written.beats, heard)
    writer(result, path := folder / (name + ENDINGS[kind]))
    return path


def _as_if_heard(notes: Notes, heard: Heard) -> Heard:
    """Evidence that leaves no doubt of these notes, each sung steadily on its written pitch."""
    frames = max(len(heard.track.frequency), round(notes.offset.max(initial=0) / HOP) + 1)
    pitch, onset = np.full(frames, np.nan, np.float32), torch.zeros(frames)
    first, stop = (np.rint(time / HOP).astype(int) for time in (notes.onset, notes.offset))
    for start, end, midi in zip(first, stop, notes.midi, strict=True):
        pitch[start:end], onset[start] = midi, 1
    line, state_pitch = torch.from_numpy(pitch), torch.from_numpy(np.unique(notes.midi)).float()
    evidence = NoteEvidence(notes, line, onset, (line[:, None] == state_pitch).float(), state_pitch)
    level = np.zeros(frames)  # with none, the notes would be taken for an F0 table's
    track = PitchTrack(np.nan_to_num(midi_to_hz(pitch.astype(float))))
    return replace(heard, track=track, level=level, evidence=evidence)
