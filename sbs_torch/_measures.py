"""Measures of one recording's transcription against its reference."""

from difflib import SequenceMatcher
from typing import NamedTuple

import numpy as np

from sbs_torch._values import Notes, PitchTrack, Score, midi_to_hz


class NoteScores(NamedTuple):
    """F-measures for correct onset; onset and pitch; and onset, pitch and offset."""

    con: float
    conp: float
    conpoff: float


def note_scores(estimate: Notes, reference: Notes) -> NoteScores:
    """``mir_eval``'s note F-measures with its default tolerances, on the fractional pitch."""
    if not len(estimate) or not len(reference):
        return NoteScores(0.0, 0.0, 0.0)
    from mir_eval import transcription

    truth, guess = (np.stack([n.onset, n.offset], axis=1) for n in (reference, estimate))
    notes = (truth, midi_to_hz(reference.pitch), guess, midi_to_hz(estimate.pitch))
    return NoteScores(
        float(transcription.onset_precision_recall_f1(truth, guess)[2]),
        float(transcription.precision_recall_f1_overlap(*notes, offset_ratio=None)[2]),
        float(transcription.precision_recall_f1_overlap(*notes)[2]),
    )


def melody_scores(estimate: PitchTrack, reference: PitchTrack) -> tuple[float, float]:
    """``mir_eval``'s raw pitch accuracy and overall accuracy. An unvoiced frame has no pitch."""
    from mir_eval import melody

    frames = melody.to_cent_voicing(
        reference.time, reference.frequency, estimate.time, estimate.frequency
    )
    return float(melody.raw_pitch_accuracy(*frames)), float(melody.overall_accuracy(*frames))


def concordance(estimate: Notes, reference: Notes, track: PitchTrack) -> float:
    """Among voiced frames inside a reference note, the share where the estimate's ``midi`` agrees.

    A rest in the estimate is an error. The result is NaN if there is no such frame.
    """
    truth, guess = (_midi_per_frame(notes, track.time) for notes in (reference, estimate))
    counted = (track.frequency > 0) & (truth >= 0)
    return float(np.mean(guess[counted] == truth[counted])) if counted.any() else float("nan")


def chart_scores(estimate: Notes, chart: Notes) -> tuple[float, float]:
    """Against a karaoke chart, which is moved 40 ms later because charts are set early.

    The share of the chart's time in which ``midi`` has its pitch class, and the share of the
    estimate's time that is within 0.3 s of a charted note.
    """
    time = np.arange(0, max(chart.offset.max(), estimate.offset.max(initial=0)) + 1, 0.01)
    truth, guess = _midi_per_frame(chart, time - 0.04), _midi_per_frame(estimate, time)
    right = (guess >= 0) & ((guess - truth) % 12 == 0)
    near = np.convolve(truth >= 0, np.ones(61), "same") > 0
    return float(right[truth >= 0].mean()), float(
        near[guess >= 0].sum() / max((guess >= 0).sum(), 1)
    )


def interval_accuracy(estimate: np.ndarray, reference: np.ndarray) -> float:
    """The share of intervals between successive written notes that agree; NaN if there is none."""
    if len(estimate) != len(reference):
        raise ValueError(f"{len(estimate)} notes cannot be paired with {len(reference)}")
    if len(reference) < 2:
        return float("nan")
    return float(np.mean(np.diff(np.rint(estimate)) == np.diff(np.rint(reference))))


class NotationScores(NamedTuple):
    """F-measures for pitch with note value, and for pitch with place in the bar."""

    rhythm: float
    bars: float


def notation_scores(estimate: Score, reference: Score) -> NotationScores:
    """How much of one written melody ``difflib`` finds in another, at the best octave.

    For ``rhythm`` a token is a pitch and the quarters to the next note, which may all be doubled
    or all halved. For ``bars`` it is a pitch and the quarters since the bar line.
    """
    if not len(estimate) or not len(reference):
        return NotationScores(0.0, 0.0)
    (value, place), (true_value, true_place) = map(_values_and_places, (estimate, reference))
    nearest = round((np.median(reference.pitch) - np.median(estimate.pitch)) / 12)

    def matched(times: np.ndarray, true_times: np.ndarray) -> float:
        truth = list(zip(reference.pitch.round(), true_times.round(3), strict=False))
        guesses = (
            list(zip(estimate.pitch.round() + 12 * octave, times.round(3), strict=False))
            for octave in (nearest - 1, nearest, nearest + 1)
        )
        return max(SequenceMatcher(None, guess, truth, False).ratio() for guess in guesses)

    rhythm = max(matched(value * scale, true_value) for scale in (0.5, 1, 2))
    return NotationScores(rhythm, matched(place, true_place))


def _values_and_places(score: Score) -> tuple[np.ndarray, np.ndarray]:
    """In quarters. The last note has no value, since no note follows it."""
    if score.onset is None:
        raise ValueError("a list of pitches has no rhythm to compare")
    return np.diff(score.onset), score.place_in_bar(score.onset)


def _midi_per_frame(notes: Notes, time: np.ndarray) -> np.ndarray:
    """The note over ``onset <= time < offset``, the later where two overlap, and -1 in rests."""
    midi = np.full(len(time), -1)
    starts, ends = np.searchsorted(time + 1e-9, [notes.onset, notes.offset])
    for start, end, note in zip(starts, ends, notes.midi, strict=True):
        midi[start:end] = note
    return midi


def onset_share(onset: np.ndarray, reference: np.ndarray, tolerance: float = 0.1) -> float:
    """The share of a score's notes that start within ``tolerance`` seconds of the reference."""
    return float(np.mean(np.abs(onset - reference) <= tolerance + 1e-9))


def part_scores(
    time: np.ndarray, frequency: np.ndarray, true_time: np.ndarray, true_frequency: np.ndarray
) -> np.ndarray:
    """[P]: each part's frame F-measure within 50 cents, on the reference's frames.

    Frequencies are [T, P] in Hz, 0 in rests. A part that rests throughout in both scores 1.
    """
    guess = np.zeros_like(true_frequency)
    if len(time):
        step = np.median(np.diff(time)) if len(time) > 1 else 0
        nearest = np.searchsorted((time[1:] + time[:-1]) / 2, true_time)
        guess = frequency[nearest] * (abs(time[nearest] - true_time) <= step)[:, None]
    both = (guess > 0) & (true_frequency > 0)
    ratio = np.divide(guess, true_frequency, out=np.ones_like(guess), where=both)
    right = (both & (abs(np.log2(ratio)) <= 50 / 1200)).sum(0)
    sounding = (guess > 0).sum(0) + (true_frequency > 0).sum(0)
    return np.where(sounding > 0, 2 * right / sounding.clip(min=1), 1.0)


def following_scores(
    time: np.ndarray, quarter: np.ndarray, true_time: np.ndarray, true_quarter: np.ndarray
) -> list[float]:
    """The shares of a score's onsets, but the first, that are reported within 100, 300 and 500 ms.

    An onset is reported by the first row at or past it.
    """
    first = np.searchsorted(np.maximum.accumulate(quarter), true_quarter[1:] - 1e-3)
    error = abs(np.append(time, np.inf)[first] - true_time[1:])
    return [float(np.mean(error <= limit + 1e-9)) for limit in (0.1, 0.3, 0.5)]
