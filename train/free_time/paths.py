"""Labelled notes as a path through the note chain, and the losses of that path."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from sbs_torch._values import Notes
from sbs_torch.features._framing import neighbours
from sbs_torch.models.free_time._notes import labelled_levels, pitch_errors
from sbs_torch.models.free_time._scorer import FramePotentials
from sbs_torch.ops import SemiMarkov
from sbs_torch.ops._lattices import within
from sbs_torch.train.corpus import Example

_STATES = 36  # quarter tones around a piece's notes
_PITCH_ERROR = 0.4  # semitones at which a note's pitch loss is half of its bound


def labelled_path(pitch: np.ndarray, notes: np.ndarray, rng: np.random.Generator) -> Example:
    """The labelled path, on quarter tones of a random tuning."""
    level, label, starts = labelled_levels(pitch, notes)
    sounding = ~np.isnan(level)
    centre = np.mean(np.percentile(level[sounding], [10, 90])) if sounding.any() else 60
    lowest = centre - _STATES / 4 + rng.uniform(-0.5, 0.5)
    states = np.nan_to_num((2 * (level - lowest)).round().clip(0, _STATES - 1) + 1)
    return {
        "states": torch.from_numpy(states).long(),
        "starts": torch.from_numpy(starts),
        "label": torch.from_numpy(label).nan_to_num(),
        "state_pitch": float(lowest) + torch.arange(_STATES) / 2,
        "lengths": torch.tensor(len(pitch)),
    }


def reference_notes(example: Example) -> Notes:
    onset, offset, pitch = example["notes"].cpu().double().numpy().T
    return Notes(onset, offset, pitch, pitch.round().astype(int), np.ones(len(pitch)))


def path_losses(
    batch: Example, pitch: Tensor, potentials: FramePotentials, chain: SemiMarkov
) -> dict[str, Tensor]:
    """For each second of a batch of labelled paths, whose items may have a ``weight``."""
    lengths, states, starts = batch["lengths"], batch["states"], batch["starts"]
    weight = batch.get("weight", torch.ones_like(lengths))
    frame_weight = weight[:, None] * within(lengths, pitch.shape[1])

    error = pitch_errors(
        pitch, potentials.emphasis, batch["state_pitch"], (states, starts), batch["label"]
    ).square()

    taper = pitch.new_tensor([0.4, 0.8, 1, 0.8, 0.4])
    near_onset = (neighbours(starts.float(), 2, 0) * taper).sum(2)
    logits = torch.stack([potentials.local_onset, potentials.local_sounding])
    targets = torch.stack([near_onset.clamp(max=1), (states > 0).float()])
    local = binary_cross_entropy_with_logits(logits, targets, frame_weight, reduction="sum")
    seconds = lengths.sum() / 100
    return {
        "chain": -(chain.log_prob((states, starts)) * weight).sum() / seconds,
        "pitch": (frame_weight[starts] * error / (error + _PITCH_ERROR**2)).sum() * 3 / seconds,
        "local": local * 0.075 / seconds,
    }
