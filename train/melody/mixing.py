"""One training example: a line is drawn, and then put in a room or in front of a band."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from sbs_torch._values import HOP
from sbs_torch.features._framing import HOP_SAMPLES
from sbs_torch.train.augment import studio
from sbs_torch.train.augment.acoustics import recorded
from sbs_torch.train.augment.ensembles import Bank
from sbs_torch.train.augment.lines import Line, cut, excerpt, flattened, resung, spoken, transposed
from sbs_torch.train.augment.players import chords, played
from sbs_torch.train.augment.tunes import made_up, made_up_speech, on_contour, speech_contour
from sbs_torch.train.corpus import Example
from sbs_torch.train.free_time.paths import labelled_path

FRAMES = 400
_Item = TypeVar("_Item")
_NARROW_EDGE = 3900.0  # Hz
_TAUGHT_WEIGHT = 0.4  # of model-labelled notes, against 1 for exact ones


class Track(NamedTuple):
    voice: Example
    backing: Example | None
    narrow: bool  # nothing above 4 kHz


class Drawn(NamedTuple):
    line: Line
    weight: float = 1.0
    band: float = 0.5  # the chance of being accompanied
    edge: float = np.inf  # Hz above which it is silent
    own_backing: np.ndarray | None = None
    is_speech: bool = False


class Mixer:
    """``shares`` gives the weight of each corpus, and of each kind of line that is made here."""

    def __init__(
        self,
        corpora: Mapping[str, Sequence[Track]],
        contours: Sequence[Example],
        speech: Sequence[Example],
        banks: Sequence[Bank],
        shares: Mapping[str, float],
    ) -> None:
        self._corpora, self._speech, self._banks = corpora, speech, banks
        self._contours = contours
        self._backed = [t for tracks in corpora.values() for t in tracks if t.backing is not None]
        self._wide = [track for track in self._backed if not track.narrow]
        self._kinds = list(shares)
        self._shares = np.array(list(shares.values())) / sum(shares.values())

    def kind(self, rng: np.random.Generator) -> str:
        return self._kinds[rng.choice(len(self._kinds), p=self._shares)]

    def example(self, rng: np.random.Generator) -> Example:
        kind = self.kind(rng)
        drawn = self.draw(kind, rng)
        line = drawn.line
        accompanied = rng.random() < drawn.band
        level = studio.loudness(line.samples)
        samples = line.samples / np.float32(max(level, 1e-3))
        if accompanied:
            audio, band = self._with_band(drawn, samples, rng)
        else:
            audio, band = alone(line, samples, rng), np.zeros(FRAMES, bool)
        # A song may have bars of voice alone, and a break for one instrument.
        told = accompanied or rng.random() < (0.4 if kind == "instrument" else 0.15)
        voiced = ~np.isnan(line.pitch)
        wanted = not (told and kind == "instrument")
        notes = line.notes.copy() if wanted else line.notes[:0]
        notes[:, :2] = (notes[:, :2] / HOP).round().clip(0, FRAMES)
        return {
            "audio": torch.from_numpy(audio[:, :-1].astype(np.float32)),
            "pitch": torch.from_numpy(line.pitch).float(),
            "known": torch.from_numpy(line.known),
            "sung": torch.from_numpy(voiced & wanted),
            "band": torch.from_numpy(band),
            "told": torch.tensor(told),
            "speech": torch.tensor(drawn.is_speech),
            "weight": torch.tensor(drawn.weight * (not drawn.is_speech)),
            **labelled_path(line.pitch, notes, rng),
        }

    def draw(self, kind: str, rng: np.random.Generator) -> Drawn:
        if kind == "synthetic":
            return Drawn(made_up(FRAMES, rng, plain=False), band=0.35)
        if kind == "contours":
            return Drawn(on_contour(_one(self._contours, rng), FRAMES, rng), 0.7, 0.3)
        if kind == "tones":
            return Drawn(made_up(FRAMES, rng, plain=True), band=0.25)
        if kind == "instrument":
            return Drawn(played(FRAMES, _one(self._banks, rng), rng), weight=0.5, band=0)
        if kind == "silence":
            quiet = np.zeros(FRAMES * HOP_SAMPLES, np.float32)
            line = Line(quiet, np.full(FRAMES, np.nan), np.ones(FRAMES, bool), np.zeros((0, 3)))
            return Drawn(line, band=0.85)
        if kind == "speech":
            return Drawn(self._talk(rng), band=0.1, is_speech=True)
        return self.sung(_one(self._corpora[kind], rng), rng)

    def sung(self, track: Track, rng: np.random.Generator) -> Drawn:
        speed = 2 ** (rng.uniform(-3, 4) / 12) if rng.random() < 0.85 else 1.0
        edge = _NARROW_EDGE * speed if track.narrow else np.inf
        weight = 1.0 if track.voice["labelled"] else _TAUGHT_WEIGHT / (1 + track.narrow)
        if track.voice["labelled"] and rng.random() < 0.4:
            frames = round(FRAMES * np.exp(rng.uniform(-0.35, 0.35)))
            line = cut(track.voice, lively_start(track.voice, frames * speed, rng), frames, speed)
            return Drawn(resung(line, FRAMES, rng), weight, 0.4, edge)
        first = lively_start(track.voice, FRAMES * speed, rng)
        line = cut(track.voice, first, FRAMES, speed)
        if track.backing is None:
            return Drawn(line, weight, 0.5 if track.voice["labelled"] else 0.8, edge)
        own = excerpt(track.backing, first, FRAMES, speed) if rng.random() < 0.45 else None
        return Drawn(line, weight, 0.92 if track.narrow else 0.8, edge, own)

    def _talk(self, rng: np.random.Generator) -> Line:
        """Real speech, synthetic speech, or a singer's words with the melody of speech."""
        chance, speed = rng.random(), 2 ** (rng.uniform(-5, 2) / 12)
        if chance < 0.65 and self._speech:
            stem, frames = _one(self._speech, rng), round(FRAMES * rng.uniform(0.85, 1.3))
            if chance < 0.2:
                return cut(stem, lively_start(stem, FRAMES * speed, rng), FRAMES, speed)
            # Most people speak lower and more evenly than those who record prompts.
            line = cut(stem, lively_start(stem, frames * speed, rng), frames, speed)
            return flattened(line, FRAMES, rng.uniform(0.35, 1), rng.uniform(-6, 1))
        if chance < 0.87:
            return made_up_speech(FRAMES, rng)
        stem = _one(_one(list(self._corpora.values()), rng), rng).voice
        frames = round(FRAMES * rng.uniform(1.2, 2))
        line = cut(stem, lively_start(stem, frames, rng), frames, 1.0)
        return spoken(line, speech_contour(FRAMES, rng)[0])

    def _with_band(
        self, drawn: Drawn, samples: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Stereo audio, and the frames in which the band can be heard."""
        backing, edge = drawn.own_backing, drawn.edge
        if backing is None and (not self._backed or rng.random() < 0.1):
            backing = chords(drawn.line, self._banks, rng)
        elif backing is None:
            backing, reach = self._backing(self._backed, rng)
            if reach < edge and self._wide and rng.random() < 0.6:
                # Or else whatever lay above the band's edge would give the voice away.
                other = self._backing(self._wide, rng)[0]
                backing, reach = backing + other - studio.below(other, reach), np.inf
            edge = min(edge, reach)
        backing = backing / np.float32(studio.loudness(backing))
        if self._backed and rng.random() < 0.12:  # a denser arrangement
            other = self._backing(self._backed, rng)[0]
            backing += other * np.float32(rng.uniform(0.4, 1) / studio.loudness(other))
        if rng.random() < 0.35:  # guitars or keyboards in the singer's key
            other = chords(drawn.line, self._banks, rng)
            other = studio.overdriven(other, rng) if rng.random() < 0.5 else other
            backing += other * np.float32(rng.uniform(0.4, 1.5) / studio.loudness(other))
        if self._banks and rng.random() < (0.15 if samples.any() else 0.5):
            lead = played(FRAMES, _one(self._banks, rng), rng).samples
            lead = studio.overdriven(lead, rng) if rng.random() < 0.25 else lead
            backing += lead * np.float32(rng.uniform(0.3, 1.3) / studio.loudness(lead))
        if rng.random() < 0.75 and samples.any():
            step = rng.choice([-5, -4, -3, 3, 4, 7, -12, 12])
            harmony = transposed(drawn.line, step).samples if rng.random() < 0.12 else None
            voice = studio.produced_voice(samples, harmony, rng)
            voice /= np.float32(max(studio.loudness(voice[0]), 1e-3) / studio.loudness(samples))
        else:
            voice = np.stack([samples, 0 * samples])
        band = studio.produced_band(backing, rng)
        ratio = rng.normal(-1, 4) if rng.random() < 0.9 else rng.uniform(6, 22)
        band *= np.float32(10 ** (-ratio / 20) / studio.loudness(band[0]))
        audio = voice + band
        heard = band[0].reshape(FRAMES, -1).std(1) > 0.02 * studio.loudness(audio[0])
        if rng.random() < 0.3:
            audio = studio.compressed(audio, rng)
        edge = min(edge, _NARROW_EDGE) if rng.random() < 0.04 else edge
        if rng.random() < 0.55:
            audio[1] = 0
            if rng.random() < 0.15:
                audio[0] = recorded(audio[0], rng)
        return (studio.below(audio, edge) if edge < 8000 else audio), heard

    def _backing(
        self, tracks: Sequence[Track], rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        track, speed = _one(tracks, rng), 2 ** (rng.uniform(-4, 5) / 12)
        assert track.backing is not None
        last = len(track.backing["samples"]) // HOP_SAMPLES - int(FRAMES * speed)
        samples = excerpt(track.backing, int(rng.integers(max(last, 1))), FRAMES, speed)
        return samples, _NARROW_EDGE * speed if track.narrow else np.inf


def alone(line: Line, samples: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    soft = len(line.notes) > 0 and rng.random() < 0.12
    if soft:
        samples = studio.with_dynamics(samples, line.notes, rng)
    if not soft and samples.any() and rng.random() < 0.12:
        audio = studio.produced_voice(samples, None, rng)
        return audio if rng.random() < 0.5 else audio * np.array([[1], [0]])
    if not soft:
        samples = studio.disturbed(samples, 1.0, rng)
    if not soft and samples.any() and rng.random() < 0.55:
        samples = recorded(samples, rng, 0.4)
    elif rng.random() < 0.7:
        samples = samples + rng.standard_normal(len(samples), np.float32) * 10 ** rng.uniform(
            -5, -3
        )
    # Two microphones never quite agree.
    return np.stack(
        [samples, (rng.random() < 0.15) * rng.normal(0, 0.3) * np.diff(samples, append=0)]
    )


def lively_start(stem: Example, frames: float, rng: np.random.Generator) -> int:
    """A frame from which, if one is soon found, the excerpt is not mostly silent."""
    for _ in range(3):
        first = int(rng.integers(max(len(stem["pitch"]) - int(frames), 1)))
        if stem["pitch"][first : first + int(frames)].isnan().float().mean() < 0.8:
            break
    return first


def _one(items: Sequence[_Item], rng: np.random.Generator) -> _Item:
    return items[int(rng.integers(len(items)))]
