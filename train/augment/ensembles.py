"""Random performances of music in four parts, by voices or instruments."""

from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve, lfilter

from sbs_torch._values import SAMPLE_RATE, midi_to_hz
from sbs_torch.models._contour import smooth_noise
from sbs_torch.train.augment.acoustics import hall, recorded
from sbs_torch.train.augment.arranging import arranged, thinned
from sbs_torch.train.augment.choristers import Chorister, Manner
from sbs_torch.train.augment.note_banks import LEAD
from sbs_torch.train.corpus import Example

SECONDS = 12
_FRAMES = 100 * (SECONDS + 1)
_STEP = 160  # samples between the points of a note's pitch curve


class Bank:
    def __init__(self, example: Example) -> None:
        self.samples = example["samples"].float().numpy()
        self.edges, self.pitch = example["edges"].numpy(), example["pitch"].numpy()

    def play(self, curve: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A note that follows ``curve`` in MIDI. A short sample is played back and forth."""
        sizes, count = np.diff(self.edges), len(curve) * _STEP
        cost = abs(self.pitch - np.median(curve)) + 2 * np.log(count / sizes).clip(min=0)
        index = int((cost + rng.uniform(0, 2, len(cost))).argmin())
        place = np.cumsum(np.repeat(2 ** ((curve - self.pitch[index]) / 12), _STEP))
        turn, loop = 0.88 * sizes[index], 0.58 * sizes[index]
        if place[-1] > turn:
            late = place[np.searchsorted(place, turn) :]
            late[:] = turn - loop + abs((late - turn) % (2 * loop) - loop)
        whole = place.astype(np.int64) + self.edges[index]
        low = self.samples[whole]
        return low + (self.samples[whole + 1] - low) * (place % 1).astype(np.float32)


class Players(NamedTuple):
    """For each of soprano, alto, tenor and bass, those who can take it."""

    choristers: list[list[Chorister]]
    sampled_singers: list[list[Bank]]
    instruments: list[list[Bank]]
    pianos: list[Bank]


class Performance(NamedTuple):
    samples: np.ndarray
    lines: list[np.ndarray]  # for each part [N, 3]: onset, offset and the pitch aimed at
    contours: np.ndarray  # [4, frames of 10 ms]: the mean pitch of each part's singers


def perform(piece: np.ndarray, players: Players, rng: np.random.Generator) -> Performance:
    """An excerpt of a piece, as ``as_piece`` gives it."""
    played = bool(players.instruments[0]) and rng.random() < 0.17
    lines = arranged(piece, SECONDS, rng)
    start, sinking = rng.uniform(-0.5, 0.5), -rng.exponential(0.008) * (not played)
    for line in lines:
        line[:, 2] += start + sinking * line[:, 0]
    mix, contours = np.zeros(_FRAMES * _STEP, np.float32), np.zeros((4, _FRAMES))
    if players.pianos and not played and rng.random() < 0.12:
        _accompany(mix, lines, players.pianos[rng.integers(len(players.pianos))], rng)
    lines = thinned(lines, SECONDS, rng)
    size = 1 if played else rng.choice([1, 1, 1, 1, 1, 2, 3, 4])
    spread = 0.06 if played else rng.uniform(0.07, 0.24)
    manner = Manner(spread, rng.choice([0, 0.2, 0.5, 0.9]), rng.uniform(0, 14))
    legato, real = rng.uniform(0, 0.8), rng.choice([0.1, 1], p=[0.12, 0.88])
    balance, mellow = rng.uniform(2, 5), not played and rng.random() < 0.8
    for voice, line in enumerate(lines):
        if not len(line):
            continue
        lean = rng.normal(0, 0.25 if rng.random() < 0.1 else 0.4 * spread)
        line[:, 2] += lean + rng.normal(0, 0.5 * spread, len(line))
        moves = (line[1:, 0] - line[:-1, 1] < 0.01) & (abs(np.diff(line[:, 2])) > 0.7)
        slurred, section = (
            np.append(False, moves & (rng.random(len(moves)) < legato)),
            np.zeros_like(mix),
        )
        for _ in range(size):
            singers = [] if played else players.choristers[voice]
            if singers and (rng.random() < real or not players.sampled_singers):
                singer = singers[rng.integers(len(singers))]
                samples, contour = singer.sing(line, slurred, _FRAMES, manner, rng)
            else:
                banks = (players.instruments if played else players.sampled_singers)[voice]
                samples, contour = _play(line, banks[rng.integers(len(banks))], spread, rng)
            section += samples
            contours[voice] += contour / size
        if mellow:
            section = _mellowed(section, float(np.median(line[:, 2])), rng)
        decibels = rng.normal(0, balance) - (rng.random() < 0.06) * rng.uniform(5, 12)
        mix += section * np.float32(10 ** (decibels / 20) / np.sqrt(size))
    mix = mix[: SECONDS * SAMPLE_RATE] + 1e-3 * rng.standard_normal(
        SECONDS * SAMPLE_RATE, np.float32
    )
    if rng.random() < (0.6 if played else 0.8):
        decay = np.exp(rng.uniform(np.log(0.25), np.log(2 if played else 5)))
        response = hall(rng, decay, rng.uniform(-14, 5) + 2.5 * np.log(decay))
        mix = fftconvolve(mix, response)[: len(mix)]
    return Performance(recorded(mix, rng, 0), lines, contours)


def _mellowed(samples: np.ndarray, pitch: float, rng: np.random.Generator) -> np.ndarray:
    """As loud, with weaker overtones: choral tone is rounder than that of close-miked pop."""
    pole = np.exp(
        -2 * np.pi * midi_to_hz(np.array(pitch)) * 2 ** rng.uniform(-0.5, 3.5) / SAMPLE_RATE
    )
    low = lfilter([(1 - pole) ** 2], [1, -2 * pole, pole**2], samples).astype(np.float32)
    result = low + np.float32(10 ** rng.uniform(-1.4, 0.2)) * samples
    return result * (samples.std() / max(result.std(), np.float32(1e-9)))


def _play(
    line: np.ndarray, bank: Bank, spread: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The samples of a line of separate notes, and their pitch in each frame."""
    mix = np.zeros(_FRAMES * _STEP, np.float32)
    contour = line[(np.searchsorted(line[:, 0], np.arange(_FRAMES) / 100) - 1).clip(min=0), 2]
    lean, late = rng.normal(0, 0.6 * spread), rng.normal(0, 0.1 * spread)
    vibrato, rate = (
        (rng.random() < 0.3) * rng.uniform(0.1, 0.6 if spread > 0.06 else 0.2),
        rng.uniform(4.8, 6.8),
    )
    swell = 2.5 * smooth_noise(rng, len(line) + 1, 3)
    for index, (onset, offset, pitch) in enumerate(line):
        onset = max(onset - LEAD + late + rng.normal(0, 0.2 * spread), 0)
        time = (
            np.arange(max(round((offset + 0.02 - onset - rng.exponential(0.25 * spread)) * 100), 6))
            / 100
        )
        glide = (line[index - 1, 2] - pitch) * (index > 0 and spread > 0.06) * rng.random()
        curve = (
            pitch
            + lean
            + rng.normal(0, 0.6 * spread)
            + np.clip(glide, -3, 2) * np.exp(-time / rng.uniform(0.02, 0.08))
        )
        if spread > 0.06:
            curve -= rng.exponential(2 * spread) * np.exp(-time / rng.uniform(0.04, 0.15))
            curve += 0.6 * spread * smooth_noise(rng, len(time), 18)
        curve += (
            vibrato * np.sin(2 * np.pi * (rate * time + rng.random())) * (time / 0.3).clip(max=1)
        )
        add_note(mix, bank.play(curve, rng), onset, 10 ** ((swell[index] + rng.normal(0, 1)) / 20))
        span = contour[round(100 * onset) :][: len(curve)]
        span[:] = curve[: len(span)]
    return mix, contour


def _accompany(
    mix: np.ndarray, lines: list[np.ndarray], piano: Bank, rng: np.random.Generator
) -> None:
    """The parts doubled, in any octave, and sometimes as broken chords."""
    gain, broken = 10 ** (rng.uniform(-12, 0) / 20), rng.random() < 0.4
    for voice, line in enumerate(lines):
        octave = rng.choice([0, -12] if voice == 3 else [0, 0, 12])
        for onset, offset, pitch in line:
            delay = broken * (3 - voice) / 4 * (offset - onset)
            curve = np.full(int(100 * min(offset - onset - delay + 0.1, 1.3)), pitch + octave)
            add_note(mix, piano.play(curve, rng), onset + delay, gain * rng.uniform(0.6, 1))


def add_note(mix: np.ndarray, note: np.ndarray, onset: float, gain: float) -> None:
    fade = np.linspace(0, 1, 400, dtype=np.float32)
    note[:400] *= fade
    note[-400:] *= fade[::-1]
    target = mix[round(onset * SAMPLE_RATE) :][: len(note)]
    target += np.float32(gain) * note[: len(target)]
