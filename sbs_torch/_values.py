"""The value types that every layer shares. Times are seconds and pitches are MIDI numbers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

SAMPLE_RATE = 16_000
"""Audio is analysed at this rate."""

HOP = 0.01
"""Seconds between analysis frames; frame ``i`` is centred on ``i * HOP``."""


class InputError(ValueError):
    """Something the user supplied cannot be used. The message names the file and the cause."""


@dataclass(frozen=True, eq=False)
class Notes:
    """Notes in time order, as arrays of one length.

    ``pitch`` is the pitch as sung, in fractional MIDI; ``midi`` is the written note (integers);
    ``confidence`` is a posterior probability.
    """

    onset: np.ndarray
    offset: np.ndarray
    pitch: np.ndarray
    midi: np.ndarray
    confidence: np.ndarray

    def __len__(self) -> int:
        return len(self.onset)

    @classmethod
    def empty(cls) -> Notes:
        return cls(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, np.int64), np.zeros(0))


@dataclass(frozen=True, eq=False)
class PitchTrack:
    """F0 in Hz (0 where unvoiced), one frame every ``hop`` seconds from time 0."""

    frequency: np.ndarray
    hop: float = HOP

    @property
    def time(self) -> np.ndarray:
        return np.arange(len(self.frequency)) * self.hop

    @property
    def pitch(self) -> np.ndarray:
        """Fractional MIDI, NaN where unvoiced."""
        return hz_to_midi(np.where(self.frequency > 0, self.frequency, np.nan))


@dataclass(frozen=True, eq=False)
class Beats:
    """Rising beat times and each beat's place in its bar, from 1. A beat is a quarter note."""

    time: np.ndarray
    beat: np.ndarray


def hz_to_midi(frequency: np.ndarray) -> np.ndarray:
    return 69 + 12 * np.log2(frequency / 440)


def midi_to_hz(pitch: np.ndarray) -> np.ndarray:
    return 440 * 2 ** ((pitch - 69) / 12)
