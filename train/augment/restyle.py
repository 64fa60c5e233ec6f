"""Turns a real take of detached notes into other kinds of singing, with its labels."""

import numpy as np

from sbs_torch._values import HOP, SAMPLE_RATE
from sbs_torch.models._contour import smooth_noise

_FADE = 480  # samples


def restyled(
    samples: np.ndarray, notes: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Shift the pitch and, at random, add slurs, vibrato and melismas.

    ``notes`` is [N, 3]: onset, offset and pitch.
    """
    if rng.random() < 0.4:
        samples, notes = _slurred(samples, notes, rng)
    time = np.arange(round(len(samples) / SAMPLE_RATE / HOP) + 2) * HOP
    steps, notes = melismas(time, notes, rng, share=rng.choice([0, 0.15, 0.4]))
    shift = rng.uniform(-3.5, 3.5)
    notes[:, 2] += shift
    semitones = shift + steps + vibrato(time, notes, rng) * (rng.random() < 0.5)
    warped = np.append(0, np.cumsum(HOP * 2 ** (-semitones[:-1] / 12)))
    source = np.interp(np.arange(int(warped[-1] * SAMPLE_RATE)) / SAMPLE_RATE, warped, time)
    notes[:, :2] = np.interp(notes[:, :2], time, warped)
    return np.interp(source * SAMPLE_RATE, np.arange(len(samples)), samples), notes


def _slurred(
    samples: np.ndarray, notes: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Cut out the gap between some notes of different pitch, fading one into the next."""
    notes, fade = notes.copy(), np.linspace(0, 1, _FADE)
    for index in range(len(notes) - 1, 0, -1):
        (start, end, before), (onset, offset, after) = notes[index - 1 : index + 1]
        leave, land = end - rng.uniform(0.05, 0.09), onset + rng.uniform(0.02, 0.06)
        roomy = min(leave - start, offset - land) > 0.12
        if roomy and 0.8 < abs(after - before) < 6 and rng.random() < 0.4:
            a, b = (round(t * SAMPLE_RATE) - _FADE // 2 for t in (leave, land))
            join = samples[a : a + _FADE] * (1 - fade) + samples[b : b + _FADE] * fade
            samples = np.concatenate([samples[:a], join, samples[b + _FADE :]])
            notes[index:, :2] -= (b - a) / SAMPLE_RATE
            notes[index - 1, 1] = notes[index, 0] = leave
    return samples, notes


def melismas(
    time: np.ndarray, notes: np.ndarray, rng: np.random.Generator, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """A curve of glides in semitones, and the notes that it splits."""
    curve, level, result = np.zeros(len(time)), 0.0, []
    for onset, offset, pitch in notes:
        while offset - onset > 0.3 and rng.random() < share:
            split = rng.uniform(onset + 0.13, offset - 0.15)
            step = rng.choice([1, 1, 2, 2, 2, 3, 4]) * (1 if rng.normal(0, 1.5) > level else -1)
            result.append((onset, split, pitch + level))
            curve += step * (1 + np.tanh((time - split - 0.01) / rng.uniform(0.015, 0.045))) / 2
            onset, level = split, level + step
        result.append((onset, offset, pitch + level))
    return curve, np.array(result).reshape(-1, 3)


def vibrato(time: np.ndarray, notes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A curve in semitones that grows within each note."""
    depth, extent, delay = np.zeros(len(time)), rng.uniform(0.15, 0.9), rng.uniform(0, 0.2)
    for onset, offset, _ in notes:
        inside = (time >= onset) & (time < offset)
        depth[inside] = extent * ((time[inside] - onset - delay) / 0.15).clip(0, 1)
    rate = rng.uniform(4.5, 7) + 0.3 * smooth_noise(rng, len(time), 60)
    return np.convolve(depth, np.ones(5) / 5, "same") * np.sin(2 * np.pi * HOP * np.cumsum(rate))
