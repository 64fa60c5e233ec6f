"""The front end: which pitch the voice has, and whether there is a voice and a band."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sbs_torch.features._harmonic_stack import (
    OUTLINE_CHANNELS,
    SEMITONES,
    STACK_CHANNELS,
    THIRDS,
)

EVIDENCE_CHANNELS = 48

_EARLY = ((1, 1), (2, 1))  # dilations in time and in semitones
_LATE = ((4, 12), (8, 2), (1, 1))
_CONTEXT = (1, 2, 4, 8, 16)

REACH = sum(time for time, _ in _EARLY + _LATE) + sum(_CONTEXT) + 1
"""How many frames on each side a result depends on."""


class Salience(NamedTuple):
    """What the front end says of every second frame."""

    pitch: Tensor  # [B, t, bins] log probabilities of the voice's pitch, given that it has one
    voiced: Tensor  # [B, t] logit
    accompanied: Tensor  # [B, t] logit
    evidence: Tensor  # [B, t, EVIDENCE_CHANNELS], for onsets and offsets


class SalienceNetwork(nn.Module):
    """Convolutions over time and pitch, which share a summary of the whole spectrum half way."""

    def __init__(self, channels: int, context: int) -> None:
        super().__init__()

        def planes(dilations: Sequence[tuple[int, int]]) -> nn.ModuleList:
            return nn.ModuleList(
                nn.Conv2d(channels, channels, 3, padding=step, dilation=step) for step in dilations
            )

        self.stem = nn.Linear(STACK_CHANNELS, channels)
        self.register = nn.Parameter(torch.zeros(SEMITONES, channels))
        self.early, self.late = planes(_EARLY), planes(_LATE)
        self.gather = nn.Linear(channels + OUTLINE_CHANNELS, context)
        self.context = nn.ModuleList(
            nn.Conv1d(context, context, 3, padding=step, dilation=step) for step in _CONTEXT
        )
        self.spread = nn.Linear(context, channels)
        self.bins = nn.Linear(channels, THIRDS)
        self.summary = nn.Conv1d(channels + context + 1, context, 3, padding=1)
        self.head = nn.Linear(context, 2 + EVIDENCE_CHANNELS)

    def forward(self, stack: Tensor, outline: Tensor, live: Tensor) -> Salience:
        """From ``harmonic_stack``'s results; ``live`` [B, t] is false in the padding."""
        hidden = self.stem(stack)
        hidden = hidden + self.register.to(hidden.dtype)
        mask = live[..., None].to(hidden.dtype)
        hidden = _residual(self.early, hidden, mask[..., None])
        context = self.gather(torch.cat([hidden.amax(2), outline], 2)).mT
        for layer in self.context:
            context = context + layer(context.relu() * mask.mT)
        context = context.relu().mT
        hidden = hidden + self.spread(context)[:, :, None]
        hidden = _residual(self.late, hidden, mask[..., None]).relu()

        scores = 2 * self.bins(hidden).flatten(2).float()
        pitch = scores.log_softmax(2)
        attention = pitch.detach().exp().unflatten(2, (SEMITONES, THIRDS)).sum(3)
        chosen = (attention[:, :, None] @ hidden)[:, :, 0]
        sureness = attention.amax(2, keepdim=True)
        summary = self.summary((torch.cat([chosen, context, sureness], 2) * mask).mT)
        outputs = self.head(summary.relu().mT).float()
        return Salience(pitch, outputs[..., 0], outputs[..., 1], outputs[..., 2:])


def _residual(layers: nn.ModuleList, hidden: Tensor, mask: Tensor) -> Tensor:
    """``hidden`` is [B, t, semitones, channels], the layout in which convolutions are fastest."""
    for layer in layers:
        change = layer((hidden * mask).relu_().permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        hidden = change.add_(hidden)
    return hidden
