"""Training data for the notation model: tunes, and contours with their written notes."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from sbs_torch._values import HOP, Meter, Notes
from sbs_torch.io.files import AUDIO_SUFFIXES, MUSICXML_SUFFIXES, companion, table_suffixes
from sbs_torch.io.scores.reading import read_melody
from sbs_torch.io.tables.kinds import read_beats, read_notes
from sbs_torch.models.notation.contours import OPTIONS, contour_features, note_contours
from sbs_torch.models.notation.prior import METERS, Tune
from sbs_torch.pipelines.hearing import make_ear
from sbs_torch.pipelines.sources import read_source
from sbs_torch.train.batches import PieceData
from sbs_torch.train.corpus import Corpus, Example, cached, table_beside
from sbs_torch.train.notation.excerpts import UNLABELLED, Excerpts
from sbs_torch.train.notation.folk import folk_files, folk_tunes
from sbs_torch.train.notation.tunes import labelled_tune, score_tune, written_tune

_CONTOURS = 128  # notes in a step
_EXCERPTS = 24
_HELD_OUT = 10  # one folk tune in so many
_LEGATO = 0.25  # seconds; a note whose successor comes sooner lasts until then


class WrittenMusic(PieceData):
    """``pop/``, ``lyrics/`` and, if ``folk``, music21's corpus. One piece is a whole step."""

    def __init__(self, root: str, folk: bool, **options: Any) -> None:
        super().__init__(budget=1, **options)
        self._pop = Corpus(root, "pop", table_suffixes("f0"))
        self._lyrics = Corpus(root, "lyrics", AUDIO_SUFFIXES)
        self._folk = folk
        self.tunes: list[Tune] = []

    def load(self) -> None:
        folk, _ = folk_splits(self.cache) if self._folk else ([], [])
        found = [_tune(path) for path in (*self._pop.train, *self._lyrics.train)]
        self.tunes = folk + [tune for tune in found if tune is not None]
        rng = np.random.default_rng(0)
        # The copies differ in their boundaries and tuning, and even out the two corpora.
        paths = 2 * self._pop.train + 6 * self._lyrics.train
        examples = [self._contours(path, rng) for path in paths]
        self._notes = {name: torch.cat([x[name] for x in examples]) for name in examples[0]}
        self.whole = [
            self._contours(p, rng) for p in self._pop.validation + self._lyrics.validation
        ]
        if self.tunes:
            self._excerpts, self.pieces = Excerpts(self.tunes), [(1, None)]

    def draw(self, piece: None, rng: np.random.Generator) -> Example:
        chosen = rng.integers(len(self._notes["option"]), size=_CONTOURS)
        beats, roles = self._excerpts.batch(_EXCERPTS, rng)
        return {
            **{name: x[chosen] for name, x in self._notes.items()},
            "beats": beats,
            "roles": roles,
        }

    def _contours(self, path: Path, rng: np.random.Generator) -> Example:
        pitch = cached(self.cache, [path], "contour", partial(_pitch, path))["pitch"].numpy()
        return _contours(pitch, read_notes(table_beside(path, "notes")), rng)


def folk_splits(cache: Path) -> tuple[list[Tune], list[Tune]]:
    """The folk tunes to learn from, and those that are held out."""
    tunes = []
    for file in folk_files():
        parsed = cached(cache, [file], "folk tunes", partial(_parsed, file))
        for meter, notes in zip(parsed["meter"].tolist(), parsed["notes"].numpy(), strict=True):
            quarter, _, midi = notes[notes[:, 1] > 0].T
            tunes.append(written_tune(METERS[meter], quarter, midi, False))
    return [tune for i, tune in enumerate(tunes) if i % _HELD_OUT], tunes[::_HELD_OUT]


def _parsed(file: Path, _: int) -> Example:
    tunes = list(folk_tunes(file))
    notes = [torch.from_numpy(notes) for _, notes in tunes]
    return {
        "meter": torch.tensor([METERS.index(Meter.parse(meter)) for meter, _ in tunes]),
        "notes": pad_sequence(notes, True) if notes else torch.zeros(0, 0, 3),
    }


def _tune(path: Path) -> Tune | None:
    if (score := companion(path, *MUSICXML_SUFFIXES)) is not None:
        return score_tune(read_melody(score))
    return labelled_tune(
        read_notes(table_beside(path, "notes")), read_beats(table_beside(path, "beats"))
    )


def _pitch(path: Path, _: int) -> Example:
    cpu = torch.device("cpu")
    (heard,) = make_ear(None, "yin", "no", cpu).hear([read_source(path, None, cpu)])
    return {"pitch": torch.tensor(heard.track.pitch, dtype=torch.float32)}


def _contours(pitch: np.ndarray, notes: Notes, rng: np.random.Generator) -> Example:
    onset = np.sort(notes.onset + rng.normal(0, 0.02, len(notes)))
    joined = np.append(notes.onset[1:] - notes.offset[:-1] < _LEGATO, False)
    times = np.stack([onset, np.where(joined, np.roll(onset, -1), notes.offset)])
    first, stop = np.rint(times / HOP).astype(np.int64).clip(0, len(pitch))
    voiced = np.append(0, np.cumsum(~np.isnan(pitch)))
    sung = voiced[stop] - voiced[first] > 1
    contours, midi = note_contours(pitch, first[sung], stop[sung]), notes.midi[sung]
    octaves, tuning = divmod(np.median(contours.level - midi) + 6, 12)
    tuning = np.full(len(midi), np.clip(tuning - 6, -0.5, 0.5) + rng.normal(0, 0.06))
    features, options = contour_features(contours, tuning)
    option = midi + 12 * int(octaves) - options[:, 0]
    option = np.where((option >= 0) & (option < OPTIONS), option, UNLABELLED)
    return {"contours": features.half(), "option": torch.from_numpy(option)}
