"""Training data for the singers' hierarchy: F0 tracks with beats and singers, and other voices."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from lightning import LightningDataModule
from torch.utils.data import DataLoader

from sbs_torch._values import InputError
from sbs_torch.io.files import AUDIO_SUFFIXES, companion, recording_name, table_suffixes
from sbs_torch.io.splits import split_recordings
from sbs_torch.io.tables.kinds import read_beats, read_notes, read_pitch_track, read_singers
from sbs_torch.models.singer._range import take_range
from sbs_torch.models.singer._style import TRAITS, take_traits
from sbs_torch.models.singer._takes import FreeTake, GridTake, sung_pitches
from sbs_torch.pipelines.adapt import Adapter
from sbs_torch.pipelines.corrections import check_labels
from sbs_torch.train.corpus import Corpus, table_beside


class Song(NamedTuple):
    singer: str
    take: GridTake | FreeTake
    scored: tuple[np.ndarray, np.ndarray] | None  # each note as sung and as written
    traits: np.ndarray  # of its expression; NaN without labels
    range: np.ndarray


class SingerSongs(LightningDataModule):
    """Every step sees every song, so the loaders only count steps and validation songs."""

    def __init__(
        self,
        root: str,
        labels: bool,
        hold_out: bool,
        steps_per_epoch: int,
        voices: Sequence[str] = (),
    ) -> None:
        super().__init__()
        corpus = Corpus(root, "pop", table_suffixes("f0"))
        if not corpus.singers:
            raise InputError(f"{corpus.folder}: has no singers.csv (columns id,singer)")
        fitted = corpus.train if hold_out else sorted(corpus.files.values())
        self.songs, self.validation = (
            [_song(path, corpus.singers, labels) for path in paths]
            for paths in (fitted, corpus.validation if hold_out else [])
        )
        for name in voices:
            self.songs += _voices(Path(root).expanduser() / name, hold_out)
        self.singers = sorted({song.singer for song in self.songs})
        self._steps = steps_per_epoch

    def train_dataloader(self) -> DataLoader:
        return DataLoader(range(self._steps), batch_size=None)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader:
        return DataLoader(range(len(self.validation)), batch_size=None)  # type: ignore[arg-type]


def _song(path: Path, singers: dict[str, str], use_labels: bool) -> Song:
    track, beats = read_pitch_track(path), read_beats(table_beside(path, "beats"))
    if not track.frequency.any():
        raise InputError(f"{path}: holds no singing")
    notes = scored = None
    traits = np.full(len(TRAITS), np.nan)
    if use_labels and (labels := companion(path, *table_suffixes("notes"))):
        notes = read_notes(labels)
        check_labels(labels, notes, track.pitch, path)
        traits = take_traits(track, notes)
        sung = sung_pitches(track, notes)
        scored = sung[np.isfinite(sung)], notes.midi[np.isfinite(sung)]
    try:
        take = GridTake.make(track, beats, notes)
    except InputError as error:
        raise InputError(f"{table_beside(path, 'beats')}: {error}") from error
    name = recording_name(path)
    return Song(singers.get(name, name), take, scored, traits, take_range(track))


def _voices(folder: Path, hold_out: bool) -> list[Song]:
    """Recordings in the folder or its ``voice/``, heard as ``sbs adapt`` hears a new singer's."""
    corpus, adapter = Corpus(folder, "voice", AUDIO_SUFFIXES), Adapter()
    singers = read_singers(folder)
    names = split_recordings(corpus.files, singers).train if hold_out else sorted(corpus.files)
    heard = {name: adapter.hear(corpus.files[name]) for name in names}
    return [
        Song(f"{folder.name} {singers.get(name, name)}", x.take, None, x.traits, x.range)
        for name, x in heard.items()
    ]
