"""A real singer made to sing any line, legato, from the syllables of one recording."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d

from sbs_torch._values import HOP, SAMPLE_RATE, hz_to_midi, midi_to_hz
from sbs_torch.features._framing import HOP_SAMPLES
from sbs_torch.models._contour import smooth_noise
from sbs_torch.train.augment.lines import cycle_rate, overlap_add, pitch_marks
from sbs_torch.train.corpus import Example

_LEAD = 10  # frames that are kept before each vowel, for its consonant
_SHORTEST = 22  # frames


class Manner(NamedTuple):
    """What the singers of one performance have in common."""

    spread: float  # semitones by which they stray
    vibrato: float  # semitones, at most
    diction: float  # how deep the dips between syllables are, in dB


def syllables(stem: Example, seed: int = 0) -> Example:
    """The steady notes of a stem end to end, each with the consonant before it."""
    pitch, known = stem["pitch"].numpy(), stem["known"].numpy()
    samples = stem["samples"].float().numpy()
    frames = samples[: len(samples) // HOP_SAMPLES * HOP_SAMPLES].reshape(-1, HOP_SAMPLES)
    power, kept, levels = frames.var(1), [np.zeros(0, int)], []
    floor = np.quantile(power, 0.9) / 60  # below which a note may be a neighbour's
    for first, stop in np.rint(stem["notes"].numpy()[:, :2] / HOP).astype(int):
        sung = first + np.flatnonzero(~np.isnan(pitch[first : min(stop, len(frames))]))
        if len(sung) < _SHORTEST or sung[0] < _LEAD:
            continue
        level, span = np.median(pitch[sung]), np.arange(sung[0], sung[-1] + 1)
        away = abs(pitch[span] - level)
        steady = (away < 1).mean() > 0.75 and (away[4:-4] < 3).mean() > 0.97
        if steady and np.median(power[span]) > floor:
            kept.append(np.arange(sung[0] - _LEAD, sung[-1] + 1))
            levels.append(level)
    index = np.concatenate(kept)
    own, rate = frames[index].ravel(), cycle_rate(pitch)[index]
    arrays = {
        "samples": own.astype(np.float16),
        "marks": pitch_marks(own, rate) if levels else index,
        "period": 1 / rate,
        "unvoiced": (np.isnan(pitch) & known)[index],
        "edges": np.cumsum([len(x) for x in kept]),
        "pitch": np.array(levels, float),
    }
    return {name: torch.from_numpy(array) for name, array in arrays.items()}


class Chorister:
    def __init__(self, example: Example) -> None:
        self._samples = example["samples"].float().numpy()
        self._marks, self._period, self._unvoiced, self._edges, self.pitch = (
            example[name].numpy() for name in ("marks", "period", "unvoiced", "edges", "pitch")
        )
        self._sizes = np.diff(self._edges) - _LEAD
        self.seconds = float(self._sizes.sum() * HOP)
        self._wander = hz_to_midi(SAMPLE_RATE / self._period) - np.repeat(
            self.pitch, np.diff(self._edges)
        )

    def sing(
        self,
        line: np.ndarray,
        slurred: np.ndarray,
        frames: int,
        manner: Manner,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The samples of ``line`` [N, 3], and their pitch in each frame.

        A note that is ``slurred`` carries on the syllable before it.
        """
        late = rng.normal(0, 0.08 * manner.spread) + rng.normal(0, 0.15 * manner.spread, len(line))
        onsets = np.maximum.accumulate(
            np.rint((line[:, 0] + late) / HOP).astype(int).clip(0, frames)
        )
        ends = np.rint((line[:, 1] + rng.normal(0, 0.02, len(line))) / HOP).astype(int)
        joined = np.append(line[1:, 0] - line[:-1, 1] < HOP, False)
        ends = np.where(joined, np.roll(onsets, -1), ends).clip(onsets, frames)
        curve = _curve(line[:, 2], onsets, frames, manner, rng)

        place, gain = np.zeros(frames), np.zeros(frames)
        spans: list[tuple[int, int, int]] = []  # each syllable's onset and end, and its lead
        for head, after in pairwise([*np.flatnonzero(~slurred), len(line)]):
            onset, end = onsets[head], ends[after - 1]
            if end - onset < 4:
                continue
            cost = 0.6 * abs(self.pitch - line[head:after, 2].mean())
            cost += 2 * np.log((end - onset) / self._sizes).clip(min=0)
            index = int((cost + rng.uniform(0, 3, len(cost))).argmin())
            lead = min(
                int(rng.integers(3, _LEAD + 1)),
                onset,
                (onset - spans[-1][0]) // 3 if spans else _LEAD,
            )
            path = np.append(np.arange(-lead, 0), _held(self._sizes[index], end - onset))
            place[onset - lead : end] = self._edges[index] + _LEAD + path
            gain[onset - lead : end] = 1
            if lead > 0:
                gain[onset - lead : onset] = 10 ** (-manner.diction * rng.uniform(0.3, 1.5) / 20)
            spans.append((onset, end, lead))
        source = np.rint(place).astype(int).clip(0, len(self._period) - 1)
        wander = gaussian_filter1d(self._wander[source].clip(-1.2, 1.2), 1)
        curve += rng.uniform(0.4, 1) * (wander - 0.7 * gaussian_filter1d(wander, 20))
        old, new = self._period[source], SAMPLE_RATE / midi_to_hz(curve)
        speed = ((old / new) ** rng.uniform(0.2, 1) * rng.uniform(0.94, 1.04)).clip(0.8, 1.4)
        unvoiced = self._unvoiced[source] | (gain == 0)
        samples = overlap_add(self._samples, self._marks, place, old, new, speed, unvoiced)
        gain *= _evenness(samples.reshape(frames, -1), spans, rng)
        gain = gaussian_filter1d(gain * 10 ** (2.5 * smooth_noise(rng, frames, 150) / 20), 1)
        ramp = np.arange(HOP_SAMPLES, dtype=np.float32) / HOP_SAMPLES
        gain = gain.astype(np.float32)[:, None]
        return samples * (gain + np.diff(gain, axis=0, append=gain[-1:]) * ramp).ravel(), curve


