"""A few seconds of one voice with its labels, and ways to make it sing otherwise."""

from typing import NamedTuple

import numba
import numpy as np

from sbs_torch._values import HOP, SAMPLE_RATE, midi_to_hz
from sbs_torch.features._framing import HOP_SAMPLES
from sbs_torch.train.augment.restyle import melismas, vibrato
from sbs_torch.train.corpus import Example


class Line(NamedTuple):
    samples: np.ndarray  # [160 · T]
    pitch: np.ndarray  # [T] MIDI, NaN where unvoiced
    known: np.ndarray  # [T] where the pitch, or the lack of one, can be trusted
    notes: np.ndarray  # [N, 3] onset, offset, pitch


def excerpt(recording: Example, first: int, frames: int, speed: float) -> np.ndarray:
    """``frames`` of samples from frame ``first``, played at ``speed``; silent past the end."""
    count = frames * HOP_SAMPLES
    source = np.zeros(int(count * speed) + 2, np.float32)
    given = recording["samples"][first * HOP_SAMPLES :][: len(source)].float().numpy()
    source[: len(given)] = given
    place = np.arange(count) * speed
    index = place.astype(np.int64)
    return source[index] + (place - index).astype(np.float32) * np.diff(source)[index]


def cut(stem: Example, first: int, frames: int, speed: float) -> Line:
    """An ``excerpt`` of a stem, with its labels."""
    shift, place = 12 * np.log2(speed), first + np.arange(frames) * speed
    pitch, known = labels_at(stem["pitch"].numpy(), stem["known"].numpy(), place)
    notes = notes_from(stem["notes"].numpy(), first, frames, speed)
    notes[:, 2] += shift
    return Line(excerpt(stem, first, frames, speed), pitch + shift, known, notes)


def notes_from(notes: np.ndarray, first: int, frames: int, speed: float) -> np.ndarray:
    """The notes of an excerpt, on its clock."""
    notes = notes.copy()
    notes[:, :2] = ((notes[:, :2] - first * HOP) / speed).clip(0, frames * HOP)
    return notes[notes[:, 1] > notes[:, 0]]


def resung(line: Line, frames: int, rng: np.random.Generator) -> Line:
    """The line fitted into ``frames``, in another register, with added melismas and vibrato."""
    if np.isnan(line.pitch).all():
        return _revoiced(line, np.zeros(frames), line.notes[:0])
    time, notes = np.arange(frames) * HOP, line.notes.copy()
    notes[:, :2] *= frames / len(line.pitch)
    steps, notes = melismas(time, notes, rng, share=rng.choice([0, 0.3, 0.6]))
    middle = np.nanmedian(line.pitch)
    shift = np.clip(rng.normal(59, 8) - middle, -7, 10)
    notes[:, 2] += shift
    wobble = vibrato(time, notes, rng) * rng.choice([0, 0, 1, 1.5])
    return _revoiced(line, shift + steps + wobble, notes)


def transposed(line: Line, semitones: float) -> Line:
    notes = line.notes + np.array([0, 0, semitones])
    return _revoiced(line, np.full(len(line.pitch), semitones), notes)


def spoken(line: Line, contour: np.ndarray) -> Line:
    """The line's words on ``contour``, in semitones about its own middle; it has no notes."""
    pitch = labels_at(line.pitch, line.known, _stretch(line, len(contour)))[0]
    middle = np.nanmedian(pitch) if not np.isnan(pitch).all() else 0
    return _revoiced(line, np.nan_to_num(middle - 3 + contour - pitch), line.notes[:0])


def flattened(line: Line, frames: int, share: float, shift: float) -> Line:
    """The line fitted into ``frames``, with ``share`` of its rise and fall, ``shift`` higher."""
    pitch = labels_at(line.pitch, line.known, _stretch(line, frames))[0]
    middle = np.nanmedian(pitch) if not np.isnan(pitch).all() else 0
    return _revoiced(line, shift + np.nan_to_num((share - 1) * (pitch - middle)), line.notes[:0])


def _stretch(line: Line, frames: int) -> np.ndarray:
    return np.arange(frames) * len(line.pitch) / frames


