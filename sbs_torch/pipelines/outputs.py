"""The files of a transcription, whether of one voice or of a choir."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sbs_torch._values import Beats, Notes, PitchTrack
from sbs_torch.io.exports.jams import write_jams
from sbs_torch.io.exports.labels import write_audacity, write_textgrid
from sbs_torch.io.exports.midi import write_midi
from sbs_torch.io.exports.musicxml import write_musicxml
from sbs_torch.io.output_folder import OutputFolder
from sbs_torch.io.plots.choir import plot_parts
from sbs_torch.io.plots.piano_roll import plot_transcription
from sbs_torch.io.tables.kinds import write_notes, write_table

if TYPE_CHECKING:
    from sbs_torch.pipelines.choir import ChoirParts
    from sbs_torch.pipelines.transcribe import Transcription

_SOLO = "Voice"


class _Music(NamedTuple):
    title: str
    notes: Mapping[str, Notes]
    tracks: Mapping[str, PitchTrack]
    beats: Beats | None

    @property
    def duration(self) -> float:
        return max(len(track.frequency) * track.hop for track in self.tracks.values())


class _File(NamedTuple):
    format: str
    ending: str
    write: Callable[[_Music, Path], None]


def _parts_table(music: _Music, path: Path) -> None:
    hertz = {name: track.frequency.round(2) for name, track in music.tracks.items()}
    write_table(path, {"time": next(iter(music.tracks.values())).time, **hertz})


def _part_labels(part: str, music: _Music, path: Path) -> None:
    write_audacity(path, music.notes[part])


_SOLO_FILES = (
    _File("csv", ".notes.csv", lambda m, path: write_notes(path, m.notes[_SOLO])),
    _File("audacity", ".labels.txt", partial(_part_labels, _SOLO)),
    _File(
        "plot",
        ".png",
        lambda m, path: plot_transcription(path, m.tracks[_SOLO], m.notes[_SOLO], m.beats, m.title),
    ),
)
_CHOIR_FILES = (
    _File("csv", ".parts.csv", _parts_table),
    _File("plot", ".parts.png", lambda m, path: plot_parts(path, m.notes, m.beats, m.title)),
)
_SHARED_FILES = (
    _File("midi", ".mid", lambda m, path: write_midi(path, m.notes, m.beats)),
    _File("musicxml", ".musicxml", lambda m, path: write_musicxml(path, m.notes, m.beats, m.title)),
    _File("textgrid", ".TextGrid", lambda m, path: write_textgrid(path, m.notes, m.duration)),
    _File(
        "jams",
        ".jams",
        lambda m, path: write_jams(path, m.notes, m.tracks, m.beats, m.title, m.duration),
    ),
)


def output_names(name: str, extras: Collection[str]) -> dict[str, str]:
    """One voice's file names by format: ``csv``, ``midi`` and those in ``extras``."""
    return {file.format: name + file.ending for file in _chosen(_SOLO_FILES, extras)}


def choir_names(name: str, parts: Sequence[str], extras: Collection[str]) -> list[str]:
    return [name + file.ending for file in _chosen(_choir_files(parts), extras)]


def write_transcription(
    folder: OutputFolder, name: str, result: Transcription, extras: Collection[str] = ()
) -> list[Path]:
    """Write exactly the files of `output_names`."""
    music = _Music(name, {_SOLO: result.notes}, {_SOLO: result.track}, result.beats)
    return _write(folder, music, _chosen(_SOLO_FILES, extras))


def write_choir(
    folder: OutputFolder, name: str, result: ChoirParts, extras: Collection[str] = ()
) -> list[Path]:
    """Write exactly the files of `choir_names`."""
    step = {"hop": float(np.diff(result.time[:2])[0])} if len(result.time) > 1 else {}
    tracks = {part: PitchTrack(hertz, **step) for part, hertz in result.frequency.items()}
    music = _Music(name, result.notes, tracks, result.beats)
    return _write(folder, music, _chosen(_choir_files(list(result.notes)), extras))


def _choir_files(parts: Sequence[str]) -> list[_File]:
    """A label file is one track, so each part has its own; numbered if names cannot serve."""
    tags = [part.casefold() for part in parts]
    if len(set(tags)) < len(tags) or not all(re.fullmatch(r"[\w -]{1,40}", tag) for tag in tags):
        tags = [f"part{number}" for number in range(1, len(parts) + 1)]
    labels = [
        _File("audacity", f".{tag}.labels.txt", partial(_part_labels, part))
        for tag, part in zip(tags, parts, strict=True)
    ]
    return [*_CHOIR_FILES, *labels]


def _chosen(own: Sequence[_File], extras: Collection[str]) -> list[_File]:
    table, *others = own
    return [table, *(f for f in (*_SHARED_FILES, *others) if f.format in {"midi", *extras})]


def _write(folder: OutputFolder, music: _Music, files: Sequence[_File]) -> list[Path]:
    if music.beats is not None and len(music.beats.time) < 2:
        music = music._replace(beats=None)
    return folder.write_all(music.title, {f.ending: partial(f.write, music) for f in files})
