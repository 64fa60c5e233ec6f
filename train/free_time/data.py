"""Training data for the free-time network: takes, restyled copies and synthesised songs."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import HOP
from sbs_torch.features import Yin
from sbs_torch.features._resample import resample
from sbs_torch.features._sound import BANDS, CHANNELS, sound_features
from sbs_torch.io.audio.recordings import read_audio
from sbs_torch.io.files import AUDIO_SUFFIXES, table_suffixes
from sbs_torch.io.tables.kinds import read_notes, read_pitch_track
from sbs_torch.models.free_time._evidence import midi_pitch
from sbs_torch.models.free_time._notes import SHORTEST_NOTE
from sbs_torch.pipelines.corrections import check_labels
from sbs_torch.train.augment.acoustics import recorded
from sbs_torch.train.augment.restyle import restyled
from sbs_torch.train.augment.synthetic import as_sung, rendered, synthesised
from sbs_torch.train.batches import PieceData
from sbs_torch.train.corpus import Corpus, Example, cached, table_beside
from sbs_torch.train.free_time.paths import labelled_path

_PIECE = 400  # frames
_F0_ONLY = 0.06  # the share of pieces shown as an F0 table would give them


class Takes(PieceData):
    def __init__(self, root: str, copies: int, synthetic_copies: int, **options: Any) -> None:
        super().__init__(**options)
        self._takes = Corpus(root, "solo", AUDIO_SUFFIXES)
        has_songs = synthetic_copies and (Path(root).expanduser() / "pop").is_dir()
        self._songs = Corpus(root, "pop", table_suffixes("f0")).train if has_songs else []
        self._copies, self._synthetic_copies = copies, synthetic_copies

    def load(self) -> None:
        def get(build: Any, path: Path, copy: int) -> Example:
            labels = table_beside(path, "notes")
            recipe = f"{build.__name__} {copy}"
            return cached(self.cache, [path, labels], recipe, partial(build, path, labels, copy))

        # The plain copies come first, because making them checks the labels.
        self.whole = [get(_take, path, 0) for path in self._takes.validation]
        examples = [get(_take, path, 0) for path in self._takes.train] * (1 + self._copies // 2)
        examples += [get(_song, path, 0) for path in self._songs]
        for copy in range(1, self._copies + 1):
            examples += [get(_take, path, copy) for path in self._takes.train]
        for copy in range(1, self._synthetic_copies + 1):
            examples += [get(_song, path, copy) for path in self._songs]
        self.pieces = [(b - a, (x, a, b)) for x in examples for a, b in _pieces(x)]

    def draw(self, piece: tuple[Example, int, int], rng: np.random.Generator) -> Example:
        example, first, stop = piece
        stretch = float(np.exp(rng.uniform(-0.35, 0.25))) if rng.random() < 0.6 else 1.0
        frames = max(int((stop - first) * stretch), 2)
        place = (first + torch.arange(frames) / stretch).clamp(max=stop - 1)
        low, high, share = place.long(), place.ceil().long(), place % 1
        pitch = example["pitch"][place.round().long()]
        step = example["pitch"][high] - example["pitch"][low]
        pitch = torch.where(step.abs() < 2, example["pitch"][low] + share * step, pitch)
        sound = torch.zeros(frames, CHANNELS)
        if "sound" in example and rng.random() > _F0_ONLY:
            sound = (
                example["sound"][low].float().lerp(example["sound"][high].float(), share[:, None])
            )
            _colour(sound[:, :BANDS], rng)
        notes = example["notes"].numpy().copy()
        notes[:, :2] = ((notes[:, :2] / HOP - first) * stretch).round().clip(0, frames)
        return {"pitch": pitch, "sound": sound, **labelled_path(pitch.numpy(), notes, rng)}


def _take(path: Path, labels: Path, copy: int, seed: int) -> Example:
    audio, rate = read_audio(path)
    samples, truth = resample(torch.from_numpy(audio), rate).numpy(), read_notes(labels)
    notes = np.stack([truth.onset, truth.offset, truth.pitch], 1)
    if copy == 0:
        example = _heard(samples, notes)
        check_labels(labels, truth, example["pitch"].numpy(), path)
        return example
    rng = np.random.default_rng(seed)
    samples, notes = restyled(samples, notes, rng)
    return _heard(recorded(samples, rng), notes)


def _song(path: Path, labels: Path, copy: int, seed: int) -> Example:
    """Copy 0 is the contour alone, and every third has a generated contour."""
    track, written = read_pitch_track(path), read_notes(labels)
    check_labels(labels, written, track.pitch, path)
    pitch, notes = as_sung(track, written)
    if copy == 0 or not len(notes):
        return {"pitch": torch.from_numpy(pitch).float(), "notes": torch.from_numpy(notes)}
    rng = np.random.default_rng(seed)
    if copy % 3 == 0:
        pitch, notes = rendered(notes, rng)
    shift = rng.uniform(47, 72) - np.nanmedian(pitch)
    samples, notes = synthesised(pitch + shift, notes + np.array([0, 0, shift]), rng)
    return _heard(recorded(samples, rng), notes)


def _heard(samples: np.ndarray, notes: np.ndarray) -> Example:
    waveform, lengths = torch.from_numpy(samples).float()[None], torch.tensor([len(samples)])
    frames = Yin()(waveform)
    return {
        "pitch": midi_pitch(frames.frequency[0]),
        "sound": sound_features(waveform, lengths, frames)[0].half(),
        "notes": torch.from_numpy(notes),
    }


def _pieces(example: Example) -> Iterator[tuple[int, int]]:
    """Runs of frames, cut in the middle of the widest gap between notes that is in reach."""
    total, (onset, offset, _) = len(example["pitch"]), example["notes"].numpy().T / HOP
    middle, gap = (offset[:-1] + onset[1:]) / 2, onset[1:] - offset[:-1]
    first = 0
    while total - first > _PIECE + _PIECE // 4:
        near = (middle > first + _PIECE // 2) & (middle <= first + _PIECE + _PIECE // 4)
        cut = round(middle[near][gap[near].argmax()]) if near.any() else first + _PIECE
        yield first, cut
        first = cut
    if total - first > SHORTEST_NOTE:
        yield first, total


def _colour(mel: Tensor, rng: np.random.Generator) -> None:
    """Tilt the bands, and blank a few."""
    knots = np.linspace(0, BANDS, 6)
    mel += torch.from_numpy(np.interp(np.arange(BANDS), knots, rng.normal(0, 0.15, 6)))
    if rng.random() < 0.4:
        first = rng.integers(BANDS)
        band = mel[:, first : first + rng.integers(1, 9)]
        band[:] = band.mean()
