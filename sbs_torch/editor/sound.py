"""A recording as the page needs it: samples to play, and a spectrogram in tiles."""

import tempfile
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.fft import rfft
from scipy.ndimage import convolve1d

from sbs_torch._values import HOP, SAMPLE_RATE, hz_to_midi, midi_to_hz
from sbs_torch.io.audio.recordings import AudioFile

LOWEST, HIGHEST, ROWS_A_SEMITONE = 24, 108, 6
TILE_COLUMNS, LEVELS = 512, 10
"""At level L a column is 2**L frames after the one before."""
CHUNK_SECONDS = 4
_PLAYABLE = range(8000, 96_001)  # the rates that every browser must take
_WINDOW, _PADDED = 1024, 2048
_RANGE_DB = 24, 56  # the least and the most from black to white
_ROWS = (HIGHEST - LOWEST) * ROWS_A_SEMITONE


class Sound:
    """``analysed`` is the recording's mono signal at 16 kHz. It is played at its own rate."""

    def __init__(self, path: Path, analysed: np.ndarray) -> None:
        self._analysed = analysed
        self._peak = max(float(analysed.max(initial=0)), -float(analysed.min(initial=0)), 1e-6)
        audio = AudioFile(path)
        playable = audio.rate in _PLAYABLE
        self.rate = audio.rate if playable else SAMPLE_RATE
        with tempfile.TemporaryFile() as file:  # hours of it need not stay in memory
            for block, _ in audio.blocks() if playable else [(analysed, SAMPLE_RATE)]:
                scaled = (0.8 / self._peak * block).clip(-1, 1)
                file.write((32767 * scaled).astype("<i2").tobytes())
            file.write(bytes(2))  # an empty file cannot be mapped
            file.flush()
            self._samples = np.memmap(file, "<i2", "r")

    def chunk(self, index: int) -> bytes:
        """Mono 16-bit samples."""
        size = CHUNK_SECONDS * self.rate
        return self._samples[index * size : (index + 1) * size].tobytes()

    def tile(self, level: int, index: int) -> bytes:
        """[rows, columns] of brightness from 0 to 255, with the highest pitch first."""
        step = round(HOP * SAMPLE_RATE) << level
        decibels = self._decibels(step * (index * TILE_COLUMNS + np.arange(TILE_COLUMNS)))
        return np.interp(decibels.T[::-1], self._shown, [0, 255]).astype(np.uint8).tobytes()

    @cached_property
    def _shown(self) -> tuple[float, float]:
        """The levels of black and white. A band fills the spectrum, and so raises the first."""
        decibels = self._decibels(np.linspace(0, len(self._analysed), TILE_COLUMNS).astype(int))
        white = max(np.quantile(decibels.max(1), 0.9), decibels.max() - 20, -60)
        return white - np.clip(white - np.quantile(decibels, 0.6), *_RANGE_DB), white

    def _decibels(self, centres: np.ndarray) -> np.ndarray:
        places = centres[:, None] + np.arange(_WINDOW) - _WINDOW // 2
        inside = (places >= 0) & (places < len(self._analysed))
        frames = np.zeros(places.shape, np.float32)
        frames[inside] = self._analysed[places[inside]] / self._peak
        return 10 * np.log10(_on_pitches(frames) + 1e-12)


def _on_pitches(frames: np.ndarray) -> np.ndarray:
    """[columns, rows] of power. Each bin is moved to its instantaneous frequency.

    A window that is short enough for singing would otherwise smear a low note over semitones.
    """
    angle = 2 * np.pi * np.arange(_WINDOW, dtype=np.float32) / _WINDOW
    window, slope = (1 - np.cos(angle)) / 2, np.sin(angle) * np.pi / _WINDOW
    bins = slice(1, int(midi_to_hz(np.array(HIGHEST + 1)) / SAMPLE_RATE * _PADDED))
    plain, sloped = (rfft(frames * taper, _PADDED)[:, bins] for taper in (window, slope))
    power = np.abs(plain) ** 2 + 1e-20
    shift = (sloped * plain.conj()).imag / power / (2 * np.pi)
    centre = np.arange(bins.start, bins.stop) / _PADDED
    row = (hz_to_midi(SAMPLE_RATE * (centre - shift).clip(1e-4)) - LOWEST) * ROWS_A_SEMITONE
    shown = (row >= 0) & (row < _ROWS)
    cell = (_ROWS * np.arange(len(frames))[:, None] + row.astype(int))[shown]
    sharp = np.bincount(cell, power[shown], len(frames) * _ROWS).reshape(-1, _ROWS)
    # A faint plain spectrum under it fills the holes that would make noise look like specks.
    hertz = midi_to_hz(LOWEST + (np.arange(_ROWS) + 0.5) / ROWS_A_SEMITONE)
    place = (hertz / SAMPLE_RATE * _PADDED - bins.start).clip(0, power.shape[1] - 1.001)
    below, share = place.astype(int), place % 1
    soft = power[:, below] * (1 - share) + power[:, below + 1] * share
    sharp = convolve1d(sharp, np.array([0.03, 0.22, 0.5, 0.22, 0.03]), axis=1)
    return (sharp + 0.004 * soft) / (_WINDOW / 4) ** 2
