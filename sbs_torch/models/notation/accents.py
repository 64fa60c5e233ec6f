"""Each beat's place in the bar, from the phrasing, harmony and repetitions around it."""

import numpy as np
import torch
from torch import Tensor, nn

from sbs_torch._bars import SLOTS, TICKS, slot_ticks
from sbs_torch.models.notation.prior import ROLES

MARGIN = 4
"""Silent beats that are shown before the first note's beat and after the last note's."""

_LAGS = (2, 3, 4, 6, 8, 9, 12, 16)  # beats at which a tune may repeat itself
_HELD = 2 * TICKS  # for how long a note is taken to sound, at most
CHANNELS = 4 * SLOTS + 12 + 2 * len(_LAGS) + 5


def beat_features(slot: np.ndarray, midi: np.ndarray, degree: np.ndarray, compound: bool) -> Tensor:
    """[C, beats], from `MARGIN` beats before the first note to as many after the last."""
    slot = slot - (slot[0] // SLOTS - MARGIN) * SLOTS
    beats, tick = slot[-1] // SLOTS + MARGIN + 1, slot_ticks(slot, compound)
    value, step = np.diff(tick, append=tick[-1] + 2 * _HELD), np.diff(midi, prepend=midi[0])
    notes = np.zeros((beats * SLOTS, 4))
    notes[slot] = np.stack(
        [np.ones(len(slot)), np.log2(value.clip(max=96) / 12) / 2, np.tanh(step / 3), step == 0], 1
    )
    time = np.arange(0, beats * TICKS, 2)
    note = np.searchsorted(tick, time, "right") - 1
    sounds = (note >= 0) & (time - tick[note] < _HELD)
    chroma = (np.eye(12)[degree[note]] * sounds[:, None]).reshape(beats, -1, 12).mean(1)
    onsets = notes[:, 0].reshape(beats, SLOTS)
    alike = np.zeros((2, len(_LAGS), beats))
    for row, table in zip(alike, (onsets, chroma), strict=True):
        unit = table / (np.linalg.norm(table, axis=1, keepdims=True) + 1e-6)
        for own, lag in zip(row, _LAGS, strict=True):
            same = (unit[lag:] * unit[:-lag]).sum(1)
            own[lag:] += same / 2
            own[:-lag] += same / 2
        row -= row.mean(0)
    beat = np.arange(beats)
    ends = beat < MARGIN, beat >= beats - MARGIN, beat == MARGIN, beat == beats - MARGIN - 1
    parts = notes.reshape(beats, -1).T, chroma.T, *2 * alike, *ends, np.full(beats, compound)
    return torch.tensor(np.vstack(parts), dtype=torch.float32)


class AccentNetwork(nn.Module):
    """Log probabilities [B, ROLES, beats] of each role; the last says that it is no beat."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.stem = nn.Sequential(nn.Dropout(0.1), nn.Conv1d(CHANNELS, width, 3, padding=1))
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.ReLU(), nn.Dropout(0.1), nn.Conv1d(width, width, 3, padding=step, dilation=step)
            )
            for step in (1, 2, 3, 4, 8)
        )
        self.head = nn.Sequential(nn.ReLU(), nn.Conv1d(width, ROLES, 1))

    def forward(self, features: Tensor, live: Tensor | None = None) -> Tensor:
        """``live`` [B, beats] is false where the features are padded with zeros."""
        hidden = self.stem(features)
        for block in self.blocks:
            hidden = hidden + block(hidden if live is None else hidden * live[:, None])
        return self.head(hidden).log_softmax(1)
