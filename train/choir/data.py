"""Training data for the choir network: chorales performed from banks of notes."""

from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sbs_torch._values import SAMPLE_RATE, InputError
from sbs_torch.features._log_spectrum import BINS_PER_NOTE, HOP_SAMPLES, log_spectrum
from sbs_torch.io.files import AUDIO_SUFFIXES, files_in
from sbs_torch.io.scores.reading import read_score
from sbs_torch.models.choir._network import PITCHES
from sbs_torch.models.choir._parts import LOWEST, VOICES
from sbs_torch.train.augment.ensembles import Bank, Players, perform
from sbs_torch.train.augment.note_banks import instrument_bank, recorded_bank, synthetic_bank
from sbs_torch.train.batches import PieceData
from sbs_torch.train.choir.chorales import chorale_files
from sbs_torch.train.corpus import Corpus, Example, cached

_MIDDLES = (69, 63, 57, 49)
_SYNTHETIC_SINGERS = 8  # to a part
# General MIDI programs: strings, winds and brass for each part, and the sampled "aahs" and "oohs".
_PROGRAMS = (
    (40, 40, 73, 68, 56, 52),
    (71, 71, 41, 65, 69, 53),
    (66, 65, 42, 60, 57, 52),
    (70, 70, 42, 67, 57, 53),
)
_FRAMES = 64
_VALIDATION = 16


class Choirs(PieceData):
    def __init__(
        self, root: str, stems: list[str], sound_fonts: list[str], performances: int, **options: Any
    ) -> None:
        super().__init__(**options)
        self._takes = Corpus(root, "solo", AUDIO_SUFFIXES).train
        folders = sorted((Path(root).expanduser() / "choir").glob("*_stems"))
        found = [file for folder in folders for file in files_in(folder, AUDIO_SUFFIXES)]
        self._stems = [file for file in found if any(Path(file.stem).match(x) for x in stems)]
        self._fonts, self._count = [Path(font) for font in sound_fonts], performances
        for font in self._fonts:
            if not font.is_file():
                raise InputError(
                    f"{font}: no such sound font; install it, or give data.sound_fonts=[]"
                )

    def load(self) -> None:
        players, scores = cache(self._players), cache(chorale_files)
        sources = [(f.name, f.stat().st_size) for f in (*self._takes, *self._stems, *self._fonts)]

        def build(number: int, seed: int) -> Example:
            rng = np.random.default_rng(seed)
            # Every tenth chorale is kept for validation.
            pool = [f for i, f in enumerate(scores()) if (i % 10 == 0) == (number < 0)]
            return _labelled(*perform(read_score(pool[rng.integers(len(pool))]), players(), rng))

        numbers = range(-min(_VALIDATION, self._count), self._count)
        made = [
            cached(self.cache, [], f"performance {sources} {n}", partial(build, n)) for n in numbers
        ]
        self.whole = made[: -self._count]
        self.pieces = [(_FRAMES, example) for example in made[-self._count :]]

    def draw(self, piece: Example, rng: np.random.Generator) -> Example:
        first = rng.integers(len(piece["level"]) - _FRAMES)
        level, notes = (
            piece["level"][first : first + _FRAMES].float(),
            piece["notes"][first : first + _FRAMES],
        )
        key = int(rng.integers(-2, 3))
        level = level.roll(key * BINS_PER_NOTE, 1)
        slip = rng.normal(0, 0.3)  # of the tuning, in bins
        level = level.lerp(level.roll(1 if slip > 0 else -1, 1), min(abs(slip), 1))
        colour = np.interp(np.linspace(0, 19, level.shape[1]), range(20), rng.normal(0, 0.04, 20))
        level = (level + torch.from_numpy(colour).float() * (level > 0)).clamp(min=0)
        moved = (notes + key).clamp(0, PITCHES - 1)
        return {"level": level, "notes": moved.masked_fill(notes == PITCHES, PITCHES)}

    def _players(self) -> Players:
        def bank(sources: list[Path], build: Any, *arguments: Any) -> Bank:
            recipe = f"{build.__name__} {[getattr(x, 'name', x) for x in arguments]}"
            return Bank(cached(self.cache, sources, recipe, partial(build, *arguments)))

        stems = [(file, bank([file], recorded_bank, file)) for file in self._stems]
        takes = [bank([file], recorded_bank, file) for file in self._takes]
        players = Players(
            [], [], [], [bank([], instrument_bank, font, 0, 26, 96) for font in self._fonts]
        )
        for voice, middle, programs in zip(VOICES, _MIDDLES, _PROGRAMS, strict=True):
            players.choristers.append(
                [
                    own
                    for file, own in stems
                    if file.stem.lower().startswith(voice) and len(own.pitch)
                ]
            )
            suited = [
                take
                for take in takes
                if len(take.pitch) > 8 and abs(np.median(take.pitch) - middle) < 4
            ]
            made = [
                bank([], lambda m, _, seed: synthetic_bank(m, seed), middle, n)
                for n in range(_SYNTHETIC_SINGERS)
            ]
            players.other_singers.append(suited + made)
            players.instruments.append(
                [
                    bank([], instrument_bank, font, program, middle - 14, middle + 14)
                    for font in self._fonts
                    for program in programs
                ]
            )
        return players


def _labelled(samples: np.ndarray, lines: list[np.ndarray]) -> Example:
    level, tuning = log_spectrum(torch.from_numpy(samples))
    notes = torch.full((len(level), len(lines)), PITCHES)
    for voice, line in enumerate(lines):
        for onset, offset, pitch in line:
            span = slice(*(int(np.ceil(x * SAMPLE_RATE / HOP_SAMPLES)) for x in (onset, offset)))
            notes[span, voice] = (
                (pitch - tuning[span] - LOWEST).round().clamp(0, PITCHES - 1).long()
            )
    return {"level": level.half(), "notes": notes}
