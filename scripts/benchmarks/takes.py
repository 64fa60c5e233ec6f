"""Recordings with their scores and true onsets, ways to make them harder, and following them."""

import math
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.signal import resample_poly

from benchmarks import performances
from benchmarks.common import Options
from sbs_torch._measures import following_scores
from sbs_torch._values import SAMPLE_RATE, Score
from sbs_torch.io.audio.recordings import read_audio
from sbs_torch.io.scores.reading import read_score
from sbs_torch.io.splits import split_recordings
from sbs_torch.io.tables.kinds import (
    read_columns,
    read_notes,
    read_parts,
    read_singers,
    write_table,
)
from sbs_torch.pipelines.follow.follower import COLUMNS, BatchFollower, as_row
from sbs_torch.pipelines.transcribe.transcriber import Transcriber
from sbs_torch.train.augment import lines
from sbs_torch.train.follower.lines import made_up_score
from sbs_torch.train.melody.stems import tracked

Reports = dict[str, np.ndarray]
"""The columns of ``X.follow.csv``."""

LIMITS = ["100 ms", "300 ms", "500 ms"]
_KARAOKE_SECONDS, _BATCH = 30, 16


class Take(NamedTuple):
    score: Path
    audio: np.ndarray
    time: np.ndarray
    quarter: np.ndarray
    key: np.ndarray | float = 0.0  # semitones above the score, at each onset or at all


def follow(takes: list[Take], model: str = "default", **options: Any) -> list[Reports]:
    """In batches of like length."""
    order = np.argsort([len(take.audio) for take in takes])
    found: dict[int, Reports] = {}
    for batch in np.array_split(order, math.ceil(len(takes) / _BATCH)):
        found.update(zip(batch, _together([takes[x] for x in batch], model, options), strict=True))
    return [found[index] for index in range(len(takes))]


def _together(takes: list[Take], model: str, options: dict[str, Any]) -> list[Reports]:
    longest = max(len(take.audio) for take in takes)
    audio = np.stack([np.pad(take.audio, (0, longest - len(take.audio))) for take in takes])
    streams = BatchFollower([take.score for take in takes], model=model, **options).push(audio)
    tables = [np.array([list(as_row(x).values()) for x in stream]) for stream in streams]
    return [
        dict(zip(COLUMNS, table[table[:, 0] <= len(take.audio) / SAMPLE_RATE].T, strict=True))
        for table, take in zip(tables, takes, strict=True)
    ]


def shares(take: Take, reports: Reports) -> list[float]:
    return following_scores(reports["time"], reports["quarter"], take.time, take.quarter)


