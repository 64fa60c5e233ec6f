"""Legato, melismatic and vibrato-rich training material, from songs that have F0 and notes."""

import numpy as np
import torch

from sbs_torch._values import HOP, SAMPLE_RATE, Notes, PitchTrack, hz_to_midi, midi_to_hz
from sbs_torch.features._framing import frame_power
from sbs_torch.models._contour import Expression, render_contour
from sbs_torch.models._voice import sing

_REACH = 9  # frames by which a sung onset may differ from the written one
_LONGEST_REST = 60


def as_sung(track: PitchTrack, written: Notes) -> tuple[np.ndarray, np.ndarray]:
    """A song's pitch [T] without its interludes, and model-labelled notes [N, 3] in it.

    Written times move to where the voice sets in or the contour passes from one pitch to the next.
    """
    pitch = track.pitch
    voiced = ~np.isnan(pitch)
    sets_in = np.flatnonzero(np.diff(voiced.astype(int), prepend=0) > 0)
    spans: list[list[int]] = []
    for onset, offset, midi in zip(written.onset, written.offset, written.midi, strict=True):
        first, stop = round(onset / HOP), min(round(offset / HOP), len(pitch))
        low, high = max(first - _REACH, spans[-1][0] + 6 if spans else 0), first + _REACH + 3
        high = min(high, stop - 3)
        if high <= low or not voiced[first:stop].any():
            continue
        if len(near := sets_in[(sets_in >= low) & (sets_in < high)]):
            first = near[abs(near - first).argmin()]
        elif spans and spans[-1][2] != midi and voiced[low:high].all():
            gain = abs(pitch[low:high] - midi) - abs(pitch[low:high] - spans[-1][2])
            first = low + int(np.cumsum(gain).argmax())
        first = max(first, low)
        spans.append([first + int(voiced[first:stop].argmax()), stop, midi])

    notes, used = [], np.zeros(len(pitch), bool)
    for (first, stop, midi), following in zip(spans, [*spans[1:], [len(pitch)]], strict=False):
        inside = first + np.flatnonzero(voiced[first : min(stop, following[0])])
        if len(inside) < 5:
            continue
        stop = inside[-1] + 1
        stop += int(np.append(voiced[stop : min(following[0], stop + 40)], False).argmin())
        own = pitch[inside][abs(pitch[inside] - midi) < 1.2]
        notes.append((first, stop, np.median(own if len(own) > 2 else pitch[inside])))
        used[first:stop] = True
    keep = np.convolve(used, np.ones(_LONGEST_REST), "same") > 0.5
    result = np.array(notes).reshape(-1, 3)
    result[:, :2] = np.append(0, np.cumsum(keep))[result[:, :2].astype(int)] * HOP
    return np.where(used, pitch, np.nan)[keep], result


def rendered(notes: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The same tune, slower, on a contour from the generator in place of the real one."""
    notes = notes[notes[:, 1] < notes[0, 0] + 80].copy()
    joined = np.flatnonzero(notes[1:, 0] - notes[:-1, 1] < 0.15)
    notes[joined, 1] = notes[joined + 1, 0]
    notes[:, :2] *= rng.uniform(1.1, 2.6)
    notes[:, 2] = notes[:, 2].round()
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    onset, offset, pitch = notes.T
    tune = Notes(onset, offset, pitch, pitch.astype(int), np.ones(len(notes)))
    expression = Expression.random(len(notes), generator)
    frames = round(notes[-1, 1] / HOP) + 30
    contour = render_contour(tune, expression, generator=generator, frames=frames).numpy()
    notes[:, 2] += np.asarray(expression.shift_cents) / 100
    notes[joined, 1] = notes[joined + 1, 0] = notes[joined + 1, 0] + 0.02  # the glide is under way
    return hz_to_midi(np.where(contour > 0, contour, np.nan)), notes


def synthesised(
    pitch: np.ndarray, notes: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A random singer's audio of a contour, and its notes, cut where consonants silence them."""
    notes = notes.copy()
    slurred = rng.random(len(notes)) < rng.uniform(0.15, 0.7)
    slurred[1:] &= (notes[1:, 0] - notes[:-1, 1] < HOP) & (abs(np.diff(notes[:, 2])) > 0.7)
    frequency = torch.from_numpy(np.nan_to_num(midi_to_hz(pitch.clip(26, 90))))
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    samples = sing(frequency, torch.from_numpy(notes[~slurred, 0]), generator)
    power = frame_power(samples[None], torch.tensor([len(samples)]))[0].numpy()
    for note in notes:
        first, stop = (note[:2] / HOP).round().astype(int)
        if len(level := power[first:stop]):
            loud = np.flatnonzero(level > np.quantile(level, 0.7) - 11)
            note[1] = min(note[1], (first + loud[-1] + 1) * HOP)
    return np.pad(samples.numpy(), (0, SAMPLE_RATE // 10)), notes
