"""Score following.

The test split is the bundled model on ``performances``. The validation split is ``follow/``, where
each recording is followed by a model that was trained without its group: the chorales, the Chopin
or the Mozart. Those three models are trained unless ``--keep`` holds them already.
"""

import resource
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import pairwise, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import resample_poly

from benchmarks import performances
from benchmarks.common import Options, print_table
from sbs_torch._measures import following_scores
from sbs_torch._values import SAMPLE_RATE
from sbs_torch.io.audio.recordings import read_audio
from sbs_torch.io.scores.reading import read_score
from sbs_torch.io.tables.kinds import read_columns, read_parts, write_table
from sbs_torch.pipelines.follow.follower import BatchFollower, Follower

FOLDS = ("bach10", "Chopin", "Mozart")
LIMITS = ["100 ms", "300 ms", "500 ms"]


class Take(NamedTuple):
    score: Path
    audio: np.ndarray
    time: np.ndarray
    quarter: np.ndarray


def groups(options: Options) -> Iterator[tuple[str, str, list[Take]]]:
    """Each group's name, the model that follows it, and its takes."""
    if options.split == "test":
        yield "Played", options.model, takes_in(performances.played(options), "")
        yield "Sung", options.model, takes_in(performances.sung(options), "")
        return
    for group in FOLDS:
        model, data = options.keep / group / "model.safetensors", options.folder("follow")
        if not model.exists():
            named = f"data.root={data}", f"output={model.parent}", f"data.hold_out=['{group}*']"
            quiet = "trainer.enable_progress_bar=false", "+trainer.limit_val_batches=0"
            train = sys.executable, "-m", "sbs_torch", "train", "experiment=follower"
            subprocess.run([*train, *named, *quiet], check=True)
        yield group, str(model), takes_in(data, group)


def long_takes(options: Options) -> Iterator[tuple[str, list[Take]]]:
    """The groups whose takes are long enough to pause or jump in."""
    return ((model, takes) for group, model, takes in groups(options) if group != "Sung")


def takes_in(folder: Path, prefix: str) -> list[Take]:
    takes = []
    for score in sorted(folder.glob(f"{prefix}*.mid")):
        truth = read_columns(score.with_suffix(".truth.csv"), ["time", "quarter"])
        audio, rate = read_audio(score.with_suffix(".flac"))
        audio = resample_poly(audio, SAMPLE_RATE, rate).astype(np.float32)
        takes.append(Take(score, audio, *truth.values()))
    return takes


def follow(takes: list[Take], model: str) -> list[np.ndarray]:
    """Each take's times and quarters, followed as one batch."""
    longest = max(len(take.audio) for take in takes)
    audio = np.stack([np.pad(take.audio, (0, longest - len(take.audio))) for take in takes])
    reports = BatchFollower([take.score for take in takes], model=model).push(audio)
    paths = [np.array([position[:2] for position in stream]) for stream in reports]
    return [
        path[path[:, 0] <= len(take.audio) / SAMPLE_RATE].T
        for path, take in zip(paths, takes, strict=True)
    ]


def onsets(options: Options) -> None:
    """The default model, and any peer whose results are in ``peer-NAME`` under ``--keep``."""
    rows = defaultdict(list)
    for group, model, takes in groups(options):
        paths = {"default": follow(takes, model)}
        for peer in sorted(options.keep.glob("peer-*")):
            files = (peer / f"{take.score.stem}.follow.csv" for take in takes)
            paths[peer.name] = [np.loadtxt(f, delimiter=",", skiprows=1, ndmin=2).T for f in files]
        for label, found in paths.items():
            for take, (times, quarter) in zip(takes, found, strict=True):
                scores = following_scores(times, quarter, take.time, take.quarter)
                rows[f"{group} ({len(takes)}), {label}"].append(scores)
    print_table(["Onsets within", *LIMITS], rows)


