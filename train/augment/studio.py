"""What happens to a voice and a band between the microphone and the listener.

Stereo sound is [2, N]: mid and side. Filters wrap round, which only lends an excerpt's start the
reverberation that it would have had from what came before.
"""

import numpy as np
from scipy import fft

from sbs_torch._values import SAMPLE_RATE
from sbs_torch.features._framing import HOP_SAMPLES
from sbs_torch.models._contour import smooth_noise
from sbs_torch.train.augment.acoustics import colouring, room


def loudness(samples: np.ndarray) -> float:
    """The RMS of the louder half of the frames."""
    power = np.sort(np.square(samples).reshape(-1, HOP_SAMPLES).mean(1))
    return float(np.sqrt(power[len(power) // 2 :].mean())) + 1e-9


def compressed(samples: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    power = np.square(np.atleast_2d(samples)[0]).reshape(-1, HOP_SAMPLES).mean(1)
    power = np.convolve(power, np.hanning(rng.integers(5, 15)), "same") + 1e-12
    knee = power.max() * 10 ** -rng.uniform(1, 2.8)
    return samples * _smoothly((1 + power / knee) ** -rng.uniform(0.15, 0.42))


def overdriven(samples: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Through a guitar amplifier and its loudspeaker."""
    clipped = np.tanh(samples * np.float32(rng.uniform(1, 10) / loudness(samples)))
    hz = _frequencies(len(samples))
    speaker = colouring(rng, hz, 4) / (1 + (hz / np.float32(rng.uniform(2500, 6000))) ** 4)
    return fft.irfft(fft.rfft(clipped) * speaker, len(samples))


def with_dynamics(samples: np.ndarray, notes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Some stretches between two onsets are much softer."""
    decibels = np.zeros(len(samples) // HOP_SAMPLES)
    for onset in np.sort(rng.choice(notes[:, 0], 3)):
        decibels[max(round(onset * 100) - 2, 0) :] = -rng.uniform(0, 45) * (rng.random() < 0.7)
    return samples * _smoothly(10 ** (decibels / 20))


def produced_voice(
    samples: np.ndarray, harmony: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """A voice as a record has it: compressed, doubled, with echo and reverberation, in stereo."""
    size, hz = len(samples), _frequencies(len(samples))
    if rng.random() < 0.5:
        samples = compressed(samples, rng)
    if rng.random() < 0.08:
        samples = np.tanh(samples * rng.uniform(0.3, 1.5) / loudness(samples))
    pan = rng.choice([0, rng.normal(0, 0.1), rng.uniform(-1, 1)], p=[0.6, 0.32, 0.08])
    stereo = np.stack([samples, np.float32(pan) * samples])
    others = [] if harmony is None else [harmony * loudness(samples) / loudness(harmony) * 0.6]
    for _ in range(rng.choice(3, p=[0.75, 0.15, 0.1])):
        drift = 300 + rng.uniform(20, 110) * smooth_noise(rng, size // HOP_SAMPLES, 30)
        others.append(
            samples[(np.arange(size) - _smoothly(drift)).astype(np.int64).clip(0, size - 1)]
        )
    if rng.random() < 0.15:
        others.append(0.3 * np.roll(samples, rng.integers(1200, 7000)))
    for other in others:
        stereo += (
            np.array([[1], [rng.uniform(-1, 1)]], np.float32)
            * np.float32(rng.uniform(0.3, 0.9))
            * other
        )
    spectra = fft.rfft(stereo)
    if rng.random() < 0.65:
        tail = (room(rng, hz, size, 2.2) - 1) * spectra[0] * np.float32(rng.uniform(0.2, 0.8))
        spectra += np.stack([tail, tail * _scattered(rng, hz) * np.float32(rng.uniform(0.4, 1))])
    bright = (1 + hz / 2000) ** np.float32(rng.uniform(0, 0.8))
    thin = np.sqrt(1 + (np.float32(rng.uniform(20, 220)) / hz) ** 4)
    return fft.irfft(spectra * (colouring(rng, hz, 3) * bright / thin), size)


def produced_band(samples: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A mono band in stereo: each region of the spectrum has its own pan and diffusion."""
    size, hz = len(samples), _frequencies(len(samples))
    mid = fft.rfft(samples) * colouring(rng, hz, 4)
    knots = np.geomspace(60, 8000, 40)
    pan = np.interp(hz, knots, rng.uniform(-1, 1, 40) * (rng.random(40) < rng.uniform(0.3, 1)))
    width = (pan + rng.uniform(0, 0.8) * _scattered(rng, hz)) * rng.uniform(0.1, 1)
    width /= 1 + (rng.uniform(20, 200) / hz) ** 2
    return fft.irfft(np.stack([mid, mid * width.astype(np.complex64)]), size)


def below(samples: np.ndarray, edge: float) -> np.ndarray:
    """With nothing above ``edge`` Hz."""
    size = samples.shape[-1]
    gain = ((edge - _frequencies(size)) / 200).clip(0, 1)
    return fft.irfft(fft.rfft(samples) * gain, size)


def disturbed(samples: np.ndarray, level: float, rng: np.random.Generator) -> np.ndarray:
    """With, at random, mains hum, knocks and a metronome. ``level`` is the voice's RMS."""
    samples, time = samples.copy(), np.arange(len(samples), dtype=np.float32) / SAMPLE_RATE
    if rng.random() < 0.15:
        mains, slope = rng.choice([50, 60]) * rng.normal(1, 0.002), rng.uniform(0, 2)
        number = np.arange(1, rng.integers(2, 14))
        weights = number**-slope * rng.lognormal(0, 0.6, len(number))
        if rng.random() < 0.4 and len(number) > 1:  # a rectifier's even, or a transformer's odd
            weights[rng.integers(2) :: 2] *= 0.05
        turn = np.linspace(0, 2 * np.pi, 4096, False)
        table = weights @ np.sin(number[:, None] * (turn + rng.uniform(0, 6, (len(number), 1))))
        hum = table[(time.astype(float) * mains * 4096).astype(np.int64) % 4096] / table.std()
        samples += hum * level * 10 ** (-rng.uniform(6, 45) / 20)
    if rng.random() < 0.4:
        age = time[:2400]
        ring = np.sin(2 * np.pi * np.exp(rng.uniform(4, 8.3)) * age) * rng.choice([0, 1, 3])
        noise = np.convolve(
            rng.standard_normal(len(age)), np.hanning(rng.choice([3, 6, 12, 40])), "same"
        )
        knock = (ring + noise / noise.std()) * np.exp(-age / np.exp(rng.uniform(-6.5, -3.8)))
        knock *= level * 10 ** (rng.uniform(-14, 15) / 20)
        gaps = rng.uniform(0.3, 1.5) * rng.lognormal(0, rng.choice([0, 0.7]), 12)
        for start in ((gaps.cumsum() - rng.random() * gaps[0]) * SAMPLE_RATE).astype(int):
            struck = samples[start : start + len(knock)]
            struck += knock[: len(struck)] * rng.uniform(0.5, 1)
    return samples


def _frequencies(size: int) -> np.ndarray:
    return np.maximum(fft.rfftfreq(size, 1 / SAMPLE_RATE), 1).astype(np.float32)


def _scattered(rng: np.random.Generator, hz: np.ndarray) -> np.ndarray:
    """A response of about unit power that changes every few hertz, as a diffuse field's does."""
    spacing = rng.uniform(4, 25) / (hz[-1] - hz[-2])
    real, imaginary = (smooth_noise(rng, len(hz), spacing) for _ in range(2))
    return ((real + 1j * imaginary) * 0.7).astype(np.complex64)


def _smoothly(values: np.ndarray) -> np.ndarray:
    """A value for each frame, as one for each sample."""
    ramp = np.arange(HOP_SAMPLES, dtype=np.float32) / HOP_SAMPLES
    values = values.astype(np.float32)
    return (values[:, None] + np.diff(values, append=values[-1])[:, None] * ramp).ravel()