def time_off(take: Take, quarter: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Seconds from each time to the span between true onsets in which ``quarter`` was played."""
    after, edges = np.searchsorted(take.quarter, quarter + 1e-3), np.r_[-np.inf, take.time, np.inf]
    return np.maximum(edges[after] - times, times - edges[after + 1]).clip(min=0)


def takes_in(folder: Path, prefix: str = "") -> list[Take]:
    takes = []
    for score in sorted(folder.glob(f"{prefix}*.mid")):
        truth = read_columns(score.with_suffix(".truth.csv"), ["time", "quarter"])
        audio, rate = read_audio(score.with_suffix(".flac"))
        audio = resample_poly(audio, SAMPLE_RATE, rate).astype(np.float32)
        takes.append(Take(score, audio, *truth.values()))
    return takes


def songs(options: Options) -> list[Take]:
    """The split's songs of ``lyrics/``; for validation, those for training too."""
    names = options.names("lyrics", ".opus", untrained=True)
    return [take for take in takes_in(performances.sung(options)) if take.score.stem in names]


def solfege(options: Options) -> list[Take]:
    """``solo/``, against scores that are made up from its labels."""
    folder, takes = options.folder("solo"), []
    for name in options.names("solo", ".flac"):
        notes, audio = read_notes(folder / f"{name}.notes.csv"), read_audio(folder / f"{name}.flac")
        takes.append(_scored(options.keep / name, made_up_score(notes), audio[0], notes.onset))
    return takes


def karaoke(options: Options) -> list[Take]:
    """Voices over their own backing. Scores and onsets are model-labelled from the voice alone."""
    folder, takes, transcriber = options.folder("karaoke"), [], Transcriber()
    for name in _karaoke_names(options):
        voice, band = (
            read_audio(folder / part / f"{name}.opus")[0][: _KARAOKE_SECONDS * SAMPLE_RATE]
            for part in ("voice", "backing")
        )
        notes = transcriber(voice, sample_rate=SAMPLE_RATE).notes
        takes.append(_scored(options.keep / name, made_up_score(notes), voice + band, notes.onset))
    return takes


def choir(options: Options) -> Take:
    return _from_labels(options, "nino_dios.flac", ["soprano", "alto", "tenor", "bass"])


def choristers(options: Options) -> list[Take]:
    """Two singers of each part, each alone; the other two are for validation."""
    return [
        _from_labels(options, f"nino_dios_stems/{part}{number}.flac", [part])
        for part in ("soprano", "alto", "tenor", "bass")
        for number in ((3, 4) if options.split == "test" else (1, 2))
    ]


def rewritten(
    take: Take, folder: Path, *, slower: float = 1, wrong: float = 0, key: int = 0
) -> Take:
    """Against a score at another tempo, with some notes changed, or ``key`` semitones under it."""
    score, rng = read_score(take.score), np.random.default_rng(0)
    pitch = score.pitch + rng.choice([-2, -1, 1, 2], len(score)) * (rng.random(len(score)) < wrong)
    path = folder / f"{take.score.name.partition('.')[0]} {slower} {wrong} {key}.score.csv"
    _write_score(path, replace(score, pitch=pitch - key), slower)
    quarter = score.seconds(take.quarter) * slower * 2
    return take._replace(score=path, quarter=quarter, key=take.key + key)


def in_verses(take: Take, folder: Path) -> Take:
    """As the first of three like verses, which are written out."""
    score = read_score(take.score)
    assert score.onset is not None and score.duration is not None
    onset, offset = (score.seconds(x) for x in (score.onset, score.onset + score.duration))
    later = np.arange(3)[:, None] * np.ceil(offset.max())
    path = folder / f"{take.score.name.partition('.')[0]} verses.score.csv"
    times = {"onset_s": (onset + later).ravel(), "offset_s": (offset + later).ravel()}
    write_table(path, times | {"pitch": np.tile(score.pitch, 3)})
    return take._replace(score=path, quarter=2 * score.seconds(take.quarter))


def repitched(takes: list[Take], shifts: dict[str, tuple[float, float]]) -> dict[str, list[Take]]:
    """Voices moved by PSOLA, by a shift that runs evenly from the first note to the last."""
    result: dict[str, list[Take]] = {label: [] for label in shifts}
    for take in takes:
        stem = tracked(torch.from_numpy(take.audio))
        frames = len(take.audio) // 160
        stem |= {"samples": torch.from_numpy(take.audio), "notes": torch.zeros(0, 3)}
        line = lines.cut(stem, 0, frames, 1.0)
        for label, ends in shifts.items():
            shift, key = (
                np.interp(x, take.time[[0, -1]], ends) for x in (np.arange(frames) / 100, take.time)
            )
            audio = lines.flattened(line, frames, 1, shift).samples  # type: ignore[arg-type]
            result[label].append(take._replace(audio=audio, key=take.key + key))
    return result


def backed(takes: list[Take], options: Options) -> list[Take]:
    """Over karaoke backings of the split, at equal power."""
    names, mixed = _karaoke_names(options), []
    for index, take in enumerate(takes):
        path = options.folder("karaoke") / f"backing/{names[index % len(names)]}.opus"
        heard = len(take.audio) * (index // len(names))
        band = np.resize(np.roll(read_audio(path)[0], -heard), len(take.audio))
        gain = np.linalg.norm(take.audio) / np.linalg.norm(band)
        mixed.append(take._replace(audio=take.audio + band * np.float32(gain)))
    return mixed


def _karaoke_names(options: Options) -> list[str]:
    folder = options.folder("karaoke")
    names = [path.stem for path in (folder / "voice").glob("*.opus")]
    return getattr(split_recordings(names, read_singers(folder)), options.split)


def _from_labels(options: Options, recording: str, parts: list[str]) -> Take:
    """The choir's labels are its score, on the score's own clock."""
    times, labels = read_parts(options.folder("choir") / "nino_dios.parts.csv")
    notes = []
    for hz in (labels[part] for part in parts):
        edges = np.flatnonzero(np.diff(hz, prepend=0, append=0)).clip(max=len(hz) - 1)
        notes += [(times[a], times[b], hz[a]) for a, b in pairwise(edges) if hz[a] and b > a]
    onset, offset, hz = np.array(sorted(notes)).T
    path = options.keep / f"{Path(recording).stem}.score.csv"
    write_table(path, {"onset_s": onset, "offset_s": offset, "pitch_hz": hz})
    audio, truth = read_audio(options.folder("choir") / recording)[0], np.unique(onset)
    return Take(path, audio, truth, 2 * (truth - truth[0]))


def _scored(stem: Path, score: Score, audio: np.ndarray, onset: np.ndarray) -> Take:
    assert score.onset is not None
    _write_score(path := stem.with_name(f"{stem.name}.score.csv"), score, 1)
    return Take(path, audio, onset, 2 * score.seconds(score.onset))


def _write_score(path: Path, score: Score, slower: float) -> None:
    """A table in seconds, which is read back at two quarter notes to a second."""
    assert score.onset is not None and score.duration is not None
    onset, offset = (score.seconds(x) * slower for x in (score.onset, score.onset + score.duration))
    write_table(path, {"onset_s": onset, "offset_s": offset, "pitch": score.pitch})
