"""Performances that jump, or are of another piece, and whether a follower's reports are right."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.common import print_calibration, print_table
from benchmarks.takes import Reports, Take, time_off
from sbs_torch._values import SAMPLE_RATE, Score
from sbs_torch.io.scores.reading import read_score

NEAR = 0.3  # seconds from the right note
_NOTICED, _ALLOWED, _WATCHED = 2, 5, 7  # seconds after a jump
_SAME = 0.01  # quarter notes: more than a table's times are rounded by


class Trial(NamedTuple):
    """Its audio goes on at ``leave`` seconds from where the take was at ``land``."""

    take: Take
    label: str = "Straight through"
    leave: float = 0.0
    land: float = 0.0

    def true_time(self, time: np.ndarray) -> np.ndarray:
        return time + (self.land - self.leave) * (time >= self.leave)


def jumping(
    takes: Sequence[Take], rounds: int, rng: np.random.Generator, bars: int = 8
) -> list[Trial]:
    """Skips and repeats of that many ``bars``, and starts that far in or farther."""
    trials = []
    for take in takes:
        written = read_score(take.score).bars
        leap = bars * (float(np.median(np.diff(written[:, 0]))) if len(written) else 4)
        last = np.interp(take.time[-1] - _WATCHED, take.time, take.quarter) - leap
        for label in ("Skip", "Repeat", "Start") * rounds if last > 1 else ():
            start = take.quarter[np.searchsorted(take.quarter, rng.uniform(0, last))]
            early, late = np.interp([start, start + leap], take.quarter, take.time)
            leave, land = {"Skip": (early, late), "Repeat": (late, early), "Start": (0, late)}[
                label
            ]
            before, after = (
                take.audio[: int(leave * SAMPLE_RATE)],
                take.audio[int(land * SAMPLE_RATE) :],
            )
            audio = np.concatenate([before, after[: _WATCHED * SAMPLE_RATE]])
            trials.append(Trial(take._replace(audio=audio), label, leave, land))
    return trials


def mismatched(takes: Sequence[Take]) -> list[Trial]:
    """Each take's score with the audio of the one half way down the list: no report is right."""
    return [
        Trial(take._replace(audio=takes[index - len(takes) // 2].audio), "Another piece", 0, -1e6)
        for index, take in enumerate(takes)
    ]


def is_right(trial: Trial, reports: Reports) -> np.ndarray:
    return time_off(trial.take, reports["quarter"], trial.true_time(reports["time"])) <= NEAR


def back_on_track(trial: Trial, reports: Reports) -> list[bool]:
    """Right for 90% of the time from 5 to 7 s after the jump: with twins, and at the very place."""
    score, watched = read_score(trial.take.score), reports["time"] >= trial.leave + _ALLOWED
    right = is_right(trial, reports)[watched]
    places = zip(right, reports["time"][watched], reports["quarter"][watched], strict=True)
    as_good = [ok or _is_twin(trial, score, time, quarter) for ok, time, quarter in places]
    return [np.mean(as_good) >= 0.9, right.mean() >= 0.9]


def on_a_like_tune(trial: Trial, reports: Reports) -> bool:
    """Whether, 5 s after the jump, it is elsewhere in a line that has nearly the same notes there.

    That is each note since the landing, and at least four, within a semitone in any octave.
    """
    score, now = read_score(trial.take.score), np.argmax(reports["time"] >= trial.leave + _ALLOWED)
    assert score.onset is not None
    first, stop = np.searchsorted(trial.take.time, [trial.land, trial.land + _ALLOWED])
    reported, count = np.searchsorted(score.onset, reports["quarter"][now] + 1e-3), stop - first
    if count < 4 or is_right(trial, reports)[now]:
        return False
    return any(
        (abs((score.pitch[end - count : end] - score.pitch[first:stop] + 6) % 12 - 6) <= 1).all()
        for end in range(max(reported - 1, count), min(reported + 1, len(score)) + 1)
    )


def print_jumps(results: Sequence[tuple[Trial, Reports]]) -> None:
    rows = defaultdict(list)
    for trial, reports in results:
        for row in (trial.label, "All"):
            rows[row].append(back_on_track(trial, reports))
    print_table([f"{len(rows['All'])} jumps", "Back within 5 s", "At the very place"], rows)
    print_confidence(results)
    said = []
    for trial, reports in results:
        score = read_score(trial.take.score)
        late = ~is_right(trial, reports) & (reports["time"] >= trial.leave + _NOTICED)
        wrong = zip(*(reports[name][late] for name in ("time", "quarter", "lost")), strict=True)
        said += [lost for time, quarter, lost in wrong if not _is_twin(trial, score, time, quarter)]
    print(f"... of the {len(said)} on other music, {_NOTICED} s or more after the jump: ", end="")
    print(f"{sum(said) / max(len(said), 1):.3f}")


def print_confidence(results: Sequence[tuple[Trial, Reports]]) -> None:
    """Of the reports from the first that is past the wait."""
    columns = [
        np.stack([reports["confidence"], reports["lost"], is_right(trial, reports)])
        for trial, reports in results
    ]
    table = np.concatenate(columns, 1)
    confidence, lost, right = table[:, table[0] > 0]
    print_calibration(confidence, right, "Reports")
    print(f"Right while it says that it is lost: {right @ lost / max(lost.sum(), 1):.3f}")
    print(f"Wrong reports that say so: {(1 - right) @ lost / (1 - right).sum():.3f}")


def _is_twin(trial: Trial, score: Score, time: float, quarter: float) -> bool:
    """Whether every note since the landing is also written, the same, before ``quarter``."""
    assert score.onset is not None
    take, onset = trial.take, score.onset
    landed = np.interp(trial.land, take.time, take.quarter)
    reported = onset[max(int(np.searchsorted(onset, quarter + 1e-3)) - 1, 0)]

    def notes(last: float, length: float) -> np.ndarray:
        inside = (onset <= last + _SAME) & (onset > last - length + _SAME)
        order = np.lexsort((score.pitch[inside], onset[inside]))
        return np.stack([last - onset[inside], score.pitch[inside]])[:, order]

    def same(true: float) -> bool:
        played, there = (notes(last, true - landed) for last in (true, reported))
        return played.shape == there.shape and np.allclose(played, there, 0, _SAME)

    near = time_off(take, take.quarter, trial.true_time(np.array(time))) <= NEAR
    return any(true > landed and same(true) for true in take.quarter[near])
