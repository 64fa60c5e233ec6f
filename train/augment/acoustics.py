"""Rooms, microphones and noise, for augmentation."""

import numpy as np
from scipy import fft

from sbs_torch._values import SAMPLE_RATE


def recorded(samples: np.ndarray, rng: np.random.Generator, wetness: float = 0.5) -> np.ndarray:
    """``samples`` as a random device picks them up, in a room with probability ``wetness``."""
    size = fft.next_fast_len(len(samples) + 3 * SAMPLE_RATE, real=True)
    hz = np.maximum(fft.rfftfreq(size, 1 / SAMPLE_RATE), 1).astype(np.float32)
    spectrum = fft.rfft(samples.astype(np.float32), size)
    if rng.random() < wetness:
        spectrum *= room(rng, hz, size, longest=0.4 + 2 * wetness**2)
    noise = fft.rfft(rng.standard_normal(size, np.float32)) * (hz + 60) ** -rng.uniform(0, 1)
    noise *= colouring(rng, hz, 5)
    ratio = 10 ** (-rng.uniform(14, 55) / 20)
    spectrum += noise * (ratio * np.linalg.norm(spectrum) / np.linalg.norm(noise))
    spectrum *= colouring(rng, hz, 4) / np.sqrt(1 + (rng.uniform(20, 220) / hz) ** 4)
    if rng.random() < 0.25:
        spectrum /= 1 + (hz / rng.uniform(3400, 7000)) ** 24
    result = fft.irfft(spectrum, size)[: len(samples)]
    result /= max(abs(result).max(initial=0), 1e-9)
    return (np.tanh(3 * result) if rng.random() < 0.1 else result).astype(np.float32) / 2


def colouring(rng: np.random.Generator, hz: np.ndarray, decibels: float) -> np.ndarray:
    """A smooth random gain at each frequency."""
    knots = np.geomspace(60, 8000, 9)
    return np.interp(hz, knots, 10 ** (rng.normal(0, decibels, 9) / 20)).astype(np.float32)


def room(rng: np.random.Generator, hz: np.ndarray, size: int, longest: float) -> np.ndarray:
    """The direct sound and a tail of decaying noise, duller than it."""
    decay = rng.uniform(0.12, longest)
    time = np.arange(int(decay * SAMPLE_RATE)) / SAMPLE_RATE
    tail = rng.standard_normal(len(time)) * 1e-3 ** (time / decay) * (time > rng.uniform(0, 0.02))
    tail *= 10 ** (-rng.uniform(3 - 3 * longest, 16) / 20) / np.linalg.norm(tail)
    return 1 + fft.rfft(tail.astype(np.float32), size) / (1 + (hz / rng.uniform(2e3, 8e3)) ** 2)


def hall(rng: np.random.Generator, decay: float, wet_db: float) -> np.ndarray:
    """An impulse response whose tail lies ``wet_db`` above the direct sound.

    It falls by 60 dB in ``decay`` seconds at 500 Hz, and sooner higher up.
    """
    size = fft.next_fast_len(int(decay * SAMPLE_RATE), real=True)
    time = np.arange(size, dtype=np.float32) / SAMPLE_RATE
    noise, hz = fft.rfft(rng.standard_normal(size, np.float32)), fft.rfftfreq(size, 1 / SAMPLE_RATE)
    tail, centres = np.zeros(size, np.float32), (150, 500, 2000, 6000)
    shares = rng.uniform((0.8, 1, 0.6, 0.25), (1.25, 1, 1, 0.6))
    for band, share in zip(np.eye(4), shares, strict=True):
        own = fft.irfft(noise * np.interp(hz, centres, band).astype(np.float32), size)
        tail += own * np.exp(np.float32(-6.9 / (share * decay)) * time)
    tail *= (time / rng.uniform(0.005, 0.06)).clip(max=1)
    tail *= 10 ** (wet_db / 20) / np.sqrt(np.mean(abs(fft.rfft(tail)[hz < 1500]) ** 2))
    tail[rng.integers(30, 800, 5)] += rng.normal(0, 0.2, 5)  # the nearest walls
    tail[0] = 1
    return tail
