"""Training data for the choir network: music in four parts, sung by voices taken from solos."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sbs_torch._values import HOP, SAMPLE_RATE, InputError
from sbs_torch.features._log_spectrum import BINS_PER_NOTE, HOP_SAMPLES, log_spectrum
from sbs_torch.io.files import AUDIO_SUFFIXES, files_in
from sbs_torch.models.choir._network import PITCHES
from sbs_torch.models.choir._parts import LOWEST, VOICES
from sbs_torch.train.augment.choristers import Chorister, syllables
from sbs_torch.train.augment.ensembles import Bank, Performance, Players, perform
from sbs_torch.train.augment.note_banks import instrument_bank, synthetic_bank
from sbs_torch.train.batches import PieceData
from sbs_torch.train.choir.repertoire import repertoire
from sbs_torch.train.corpus import Corpus, Example, cached
from sbs_torch.train.melody.corpora import Corpora

_MIDDLES = (69, 63, 57, 49)
_SYNTHETIC_SINGERS = 8  # to a part
# General MIDI programs: strings, winds and brass for each part, and the sampled "aahs" and "oohs".
_PROGRAMS = (
    (40, 40, 73, 68, 56, 52),
    (71, 71, 41, 65, 69, 53),
    (66, 65, 42, 60, 57, 52),
    (70, 70, 42, 67, 57, 53),
)
_SOLOISTS = (68, 63, 56, 50)  # the median pitch of the solo singers that suit each part best
_SEATS = 300  # in each part, which singers fill by their share and how well they suit it
_FRAMES = 96
_VALIDATION = 40
_STEPS = 255  # in which levels are stored


class Choirs(PieceData):
    """``corpora`` weighs the folders of ``root`` that give voices, and ``writing`` the music."""

    def __init__(
        self,
        root: str,
        stems: list[str],
        sound_fonts: list[str],
        performances: int,
        corpora: Mapping[str, float] | None = None,
        writing: Mapping[str, float] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._root, self._shares = Path(root).expanduser(), dict(corpora or {"solo": 1})
        self._writing = {kind: share for kind, share in (writing or {"bach": 1}).items() if share}
        if not self._writing:
            raise InputError("data.writing: give at least one kind of music a share")
        files = partial(self._corpora().files, split="train")
        self._voices = {name: files(name) for name, share in self._shares.items() if share}
        if not any(self._voices.values()):
            self._voices = {"solo": Corpus(root, "solo", AUDIO_SUFFIXES).train}
        folders = sorted((self._root / "choir").glob("*_stems"))
        found = [file for folder in folders for file in files_in(folder, AUDIO_SUFFIXES)]
        self._stems = [file for file in found if any(Path(file.stem).match(x) for x in stems)]
        self._fonts, self._count = [Path(font) for font in sound_fonts], performances
        for font in self._fonts:
            if not font.is_file():
                raise InputError(
                    f"{font}: no such sound font; install it, or give data.sound_fonts=[]"
                )

    def load(self) -> None:
        players, pieces = cache(self._players), cache(partial(repertoire, cache=self.cache))
        files = [*(f for own in self._voices.values() for f in own), *self._stems, *self._fonts]
        sources = [(f.name, f.stat().st_size) for f in files], self._shares, self._writing
        shares = np.array(list(self._writing.values()), float)

        def build(number: int, seed: int) -> Example:
            rng = np.random.default_rng(seed)
            own = pieces(str(rng.choice(list(self._writing), p=shares / shares.sum())))
            # Every tenth piece is kept for validation.
            pool = [piece for i, piece in enumerate(own) if (i % 10 == 0) == (number < 0)] or own
            return _labelled(perform(pool[rng.integers(len(pool))], players(), rng))

        numbers = range(-min(_VALIDATION, self._count), self._count)
        made = [cached(self.cache, [], f"choir {sources} {n}", partial(build, n)) for n in numbers]
        self.whole = [_unpacked(example, slice(None)) for example in made[: -self._count]]
        self.pieces = [(_FRAMES, example) for example in made[-self._count :]]

    def draw(self, piece: Example, rng: np.random.Generator) -> Example:
        first = int(rng.integers(len(piece["notes"]) - _FRAMES))
        example, key = _unpacked(piece, slice(first, first + _FRAMES)), int(rng.integers(-2, 3))
        levels = example["levels"].roll(key * BINS_PER_NOTE, 1)
        slip = float(np.clip(rng.normal(0, 0.25), -1, 1))  # of the tuning, in bins
        levels = levels.lerp(levels.roll(1 if slip > 0 else -1, 1), abs(slip))
        colour = np.interp(np.linspace(0, 19, levels.shape[1]), range(20), rng.normal(0, 0.04, 20))
        levels = (levels + torch.from_numpy(colour).float()[:, None] * (levels > 0)).clamp(min=0)
        if rng.random() < 0.03:  # as when the network is called without the brief levels
            levels[..., 1] = levels[..., 0]
        notes = example["notes"]
        return example | {
            "levels": levels,
            "notes": (notes + key).clamp(0, PITCHES - 1).masked_fill(notes == PITCHES, PITCHES),
            "bend": example["bend"] + slip / BINS_PER_NOTE,
        }

    def _corpora(self) -> Corpora:
        return Corpora(self._root, self.cache, ["free_time"])

    def _players(self) -> Players:
        def bank(build: Any, *arguments: Any) -> Bank:
            recipe = f"{build.__name__} {[getattr(x, 'name', x) for x in arguments]}"
            return Bank(cached(self.cache, [], recipe, partial(build, *arguments)))

        players = Players(
            self._choristers(), [], [], [bank(instrument_bank, f, 0, 26, 96) for f in self._fonts]
        )
        for middle, programs in zip(_MIDDLES, _PROGRAMS, strict=True):
            players.sampled_singers.append(
                [
                    bank(lambda m, _, seed: synthetic_bank(m, seed), middle, n)
                    for n in range(_SYNTHETIC_SINGERS)
                ]
            )
            players.instruments.append(
                [
                    bank(instrument_bank, font, program, middle - 14, middle + 14)
                    for font in self._fonts
                    for program in programs
                ]
            )
        return players

    def _choristers(self) -> list[list[Chorister]]:
        """A choir's own stems, if any are chosen, take as many seats as all the solo singers."""
        corpora = self._corpora()

        def heard(files: Sequence[Path]) -> list[Chorister]:
            def cut(file: Path, seed: int) -> Example:
                return syllables(corpora.voice(file))

            found = (
                Chorister(cached(self.cache, [f], "syllables", partial(cut, f))) for f in files
            )
            return [singer for singer in found if len(singer.pitch) > 8]

        singers, shares = [], []
        for name, files in self._voices.items():
            singers += (own := heard(files))
            worth = np.sqrt([singer.seconds for singer in own])
            shares += list(self._shares.get(name, 1) * worth / worth.sum())
        middles, result = np.array([np.median(singer.pitch) for singer in singers]), []
        for voice, wanted in zip(VOICES, _SOLOISTS, strict=True):
            odds = np.array(shares) * np.exp(-(((middles - wanted) / 3.5) ** 2) / 2)
            seats = np.rint(_SEATS * odds / max(odds.sum(), 1e-3 * sum(shares), 1e-9)).astype(int)
            stems = heard([file for file in self._stems if file.stem.lower().startswith(voice)])
            seated = [singer for singer, n in zip(singers, seats, strict=True) for _ in range(n)]
            result.append(seated + stems * (_SEATS // max(len(stems), 1)))
        return result


def _labelled(performance: Performance) -> Example:
    level, brief, tuning = log_spectrum(torch.from_numpy(performance.samples))
    hop, shape = HOP_SAMPLES / SAMPLE_RATE, (len(level), len(performance.lines))
    time, notes, start = np.arange(len(level)) * hop, np.full(shape, PITCHES), np.zeros(shape)
    for voice, line in enumerate(performance.lines):
        for onset, offset, pitch in line:
            span = (time >= onset) & (time < offset)
            if span.any():
                semitone = round(pitch - float(tuning[span].mean())) - LOWEST
                notes[span, voice] = np.clip(semitone, 0, PITCHES - 1)
                start[span.argmax(), voice] = onset > 0
    sung = performance.contours.T[np.rint(time / HOP).astype(int)]
    bend = (sung - tuning.numpy()[:, None] - LOWEST - notes).clip(-1.5, 1.5)
    return {
        "levels": (_STEPS * torch.stack([level, brief], 2)).round().byte(),
        "notes": torch.from_numpy(notes),
        "start": torch.from_numpy(start).float(),
        "bend": torch.from_numpy(bend).float(),
    }


def _unpacked(example: Example, frames: slice) -> Example:
    cut = {name: values[frames] for name, values in example.items()}
    return cut | {"levels": cut["levels"].float() / _STEPS}
