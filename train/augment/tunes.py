"""Made-up lines with exact labels: every register, fast runs, wide vibrato, whistling, speech."""

from dataclasses import replace

import numpy as np
import torch

from sbs_torch._values import HOP, SAMPLE_RATE, Notes, hz_to_midi, midi_to_hz
from sbs_torch.features._framing import HOP_SAMPLES
from sbs_torch.models._contour import Expression, render_contour, smooth_noise
from sbs_torch.train.augment.acoustics import colouring
from sbs_torch.train.augment.lines import Line, labels_at, notes_from
from sbs_torch.train.augment.synthetic import synthesised
from sbs_torch.train.corpus import Example

_TABLE = 8192
_BEATS = {"song": (0.13, 0.8), "operatic": (0.45, 0.9), "run": (0.07, 0.14)}


def random_notes(
    frames: int, middle: float, rng: np.random.Generator, beats: tuple[float, float] = (0.1, 0.8)
) -> np.ndarray:
    """[N, 3] notes about ``middle``, most of one length in the range ``beats``, in seconds."""
    beat = np.exp(rng.uniform(*np.log(beats)))
    apart = rng.choice([0, 0.15, 0.9]) * (beat > 0.15)
    rows, time, step = [], rng.uniform(0, 0.5) * (rng.random() < 0.8), 0
    while time < frames * HOP - 0.1:
        length = beat * rng.choice([1, 1, 1, 1, 1, 2, 2, 4]) * rng.lognormal(0, 0.06)
        gap = min(rng.uniform(0.035, 0.15), length / 3) * (rng.random() < apart)
        rows.append((time, min(time + length - gap, frames * HOP), middle + step))
        time += length + rng.uniform(0.2, 1) * (rng.random() < 0.08)
        move = rng.choice([1, 1, 2, 2, 2, 2, 3, 4, 5, 7, 12] if beat > 0.15 else [1, 2, 2, 2, 3])
        stays = gap > 0 and rng.random() < 0.2
        step += 0 if stays else move * (1 if rng.normal(0, 4) > step else -1)
    notes = np.array(rows)
    notes[:, 2] = notes[:, 2].clip(27.5, 104)
    return notes


def made_up(frames: int, rng: np.random.Generator, *, plain: bool) -> Line:
    """A random tune by a synthetic singer or, if ``plain``, as a bare tone or a whistle."""
    whistled = plain and rng.random() < 0.3
    middle = rng.uniform(74, 99) if whistled else rng.uniform(*rng.choice([(31, 82), (45, 76)]))
    style = rng.choice(list(_BEATS), p=[0.5, 0.3, 0.2])
    notes = random_notes(frames, middle, rng, _BEATS[style])
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    onset, offset, level = notes.T
    length, expression = offset - onset, Expression.random(len(notes), generator)
    omega = np.maximum(expression.omega, 7 / length) * rng.choice([1, 2, 3, 6] if plain else [1])
    expression = replace(
        expression,
        omega=omega,
        vibrato_rate=np.asarray(expression.vibrato_rate) * rng.uniform(0.9, 1.1),
        vibrato_cents=np.asarray(expression.vibrato_cents) * rng.choice([0, 1, 1, 2]),
        vibrato_delay=np.asarray(expression.vibrato_delay) - rng.choice([0, 0.6]),
    )
    if style == "operatic":
        expression = replace(
            expression, vibrato_cents=rng.uniform(55, 140), vibrato_rate=rng.uniform(4.3, 7.2)
        )
    if plain and rng.random() < 0.6:
        expression = replace(expression, preparation=0, scoop_cents=0, fluctuation_cents=1)
    expression = replace(
        expression,
        vibrato_cents=np.minimum(expression.vibrato_cents, 140 * (length / 0.5).clip(max=1) ** 2),
    )
    tune = Notes(onset, offset, level, level.astype(int), np.ones(len(notes)))
    hz = render_contour(tune, expression, generator=generator, frames=frames + 1).numpy()
    pitch = hz_to_midi(np.where(hz > 0, hz, np.nan))
    notes[:, 2] += np.asarray(expression.shift_cents) / 100
    joined = np.flatnonzero(onset[1:] - offset[:-1] < 0.03)
    notes[joined, 1] = notes[joined + 1, 0] = onset[joined + 1] + 1 / omega[joined + 1]
    return _voiced(pitch, notes, rng, plain=plain or np.nanmax(pitch) > 90, whistled=whistled)


def on_contour(song: Example, frames: int, rng: np.random.Generator) -> Line:
    """A stretch of a real singer's contour, by a synthetic singer in any register."""
    onsets, speed = song["notes"][:, 0].numpy() / HOP, np.exp(rng.uniform(-0.4, 0.15))
    first = max(int(rng.choice(onsets)) - int(rng.integers(100)), 0)
    known = np.ones(len(song["pitch"]), bool)
    pitch = labels_at(song["pitch"].numpy(), known, first + np.arange(frames + 1) * speed)[0]
    notes = notes_from(song["notes"].numpy(), first, frames, speed)
    shift = rng.uniform(45, 73) - np.nanmedian(pitch)
    notes[:, 2] += shift
    return _voiced(pitch + shift, notes, rng, plain=False, whistled=False)


