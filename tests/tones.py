"""Voices and bands by additive synthesis, which shares nothing with the training's synthesisers."""

import numpy as np

RATE = 16000


def voice(pitches, length=0.5, gap=0.06, lead=0.5, vibrato=20, rate=5.5, gains=None, partials=12):
    """Notes of ``length`` seconds, each ending in ``gap`` of silence, with vibrato in cents."""
    time = np.arange(round((2 * lead + length * len(pitches)) * RATE)) / RATE
    note = ((time - lead) // length).astype(int).clip(0, len(pitches) - 1)
    age = time - lead - note * length
    loud = 10 ** (np.asarray(gains or [0] * len(pitches))[note] / 20)
    level = smoothed(loud * ((age >= 0) & (age < length - gap)), 0.02)
    pitch = smoothed(np.asarray(pitches, float)[note], 0.04)
    return harmonics(pitch + vibrato / 100 * np.sin(2 * np.pi * rate * time), partials) * level


def harmonics(pitch, partials=12):
    hertz = 440 * 2 ** ((pitch - 69) / 12)
    phase, total = 2 * np.pi * np.cumsum(hertz) / RATE, 0
    for number in range(1, partials + 1):
        formants = 1 + sum(3 / (1 + ((number * hertz - f) / 150) ** 2) for f in (700, 1200, 2600))
        total = total + np.sin(number * phase) * formants / number**1.3 * (number * hertz < 7500)
    return 0.1 * total / total.std()


def piano(samples, chords=((43, 55, 59, 62), (48, 55, 60, 64), (50, 57, 62, 66)), length=1.0):
    """Struck chords, over and over."""
    time = np.arange(round(length * RATE)) / RATE
    bars = [
        sum(
            np.sin(2 * np.pi * 440 * 2 ** ((key - 69) / 12) * n * time)
            * np.exp(-(1 + n) * time)
            / n
            for key in chord
            for n in range(1, 10)
        )
        * np.minimum(1, 100 * (length - time))
        for chord in chords
    ]
    band = np.resize(np.concatenate(bars), samples)
    return 0.08 * band / band.std()


def smoothed(values, seconds):
    kernel = np.hanning(round(seconds * RATE) | 1)
    padded = np.pad(values, len(kernel) // 2, "edge")
    return np.convolve(padded, kernel / kernel.sum(), "valid")


def with_hiss(samples, level=1e-4):
    return samples + level * np.random.default_rng(0).standard_normal(len(samples))
