"""Fits the weights of the follower's confidence, which are ``calibration`` in its two ears.

Whatever ``--split`` says, it uses no test recording.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.nn.utils.rnn import pad_sequence

from benchmarks import takes as sets
from benchmarks.common import Options, print_calibration
from benchmarks.takes import Take, backed, rewritten
from benchmarks.trials import Trial, is_right, jumping, mismatched
from sbs_torch._values import SAMPLE_RATE
from sbs_torch.features._live_spectrum import windows_of
from sbs_torch.io.scores.reading import read_timed_score
from sbs_torch.models.follower._chords import ChordEar
from sbs_torch.models.follower._events import HOP, Events, score_events
from sbs_torch.models.follower._line import LineEar, Sung
from sbs_torch.models.follower._tracker import Tracker
from sbs_torch.pipelines.networks import model_of_kind
from sbs_torch.train.follower.lines import heard_whole

_SECONDS = 25  # of a take that is followed straight through
_DECAY = 3e-5  # of the weights, since the signs say much the same


def line(options: Options) -> None:
    """On ``lyrics/`` and ``solo/``: alone, over a backing, with jumps, and with the wrong score."""
    options, rng = options._replace(split="validation"), np.random.default_rng(0)
    songs, solfege = sets.songs(options), sets.solfege(options)
    whole = [
        *songs[::3],
        *backed(songs[1::2], options),
        *solfege[::2],
        *backed(solfege[1::2], options),
    ]
    whole = [rewritten(take, options.keep, key=index % 3 * -2) for index, take in enumerate(whole)]
    trials = [
        *map(Trial, _short(whole)),
        *mismatched(songs[::5]),
        *mismatched(_short(solfege[::2])),
    ]
    trials += jumping([*solfege[::2], *backed(solfege[1::2], options)], 1, rng, bars=4)
    trials += jumping([*songs[::4], *backed(songs[2::4], options)], 1, rng, bars=2)
    trials += jumping([sets.in_verses(x, options.keep) for x in solfege[1::2]], 2, rng, bars=2)
    network, model = (model_of_kind("default", x) for x in ("follower_voice", "follower_line"))

    def frames(audio: list[Tensor]) -> Iterator[Sung]:
        columns = zip(*(heard_whole(network, samples) for samples in audio), strict=True)
        classes, *others = (pad_sequence(list(column)) for column in columns)
        return map(Sung, classes + 1e-9, *others)

    _fit(trials, lambda events: LineEar(model, events), frames)


def chords(options: Options) -> None:
    """On ``follow/`` with wrong notes, jumps and the wrong score, and on single lines."""
    options, rng = options._replace(split="validation"), np.random.default_rng(0)
    takes, songs = sets.takes_in(options.folder("follow")), sets.songs(options)[::4]
    wrong = [rewritten(take, options.keep, wrong=0.3) for take in takes[::2]]
    trials = [*map(Trial, _short([*takes[1::2], *wrong, *songs, *backed(songs, options)]))]
    trials += [*mismatched(_short(takes[::3])), *jumping(_short(takes[::2], 50), 1, rng)]
    model = model_of_kind("default", "follower")
    _fit(
        trials,
        lambda x: ChordEar(model, x),
        lambda x: iter(windows_of(pad_sequence(x, True)).unbind(1)),
    )


def _short(takes: Sequence[Take], seconds: int = _SECONDS) -> list[Take]:
    return [
        take._replace(
            audio=take.audio[: seconds * SAMPLE_RATE],
            time=take.time[take.time < seconds + 2],
            quarter=take.quarter[take.time < seconds + 2],
        )
        for take in takes
    ]


def _fit(
    trials: Sequence[Trial],
    ear: Callable[[Events], Any],
    frames: Callable[[list[Tensor]], Iterator[Any]],
) -> None:
    """Logistic regression of being right on the tracker's signs."""
    signs, right = [], []
    trials = sorted(trials, key=lambda trial: len(trial.take.audio))
    for batch in (trials[first : first + 12] for first in range(0, len(trials), 12)):
        events = score_events([read_timed_score(trial.take.score) for trial in batch])
        with torch.no_grad():
            tracker = Tracker(ear(events), events, torch.Generator().manual_seed(0))
            audio = [torch.from_numpy(trial.take.audio) for trial in batch]
            steps = [(tracker.step(frame), tracker.signs) for frame in frames(audio)]
        quarter, confidence, told = (
            torch.stack(x, 1)
            for x in zip(*((e.quarter, e.confidence, s) for e, s in steps), strict=True)
        )
        time = HOP * np.arange(1, len(steps) + 1)
        for index, trial in enumerate(batch):
            counted = (confidence[index].numpy() > 0) & (time <= len(audio[index]) / SAMPLE_RATE)
            signs.append(told[index, torch.from_numpy(counted)])
            right.append(
                is_right(trial, {"time": time, "quarter": quarter[index].numpy()})[counted]
            )
    inputs, target = torch.cat(signs), torch.from_numpy(np.concatenate(right)).float()
    weights = torch.zeros(inputs.shape[1], requires_grad=True)
    optimizer = torch.optim.LBFGS([weights], max_iter=500, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = binary_cross_entropy_with_logits(inputs @ weights, target)
        value = value + _DECAY * weights.square().sum()
        value.backward()
        return value

    with torch.enable_grad():
        optimizer.step(loss)
    print(f"\ncalibration = {tuple(round(weight, 2) for weight in weights.tolist())}")
    print_calibration((inputs @ weights.detach()).sigmoid().numpy(), target.numpy(), "Reports")


TABLES = line, chords