def speech_contour(frames: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Semitones [frames] that glide through each syllable, and the syllables' first frames."""
    lengths = (rng.uniform(14, 25) * rng.lognormal(0, rng.uniform(0.02, 0.4), frames // 6)).clip(8)
    starts = np.append(0, lengths.cumsum()).astype(int)
    starts, frame = starts[starts < frames], np.arange(frames)
    syllable = np.searchsorted(starts, frame, "right") - 1
    along = (frame - starts[syllable]) / lengths[syllable] - 0.5
    glide = rng.uniform(1.5, 5, len(starts)) * np.where(
        rng.random(len(starts)) < rng.uniform(0, 0.45), 1, -1
    )
    level = rng.normal(0, rng.uniform(0.7, 2.5), len(starts))
    contour = level[syllable] + glide[syllable] * along + 1.5 * smooth_noise(rng, frames, 90)
    width = rng.integers(1, 5)
    kernel = np.hanning(2 * width + 1)
    return np.convolve(np.pad(contour, width, "edge"), kernel / kernel.sum(), "valid"), starts


def made_up_speech(frames: int, rng: np.random.Generator) -> Line:
    contour, starts = speech_contour(frames + 1, rng)
    pitch = contour + rng.uniform(43, 61)
    syllables = np.stack([starts * HOP, np.append(starts[1:], frames) * HOP, pitch[starts]], 1)
    if rng.random() < 0.7:
        for start in starts[1:]:
            pitch[start - rng.integers(0, 6) : start] = np.nan
    line = _voiced(pitch, syllables, rng, plain=rng.random() < 0.6, whistled=False)
    return line._replace(notes=syllables[:0])


def tone(pitch: np.ndarray, rng: np.random.Generator, slope: float) -> np.ndarray:
    """Harmonics that fall by ``slope`` powers of their number, along ``pitch`` [T + 1]."""
    hz = midi_to_hz(pitch)
    number = np.arange(1, max(int(7600 / hz.max()), 1) + 1)
    level = number**-slope * colouring(rng, number * hz.mean(), rng.uniform(0, 7))
    level[rng.integers(1, 40) :] *= rng.random() < 0.6
    phase = np.exp(2j * np.pi * rng.random(len(number)) * (rng.random() < 0.5))
    table = np.fft.irfft(np.append(0, level * phase), _TABLE).astype(np.float32)
    cycles = np.cumsum(_per_sample(hz)) / SAMPLE_RATE
    return table[(cycles * len(table)).astype(np.int64) % len(table)] / table.std()


def _voiced(
    pitch: np.ndarray, notes: np.ndarray, rng: np.random.Generator, *, plain: bool, whistled: bool
) -> Line:
    frames, voiced = len(pitch) - 1, ~np.isnan(pitch)
    if plain:
        filled = np.interp(np.arange(len(pitch)), np.flatnonzero(voiced), pitch[voiced])
        slope = (
            rng.uniform(4, 12)
            if whistled
            else rng.choice([rng.uniform(0.3, 2.5), 20], p=[0.9, 0.1])
        )
        gain, hiss, depth = voiced.astype(float), np.zeros(len(pitch)), rng.uniform(0, 0.3)
        if rng.random() < 0.4:  # each note has a consonant
            for first in (notes[:, 0] / HOP).round().astype(int)[notes[:, 1] - notes[:, 0] > 0.15]:
                span = slice(max(first - rng.integers(2, 6), 0), first)
                gain[span], hiss[span] = gain[span] * depth, 0.4 * depth + 0.02
        kernel = np.hanning(2 * rng.integers(1, 4) + 1)
        gain = np.convolve(gain, kernel / kernel.sum(), "same")
        breath = hiss + gain * 10 ** rng.uniform(-4, -1.3)
        samples = tone(filled, rng, slope) * _per_sample(gain)
        samples += rng.standard_normal(len(samples), np.float32) * _per_sample(breath)
    else:
        samples, notes = synthesised(pitch, notes, rng)
    samples = samples[: frames * HOP_SAMPLES].astype(np.float32)
    level = samples.reshape(frames, -1).std(1)
    known = ~voiced[:frames] | (level > 0.25 * np.median(level[voiced[:frames]]))
    return Line(samples, pitch[:frames], known, notes)


def _per_sample(values: np.ndarray) -> np.ndarray:
    ramp = np.arange(HOP_SAMPLES) / HOP_SAMPLES
    return (values[:-1, None] + np.diff(values)[:, None] * ramp).ravel()
