"""Training data for the grid network: F0 tracks with beats and their written melody."""

from collections.abc import Iterator
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn.functional import pad

from sbs_torch._values import Beats, Notes, PitchTrack, midi_to_hz
from sbs_torch.io.files import table_suffixes
from sbs_torch.io.tables.kinds import read_beats, read_notes, read_pitch_track
from sbs_torch.models._contour import smooth_noise
from sbs_torch.models.beat_segmental._cells import song_cells, song_tuning
from sbs_torch.models.beat_segmental._melody import REST
from sbs_torch.models.beat_segmental._songs import Songs, grid_times
from sbs_torch.pipelines.corrections import check_labels
from sbs_torch.train.augment.tracking import tracker_faults
from sbs_torch.train.batches import PieceData
from sbs_torch.train.corpus import Corpus, Example, cached, table_beside

STATES = 20  # semitones around a piece's notes
_PIECE = 56  # cells


class LabelledSongs(PieceData):
    def __init__(self, root: str, copies: int, **options: Any) -> None:
        super().__init__(**options)
        self._corpus, self._copies = Corpus(root, "pop", table_suffixes("f0")), copies

    def load(self) -> None:
        self.whole = [_whole(*_read(path)) for path in self._corpus.validation]
        for copy in range(self._copies + 1):
            for path in self._corpus.train:
                sources = [path, table_beside(path, "beats"), table_beside(path, "notes")]
                song = cached(self.cache, sources, f"grid {copy}", partial(_song, path, copy))
                self.pieces += [(b - a, (song, a, b)) for a, b in _pieces(song["midi"].numpy())]

    def draw(self, piece: tuple[Example, int, int], rng: np.random.Generator) -> Example:
        song, first, stop = piece
        shift = int(np.clip(rng.integers(-8, 9), -first, len(song["midi"]) - stop))
        cells = slice(first + shift, stop + shift)
        midi, boundaries = song["midi"][cells], song["boundaries"][cells.start : cells.stop + 1]
        sung = midi[midi != REST] - song["lowest"]
        middle = int(sung.min() + sung.max()) // 2 if len(sung) else STATES // 2
        room = max(song["maps"].shape[1] - STATES, 0)
        low = int(np.clip(middle - STATES // 2 + rng.integers(-1, 3), 0, room))
        maps = song["maps"][cells, low : low + STATES].float()
        states = (midi - song["lowest"] - low).masked_fill(midi == REST, STATES)
        return {
            "maps": pad(maps, (0, 0, 0, STATES - maps.shape[1])),
            "pitch": song["pitch"][boundaries[0] : boundaries[-1]] - low,
            "boundaries": boundaries - boundaries[0],
            "lengths": torch.tensor(len(midi)),
            "lowest": song["lowest"] + low,
            "states": states.masked_fill((midi != REST) & ((states < 0) | (states >= STATES)), -1),
            "attack": song["attack"][cells],
        }


def _read(path: Path) -> tuple[PitchTrack, Beats, Notes]:
    labels = table_beside(path, "notes")
    track, notes = read_pitch_track(path), read_notes(labels)
    check_labels(labels, notes, track.pitch, path)
    return track, read_beats(table_beside(path, "beats")), notes


def _whole(track: PitchTrack, beats: Beats, notes: Notes) -> Example:
    arrays = {"time": beats.time, "beat": beats.beat, **vars(notes)}
    return {k: torch.tensor(v) for k, v in {"frequency": track.frequency, **arrays}.items()}


def unpack_whole(song: Example) -> tuple[PitchTrack, Beats, Notes]:
    arrays = {name: tensor.cpu().numpy() for name, tensor in song.items()}
    notes = Notes(*(arrays[field.name] for field in fields(Notes)))
    return PitchTrack(arrays["frequency"]), Beats(arrays["time"], arrays["beat"]), notes


def _song(path: Path, copy: int, seed: int) -> Example:
    """Odd copies vary the singer and the beats; even ones have a tracker's faults too."""
    track, beats, notes = _read(path)
    rng, heard, tapped = np.random.default_rng(seed), track, beats
    if copy:
        pitch = track.pitch + 0.12 * smooth_noise(rng, len(track.pitch), rng.uniform(30, 300))
        pitch = tracker_faults(pitch, rng) if copy % 2 == 0 else pitch
        heard = PitchTrack(np.nan_to_num(midi_to_hz(pitch)))
        lag = rng.normal(0, 0.012) + 0.008 * smooth_noise(rng, len(beats.time), 4)
        tapped = Beats(beats.time + lag, beats.beat)
    songs = Songs.from_tracks([heard], [tapped])
    tuning = song_tuning(songs.pitch[0]) + (rng.normal(0, 0.07) if copy else 0)
    cells = song_cells(songs, tuning=tuning)
    time = np.interp(grid_times(heard, tapped)[0], tapped.time, beats.time)
    midi, attack = cell_labels(notes, time)
    example = {name: value[0] for name, value in cells._asdict().items()}
    return {**example, "maps": cells.maps[0].half(), "midi": midi, "attack": attack}


def cell_labels(notes: Notes, time: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
    """Between boundaries ``time``: the note that fills most of each cell, and whether it is new."""
    index, filled = np.full(len(time) - 1, -1), 0.2 * np.diff(time)
    for number, (onset, offset) in enumerate(zip(notes.onset, notes.offset, strict=True)):
        overlap = np.minimum(offset, time[1:]) - np.maximum(onset, time[:-1])
        index, filled = np.where(overlap > filled, number, index), np.maximum(filled, overlap)
    midi = np.where(index >= 0, notes.midi[index], REST)
    return torch.from_numpy(midi), torch.from_numpy(np.diff(index, prepend=-1) != 0)


def _pieces(midi: np.ndarray) -> Iterator[tuple[int, int]]:
    """Runs of cells that cover what is sung."""
    sung, stop = np.flatnonzero(midi != REST), 0
    while len(sung := sung[sung >= stop]):
        first = max(int(sung[0]) - 4, 0)
        stop = min(int(sung[sung < first + _PIECE - 2][-1]) + 3, len(midi))
        yield first, stop
