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
from itertools import product

import numpy as np
import torch
from scipy.signal import resample_poly

from benchmarks import performances
from benchmarks.common import Options, print_table
from benchmarks.takes import (
    LIMITS,
    Reports,
    Take,
    choir,
    follow,
    rewritten,
    shares,
    songs,
    takes_in,
)
from benchmarks.trials import Trial, jumping, print_jumps
from sbs_torch._measures import following_scores
from sbs_torch._values import SAMPLE_RATE
from sbs_torch.pipelines.follow.follower import Follower

FOLDS = ("bach10", "Chopin", "Mozart")


def groups(options: Options) -> Iterator[tuple[str, str, list[Take]]]:
    """Each group's name, the model that follows it, and its takes."""
    if options.split == "test":
        yield "Played", options.model, takes_in(performances.played(options))
        yield "Sung", options.model, songs(options)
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


def onsets(options: Options) -> None:
    """The default model, and any peer whose results are in ``peer-NAME`` under ``--keep``."""
    rows = defaultdict(list)
    for group, model, takes in groups(options):
        paths = {"default": [np.stack([x["time"], x["quarter"]]) for x in follow(takes, model)]}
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
        for take, reports in zip(takes, follow(takes, model), strict=True):
            times = reports["time"]
            near = abs(np.interp(reports["quarter"], take.quarter, take.time) - times) <= 0.5
            own = [near[times <= min(limit, take.time[-1])].mean() for limit in (30, 60, np.inf)]
            rows[f"{group}, `{model}`"].append([*own, *shares(take, reports)])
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


def sinking(take: Take, semitones: float) -> Take:
    """Played back ever more slowly, so that it ends that much lower."""
    speed = 2 ** (np.linspace(0, -semitones, 2 * len(take.audio)).clip(min=-semitones / 2) / 6)
    place = np.cumsum(speed)
    place = place[place < len(take.audio) - 1]
    fine = resample_poly(take.audio, 4, 1)
    audio = np.interp(4 * place, np.arange(len(fine)), fine).astype(np.float32)
    return take._replace(
        audio=audio, time=np.searchsorted(place, take.time * SAMPLE_RATE) / SAMPLE_RATE
    )


def hardships(options: Options) -> None:
    """Noise, pauses, other keys, other tempos and wrong notes, on the instrumental takes."""
    keep = options.keep
    changes: dict[str, Callable[[Take], Take]] = {
        "8 s of room noise first": lambda take: with_silence(take, 0, 8),
        "A pause of 6 s": lambda take: with_silence(take, len(take.time) // 2, 6),
        "50 cents flat": lambda take: resampled(take, 35, 34),
        "50 cents sharp": lambda take: resampled(take, 34, 35),
        "Two semitones lower": lambda take: rewritten(take, keep, key=-2),
        "Sinking by two semitones": lambda take: sinking(take, 2),
        "Twice the written tempo": lambda take: rewritten(take, keep, slower=2),
        "Half the written tempo": lambda take: rewritten(take, keep, slower=0.5),
        "A twentieth of the notes wrong": lambda take: rewritten(take, keep, wrong=0.05),
        "A fifth of the notes wrong": lambda take: rewritten(take, keep, wrong=0.2),
    }
    rows: dict[str, list] = defaultdict(list)
    for model, takes in long_takes(options):
        for label, change in changes.items():
            changed = [change(take) for take in takes]
            rows[label] += map(shares, changed, follow(changed, model))
    sung = [choir(options), rewritten(choir(options), keep, key=-2)]
    labels = "A real choir, against its labels as the score", "That choir, two semitones lower"
    for label, take, reports in zip(labels, sung, follow(sung), strict=True):
        rows[label].append(shares(take, reports))
    print_table(["Default, onsets within", *LIMITS], rows)


def jumps(options: Options) -> None:
    """How often it is back on track 5 s after a jump of eight bars, and its confidence."""
    results: list[tuple[Trial, Reports]] = []
    rng = np.random.default_rng(0)
    for model, takes in long_takes(options):
        trials = jumping(takes, 2, rng)
        results += zip(trials, follow([trial.take for trial in trials], model), strict=True)
    print_jumps(results)


def speed(options: Options) -> None:
    """One recording over and over for ten minutes, pushed a hop at a time on one thread."""
    torch.set_num_threads(1)
    piano = takes_in(options.folder("follow"), "Mozart_K331_1st-mov_p01")[0]
    print(
        "\n| | Minutes heard | Share of real time | 99th-percentile step, ms | Process peak, GB |"
        "\n|---|---|---|---|---|"
    )
    for label, take in (("Piano", piano), ("Voice", songs(options)[0])):
        follower, spent = Follower(take.score), np.zeros(15_000)
        chunks = take.audio[: len(take.audio) // 640 * 640].reshape(-1, 640)
        for step in range(len(spent)):
            began = time.process_time()
            follower.push(chunks[step % len(chunks)])
            spent[step] = time.process_time() - began
            if step + 1 in (len(spent) // 10, len(spent)):
                peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
                so_far = spent[: step + 1]
                print(
                    f"| {label} | {(step + 1) * 0.04 / 60:.0f} | {so_far.mean() / 0.04:.1%} | "
                    f"{1e3 * np.quantile(so_far, 0.99):.1f} | {peak:.3f} |",
                    flush=True,
                )


TABLES = speed, onsets, paper, hardships, jumps
