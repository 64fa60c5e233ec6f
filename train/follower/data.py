"""Training data for the follower: recordings with their scores and true positions."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn.functional import pad

from sbs_torch._values import InputError
from sbs_torch.features._live_spectrum import TUNINGS, LiveSpectrum, windows_of
from sbs_torch.features._resample import resample
from sbs_torch.io.audio.recordings import read_audio
from sbs_torch.io.files import AUDIO_SUFFIXES
from sbs_torch.io.scores.reading import read_timed_score
from sbs_torch.io.tables.kinds import read_columns
from sbs_torch.models.follower._chords import FLOOR, LEAST_POWER, PEAK_DECAY
from sbs_torch.models.follower._events import HOP, LOWEST, PITCHES, Events, score_events
from sbs_torch.pipelines.sources import score_for
from sbs_torch.train.augment.acoustics import recorded
from sbs_torch.train.batches import PieceData
from sbs_torch.train.corpus import Corpus, Example, cached, table_beside

_FRAMES = 400


class Performances(PieceData):
    """Recordings whose names match ``hold_out`` are for validation, and all others for training."""

    def __init__(self, root: str, hold_out: list[str], copies: int, **options: Any) -> None:
        super().__init__(**options)
        self._files, self._copies = Corpus(root, "follow", AUDIO_SUFFIXES).files, copies
        self._held = {name for name in self._files if any(Path(name).match(x) for x in hold_out)}

    def load(self) -> None:
        for name, path in self._files.items():
            sources = path, score_for(path, None), table_beside(path, "truth")
            for copy in range(1 if name in self._held else self._copies + 1):
                example = cached(
                    self.cache, sources, f"followed {copy}", partial(_performance, *sources, copy)
                )
                if name in self._held:
                    self.whole.append(example)
                else:
                    self.pieces.append((_FRAMES, example))

    def draw(self, piece: Example, rng: np.random.Generator) -> Example:
        """The events of a run of frames, with the wait before them and the event after them."""
        first = max(int(rng.integers(-_FRAMES // 4, max(len(piece["power"]) - _FRAMES, 1))), 0)
        frames = slice(first, first + _FRAMES)
        begun = torch.searchsorted(piece["starts"], torch.tensor([first, first + _FRAMES]))
        events = pad(
            torch.arange(max(int(begun[0]) - 3, 1), min(int(begun[1]) + 6, len(piece["starts"]))),
            (1, 0),
        )
        return {
            **{name: piece[name][frames] for name in ("power", "floor")},
            **{name: piece[name][events] for name in Events._fields[:-1]},
            "starts": piece["starts"][events] - first,
            "counts": torch.tensor(len(events)),
            "lengths": torch.tensor(len(piece["power"][frames])),
        }


def _performance(path: Path, score_path: Path, labels: Path, copy: int, seed: int) -> Example:
    audio, rate = read_audio(path)
    samples, score = resample(torch.from_numpy(audio), rate), read_timed_score(score_path)
    assert score.onset is not None
    truth, events = read_columns(labels, ["time", "quarter"]), score_events([score])
    if len(truth["time"]) < 2 or (np.diff(truth["quarter"]) < 0).any():
        raise InputError(f"{labels}: needs at least two rows, with 'quarter' rising")
    if truth["time"].max() > len(audio) / rate + 1 or truth["quarter"][-1] > score.onset[-1] + 8:
        raise InputError(f"{labels}: runs past the end of {path.name} or of {score_path.name}")
    if copy:
        samples = torch.from_numpy(recorded(samples.numpy(), np.random.default_rng(seed), 0.7))
    power = LiveSpectrum(LOWEST, PITCHES)(windows_of(samples))[:, TUNINGS // 2]
    fading = torch.arange(len(power)) * np.log(PEAK_DECAY)
    peak = ((power.amax(1).log() - fading).cummax(0).values + fading).exp()
    time = np.interp(events.quarter[0], truth["quarter"], truth["time"], -1e3, 1e6)
    return {
        **{name: field[0] for name, field in zip(Events._fields[:-1], events, strict=False)},
        "power": power,
        "floor": (peak * FLOOR + LEAST_POWER)[:, None],
        "starts": torch.from_numpy(np.maximum.accumulate(time) / HOP).float(),
        "samples": samples,
    }
