"""The value types that every layer shares. Times are seconds and pitches are MIDI numbers."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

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


def selected(notes: Notes, kept: np.ndarray) -> Notes:
    """The notes that a mask or an index picks."""
    return Notes(*(getattr(notes, part.name)[kept] for part in fields(notes)))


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
    """Rising beat times and each beat's place in its bar, from 1.

    ``unit`` is a beat's written length in quarter notes, such as 1.5 in 6/8. Without ``has_bars``
    the places are a mere count, which a model that finds bar lines may replace.
    """

    time: np.ndarray
    beat: np.ndarray
    unit: float = 1.0
    has_bars: bool = True


class Meter(NamedTuple):
    """A time signature as the beats of a bar, each ``unit`` quarter notes long."""

    beats: int
    unit: float = 1.0

    @classmethod
    def parse(cls, text: str) -> Meter:
        """From "3/4" or "6/8". An upper number of 6, 9 or 12 counts in dotted beats."""
        found = re.fullmatch(r" *([1-9]|1[0-2]) */ *(2|4|8|16) *", text)
        if found is None:
            raise InputError(
                f"{text!r} is not a metre such as 3/4 or 6/8: 1 to 12, over 2, 4, 8 or 16"
            )
        upper, lower = int(found[1]), int(found[2])
        return cls(upper // 3, 12 / lower) if upper in (6, 9, 12) else cls(upper, 4 / lower)

    @property
    def compound(self) -> bool:
        """Whether a beat divides in three."""
        return self.unit * 4 % 3 == 0

    @property
    def signature(self) -> tuple[int, int]:
        parts = 3 if self.compound else 1
        return self.beats * parts, round(4 * parts / self.unit)

    def __str__(self) -> str:
        return "{}/{}".format(*self.signature)


@dataclass(frozen=True, eq=False)
class Score:
    """Written notes in onset order, lowest first within a chord, with repeats unfolded.

    ``pitch`` is the sounding MIDI number, as floats. ``onset`` and ``duration`` are quarter notes,
    or None for a bare list of pitches; quarter 0 is the first note of the whole score, so a part
    that enters later starts later. ``part`` indexes ``part_names`` and ``fermata`` is boolean.

    ``tempos`` has a row (quarter, quarter notes per minute) for each written tempo. ``bars`` has a
    row (starting quarter, bar number, beat at that start, quarters to a beat) for each bar played.
    Either may be empty, which stands for 120 BPM or for bars of 4/4 from the first note.

    ``syllables`` is [notes, verses] strings, or None for a score with no words. One ends in a
    hyphen where its word goes on, and is empty where the note carries on the syllable before.
    """

    pitch: np.ndarray
    onset: np.ndarray | None
    duration: np.ndarray | None
    part: np.ndarray
    part_names: tuple[str, ...]
    fermata: np.ndarray
    tempos: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    bars: np.ndarray = field(default_factory=lambda: np.zeros((0, 4)))
    syllables: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.pitch)

    @property
    def has_tempo(self) -> bool:
        """Whether the score states a tempo, or times in seconds."""
        return len(self.tempos) > 0

    def bpm_at(self, quarter: np.ndarray | float) -> np.ndarray:
        """The written tempo, in quarter notes per minute."""
        start, bpm = self._tempo_map()
        return bpm[_row_at(start, quarter)]

    def seconds(self, quarter: np.ndarray | float) -> np.ndarray:
        """Time from quarter 0 at the written tempos. Fermatas add nothing."""
        start, bpm = self._tempo_map()
        elapsed = np.append(0, np.cumsum(np.diff(start) * 60 / bpm[:-1]))

        def clock(position: np.ndarray | float) -> np.ndarray:
            row = _row_at(start, position)
            return elapsed[row] + (position - start[row]) * 60 / bpm[row]

        return clock(quarter) - clock(0.0)

    def bar_and_beat(self, quarter: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The bar's number as printed, and the fractional beat within it, from 1.

        A beat is the time signature's lower number, so 6/8 has six. A repeat goes back in number.
        """
        if not len(self.bars):
            number, beat = np.divmod(quarter, 4.0)
            return number.astype(np.int64) + 1, beat + 1
        start, number, beat, length = self.bars.T
        row = _row_at(start, quarter)
        beats = np.maximum(quarter - start[row], 0) / length[row]
        return number[row].astype(np.int64), beat[row] + beats

    def place_in_bar(self, quarter: np.ndarray) -> np.ndarray:
        """Quarter notes since the bar line; a pickup counts from where its bar would begin."""
        length = self.bars[_row_at(self.bars[:, 0], quarter), 3] if len(self.bars) else 1.0
        return (self.bar_and_beat(quarter)[1] - 1) * length

    def melody(self) -> Score:
        """One note at a time: the top of each chord, cut short where the next one starts.

        A note that moves beneath a held one is an inner voice, and is left out.
        """
        if self.onset is None or self.duration is None or not len(self):
            return self
        onset, end, pitch = self.onset, self.onset + self.duration, self.pitch
        chord = np.cumsum(np.diff(onset, prepend=onset[0]) > _TOGETHER)
        tops = np.lexsort((end, pitch, chord))[np.diff(chord, append=chord[-1] + 1) > 0]
        successors = _row_at(onset[tops], end + _TOGETHER)
        kept = [tops[0]]
        for note in tops[1:]:
            held, after = kept[-1], tops[successors[kept[-1]]]
            covered = end[held] - onset[note] > self.duration[note] / 2 + 1e-9
            goes_on = onset[after] >= end[held] - _TOGETHER and pitch[after] > pitch[note]
            if pitch[note] >= pitch[held] or not (covered or (goes_on and after > note)):
                kept.append(note)
        return replace(
            self,
            pitch=pitch[kept],
            onset=onset[kept],
            duration=np.minimum(self.duration[kept], np.diff(onset[kept], append=np.inf)),
            part=self.part[kept],
            fermata=self.fermata[kept],
            syllables=None if self.syllables is None else self.syllables[kept],
        )

    def _tempo_map(self) -> np.ndarray:
        return self.tempos.T if self.has_tempo else np.array([[0.0], [120.0]])


_TOGETHER = 0.03  # quarters within which notes are one chord: just under a 128th note


def _row_at(starts: np.ndarray, position: np.ndarray | float) -> np.ndarray:
    """The last of the rising ``starts`` that has been reached, or else the first."""
    return np.maximum(np.searchsorted(starts, position + 1e-9) - 1, 0)


def joined_syllables(first: str, second: str) -> str:
    """Two syllables on one note: as one if they are of one word, and otherwise elided."""
    if not (first and second):
        return first or second
    return first[:-1] + second if first.endswith("-") else f"{first}‿{second}"


def hz_to_midi(frequency: np.ndarray) -> np.ndarray:
    return 69 + 12 * np.log2(frequency / 440)


def midi_to_hz(pitch: np.ndarray) -> np.ndarray:
    return 440 * 2 ** ((pitch - 69) / 12)