def paper(options: Options) -> None:
    """The published follower, also by its own measure: the share of the time that it is near."""
    rows = defaultdict(list)
    for (group, _, takes), model in product(groups(options), ("paper-static", "paper")):
        for take, (times, quarter) in zip(takes, follow(takes, model), strict=True):
            near = abs(np.interp(quarter, take.quarter, take.time) - times) <= 0.5
            shares = [near[times <= min(limit, take.time[-1])].mean() for limit in (30, 60, np.inf)]
            scores = following_scores(times, quarter, take.time, take.quarter)
            rows[f"{group}, `{model}`"].append([*shares, *scores])
    spans = "First 30 s", "First 60 s", "All"
    print_table(["Time within 500 ms", *spans, *(f"Onsets, {x}" for x in LIMITS)], rows)


def resampled(take: Take, up: int, down: int) -> Take:
    return take._replace(
        audio=resample_poly(take.audio, up, down).astype(np.float32), time=take.time * up / down
    )


def with_silence(take: Take, index: int, seconds: float) -> Take:
    at = max(take.time[index] - 0.02, 0)
    noise = np.random.default_rng(0).normal(0, 0.01 * take.audio.std(), int(seconds * SAMPLE_RATE))
    audio = np.insert(take.audio, int(at * SAMPLE_RATE), noise)
    return take._replace(audio=audio, time=take.time + seconds * (take.time >= at))


def rewritten(take: Take, folder: Path, slower: float, wrong: float) -> Take:
    """Against a score at another tempo, or with some of its notes changed."""
    score, rng = read_score(take.score), np.random.default_rng(0)
    assert score.onset is not None and score.duration is not None
    pitch = score.pitch + rng.choice([-2, -1, 1, 2], len(score)) * (rng.random(len(score)) < wrong)
    onset, offset = (score.seconds(x) * slower for x in (score.onset, score.onset + score.duration))
    path = folder / f"{take.score.stem}.score.csv"
    write_table(path, {"onset_s": onset, "offset_s": offset, "pitch": pitch})
    return take._replace(score=path, quarter=score.seconds(take.quarter) * slower * 2)