def _curve(
    pitch: np.ndarray, onsets: np.ndarray, frames: int, manner: Manner, rng: np.random.Generator
) -> np.ndarray:
    """The notes, a little out of tune, joined by glides and shaken by vibrato."""
    time = np.arange(frames)
    note = (np.searchsorted(onsets - rng.integers(0, 4), time, "right") - 1).clip(min=0)
    since = (time - onsets[note]).clip(min=0) * HOP
    level = (
        pitch + rng.normal(0, 0.5 * manner.spread) + rng.normal(0, 0.6 * manner.spread, len(pitch))
    )
    deep = rng.random(len(pitch)) < rng.choice([0, 0.1, 0.3])
    scoop = rng.exponential(1.5 * manner.spread, len(pitch)) + deep * rng.uniform(1, 3, len(pitch))
    fading = np.exp(-since / rng.uniform(0.03, 0.13))
    curve = gaussian_filter1d(level[note] - scoop[note] * fading, rng.uniform(1.5, 4.5))
    rate = rng.uniform(4.6, 6.8) * (1 + 0.06 * smooth_noise(rng, frames, 40))
    depth = manner.vibrato * rng.random() * (1 + 0.3 * smooth_noise(rng, frames, 60))
    depth *= gaussian_filter1d((0.3 + since / 0.4).clip(max=1), 3)
    drift = 0.5 * manner.spread * smooth_noise(rng, frames, 25)
    return curve + drift + depth * np.sin(2 * np.pi * HOP * np.cumsum(rate))


def _held(size: int, frames: int) -> np.ndarray:
    """A path through a vowel of ``size`` frames, back and forth in its middle if it is short."""
    if frames <= size:
        return np.arange(frames, dtype=float)
    low, high = 0.3 * size, 0.8 * size
    turns = np.array([0, *[high, low] * int((frames - size) / size + 0.3), size - 1])
    travelled = np.append(0, np.cumsum(abs(np.diff(turns))))
    return np.interp(np.linspace(0, travelled[-1], frames), travelled, turns)


def _evenness(
    frames: np.ndarray, spans: list[tuple[int, int, int]], rng: np.random.Generator
) -> np.ndarray:
    """Gains that bring the syllables to about unit loudness, and sustain them as a choir does."""
    power = gaussian_filter1d(np.einsum("ij,ij->i", frames, frames) / HOP_SAMPLES, 2) + 1e-12
    gain, sustain = np.zeros(len(frames)), rng.uniform(0.1, 0.45)
    for onset, end, lead in spans:
        usual = power[onset:end].mean()
        own = (usual / power[onset - lead : end]) ** sustain
        own[:lead] = np.sqrt(usual / power[onset - lead : onset]).clip(max=1)
        gain[onset - lead : end] = own.clip(max=2.5) / np.sqrt(usual) * 10 ** rng.normal(0, 0.1)
    return gain
