"""Random excerpts of a piece, set for four voices."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from sbs_torch._values import Score

_MIDDLES = np.array([70.0, 64.5, 58.5, 51.0])
_RANGES = ((57, 83), (52, 77), (46, 72), (37, 65))
_SHORTEST = 0.11  # seconds


def as_piece(score: Score) -> np.ndarray:
    """[N, 5]: onset and end in quarters, pitch, part from the highest, and fermata."""
    assert score.onset is not None and score.duration is not None
    lines = []
    for part in np.unique(score.part):
        names = ("pitch", "onset", "duration", "part", "fermata")
        own = {name: getattr(score, name)[score.part == part] for name in names}
        line = replace(score, **own, syllables=None).melody()
        assert line.onset is not None and line.duration is not None
        lines.append(
            np.stack(
                [line.onset, line.onset + line.duration, line.pitch, line.part, line.fermata], 1
            )
        )
    for index, rows in enumerate(sorted(lines, key=lambda rows: -rows[:, 2].mean())):
        rows[:, 3] = index
    return np.concatenate(lines)


def arranged(piece: np.ndarray, seconds: float, rng: np.random.Generator) -> list[np.ndarray]:
    """For soprano to bass, notes [N, 3]: onset and offset in seconds, and pitch."""
    count = int(piece[:, 3].max()) + 1
    parts = [0, *np.sort(rng.choice(np.arange(1, count - 1), 2, replace=False)), count - 1]
    usual = np.mean((piece[:, 1] - piece[:, 0]).clip(max=2 * np.median(piece[:, 1] - piece[:, 0])))
    quarter = np.exp(rng.uniform(np.log(0.33), np.log(1.25))) / usual
    first = rng.uniform(-1 / quarter, max(piece[:, 0].max() - 0.8 * seconds / quarter, 0))
    onset, offset = ((piece[:, :2] - first) * quarter).T
    offset = offset - piece[:, 4] * (offset - onset) * rng.uniform(0.1, 0.45)  # a breath
    middles = np.array([piece[piece[:, 3] == part, 2].mean() for part in parts])
    key = round(np.mean(_MIDDLES - middles) + rng.uniform(-3.5, 2.5))
    rows = np.stack([onset.clip(min=0), offset.clip(max=seconds), piece[:, 2] + key], 1)
    inside = (offset > 0.1) & (onset < seconds - 0.1)
    lines = [_singable(rows[inside & (piece[:, 3] == part)]) for part in parts]
    if rng.random() < 0.3:
        lines = _chanted(lines, rng)
    lines = [_loosened(line, rng) for line in lines]
    if rng.random() < 0.12:
        lines = _doubled(lines, seconds, rng)
    lines = [_within(line, *compass) for line, compass in zip(lines, _RANGES, strict=True)]
    return _with_pause(lines, seconds, rng) if rng.random() < 0.35 else lines


def thinned(lines: list[np.ndarray], seconds: float, rng: np.random.Generator) -> list[np.ndarray]:
    """Now and then a solo, a part that is missing, or parts that rest for a while."""
    kind, chosen, result = rng.random(), rng.integers(4), []
    for voice, line in enumerate(lines):
        begin = rng.uniform(-3, seconds)
        length = rng.exponential(3.5) * (0.12 < kind < 0.3 and rng.random() < 0.5)
        present = voice == chosen if kind < 0.05 else kind > 0.12 or voice != chosen
        result.append(line[((line[:, 0] < begin) | (line[:, 0] >= begin + length)) & present])
    return result


def _singable(line: np.ndarray) -> np.ndarray:
    """A note that comes too soon after the last is given to that one."""
    kept: list[np.ndarray] = []
    for note in line:
        if kept and note[0] - kept[-1][0] < _SHORTEST:
            kept[-1][1] = note[1]
        else:
            kept.append(note)
    line = np.array(kept).reshape(-1, 3)
    return line[line[:, 1] - line[:, 0] > _SHORTEST / 2]


def _within(line: np.ndarray, low: int, high: int) -> np.ndarray:
    pitch = line[:, 2]
    octaves = np.ceil((low - pitch).clip(min=0) / 12) - np.ceil((pitch - high).clip(min=0) / 12)
    return line + np.outer(octaves, [0, 0, 12])


def _chanted(lines: list[np.ndarray], rng: np.random.Generator) -> list[np.ndarray]:
    """Long notes parted into repeated ones, at the same moments in every part."""
    moments = np.cumsum(rng.choice([1, 1, 2, 3], 60) * rng.uniform(0.2, 0.5))
    result = []
    for line in lines:
        rows = []
        for onset, offset, pitch in line:
            edges = [onset, *moments[(moments > onset + 0.19) & (moments < offset - 0.19)], offset]
            rows += [(a, b, pitch) for a, b in pairwise(edges)]
        result.append(np.array(rows).reshape(-1, 3))
    return result


def _loosened(line: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With suspensions, with breaths, and with notes that make chords of later centuries."""
    line = line.copy()
    for index in np.flatnonzero(rng.random(len(line)) < 0.07)[1:]:
        if line[index - 1, 1] == line[index, 0] and line[index, 1] - line[index, 0] > 0.5:
            line[index - 1, 1] = line[index, 0] = line[index, :2].mean()
    breathes = (line[:, 1] - line[:, 0] > 0.6) & (rng.random(len(line)) < 0.12)
    line[:, 1] -= breathes * rng.uniform(0.15, 0.35, len(line))
    altered = rng.random(len(line)) < rng.choice([0, 0, 0.05, 0.2])
    line[:, 2] += altered * rng.choice([-2, -1, 1, 2], len(line))
    return line


def _doubled(lines: list[np.ndarray], seconds: float, rng: np.random.Generator) -> list[np.ndarray]:
    """For a while, a part or all of them sing another's line, in unison or octaves."""
    leader, begin = int(rng.integers(3)), rng.uniform(-3, seconds - 2)
    end, result = begin + rng.uniform(3, 9), list(lines)
    tune = lines[leader][(lines[leader][:, 0] >= begin) & (lines[leader][:, 1] <= end)]
    if len(tune):
        for voice in range(4) if rng.random() < 0.35 else [leader + 1]:
            line, octaves = lines[voice], round((_MIDDLES[voice] - tune[:, 2].mean()) / 12)
            before, after = line[line[:, 1] <= tune[0, 0]], line[line[:, 0] >= tune[-1, 1]]
            result[voice] = np.concatenate([before, tune + np.array([0, 0, 12 * octaves]), after])
    return result


def _with_pause(
    lines: list[np.ndarray], seconds: float, rng: np.random.Generator
) -> list[np.ndarray]:
    """All break off together, and only the hall is left."""
    begin = rng.uniform(0.5, seconds)
    end, result = begin + rng.uniform(0.2, 2.5), []
    for line in lines:
        line = line[(line[:, 0] < begin - 0.2) | (line[:, 0] >= end)]
        line[:, 1] = np.where(line[:, 0] < begin, line[:, 1].clip(max=begin), line[:, 1])
        result.append(line)
    return result
