"""Training data for following a sung line: takes as the network hears them, and their scores."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sbs_torch._values import Notes, Score
from sbs_torch.features._live_spectrum import windows_of
from sbs_torch.features._live_stack import THIRDS, LiveStack
from sbs_torch.io.files import AUDIO_SUFFIXES, companion, files_in, recording_name
from sbs_torch.io.scores.reading import read_melody
from sbs_torch.io.splits import split_recordings
from sbs_torch.io.tables.kinds import read_notes, read_singers
from sbs_torch.io.weights import BUNDLED
from sbs_torch.models.follower._events import HOP, Events, score_events
from sbs_torch.models.follower._line import KEYS, Sung, folded
from sbs_torch.models.follower._voice import Memory
from sbs_torch.pipelines.networks import model_of_kind
from sbs_torch.train.augment.acoustics import recorded
from sbs_torch.train.batches import PieceData
from sbs_torch.train.corpus import Corpus, Example, cached, table_beside
from sbs_torch.train.melody.stems import decoded

_FRAMES = 160
_VALUES = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16])  # of a made-up score, in quarters


class SungLines(PieceData):
    """Takes with ``X.notes.csv``. The ``copies`` of each are over a backing, or in a room, or both.

    A take's score is ``X.musicxml`` where that has the labelled notes, and is otherwise made up.
    """

    def __init__(
        self, root: str, corpora: list[str], copies: int, voice: str, **options: Any
    ) -> None:
        super().__init__(**options)
        found = [name for name in corpora if (Path(root).expanduser() / name).is_dir()]
        self._corpora = [Corpus(root, name, AUDIO_SUFFIXES) for name in found or corpora[:1]]
        self._backings, self._copies = _training_backings(Path(root).expanduser()), copies
        self._voice = BUNDLED / "follower_voice.safetensors" if voice == "default" else Path(voice)
        self._network = model_of_kind(voice, "follower_voice")

    def load(self) -> None:
        for corpus in self._corpora:
            for path in corpus.train:
                for copy in range(self._copies + 1):
                    self.pieces.append((_FRAMES, self._take(path, copy)))
            for path in corpus.validation:
                self.whole += [self._take(path, copy) for copy in sorted({0, self._copies})]

    def draw(self, piece: Example, rng: np.random.Generator) -> Example:
        """From the start or from some note on, in another key and against a less exact score."""
        starts = piece["starts"]
        spare = int((starts < len(piece["voiced"]) - _FRAMES).sum())
        note = int(rng.integers(2, spare)) if spare > 2 and rng.random() < 0.5 else 1
        first = max(int(starts[note]) - (int(rng.integers(75)) if note == 1 else 0), 0)
        stop = min(int((starts < first + _FRAMES).sum()) + 6, len(starts))
        chosen = pad(torch.arange(note, stop), (1, 0))
        events = {name: piece[name][chosen] for name in (*Events._fields[:-1], "starts")}
        events = _tied(events) if rng.random() < 0.3 else events
        sung = {name: piece[name][first : first + _FRAMES] for name in Sung._fields}

        count, frames = len(events["starts"]), len(sung["voiced"])
        sway = np.cumsum(rng.normal(0, rng.uniform(0, 0.05), count))
        slower = rng.normal(0, 0.25) + sway + rng.normal(0, rng.uniform(0, 0.15), count)
        events["seconds"] = events["seconds"] * torch.from_numpy(np.exp(slower)).float()
        drift = np.arange(frames) * HOP * THIRDS * rng.normal(0, 0.05)
        key = torch.from_numpy(rng.integers(KEYS) * (rng.random() < 0.6) + drift.round()).long()
        sung["classes"] = sung["classes"].gather(1, (torch.arange(KEYS) - key[:, None]) % KEYS)
        sizes = {"counts": torch.tensor(count), "lengths": torch.tensor(frames)}
        return {**events, **sung, **sizes, "starts": events["starts"] - first}

    def _take(self, path: Path, copy: int) -> Example:
        labels = table_beside(path, "notes")
        notes, written = read_notes(labels), companion(path, ".musicxml")
        score = None if written is None else read_melody(written)
        if score is None or not np.array_equal(score.pitch, notes.pitch):
            score = made_up_score(notes)
        events = score_events([score])
        assert score.onset is not None
        time = np.interp(events.quarter[0], score.onset, notes.onset, -1e3)
        recipe = f"sung line {copy} {len(self._backings)}"
        return {
            **cached(self.cache, [path, self._voice], recipe, partial(self._heard, path, copy)),
            **{name: field[0] for name, field in zip(Events._fields[:-1], events, strict=False)},
            "starts": torch.from_numpy(time / HOP).float(),
        }

    def _heard(self, path: Path, copy: int, seed: int) -> Example:
        samples, rng = self._samples(path), np.random.default_rng(seed)
        if copy and self._backings:
            band = self._samples(self._backings[rng.integers(len(self._backings))])
            band = np.resize(np.roll(band, rng.integers(len(band))), len(samples))
            gain = 10 ** rng.normal(0, 0.15) * samples.std() / max(band.std(), 1e-9)
            samples = samples + np.float32(gain) * band
        if copy and (not self._backings or rng.random() < 0.25):
            samples = recorded(samples, rng, 0.7)
        return heard_whole(self._network, torch.from_numpy(samples).float())._asdict()

    def _samples(self, path: Path) -> np.ndarray:
        stem = cached(self.cache, [path], "decoded", partial(decoded, path))
        return stem["samples"].float().numpy()


@torch.no_grad()
def heard_whole(network: nn.Module, samples: Tensor) -> Sung:
    """[T, ...] of [N] samples: what the follower would have heard frame by frame."""
    stack, memory = LiveStack(samples.device), Memory()
    parts = [folded(network(*stack(x), memory)) for x in windows_of(samples[None]).split(128, 1)]
    return Sung(*(torch.cat(column, 1)[0] for column in zip(*parts, strict=True)))


def _tied(events: Example) -> Example:
    """With repeated notes joined, as when a verse has more syllables than the score has notes."""
    pitch = events["rolls"][:, 0].argmax(1)
    new = pad((pitch.diff() != 0) | (events["sounded"][:-1] < 0.9), (1, 0), value=True)
    tied = {name: field[new] for name, field in events.items()}
    total, sounded = (
        torch.zeros_like(tied["seconds"]).index_add(0, new.cumsum(0) - 1, events["seconds"] * share)
        for share in (1, events["sounded"])
    )
    return tied | {"seconds": total, "sounded": sounded / total}


def made_up_score(notes: Notes) -> Score:
    """What sung notes might have been read from: whole semitones, and plain note values."""
    gaps = np.diff(notes.onset, append=notes.offset[-1]).clip(min=HOP)
    beat = np.median(gaps)
    value = _VALUES[abs(np.log(gaps[:, None] / beat / _VALUES)).argmin(1)]
    held = np.ceil((notes.offset - notes.onset) / beat + 0.5)  # a short silence is not written
    tuning = np.angle(np.exp(2j * np.pi * notes.pitch).sum()) / (2 * np.pi)
    return Score(
        (notes.pitch - tuning).round(),
        np.cumsum(value) - value,
        np.minimum(value, held),
        np.zeros(len(value), int),
        ("voice",),
        np.zeros(len(value), bool),
        np.array([[0.0, 60 / beat]]),
    )


def _training_backings(root: Path) -> list[Path]:
    folder = root / "karaoke"
    if not (folder / "backing").is_dir():
        return []
    files = {recording_name(file): file for file in files_in(folder / "backing", AUDIO_SUFFIXES)}
    return [files[name] for name in split_recordings(files, read_singers(folder)).train]
