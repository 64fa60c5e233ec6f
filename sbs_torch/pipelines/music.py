"""The files that hold notes for other programs, whether of one voice or of several parts."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from sbs_torch._values import Beats, Notes, PitchTrack
from sbs_torch.io.exports.jams import write_jams
from sbs_torch.io.exports.labels import write_audacity, write_textgrid
from sbs_torch.io.exports.midi import write_midi
from sbs_torch.io.exports.musicxml import write_musicxml
from sbs_torch.io.exports.playing import Playing
from sbs_torch.io.exports.svg import require_engraver, write_svg
from sbs_torch.pipelines.runner.job import Result, Writers


@dataclass(frozen=True)
class Music:
    """Notes and F0 by part."""

    title: str
    notes: Mapping[str, Notes]
    tracks: Mapping[str, PitchTrack]
    beats: Beats | None
    playing: Mapping[str, Playing] | None = None

    @property
    def duration(self) -> float:
        return max(len(track.frequency) * track.hop for track in self.tracks.values())


class MusicFile(NamedTuple):
    format: str  # as ``--format`` names it
    ending: str
    write: Callable[[Music, Path], None]


SCORE_FORMATS = frozenset({"musicxml", "svg"})
"""Those that need beats."""

_EXPORTS = (
    MusicFile(
        "midi", ".mid", lambda m, path: write_midi(path, m.notes, m.beats, playing=m.playing)
    ),
    MusicFile(
        "musicxml", ".musicxml", lambda m, path: write_musicxml(path, m.notes, m.beats, m.title)
    ),
    MusicFile("svg", ".svg", lambda m, path: write_svg(path, m.notes, m.beats, m.title)),
    MusicFile("textgrid", ".TextGrid", lambda m, path: write_textgrid(path, m.notes, m.duration)),
    MusicFile(
        "jams",
        ".jams",
        lambda m, path: write_jams(path, m.notes, m.tracks, m.beats, m.title, m.duration),
    ),
)


def label_file(part: str, ending: str) -> MusicFile:
    return MusicFile("audacity", ending, lambda m, path: write_audacity(path, m.notes[part]))


def music_writers(
    own: Sequence[MusicFile], formats: Collection[str], as_music: Callable[[Result], Music]
) -> Writers[Result]:
    """The job's table (the first of ``own``), MIDI, and whichever other files ``formats`` names."""

    def write(file: MusicFile, result: Result, path: Path) -> None:
        music = as_music(result)
        no_tempo = music.beats is not None and len(music.beats.time) < 2
        file.write(replace(music, beats=None) if no_tempo else music, path)

    if "svg" in formats:
        require_engraver()
    table, *others = own
    chosen = [file for file in (*_EXPORTS, *others) if file.format in {"midi", *formats}]
    return {file.ending: partial(write, file) for file in (table, *chosen)}
