"""Sampled instruments that accompany a line, or play one of their own."""

from collections.abc import Sequence

import numpy as np

from sbs_torch._values import HOP
from sbs_torch.features._framing import HOP_SAMPLES
from sbs_torch.train.augment.ensembles import Bank, add_note
from sbs_torch.train.augment.lines import Line
from sbs_torch.train.augment.note_banks import LEAD
from sbs_torch.train.augment.tunes import random_notes, tone


def played(frames: int, bank: Bank, rng: np.random.Generator) -> Line:
    """A random tune on one instrument."""
    notes = random_notes(frames, rng.uniform(55, 80), rng)
    notes[:, 1] = np.minimum(notes[:, 1], notes[:, 0] + 1.2)
    mix, pitch = np.zeros(frames * HOP_SAMPLES, np.float32), np.full(frames, np.nan)
    for onset, offset, level in notes:
        curve = np.full(round((offset - onset + LEAD) / HOP) + 2, level)
        add_note(mix, bank.play(curve, rng), max(onset - LEAD, 0), rng.uniform(0.6, 1))
        pitch[round(onset / HOP) : round(offset / HOP)] = level
    return Line(mix, pitch, np.ones(frames, bool), notes)


def chords(line: Line, banks: Sequence[Bank], rng: np.random.Generator) -> np.ndarray:
    """Triads that hold the line's notes, often in its own octave, struck or broken over a bass."""
    mix, time = np.zeros_like(line.samples), -rng.uniform(0, 0.3)
    bank = banks[int(rng.integers(len(banks)))] if banks and rng.random() < 0.75 else None
    length, broken = rng.uniform(0.4, 1.6), rng.random() < 0.4
    notes = line.notes if len(line.notes) else np.array([[0, 0, rng.uniform(50, 70)]])
    tuning, slope, decay = notes[0, 2] % 1, rng.uniform(0.6, 2), rng.uniform(0, 4)
    while time < len(line.pitch) * HOP:
        onset, _, sung = notes[abs(notes[:, 0] - time).argmin()]
        time = onset if abs(onset - time) < 0.2 else max(time, 0)
        third = rng.choice([3, 4])
        root = (round(sung - tuning) - rng.choice([0, third, 7])) % 12 + tuning
        tones = [36 + root, *(rng.choice([48, 60]) + root + step for step in (0, third, 7))]
        for place, level in enumerate(tones):
            curve = np.full(round(min(length + 0.1, 1.3) / HOP), level)
            if bank is None:
                note = tone(curve, rng, slope)
                note *= np.exp(-decay * np.linspace(0, len(curve) * HOP, len(note)))
            else:
                note = bank.play(curve, rng)
            add_note(mix, note, time + broken * place * length / 4, rng.uniform(0.5, 1))
        time += length
    return mix
