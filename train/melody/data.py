"""Training data for the melody network: stems that are mixed anew for every example."""

from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import soundfile
import torch

from sbs_torch._values import SAMPLE_RATE, InputError
from sbs_torch.features._framing import frame_count
from sbs_torch.io.files import table_suffixes
from sbs_torch.train.augment.ensembles import Bank
from sbs_torch.train.augment.note_banks import instrument_bank
from sbs_torch.train.batches import PieceData
from sbs_torch.train.corpus import Corpus, Example, cached
from sbs_torch.train.melody.corpora import Corpora
from sbs_torch.train.melody.mixing import FRAMES, Mixer, Track

# General MIDI: pianos, mallets, accordion, harmonica, guitars, strings, brass, reeds, pipes, leads.
_PROGRAMS = (
    0,
    1,
    4,
    5,
    11,
    21,
    22,
    24,
    25,
    26,
    27,
    29,
    30,
    40,
    42,
    48,
    56,
    57,
    65,
    66,
    68,
    71,
    73,
    80,
    81,
)
_VALIDATION_FILES, _VALIDATION_SECONDS = 9, 30


class Mixtures(PieceData):
    """``corpora`` and ``made`` weigh the folders of ``root``, and the kinds of synthetic line.

    A corpus of weight 0 is held out of training, and still validated on.
    """

    mixer: ClassVar[type[Mixer]] = Mixer

    def __init__(
        self,
        root: str,
        corpora: dict[str, float],
        made: dict[str, float],
        teachers: list[str],
        speech: list[str],
        sound_fonts: list[str],
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._root = Path(root).expanduser()
        if not self._root.is_dir():
            raise InputError(f"{self._root}: no such folder (data.root)")
        self._shares, self._made, self._teachers = corpora, made, teachers
        self._speech = [Path(folder).expanduser() for folder in speech]
        self._fonts = [Path(font).expanduser() for font in sound_fonts]
        for font in self._fonts:
            if not font.is_file():
                raise InputError(
                    f"{font}: no such sound font; install it, or give data.sound_fonts=[]"
                )

    def load(self) -> None:
        corpora = Corpora(self._root, self.cache, self._teachers)
        tracks, shares = {}, {}
        for name, share in self._shares.items():
            if files := corpora.files(name, "train") if share > 0 else []:
                distinct = corpora.distinct(files)
                tracks[name] = [
                    Track(corpora.voice(file), corpora.backing(file), _is_narrow(file))
                    for file in distinct
                ]
                shares[name] = share * len(distinct) / len(files)
        if not tracks:
            folders = ", ".join(f"{name}/" for name in self._shares)
            raise InputError(f"{self._root}: has no recordings in any of {folders} (data.root)")
        banks = [
            Bank(cached(self.cache, [], f"{font.name} {program}", build))
            for font in self._fonts
            for program in _PROGRAMS
            for build in [partial(instrument_bank, font, program, 36, 90)]
        ]
        shares |= self._made
        shares["instrument"] = shares.get("instrument", 0) * bool(banks)
        contours = []
        if shares.get("contours") and (self._root / "pop").is_dir():
            songs = Corpus(self._root, "pop", table_suffixes("f0")).train
            contours = [song for song in map(corpora.contour, songs) if len(song["notes"])]
        shares["contours"] = shares.get("contours", 0) * bool(contours)
        speech = [corpora.speech(folder) for folder in self._speech]
        self._mixer = self.mixer(tracks, contours, speech, banks, shares)
        self.pieces = [(FRAMES, None)] * 3600
        self.whole = self.validation(corpora)

    def draw(self, piece: None, rng: np.random.Generator) -> Example:
        return self._mixer.example(rng)

    def validation(self, corpora: Corpora) -> list[Example]:
        """Songs whose F0 is labelled; takes whose notes are, alone and over those songs' bands."""
        songs, takes, count = [], [], _VALIDATION_SECONDS * SAMPLE_RATE
        for index, name in enumerate(self._shares):
            for file in corpora.files(name, "validation")[:_VALIDATION_FILES]:
                stem = corpora.voice(file) | {"corpus": torch.tensor(index)}
                if (backing := corpora.backing(file)) is not None and stem["known"].all():
                    songs.append((stem, backing["samples"]))
                elif stem["labelled"]:
                    takes.append(stem)
        examples = [_over(stem, backing, count) for stem, backing in songs] + takes
        for index, take in enumerate(takes if songs else []):
            examples.append(_over(take, songs[index % len(songs)][1], len(take["samples"])))
        return examples

    @property
    def names(self) -> list[str]:
        return list(self._shares)


def _is_narrow(file: Path) -> bool:
    try:
        return soundfile.info(file).samplerate < SAMPLE_RATE
    except soundfile.LibsndfileError:
        return False


def _over(stem: Example, backing: torch.Tensor, count: int) -> Example:
    """The first ``count`` samples over a backing of equal power."""
    voice = stem["samples"][:count].float()
    band = backing.float().repeat(len(voice) // len(backing) + 1)[: len(voice)]
    mixed = voice + band * (voice.norm() / band.norm().clamp(min=1e-9))
    pitch = stem["pitch"][: frame_count(len(voice))]
    return stem | {"samples": mixed, "pitch": pitch, "mixed": torch.tensor(True)}