def labels_at(
    pitch: np.ndarray, known: np.ndarray, place: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """``pitch`` and ``known`` at fractional frames; past their end the voice is silent."""
    inside, place = place <= len(pitch) - 1, place.clip(max=len(pitch) - 1)
    low, high, nearest = (f(place).astype(int) for f in (np.floor, np.ceil, np.round))
    step = pitch[high] - pitch[low]
    between = np.where(abs(step) < 2, pitch[low] + place % 1 * step, pitch[nearest])
    return np.where(inside, between, np.nan), known[nearest] | ~inside


def _revoiced(line: Line, shift: np.ndarray, notes: np.ndarray) -> Line:
    """``len(shift)`` frames, each moved by its semitones."""
    place = _stretch(line, len(shift))
    pitch, known = labels_at(line.pitch, line.known, place)
    rate = cycle_rate(line.pitch)
    marks, old = pitch_marks(line.samples, rate), 1 / np.interp(place, np.arange(len(rate)), rate)
    new, speed = old / 2 ** (shift / 12), np.ones(len(shift))
    samples = overlap_add(line.samples, marks, place, old, new, speed, np.isnan(pitch))
    return Line(samples, pitch + shift, known, notes)


def cycle_rate(pitch: np.ndarray) -> np.ndarray:
    """Cycles to a sample in each frame, carried across those that are unvoiced."""
    sung = np.flatnonzero(~np.isnan(pitch))
    filled = np.interp(np.arange(len(pitch)), sung, pitch[sung]) if len(sung) else 55
    return np.broadcast_to(midi_to_hz(np.asarray(filled)) / SAMPLE_RATE, len(pitch))


def pitch_marks(samples: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """A sample in each period: where its energy is."""
    cycles = np.cumsum(np.repeat(rate, HOP_SAMPLES))
    turn = (2 * np.pi * (cycles % 1)).astype(np.float32)
    energy = (samples**2 * (np.cos(turn) - 1j * np.sin(turn))).reshape(-1, HOP_SAMPLES).sum(1)
    lead = np.unwrap(np.angle(np.convolve(energy, np.hanning(9), "same"))) / (2 * np.pi)
    cycles = np.maximum.accumulate(cycles + np.repeat(lead, HOP_SAMPLES))
    return np.flatnonzero(np.diff(np.floor(cycles)) > 0)


@numba.njit
def overlap_add(
    samples: np.ndarray,
    marks: np.ndarray,
    place: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    speed: np.ndarray,
    unvoiced: np.ndarray,
) -> np.ndarray:
    """Pitch-synchronous overlap-add.

    Each output frame is taken from the frame ``place``, where the period is ``old`` samples, and is
    given the period ``new``. Its grains are played at ``speed``, which moves the formants.
    """
    result, time = np.zeros(len(new) * HOP_SAMPLES, np.float32), 0.0
    while time < len(result):
        frame = min(int(time / HOP_SAMPLES + 0.5), len(new) - 1)
        pace = place[frame] - place[frame - 1] if frame else 1.0
        pace = pace if abs(pace) < 4 else 1.0  # a cut
        centre = int(place[frame] * HOP_SAMPLES + pace * (time - frame * HOP_SAMPLES))
        # Noise is taken from where it lies, in long grains, so that it gains no pitch.
        step = half = 240.0
        if not unvoiced[frame]:
            mark = int(np.searchsorted(marks, int(centre - old[frame] / 2)))
            centre = marks[min(mark, len(marks) - 1)]
            step, half = new[frame], min(old[frame] / speed[frame], 1.5 * new[frame])
        for at in range(max(int(time - half) + 1, 0), min(int(time + half) + 1, len(result))):
            source, away = centre + (at - time) * speed[frame], abs(at - time) / half
            if 0 <= source < len(samples) - 1:
                low = int(source)
                value = samples[low] + (source - low) * (samples[low + 1] - samples[low])
                result[at] += value * (1 - away * away * (3 - 2 * away))  # nearly a Hann window
        time += step
    return result
