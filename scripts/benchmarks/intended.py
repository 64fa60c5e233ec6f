"""The intended melody."""

from collections import defaultdict

import numpy as np
import torch

from benchmarks.common import Options, print_calibration, print_table
from sbs_torch._measures import interval_accuracy
from sbs_torch.io.tables.kinds import read_columns, read_notes, read_pitch_track
from sbs_torch.models.intended._default import intended_notes
from sbs_torch.models.intended._paper import IntervalGaussians
from sbs_torch.models.intended._statistics import IntervalStatistics
from sbs_torch.pipelines.intended.finder import intended


def sight(options: Options) -> None:
    """The intervals of amateur sight-singing, against the score's."""
    folder = options.folder("sight")
    rows, halves = defaultdict(list), defaultdict(list)
    confidence, right = [], []
    for name in options.names("sight", ".sung.csv", untrained=True):
        path = folder / f"{name}.sung.csv"
        score = read_columns(path, ("onset", "score_pitch"))["score_pitch"]
        notes = intended(path)
        for label, midi in {
            "Pitches rounded": notes.pitch.round(),
            "Intervals rounded": np.append(0, np.diff(notes.pitch).round().cumsum()),
            "`paper`": intended(path, model="paper").midi,
            "`default`": notes.midi,
        }.items():
            rows[label].append(interval_accuracy(midi, score))
        # A take may be sung in any key, so notes are compared at its commonest transposition.
        shifts, counts = np.unique(notes.midi - score, return_counts=True)
        right.append(notes.midi - score == shifts[counts.argmax()])
        confidence.append(notes.confidence)
        half = len(score) // 2
        own = IntervalStatistics.fit([(notes.pitch[:half], score[:half])])
        pitch, onset, later = notes.pitch[half:], notes.onset[half:], score[half:]
        for label, statistics in (("Population", None), ("Fitted on the first half", own)):
            steps = IntervalGaussians(statistics)(torch.tensor(pitch))[0].numpy()
            tunes = np.append(0, steps.cumsum()), intended_notes(pitch, onset, None, statistics)[0]
            halves[label].append([interval_accuracy(tune, later) for tune in tunes])
    print_table([f"`sight/`, {len(right)} takes", "Intervals"], rows)
    scores = rows["`default`"]
    print(f"\nStandard error of `default`: {np.std(scores, ddof=1) / len(scores) ** 0.5:.3f}")
    print_table(["Statistics, on second halves", "`paper`", "`default`"], halves)
    print_calibration(np.concatenate(confidence), np.concatenate(right))


def pop(options: Options) -> None:
    """A note's sung pitch is the median F0 of its last three quarters."""
    folder, rows = options.folder("pop"), defaultdict(list)
    for name in options.names("pop", ".notes.csv", untrained=True):
        notes = read_notes(folder / f"{name}.notes.csv")
        track = read_pitch_track(folder / f"{name}.f0.csv")
        contour = track.pitch
        spans = np.searchsorted(track.time, [(3 * notes.onset + notes.offset) / 4, notes.offset])
        frames = [contour[start:end][np.isfinite(contour[start:end])] for start, end in spans.T]
        sung = np.array([len(voiced) > 5 for voiced in frames])
        pitch = np.array([np.median(voiced) for voiced in frames if len(voiced) > 5])
        midi = intended_notes(pitch, notes.onset[sung], notes.offset[sung])[0]
        for label, tune in (("Pitches rounded", pitch.round()), ("`default`", midi)):
            truth = notes.midi[sung]
            rows[label].append([np.mean(tune == truth), interval_accuracy(tune, truth)])
    print_table([f"`pop/`, {len(rows['`default`'])} songs", "Notes", "Intervals"], rows)


TABLES = sight, pop
