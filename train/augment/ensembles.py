"""Random performances of a chorale, played from banks of single notes."""

from typing import NamedTuple

import numpy as np

from sbs_torch._values import SAMPLE_RATE, Score
from sbs_torch.models._contour import smooth_noise
from sbs_torch.train.augment.acoustics import recorded
from sbs_torch.train.augment.note_banks import LEAD
from sbs_torch.train.corpus import Example

SECONDS = 12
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
    """For each of soprano, alto, tenor and bass, the banks that can take it."""

    choristers: list[list[Bank]]
    other_singers: list[list[Bank]]
    instruments: list[list[Bank]]
    pianos: list[Bank]


def perform(
    score: Score, players: Players, rng: np.random.Generator
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Audio of an excerpt, and each part's notes [N, 3]: onset, offset and sounding pitch."""
    played = bool(players.instruments[0]) and rng.random() < 0.3
    lines = _lines(score, rng)
    start, sinking = rng.uniform(-0.5, 0.5), -rng.exponential(0.008) * (not played)
    for line in lines:
        line[:, 2] += start + sinking * line[:, 0]
    mix = np.zeros((SECONDS + 1) * SAMPLE_RATE, np.float32)
    if players.pianos and not played and rng.random() < 0.2:
        _accompany(mix, lines, players.pianos[rng.integers(len(players.pianos))], rng)
    lines = _with_rests(lines, rng)
    size = 1 if played else rng.choice([1, 1, 1, 2, 3, 4])
    spread, real = 0.06 if played else rng.uniform(0.06, 0.2), rng.choice([0.3, 0.8])
    for voice, line in enumerate(lines):
        gain = 10 ** (rng.normal(0, 3) / 20) / np.sqrt(size)
        line = line + np.array([0, 0, 1]) * rng.normal(0, 0.6 * spread, (len(line), 1))
        for _ in range(size):
            pool = (
                players.choristers[voice] if rng.random() < real else players.other_singers[voice]
            )
            pool = players.instruments[voice] if played else pool or players.other_singers[voice]
            _play(mix, line, pool[rng.integers(len(pool))], gain, spread, rng)
    mix += rng.normal(0, 1e-3, len(mix)).astype(np.float32)
    return recorded(
        mix[: SECONDS * SAMPLE_RATE], rng, 0.45 if played else rng.choice([0.5, 0.9])
    ), lines


def _lines(score: Score, rng: np.random.Generator) -> list[np.ndarray]:
    assert score.onset is not None and score.duration is not None
    quarter = rng.uniform(0.4, 1.15)
    first = rng.uniform(-1, max(score.onset[-1] - SECONDS / quarter + 3, 0))
    onset, offset = ((x - first) * quarter for x in (score.onset, score.onset + score.duration))
    offset -= score.fermata * (offset - onset) * rng.uniform(0.1, 0.45)  # a breath
    key = rng.integers(-4, 4)
    lines = []
    for voice in range(4):
        mine = (score.part == voice) & (offset > 0.1) & (onset < SECONDS - 0.1)
        line = np.stack([onset.clip(min=0), offset.clip(max=SECONDS), score.pitch + key], 1)[mine]
        if voice == 3 and len(line) and line[:, 2].min() < 38:
            line[:, 2] += 12 * (line[:, 2] < 38)
        # Suspensions and anticipations loosen the chorale's block chords.
        for index in np.flatnonzero(rng.random(len(line)) < 0.1)[1:]:
            if line[index - 1, 1] == line[index, 0] and np.diff(line[index, :2]) > 0.9 * quarter:
                line[index - 1, 1] = line[index, 0] = line[index, 0] + quarter / 2
        lines.append(line)
    return lines


def _with_rests(lines: list[np.ndarray], rng: np.random.Generator) -> list[np.ndarray]:
    """Now and then a solo, parts that pause, or a pause for all."""
    kind, soloist, pause = rng.random(), rng.integers(4), rng.uniform(0, SECONDS)
    result = []
    for voice, line in enumerate(lines):
        begin = pause if kind > 0.9 else rng.uniform(-3, SECONDS)
        length = 2.5 if kind > 0.9 else rng.exponential(3.5) * (kind < 0.4 and rng.random() < 0.6)
        kept = (line[:, 0] < begin) | (line[:, 0] >= begin + length)
        result.append(line[kept & (kind > 0.06 or voice == soloist)])
    return result


def _play(
    mix: np.ndarray,
    line: np.ndarray,
    bank: Bank,
    gain: float,
    spread: float,
    rng: np.random.Generator,
) -> None:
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
        add_note(
            mix, bank.play(curve, rng), onset, gain * 10 ** ((swell[index] + rng.normal(0, 1)) / 20)
        )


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
