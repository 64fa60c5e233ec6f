"""A transcription's files."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

from sbs_torch.io._midi import write_midi
from sbs_torch.io._musicxml import write_musicxml
from sbs_torch.io._output_folder import OutputFolder
from sbs_torch.io._plots import plot_transcription
from sbs_torch.io._tables import write_notes

if TYPE_CHECKING:
    from sbs_torch.pipelines._transcribe import Transcription

_SUFFIXES = {"csv": ".notes.csv", "midi": ".mid", "plot": ".png", "musicxml": ".musicxml"}
_PART = "Voice"


def output_names(name: str, extras: Collection[str]) -> dict[str, str]:
    """File names by format: ``csv`` and ``midi``, and ``plot`` or ``musicxml`` if in ``extras``."""
    wanted = {"csv", "midi", *extras}
    return {kind: name + suffix for kind, suffix in _SUFFIXES.items() if kind in wanted}


def write_transcription(
    folder: OutputFolder, name: str, result: Transcription, extras: Collection[str] = ()
) -> list[Path]:
    """Write the files of `output_names`; MusicXML is left out where there are no beats."""
    notes, track, beats = result.notes, result.track, result.beats
    if beats is not None and len(beats.time) < 2:
        beats = None
    writers = {
        "csv": lambda path: write_notes(path, notes),
        "midi": lambda path: write_midi(path, {_PART: notes}, beats),
        "plot": lambda path: plot_transcription(path, track, notes, beats, name),
    }
    if beats is not None:
        writers["musicxml"] = lambda path: write_musicxml(path, {_PART: notes}, beats, name)
    names = output_names(name, extras)
    folder.check(*names.values())
    return [folder.write(file, writers[kind]) for kind, file in names.items() if kind in writers]
