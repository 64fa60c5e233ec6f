"""A score as a list of events: the moments at which notes begin."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from sbs_torch._precision import fit_for
from sbs_torch._values import SAMPLE_RATE, Score
from sbs_torch.features._live_spectrum import HOP_SAMPLES

HOP = HOP_SAMPLES / SAMPLE_RATE
LOWEST, PITCHES = 28, 84
_TOGETHER = 0.04  # seconds within which onsets are one event


class Events(NamedTuple):
    """[B, J]. Event 0 is the wait before the first note, and the last of each score never ends."""

    quarter: Tensor
    span: Tensor  # quarters until the next event, or until the last note ends
    seconds: Tensor  # the same at the written tempo
    sounded: Tensor  # the share of that span before a rest
    fermata: Tensor
    rolls: Tensor  # [B, J, 3, PITCHES]: the notes that begin, that are held, and that just ended
    counts: Tensor  # [B]

    def to(self, device: torch.device) -> "Events":
        return Events(*(fit_for(device, field).to(device) for field in self))


def score_events(scores: Sequence[Score]) -> Events:
    rows = [_events(score) for score in scores]
    fields = (
        pad_sequence([torch.from_numpy(x) for x in field], True)
        for field in zip(*rows, strict=True)
    )
    return Events(*fields, torch.tensor([len(row[0]) for row in rows]))  # type: ignore[call-arg]


def written_frames(events: Events) -> Tensor:
    return (events.seconds / HOP * (1 + 0.5 * events.fermata)).clamp(min=1)


def _events(score: Score) -> tuple[np.ndarray, ...]:
    assert score.onset is not None and score.duration is not None
    time, starts = score.seconds(score.onset), [0]
    for index in range(1, len(time)):
        if time[index] - time[starts[-1]] > _TOGETHER:
            starts.append(index)
    quarter, end = score.onset[starts], score.onset + score.duration
    edges = np.append(quarter, max(end.max(), quarter[-1] + 0.25))
    event = np.searchsorted(quarter, score.onset, "right")
    after = np.maximum(np.searchsorted(quarter, end - 0.05) + 1, event + 1)
    pitch = score.pitch.round().astype(int) - LOWEST
    pitch = np.where(
        pitch < 0, pitch % 12, np.where(pitch >= PITCHES, pitch % 12 + PITCHES - 12, pitch)
    )

    rolls, fermata = (
        np.zeros((len(quarter) + 2, 3, PITCHES), np.float32),
        np.zeros(len(quarter) + 1, bool),
    )
    rolls[event, 0, pitch] = rolls[after, 2, pitch] = 1
    np.add.at(rolls[:, 1], (event + 1, pitch), 1)
    np.add.at(rolls[:, 1], (after, pitch), -1)
    rolls[:, 1] = rolls[:, 1].cumsum(0) > 0
    rolls[:, 1] *= 1 - rolls[:, 0]
    rolls[:, 2] *= 1 - rolls[:, 0] - rolls[:, 1]
    fermata[after[score.fermata] - 1] = True
    spans = (np.append(1.0, np.diff(x)) for x in (edges, score.seconds(edges)))
    silent_from = np.maximum.accumulate(end)[np.append(starts[1:], len(end)) - 1]
    sounded = np.append(0, ((silent_from - quarter) / np.diff(edges)).clip(0, 1))
    return (
        np.append(quarter[0] - 1, quarter),
        *(x.astype(np.float32) for x in (*spans, sounded)),
        fermata,
        rolls[:-1],
    )
