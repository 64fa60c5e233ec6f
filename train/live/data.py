"""Training data for the causal network: the melody network's voices, without their bands."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch

from sbs_torch._values import HOP
from sbs_torch.models.free_time._notes import SHORTEST_NOTE
from sbs_torch.models.live.chain import HELD, ONSET
from sbs_torch.train.augment import studio
from sbs_torch.train.augment.ensembles import Bank
from sbs_torch.train.augment.lines import cut, resung
from sbs_torch.train.corpus import Example
from sbs_torch.train.melody.corpora import Corpora
from sbs_torch.train.melody.data import Mixtures
from sbs_torch.train.melody.mixing import FRAMES, Drawn, Mixer, Track, alone, lively_start

_VALIDATION_FILES = 9


class SoloMixer(Mixer):
    def __init__(
        self,
        corpora: Mapping[str, Sequence[Track]],
        contours: Sequence[Example],
        speech: Sequence[Example],
        banks: Sequence[Bank],
        shares: Mapping[str, float],
    ) -> None:
        solos = {
            name: [Track(_as_sung(track.voice), None, track.narrow) for track in tracks]
            for name, tracks in corpora.items()
        }
        super().__init__(solos, contours, speech, banks, shares)

    def example(self, rng: np.random.Generator) -> Example:
        line = self.draw(self.kind(rng), rng).line
        samples = line.samples / np.float32(max(studio.loudness(line.samples), 1e-3))
        return {
            "audio": torch.from_numpy(alone(line, samples, rng)[0].astype(np.float32)),
            "f0": torch.from_numpy(line.pitch).float(),
            "known": torch.from_numpy(line.known),
            **_path(line.notes),
        }

    def sung(self, track: Track, rng: np.random.Generator) -> Drawn:
        """Faster playing makes a smaller throat, so the speeds reach up to a child's."""
        speed = 2 ** (rng.triangular(-4, 0, 8) / 12)
        if rng.random() < 0.6:
            first = lively_start(track.voice, FRAMES * speed, rng)
            return Drawn(cut(track.voice, first, FRAMES, speed))
        frames = round(FRAMES * np.exp(rng.uniform(-0.3, 0.35)) / speed**0.5)
        line = cut(track.voice, lively_start(track.voice, frames * speed, rng), frames, speed)
        return Drawn(resung(line, FRAMES, rng))


class Solos(Mixtures):
    """Validates on voices alone, and against the teacher's notes where nobody marked any."""

    mixer = SoloMixer

    def validation(self, corpora: Corpora) -> list[Example]:
        return [
            corpora.voice(file) | {"corpus": torch.tensor(index)}
            for index, name in enumerate(self.names)
            for file in corpora.files(name, "validation")[:_VALIDATION_FILES]
        ]


def _as_sung(stem: Example) -> Example:
    """Marked pitches are held within the upper part of the F0, as they may be written or sharp."""
    if not stem["labelled"]:
        return stem
    notes, f0 = stem["notes"].numpy().copy(), stem["pitch"].numpy()
    for note in notes:
        own = f0[round(note[0] / HOP) : round(note[1] / HOP)]
        if len(own := own[abs(own - note[2]) < 2.5]):
            note[2] = np.clip(note[2], *np.percentile(own, [50, 80]))
    return stem | {"notes": torch.from_numpy(notes)}


def _path(notes: np.ndarray) -> Example:
    """Each frame's state, and its note's pitch and age in frames."""
    age, pitch = np.zeros(FRAMES, np.int64), np.zeros(FRAMES, np.float32)
    states = np.zeros(FRAMES, np.int64)
    frames = (notes[:, :2] / HOP).round().clip(0, FRAMES).astype(int)
    limits = [*frames[1:, 0], FRAMES]
    for (first, stop), limit, value in zip(frames, limits, notes[:, 2], strict=False):
        if (stop := min(stop, limit)) - first >= SHORTEST_NOTE:
            age[first:stop], pitch[first:stop] = np.arange(stop - first), value
            states[first:stop] = (ONSET + age[first:stop]).clip(max=HELD)
    named = {"states": states, "pitch": pitch, "age": age}
    return {name: torch.from_numpy(values) for name, values in named.items()}
