"""Small melodies with known answers, shared by the tests."""

import numpy as np

from sbs_torch import Beats, Notes, PitchTrack

TUNE = [60, 62, 64, 64, 65, 67, None, 69, 67, 64, 62, 60]


def written(tune=TUNE, beat=0.5, lead=0.5):
    """A note or a rest (None) on each beat."""
    onset = lead + beat * np.array([i for i, midi in enumerate(tune) if midi is not None])
    midi = np.array([midi for midi in tune if midi is not None])
    return Notes(onset, onset + beat, midi.astype(float), midi, np.ones(len(midi)))


def beats_for(notes, beat=0.5):
    index = np.arange(round(notes.offset[-1] / beat) + 1)
    return Beats(index * beat, index % 4 + 1)


def sung_track(notes, cents=0.0, seed=0):
    """F0 with vibrato, noise and a consonant's gap before each note."""
    time = np.arange(round(notes.offset[-1] * 100) + 30) / 100
    pitch = np.full(len(time), np.nan)
    for onset, offset, value in zip(notes.onset, notes.offset, notes.pitch, strict=True):
        pitch[(time >= onset - 1e-6) & (time < offset - 0.04)] = value + cents / 100
    pitch += 0.25 * np.sin(2 * np.pi * 5.5 * time)
    pitch += 0.04 * np.random.default_rng(seed).standard_normal(len(time))
    return PitchTrack(np.nan_to_num(440 * 2 ** ((pitch - 69) / 12)))
