"""Scoring estimates against references. To add a job's measures, add a `Task` to `TASKS`."""

import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np

from sbs_torch._measures import (
    concordance,
    following_scores,
    interval_accuracy,
    notation_scores,
    note_scores,
    onset_share,
    part_scores,
)
from sbs_torch._values import InputError
from sbs_torch.io.files import (
    MUSICXML_SUFFIXES,
    Recording,
    companion,
    files_in,
    recording_name,
    table_suffixes,
)
from sbs_torch.io.scores.reading import read_melody
from sbs_torch.io.tables.kinds import read_columns, read_notes, read_parts, read_pitch_track
from sbs_torch.pipelines.runner.outcomes import Failure, attempt

Scores = dict[str, float]

_SAME_ONSET = 0.05  # seconds


class Task(NamedTuple):
    """The endings of a job's estimates and references, and the measures of one such pair."""

    estimates: tuple[str, ...]
    references: tuple[str, ...]
    measure: Callable[[Path, Path], Scores]


class Evaluation(NamedTuple):
    """Scores by recording, and every recording that has none."""

    scores: dict[str, Scores]
    missing: list[str]
    """References without an estimate."""
    unmatched: list[str]
    """Estimates without a reference."""
    failures: list[Failure]

    @property
    def mean(self) -> Scores:
        """Each measure's mean over the recordings that have it."""
        rows = self.scores.values()
        measures = dict.fromkeys(measure for row in rows for measure in row)
        return {m: fmean(row[m] for row in rows if m in row) for m in measures}


def _measure_notes(estimate_path: Path, reference_path: Path) -> Scores:
    estimate, reference = read_notes(estimate_path), read_notes(reference_path)
    scores = dict(zip(("COn", "COnP", "COnPOff"), note_scores(estimate, reference), strict=True))
    if (f0 := companion(reference_path, *table_suffixes("f0"))) is not None:
        scores["concordance"] = concordance(estimate, reference, read_pitch_track(f0))
    return scores


def _measure_intervals(estimate_path: Path, reference_path: Path) -> Scores:
    onset, midi = _written(estimate_path, "midi")
    true_onset, score = _written(reference_path, "score_pitch")
    if len(onset) != len(true_onset):
        cause = f"it has {len(onset)} notes, and {reference_path} has {len(true_onset)}"
    elif (apart := np.abs(onset - true_onset) > _SAME_ONSET).any():
        cause = f"its note at {onset[apart][0]:g} s is not in its place in {reference_path}"
    else:
        return {"intervals": interval_accuracy(midi, score)}
    raise InputError(f"{estimate_path}: {cause}; intervals are compared between the same notes")


def _written(path: Path, column: str) -> tuple[np.ndarray, np.ndarray]:
    table = read_columns(path, ("onset", column))
    order = np.argsort(table["onset"], kind="stable")
    return table["onset"][order], table[column][order]


def _measure_alignment(estimate_path: Path, reference_path: Path) -> Scores:
    onset, truth = (read_columns(p, ["onset"])["onset"] for p in (estimate_path, reference_path))
    if len(onset) != len(truth):
        raise InputError(
            f"{estimate_path}: has {len(onset)} notes, and {reference_path} has {len(truth)}"
        )
    return {"onsets": onset_share(onset, truth)}


def _measure_parts(estimate_path: Path, reference_path: Path) -> Scores:
    (time, guess), (true_time, truth) = read_parts(estimate_path), read_parts(reference_path)
    if not (names := [name for name in truth if name in guess]):
        raise InputError(f"{estimate_path}: has none of the parts of {reference_path}")
    lines = (np.stack([table[name] for name in names], 1) for table in (guess, truth))
    scores = part_scores(time, next(lines), true_time, next(lines))
    return {**dict(zip(names, scores.tolist(), strict=True)), "parts": float(scores.mean())}


def _measure_following(estimate_path: Path, reference_path: Path) -> Scores:
    path, truth = (read_columns(p, ["time", "quarter"]) for p in (estimate_path, reference_path))
    shares = following_scores(path["time"], path["quarter"], truth["time"], truth["quarter"])
    return dict(zip(("100ms", "300ms", "500ms"), shares, strict=True))


def _measure_notation(estimate_path: Path, reference_path: Path) -> Scores:
    return notation_scores(read_melody(estimate_path), read_melody(reference_path))._asdict()


_NOTATION = Task(MUSICXML_SUFFIXES, MUSICXML_SUFFIXES, _measure_notation)
TASKS = (
    Task(table_suffixes("notes"), table_suffixes("notes"), _measure_notes),
    Task(table_suffixes("intended"), table_suffixes("sung"), _measure_intervals),
    Task(table_suffixes("aligned"), table_suffixes("sung"), _measure_alignment),
    Task(table_suffixes("parts"), table_suffixes("parts"), _measure_parts),
    Task(table_suffixes("follow"), table_suffixes("truth"), _measure_following),
    _NOTATION,
)


def evaluate(estimates: Path, references: Path) -> Evaluation:
    """Pair files by recording name and score them; two files are a pair whatever their names.

    The estimates' role suffix picks the task. A lone file without one is taken to be notes.
    """
    for path in (estimates, references):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
    tasks = [task for task in TASKS if _holds(estimates, task.estimates)]
    # Of a score and a table of the same notes, only one need have a reference.
    if len(tasks) > 1 and not _holds(references, _NOTATION.references):
        tasks = [task for task in tasks if task is not _NOTATION]
    elif _NOTATION in tasks:
        tasks = [t for t in tasks if t is _NOTATION or _holds(references, t.references)]
    if not tasks and estimates.is_dir():
        endings = ", ".join(f"*{task.estimates[0]}" for task in TASKS)
        raise InputError(f"{estimates}: the folder holds no estimates ({endings})")
    total = Evaluation({}, [], [], [])
    for task in tasks or TASKS[:1]:
        guesses = _by_name(estimates, task.estimates)
        truths = _by_name(references, task.references)
        if not estimates.is_dir() and not references.is_dir():
            truths = dict.fromkeys(guesses, references)
        # One file against a folder asks about that recording alone.
        if estimates.is_dir():
            total.missing.extend(name for name in truths if name not in guesses)
        if references.is_dir():
            total.unmatched.extend(name for name in guesses if name not in truths)
        _score(task, guesses, truths, total)
    if not total.scores and not total.failures:
        raise InputError(f"no estimate in {estimates} has a reference of its name in {references}")
    unmatched = [name for name in dict.fromkeys(total.unmatched) if name not in total.scores]
    return total._replace(missing=list(dict.fromkeys(total.missing)), unmatched=unmatched)


def _score(
    task: Task, guesses: Mapping[str, Path], truths: Mapping[str, Path], total: Evaluation
) -> None:
    pairs = [Recording(path, name) for name, path in guesses.items() if name in truths]
    for pair in pairs:
        measures = attempt(lambda pair: task.measure(pair.path, truths[pair.name]), pair)
        if isinstance(measures, Failure):
            total.failures.append(measures)
        else:
            defined = {m: value for m, value in measures.items() if not math.isnan(value)}
            total.scores.setdefault(pair.name, {}).update(defined)


def _holds(path: Path, endings: tuple[str, ...]) -> bool:
    return bool(_by_name(path, endings)) if path.is_dir() else path.name.lower().endswith(endings)


def _by_name(path: Path, endings: tuple[str, ...]) -> dict[str, Path]:
    kinds = ([ending] for ending in endings)
    files: Iterable[Path] = files_in(path, *kinds) if path.is_dir() else [path]
    return {recording_name(file): file for file in files}
