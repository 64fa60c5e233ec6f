"""From one input file to its transcription's files."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from sbs_torch._values import InputError
from sbs_torch.io._files import Recording, companion, require_file, table_suffixes
from sbs_torch.io._midi import write_midi
from sbs_torch.io._musicxml import write_musicxml
from sbs_torch.io._output_folder import OutputFolder
from sbs_torch.io._plots import plot_transcription
from sbs_torch.io._tables import write_notes
from sbs_torch.pipelines._batch import Report

if TYPE_CHECKING:
    from sbs_torch.pipelines._transcribe import Transcriber, Transcription

_SUFFIXES = {"csv": ".notes.csv", "midi": ".mid", "plot": ".png", "musicxml": ".musicxml"}
_PART = "Voice"


def output_names(name: str, extras: Collection[str]) -> dict[str, str]:
    """File names by format: ``csv`` and ``midi``, and ``plot`` or ``musicxml`` if in ``extras``."""
    wanted = {"csv", "midi", *extras}
    return {kind: name + suffix for kind, suffix in _SUFFIXES.items() if kind in wanted}


def transcribe_to_folder(
    recording: Recording,
    transcriber: Transcriber,
    folder: OutputFolder,
    *,
    extras: Collection[str] = (),
    beats: Path | Literal["auto", "none"] | None = None,
    bpm: float | None = None,
) -> Report:
    """Transcribe and write. Given neither ``beats`` nor ``bpm``, use a beat table found beside."""
    require_file(recording.path)
    folder.check(*output_names(recording.name, extras).values())
    found = None
    if beats is None and bpm is None:
        beats = found = companion(recording.path, *table_suffixes("beats"))
    grid = None if beats == "none" else beats
    if "musicxml" in extras and grid is None and bpm is None:
        raise InputError(
            f"{recording.path}: MusicXML needs a beat grid; "
            "give --beats FILE, --beats auto or --bpm N"
        )
    result = transcriber(recording.path, beats=grid, bpm=bpm)
    files = write_transcription(folder, recording.name, result, extras)
    if "musicxml" in extras and result.beats is None and len(result.notes):
        raise InputError(
            f"{recording.path}: no beats were found, so the notes were written but no MusicXML; "
            "give --beats FILE or --bpm N"
        )
    return Report(len(result.notes), files, found)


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
