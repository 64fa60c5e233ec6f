"""The folders that the melody network learns from, as stems with labels."""

import hashlib
import os
import warnings
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

import torch

from sbs_torch._values import InputError
from sbs_torch.features import Yin
from sbs_torch.features._sound import sound_features
from sbs_torch.io.files import (
    AUDIO_SUFFIXES,
    files_in,
    recording_name,
    require_file,
    table_suffixes,
)
from sbs_torch.io.splits import split_recordings
from sbs_torch.io.tables.kinds import read_notes, read_pitch_track, read_singers
from sbs_torch.io.weights import BUNDLED
from sbs_torch.models.free_time import FreeTimeNetwork
from sbs_torch.models.melody.listening import listen
from sbs_torch.models.melody.network import MelodyNetwork
from sbs_torch.pipelines.corrections import check_labels
from sbs_torch.pipelines.networks import load_model
from sbs_torch.train.augment.synthetic import as_sung
from sbs_torch.train.corpus import Example, cached, table_beside
from sbs_torch.train.melody.stems import as_rows, decoded, tabled, tracked, with_notes

_SPEECH_FILES = 40  # from each folder: the longest


class Corpora:
    """Reads a folder of ``root`` in one of two layouts.

    Either it holds recordings of a voice, each with an optional ``X.notes.csv``, or it has
    ``voice/`` and ``backing/``, and optionally ``f0/``. Missing notes are model-labelled by
    one of ``teachers``, which share out the files so that no one model's habits are all there is.
    """

    def __init__(self, root: Path, cache_folder: Path, teachers: Sequence[str]) -> None:
        self._root, self._cache = root, cache_folder
        if not teachers:
            raise InputError("data.teachers: name at least one model")
        self._teachers = [_teacher_file(teacher) for teacher in teachers]
        self._load = cache(load_model)

    def files(self, name: str, split: str) -> list[Path]:
        """The voices of a split; empty if there is no such folder."""
        folder = self._root / name
        voices = folder / "voice" if (folder / "voice").is_dir() else folder
        if not voices.is_dir():
            return []
        files = {recording_name(file): file for file in files_in(voices, AUDIO_SUFFIXES)}
        hands = split_recordings(files, read_singers(folder))
        names = getattr(hands, split)
        labelled = (folder / "f0").is_dir() or files_in(voices, table_suffixes("notes"))
        if split == "train" and not labelled:  # there is nothing to test on
            names = sorted(names + hands.test)
        return [files[name] for name in names]

    def distinct(self, files: Sequence[Path]) -> list[Path]:
        """Without those that sound the same as an earlier one, whatever their bytes."""
        first: dict[bytes, Path] = {}
        for file in files:
            sound = self.audio(file)["samples"].numpy().tobytes()
            first.setdefault(hashlib.sha256(sound).digest(), file)
        if len(first) < len(files):
            warnings.warn(
                f"{files[0].parent}: only {len(first)} of {len(files)} recordings differ in sound; "
                "the copies are left out, and the folder's share shrinks with them",
                stacklevel=2,
            )
        return list(first.values())

    def audio(self, path: Path) -> Example:
        return cached(self._cache, [path], "decoded", partial(decoded, path))

    def backing(self, voice: Path) -> Example | None:
        path = voice.parent.with_name("backing") / voice.name
        return self.audio(path) if voice.parent.name == "voice" and path.is_file() else None

    def voice(self, path: Path) -> Example:
        """A stem with ``notes``, and ``labelled`` to say whether people marked them."""
        stem = self.audio(path)
        table = path.parent.with_name("f0") / f"{recording_name(path)}{table_suffixes('f0')[0]}"
        if path.parent.name == "voice" and table.is_file():
            build = partial(tabled, stem["samples"], table)
            stem |= cached(self._cache, [path, table], "tabled", build)
        else:
            stem |= cached(self._cache, [path], "tracked", partial(tracked, stem["samples"]))
        try:
            labels = table_beside(path, "notes")
        except InputError:
            teacher = self._teachers[sum(os.fsencode(path.stem)) % len(self._teachers)]
            stem |= cached(
                self._cache, [path, teacher], "taught", partial(self._taught, stem, teacher)
            )
            return stem | {"labelled": torch.tensor(False)}
        return with_notes(stem, labels, path) | {"labelled": torch.tensor(True)}

    def contour(self, path: Path) -> Example:
        """The ``pitch`` and ``notes`` of a song that has an F0 table and written notes."""

        def build(seed: int) -> Example:
            track, written = read_pitch_track(path), read_notes(labels)
            check_labels(labels, written, track.pitch, path)
            pitch, notes = as_sung(track, written)
            return {"pitch": torch.from_numpy(pitch).float(), "notes": torch.from_numpy(notes)}

        labels = table_beside(path, "notes")
        return cached(self._cache, [path, labels], "contour", build)

    def speech(self, folder: Path) -> Example:
        """The longest recordings of a folder of speech, end to end."""
        files = files_in(folder, (*AUDIO_SUFFIXES, ".g722")) if folder.is_dir() else []
        if not files:
            raise InputError(f"{folder}: holds no speech; install it, or give data.speech=[]")
        files = sorted(files, key=lambda file: -file.stat().st_size)[:_SPEECH_FILES]
        return cached(self._cache, files, "speech", partial(_speech, files))

    def _taught(self, stem: Example, file: Path, seed: int) -> Example:
        teacher, samples = self._load(file), stem["samples"].float()
        if isinstance(teacher, MelodyNetwork):
            return {"notes": as_rows(listen(teacher, [samples[None]], False)[0].evidence.notes)}
        if not isinstance(teacher, FreeTimeNetwork):
            raise InputError(f"{file}: is not a model of notes (data.teachers)")
        sound = sound_features(samples[None], torch.tensor([len(samples)]), Yin()(samples[None]))
        return {"notes": as_rows(teacher.transcribe(stem["pitch"], sound[0]))}


def _teacher_file(name: str) -> Path:
    bundled = BUNDLED / f"{name}.safetensors"
    file = bundled if bundled.is_file() else Path(name).expanduser()
    require_file(file)
    return file


def _speech(files: Sequence[Path], seed: int) -> Example:
    samples = torch.cat([decoded(file)["samples"] for file in files])
    return {"samples": samples, "notes": torch.zeros(0, 3).double(), **tracked(samples)}
