"""A source-filter singing synthesiser, for demonstrations and training data.

A singer is drawn at random, the syllables are laid out as control curves 5 ms apart, and a pulse
train and noise are shaped by those curves in the short-time spectrum.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import HOP, SAMPLE_RATE, Notes
from sbs_torch.models._contour import Expression, numpy_generator, render_contour, smooth_noise

_STEPS_PER_FRAME = 2
_STEP = HOP / _STEPS_PER_FRAME
_STEP_SAMPLES = round(_STEP * SAMPLE_RATE)
_FFT = 320
_BLOCK = 1000  # control steps rendered at once
_MARGIN = _FFT // _STEP_SAMPLES

# Formants in Hz for a long vocal tract: nine vowels, then the voiced consonants.
_VOWELS = np.array(
    [
        [720, 1150, 2550],
        [660, 1680, 2450],
        [540, 1820, 2500],
        [400, 2000, 2600],
        [290, 2250, 2950],
        [560, 860, 2450],
        [420, 780, 2500],
        [320, 820, 2300],
        [500, 1450, 2450],
    ],
    float,
)
_NASALS = np.array([[250, 1000, 2200], [260, 1500, 2600]], float)
_LIQUIDS = np.array([[340, 1150, 2800], [330, 1100, 1600], [300, 650, 2300], [270, 2150, 3000]])
_UPPER_FORMANTS = (3400.0, 4300.0)
_BANDWIDTHS = (80.0, 100.0, 140.0, 200.0, 260.0)
_CONSONANTS = ("none", "glottal", "plosive", "fricative", "aspirate", "nasal", "liquid")


@dataclass(frozen=True)
class _Singer:
    tract: float  # formant frequencies, relative to the tables
    damping: float  # formant bandwidths, likewise
    tilt: float  # the source's slope above its corner, in powers of frequency
    corner: float
    breath: float
    jitter: float
    shimmer: float
    swell_db: float
    tremolo_db: float  # per semitone of vibrato


@dataclass(frozen=True, eq=False)
class _Controls:
    """One value a control step. Levels are amplitudes relative to a vowel."""

    frequency: np.ndarray
    voicing: np.ndarray
    formants: np.ndarray  # [steps, 3]
    muffle: np.ndarray  # the extra tilt of a closed mouth
    aspiration: np.ndarray
    friction: np.ndarray
    friction_centre: np.ndarray


def sing_notes(notes: Notes, generator: torch.Generator, *, melisma: float = 0.15) -> Tensor:
    """A random singer's performance of ``notes``: [N] at 16 kHz, with a short silence after.

    ``melisma`` is the chance that a legato change of pitch carries on the syllable before it.
    """
    frames = round((notes.offset.max(initial=0) + 0.2) / HOP) + 1
    expression = Expression.random(len(notes), generator)
    frequency = render_contour(notes, expression, generator=generator, frames=frames)
    slurred = numpy_generator(generator).random(len(notes)) < melisma
    slurred[:1] = False
    slurred[1:] &= (notes.onset[1:] - notes.offset[:-1] < HOP) & (abs(np.diff(notes.pitch)) > 0.5)
    return sing(frequency, torch.as_tensor(notes.onset[~slurred]), generator)


def sing(frequency: Tensor, syllables: Tensor, generator: torch.Generator) -> Tensor:
    """Sing ``frequency`` [T] (Hz every 10 ms, 0 where unvoiced): [(T - 1) * 160] at 16 kHz.

    A vowel begins at each time in ``syllables`` (seconds), and its consonant takes the time before
    that. The result is on the device of ``frequency`` and peaks at 0.5.
    """
    contour = frequency.detach().cpu().double().numpy()
    if contour.ndim != 1 or not ((contour >= 0) & (contour < SAMPLE_RATE / 2)).all():
        raise ValueError("frequency must be [T], from 0 Hz to below 8000 Hz")
    steps = max(0, len(contour) - 1) * _STEPS_PER_FRAME
    waveform = torch.zeros(steps * _STEP_SAMPLES, device=frequency.device)
    if steps == 0 or not contour.any():
        return waveform
    rng = numpy_generator(generator)
    singer = _draw_singer(rng, float(np.median(contour[contour > 0])))
    controls = _articulate(contour, syllables.detach().cpu().numpy(), singer, rng)
    cycles = np.cumsum(controls.frequency) * _STEP - controls.frequency * _STEP
    noise = torch.from_numpy(rng.standard_normal(len(waveform), np.float32)).to(waveform.device)
    for first in range(0, steps, _BLOCK):
        span = slice(max(0, first - _MARGIN), min(steps, first + _BLOCK + _MARGIN))
        samples = slice(span.start * _STEP_SAMPLES, span.stop * _STEP_SAMPLES)
        piece = _render(controls, span, cycles[span.start], noise[samples], singer)
        target = waveform[first * _STEP_SAMPLES : (first + _BLOCK) * _STEP_SAMPLES]
        target.copy_(piece.narrow(0, (first - span.start) * _STEP_SAMPLES, len(target)))
    return waveform * (0.5 / waveform.abs().max().clamp_min(1e-6))


def _draw_singer(rng: np.random.Generator, median_hz: float) -> _Singer:
    return _Singer(
        tract=np.interp(median_hz, (110, 200, 300, 500), (0.96, 1.04, 1.15, 1.22))
        * rng.lognormal(0, 0.05),
        damping=rng.uniform(0.9, 1.8),
        tilt=rng.uniform(0.8, 1.7),
        corner=rng.uniform(120, 400),
        breath=10 ** (rng.uniform(-36, -16) / 20),
        jitter=rng.uniform(0.001, 0.005),
        shimmer=rng.uniform(0.005, 0.04),
        swell_db=rng.uniform(0.7, 3),
        tremolo_db=rng.uniform(-2, 3),
    )


def _blurred(values: np.ndarray, seconds: float) -> np.ndarray:
    reach = max(1, round(seconds / _STEP / 2))
    kernel = np.hanning(2 * reach + 3)[1:-1]
    return np.convolve(np.pad(values, reach, "edge"), kernel / kernel.sum(), "valid")


def _articulate(
    contour: np.ndarray, syllables: np.ndarray, singer: _Singer, rng: np.random.Generator
) -> _Controls:
    steps = (len(contour) - 1) * _STEPS_PER_FRAME + 1
    place = np.arange(steps) / _STEPS_PER_FRAME
    sung = np.flatnonzero(contour)
    pitch = np.interp(place, sung, 12 * np.log2(contour[sung]))
    voiced = contour[place.astype(int)] > 0
    controls = _Controls(
        frequency=2 ** (pitch / 12) * (1 + singer.jitter * rng.standard_normal(steps)),
        voicing=_phrase_envelope(voiced, rng),
        formants=np.tile(rng.choice(_VOWELS), (steps, 1)),
        muffle=np.zeros(steps),
        aspiration=np.zeros(steps),
        friction=np.zeros(steps),
        friction_centre=np.full(steps, 4000.0),
    )
    level = singer.swell_db * smooth_noise(rng, steps, 0.9 / _STEP)
    level += singer.tremolo_db * (pitch - _blurred(pitch, 0.3)).clip(-0.7, 0.7)
    level += rng.uniform(0, 0.5) * (pitch - pitch[voiced].mean()).clip(-12, 12)

    onsets = np.unique(np.round(syllables / _STEP).astype(int))
    onsets = onsets[(onsets >= 0) & (onsets < steps)]
    habits = rng.dirichlet([0.6, 1, 3, 2.5, 1, 2.5, 2.5])
    accent, previous = np.zeros(steps), 0
    for onset, stop in zip(onsets, np.append(onsets, steps)[1:], strict=True):
        along = np.linspace(0, 1, stop - onset)
        vowel, second = rng.choice(_VOWELS, 2) * rng.lognormal(0, 0.04, 3)
        glide = (rng.random() < 0.25) * (along[:, None] ** 3)
        controls.formants[onset:stop] = vowel + (second - vowel) * glide
        accent[onset:stop] = rng.normal(0, 1.5) + rng.normal(-1.5, 2) * along
        accent[onset:stop] += rng.uniform(0, singer.swell_db) * np.sin(np.pi * along)
        kind = _CONSONANTS[rng.choice(len(habits), p=habits)]
        _add_consonant(controls, kind, onset, int(0.4 * (onset - previous)), rng)
        previous = onset

    gain = 10 ** ((level + _blurred(accent, 0.04)) / 20)
    controls.voicing[:] = _blurred(controls.voicing, 0.015)
    controls.voicing[:] *= gain * (1 + singer.shimmer * rng.standard_normal(steps))
    controls.aspiration[:] = gain * controls.aspiration + singer.breath * controls.voicing
    controls.friction[:] *= gain
    controls.muffle[:] = _blurred(controls.muffle, 0.02) - 0.02 * level  # louder is brighter
    glide_time = rng.uniform(0.03, 0.08)
    for formant in controls.formants.T:
        formant[:] = _blurred(formant, glide_time) * singer.tract
    # Singers open the mouth to keep the first formant above a high note.
    controls.formants[:, 0] = np.maximum(controls.formants[:, 0], 1.05 * 2 ** (pitch / 12))
    return controls


def _phrase_envelope(voiced: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    envelope = np.zeros(len(voiced))
    for first, stop in np.flatnonzero(np.diff(voiced, prepend=False, append=False)).reshape(-1, 2):
        time = np.arange(1, stop - first + 1) * _STEP
        attack, release = np.minimum(rng.uniform((0.005, 0.015), (0.05, 0.12)), time[-1] / 3)
        envelope[first:stop] = np.minimum(time / attack, time[::-1] / release).clip(max=1)
    return envelope


def _add_consonant(
    controls: _Controls, kind: str, vowel: int, room: int, rng: np.random.Generator
) -> None:
    """Write a consonant into at most ``room`` steps before the step where the vowel begins."""
    seconds = rng.uniform(0.03, 0.06) if kind == "glottal" else rng.uniform(0.045, 0.13)
    count = min(room, round(seconds / _STEP))
    if kind == "none" or count < 2:
        return
    span = slice(vowel - count, vowel)
    arch = np.hanning(count + 2)[1:-1]

    def decibels(low: float, high: float) -> float:
        return 10 ** (rng.uniform(low, high) / 20)

    if kind == "glottal":
        controls.voicing[span] *= decibels(-30, -8) ** np.sqrt(arch)
        controls.frequency[span] *= 1 - rng.uniform(0, 0.08) * arch
    elif kind == "aspirate":
        controls.voicing[span] *= decibels(-35, -10)
        controls.formants[span] = controls.formants[vowel]
        controls.aspiration[span] = decibels(-24, -12) * np.sqrt(arch)
    elif kind in ("nasal", "liquid"):
        nasal = kind == "nasal"
        controls.voicing[span] = decibels(-12, -4) if nasal else decibels(-10, -3)
        controls.formants[span] = rng.choice(_NASALS if nasal else _LIQUIDS)
        controls.muffle[span] = rng.uniform(0.6, 1.2) if nasal else rng.uniform(0.1, 0.5)
        controls.frequency[span] *= 1 - rng.uniform(0, 0.03) * arch
    else:
        is_voiced = rng.random() < 0.4
        controls.voicing[span] *= decibels(-22, -10) if is_voiced else 0
        controls.muffle[span] = 1
        controls.formants[span] = 280, rng.uniform(900, 2100), 2500
        controls.frequency[span] *= 1 - is_voiced * rng.uniform(0.02, 0.12) * arch
        if kind == "fricative":
            controls.friction_centre[span] = rng.uniform(2500, 7000)
            controls.friction[span] = decibels(-28, -9) * np.sqrt(arch)
        else:
            length = min(count, 2 if is_voiced else int(rng.integers(3, 9)))
            burst = slice(vowel - length, vowel)
            controls.friction_centre[span] = rng.uniform(800, 5000)
            controls.friction[burst] = decibels(-18, -5) * 0.5 ** np.arange(length)
            controls.aspiration[burst] = decibels(-28, -16)


def _render(
    controls: _Controls, span: slice, cycles: float, noise: Tensor, singer: _Singer
) -> Tensor:
    """The samples of a run of control steps, starting ``cycles`` periods into the song."""
    device = noise.device
    knots = slice(span.start, span.stop + 1)

    def curve(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values[knots]).to(device, torch.float32)

    window = torch.hann_window(_FFT, device=device)

    def spectrum(signal: Tensor) -> Tensor:
        return torch.stft(
            signal, _FFT, _STEP_SAMPLES, window=window, pad_mode="constant", return_complex=True
        ).T

    def with_unit_power(response: Tensor) -> Tensor:
        return response * response.square().mean(-1, keepdim=True).rsqrt()

    hz = torch.fft.rfftfreq(_FFT, 1 / SAMPLE_RATE, device=device)
    centres = [*curve(controls.formants).T[..., None], *(singer.tract * f for f in _UPPER_FORMANTS)]
    inverse = torch.ones((), dtype=torch.complex64, device=device)
    for centre, bandwidth in zip(centres, _BANDWIDTHS, strict=True):
        ratio = hz / centre
        inverse = inverse * torch.complex(1 - ratio**2, ratio * bandwidth * singer.damping / centre)
    # The resonances above the fifth, which are not modelled, hold up the top of the spectrum.
    tract = (1 + (hz / (3200 * singer.tract)) ** 2) ** 2.5 / inverse
    slope = singer.tilt + curve(controls.muffle)[:, None]
    source = (-slope / 2 * ((hz / singer.corner) ** 2).log1p()).exp()

    pulses = _pulse_train(controls.frequency[knots], cycles).to(device)
    voice = spectrum(pulses) * (tract * source)
    power = torch.view_as_real(voice).square().sum((1, 2)) * 2 / (_FFT * window.square().sum())
    # Averaged over a low voice's period, so that levelling does not modulate the sound.
    power = torch.nn.functional.avg_pool1d(power[None], 3, 1, 1, count_include_pad=False)[0]
    voice *= (curve(controls.voicing) * power.clamp_min(1e-12).rsqrt())[:, None]

    breath = with_unit_power(tract.abs() * hz / (hz**2 + 700**2))
    band = hz / curve(controls.friction_centre)[:, None]
    hiss = with_unit_power(band / ((1 - band**2) ** 2 + 0.25 * band**2).sqrt())
    shape = breath * curve(controls.aspiration)[:, None] + hiss * curve(controls.friction)[:, None]
    mixed = voice + spectrum(noise) * shape
    return torch.istft(mixed.T, _FFT, _STEP_SAMPLES, window=window, length=len(noise))


def _pulse_train(frequency: np.ndarray, cycles: float) -> Tensor:
    """Equal harmonics up to the Nyquist frequency, in closed form; the highest one fades in."""
    hz = np.repeat(frequency[:-1], _STEP_SAMPLES)
    turns = cycles + np.cumsum(hz) / SAMPLE_RATE
    angle = torch.from_numpy(2 * math.pi * (turns - np.round(turns))).float()
    angle = angle.masked_fill(angle.abs() < 1e-6, 1e-6)
    room = torch.from_numpy(0.48 * SAMPLE_RATE / hz).float().clamp_min(2) - 1
    whole = room.floor()
    harmonics = ((whole + 0.5) * angle).sin() / (2 * (angle / 2).sin()) - 0.5
    return harmonics + (room - whole) * ((whole + 1) * angle).cos()
