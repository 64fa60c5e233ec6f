"""The front end: which pitch the voice has, and whether there is a voice and a band."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, linear, max_pool2d

from sbs_torch._values import InputError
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

    def forward(self, stack: Tensor, outline: Tensor, live: Tensor | None) -> Salience:
        """From ``harmonic_stack``'s results; ``live`` [B, t] is false in the padding, if any.

        The planes of time and pitch, which are most of the work, have the stack's type.
        """
        hidden = _convolved(stack, self.stem.weight[..., None, None], self.stem.bias)
        hidden = _residual(self.early, hidden.add_(self.register.to(hidden.dtype)), live)
        highest = max_pool2d(hidden.permute(0, 3, 1, 2), (1, SEMITONES))  # quicker than amax
        context = self.gather(torch.cat([highest[..., 0].mT, outline], 2))
        for layer in self.context:
            context = context + layer(_rectified(context, live).mT).mT
        context = _rectified(context, live)
        spread = self.spread(context).to(hidden.dtype)[:, :, None].repeat(1, 1, SEMITONES, 1)
        hidden = _rectified(_residual(self.late, spread.add_(hidden), live), live)

        bins = linear(hidden, self.bins.weight.to(hidden.dtype)).float() + self.bins.bias
        pitch = (2 * bins.flatten(2)).log_softmax(2)
        attention = pitch.detach().exp().unflatten(2, (SEMITONES, THIRDS)).sum(3)
        chosen = (attention[:, :, None].to(hidden.dtype) @ hidden)[:, :, 0]
        sureness = _rectified(attention.amax(2, keepdim=True), live)
        summary = self.summary(torch.cat([chosen, context, sureness], 2).mT)
        outputs = self.head(summary.relu().mT).float()
        return Salience(pitch, outputs[..., 0], outputs[..., 1], outputs[..., 2:])


def quickest_type(device: torch.device) -> torch.dtype:
    """For the planes: bfloat16, in which they were trained, on a CPU that has units for it."""
    wanted = os.environ.get("SBS_PRECISION") or "auto"
    if wanted not in ("auto", "float32"):
        raise InputError(f"SBS_PRECISION must be auto or float32, not {wanted!r}")
    if wanted == "auto" and device.type == "cpu" and _has_bfloat16_units():
        return torch.bfloat16
    return torch.float32


def _has_bfloat16_units() -> bool:
    """Without them, or without oneDNN, torch would imitate the type slowly."""
    try:
        library = torch.backends.mkldnn.enabled and torch.ops.mkldnn._is_mkldnn_bf16_supported()
        return bool(library and torch.cpu._is_avx512_bf16_supported())
    except AttributeError:  # torch has no public way to ask in every version
        return False


def _rectified(values: Tensor, live: Tensor | None) -> Tensor:
    """Of [B, t, ...]: the positive part, and 0 in the padding."""
    if live is None:
        return values.relu()
    return (values * live.view(*live.shape, *[1] * (values.ndim - 2)).to(values.dtype)).relu_()


def _residual(layers: nn.ModuleList, hidden: Tensor, live: Tensor | None) -> Tensor:
    for layer in layers:
        assert isinstance(layer, nn.Conv2d)
        change = _convolved(_rectified(hidden, live), layer.weight, layer.bias, layer.dilation)
        hidden = change.add_(hidden)
    return hidden


def _convolved(
    planes: Tensor, weight: Tensor, bias: Tensor | None, dilation: Sequence[int] = (1, 1)
) -> Tensor:
    """``planes`` are [B, t, semitones, channels], the layout in which convolutions are fastest."""
    weight, bias = weight.to(planes.dtype), None if bias is None else bias.to(planes.dtype)
    padding = [step * (weight.shape[2] // 2) for step in dilation]
    result = conv2d(planes.permute(0, 3, 1, 2), weight, bias, 1, padding, dilation)
    return result.permute(0, 2, 3, 1)