def hardships(options: Options) -> None:
    """Noise, pauses, mistuning, other tempos and wrong notes, on the instrumental takes."""
    changes: dict[str, Callable[[Take], Take]] = {
        "8 s of room noise first": lambda take: with_silence(take, 0, 8),
        "A pause of 6 s": lambda take: with_silence(take, len(take.time) // 2, 6),
        "50 cents flat": lambda take: resampled(take, 35, 34),
        "50 cents sharp": lambda take: resampled(take, 34, 35),
        "Twice the written tempo": lambda take: rewritten(take, options.keep, 2, 0),
        "Half the written tempo": lambda take: rewritten(take, options.keep, 0.5, 0),
        "A twentieth of the notes wrong": lambda take: rewritten(take, options.keep, 1, 0.05),
        "A fifth of the notes wrong": lambda take: rewritten(take, options.keep, 1, 0.2),
    }
    rows = defaultdict(list)
    for model, takes in long_takes(options):
        for label, change in changes.items():
            changed = [change(take) for take in takes]
            for take, path in zip(changed, follow(changed, model), strict=True):
                rows[label].append(following_scores(*path, take.time, take.quarter))  # type: ignore[call-arg]
    rows["A real choir, against its labels as the score"] = [choir(options)]
    print_table(["Default, onsets within", *LIMITS], rows)


def choir(options: Options) -> list[float]:
    times, parts = read_parts(options.folder("choir") / "nino_dios.parts.csv")
    notes = []
    for hz in parts.values():
        edges = np.flatnonzero(np.diff(hz, prepend=0, append=0)).clip(max=len(hz) - 1)
        notes += [(times[a], times[b], hz[a]) for a, b in pairwise(edges) if hz[a] and b > a]
    onset, offset, hz = np.array(sorted(notes)).T
    write_table(
        options.keep / "choir.score.csv", {"onset_s": onset, "offset_s": offset, "pitch_hz": hz}
    )
    truth = np.unique(onset)
    take = Take(
        options.keep / "choir.score.csv",
        read_audio(options.folder("choir") / "nino_dios.flac")[0],
        truth,
        2 * (truth - truth[0]),
    )
    return following_scores(*follow([take], "default")[0], take.time, take.quarter)  # type: ignore[call-arg]


def jumps(options: Options) -> None:
    """Back on track is within 0.3 s of the right note for 90% of the time from 5 to 7 s after."""
    rows, rng = defaultdict(list), np.random.default_rng(0)
    for model, takes in long_takes(options):
        trials, expected = [], []
        for take in takes:
            eight = 8 * float(np.median(np.diff(read_score(take.score).bars[:, 0])))
            last = np.interp(take.time[-1] - 7, take.time, take.quarter) - eight
            for label in ("Skip", "Repeat", "Start") * 2 if last > 1 else ():
                start = take.quarter[np.searchsorted(take.quarter, rng.uniform(0, last))]
                early, late = np.interp([start, start + eight], take.quarter, take.time)
                leave, land = {"Skip": (early, late), "Repeat": (late, early), "Start": (0, late)}[
                    label
                ]
                pieces = (
                    take.audio[: int(leave * SAMPLE_RATE)],
                    take.audio[int(land * SAMPLE_RATE) :][: 7 * SAMPLE_RATE],
                )
                trials.append(take._replace(audio=np.concatenate(pieces)))
                expected.append((label, leave, land))
        for take, (label, leave, land), (times, quarter) in zip(
            trials, expected, follow(trials, model), strict=True
        ):
            error = time_off(take, quarter, times - leave + land)
            right = error <= 0.3
            twin = [
                same_music(take.score, q, np.interp(t - leave + land, take.time, take.quarter))
                for t, q in zip(times[-1:], quarter[-1:], strict=True)
            ]
            back = right[times >= leave + 5].mean() >= 0.9
            for row in (label, "All"):
                rows[row].append([back, back or (twin[0] and error[-1] > 2)])
    print_table(
        [
            f"{len(rows['All'])} jumps of eight bars",
            "Back within 5 s",
            "… or in a passage with the same notes",
        ],
        rows,
    )


def time_off(take: Take, quarter: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Seconds from each time to the span between true onsets in which ``quarter`` was played."""
    after, edges = np.searchsorted(take.quarter, quarter + 1e-3), np.r_[-np.inf, take.time, np.inf]
    return np.maximum(edges[after] - times, times - edges[after + 1]).clip(min=0)


def same_music(path: Path, one: float, other: float) -> bool:
    """Whether nine in ten of the notes in the four quarters before two places are the same."""
    score = read_score(path)
    assert score.onset is not None
    shift = round(one - other)
    a, b = (
        {
            (round(q - s, 2), p)
            for q, p in zip(score.onset, score.pitch, strict=True)
            if other - 4 < q - s <= other
        }
        for s in (0, shift)
    )
    return len(a & b) >= 0.9 * len(a | b)


def speed(options: Options) -> None:
    """An hour of one recording over and over, pushed a hop at a time on one thread."""
    torch.set_num_threads(1)
    score = options.folder("follow") / "Mozart_K331_1st-mov_p01.mid"
    audio, follower = read_audio(score.with_suffix(".flac"))[0], Follower(score)
    chunks, spent = audio[: len(audio) // 640 * 640].reshape(-1, 640), np.zeros(90_000)
    print(
        "\n| Minutes heard | Share of real time | 99th-percentile step, ms | Process peak, GB |"
        "\n|---|---|---|---|"
    )
    for step in range(len(spent)):
        began = time.perf_counter()
        follower.push(chunks[step % len(chunks)])
        spent[step] = time.perf_counter() - began
        if step + 1 in (len(spent) // 12, len(spent)):
            peak, so_far = (
                resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
                spent[: step + 1],
            )
            print(
                f"| {(step + 1) * 0.04 / 60:.0f} | {so_far.mean() / 0.04:.1%} | "
                f"{1e3 * np.quantile(so_far, 0.99):.1f} | {peak:.3f} |",
                flush=True,
            )


TABLES = speed, onsets, paper, hardships, jumps
