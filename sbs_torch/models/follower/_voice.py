"""A causal network that hears one voice, alone or over a band."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sbs_torch.features._live_stack import OUTLINE_CHANNELS, SEMITONES, STACK_CHANNELS, THIRDS

AGES = 5
"""A note began in this frame, in one of the three before it, or else earlier or not at all."""

_EARLY = (1, 1), (2, 1)  # dilations in time and in semitones
_LATE = (1, 12), (4, 2), (1, 1)
_CONTEXT = 1, 3, 9


class Voice(NamedTuple):
    pitch: Tensor  # [B, T, bins] log probabilities of the voice's pitch, given that it has one
    voiced: Tensor  # [B, T] logit
    age: Tensor  # [B, T, AGES] log probabilities


Memory = dict[nn.Module, Tensor]
"""The frames that each layer has yet to look back at. A new stream starts with an empty one."""


class VoiceNetwork(nn.Module):
    """Convolutions over pitch and past frames, which share a summary of the spectrum half way."""

    def __init__(self, channels: int = 48, width: int = 96) -> None:
        super().__init__()
        self.config = {"channels": channels, "width": width}
        self.stem = nn.Linear(STACK_CHANNELS, channels)
        self.register = nn.Parameter(torch.zeros(SEMITONES, channels))
        self.early, self.late = (
            nn.ModuleList(
                nn.Conv2d(channels, channels, (2, 3), padding=(0, step[1]), dilation=step)
                for step in steps
            )
            for steps in (_EARLY, _LATE)
        )
        self.gather = nn.Linear(channels + OUTLINE_CHANNELS, width)
        self.context = nn.ModuleList(nn.Conv2d(width, width, (3, 1), 1, 0, x) for x in _CONTEXT)
        self.spread = nn.Linear(width, channels)
        self.bins = nn.Linear(channels, THIRDS)
        self.summary = nn.Linear(channels + width + 1, width)
        self.recent = nn.ModuleList(nn.Conv2d(width, width, (3, 1), 1, 0, x) for x in (1, 2))
        self.head = nn.Linear(width, 1 + AGES)

    def forward(self, stack: Tensor, outline: Tensor, memory: Memory) -> Voice:
        """From the next frames of a ``LiveStack``."""
        hidden = self.stem(stack)
        hidden = _causal(self.early, hidden + self.register.to(hidden.dtype), memory)
        context = self.gather(torch.cat([hidden.amax(2), outline], 2))[:, :, None]
        context = _causal(self.context, context, memory).relu()
        hidden = _causal(self.late, hidden + self.spread(context), memory).relu()

        pitch = (2 * self.bins(hidden).flatten(2).float()).log_softmax(2)
        attention = pitch.detach().exp().unflatten(2, (1, SEMITONES, THIRDS)).sum(4)
        heard = torch.cat([attention @ hidden, context, attention.amax(3, keepdim=True)], 3)
        summary = _causal(self.recent, self.summary(heard), memory)
        outputs = self.head(summary.relu()[:, :, 0]).float()
        return Voice(pitch, outputs[..., 0], outputs[..., 1:].log_softmax(2))


def _causal(layers: nn.ModuleList, hidden: Tensor, memory: Memory) -> Tensor:
    """Residual layers over [B, T, semitones, channels], the layout in which they are fastest."""
    for layer in layers:
        assert isinstance(layer, nn.Conv2d)
        if layer not in memory:
            reach = (layer.kernel_size[0] - 1) * layer.dilation[0]
            memory[layer] = hidden.new_zeros(len(hidden), reach, *hidden.shape[2:])
        frames = torch.cat([memory[layer], hidden.relu()], 1)
        memory[layer] = frames[:, hidden.shape[1] :]
        hidden = layer(frames.permute(0, 3, 1, 2)).permute(0, 2, 3, 1).add_(hidden)
    return hidden
