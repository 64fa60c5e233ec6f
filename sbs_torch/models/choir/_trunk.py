"""The layers of a choir network that hears each pitch in the light of all the others."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, linear

from sbs_torch.features._log_spectrum import BINS_PER_NOTE, NOTES

_RELATED = 16  # channels that pass between pitches
_NEAR = 2  # frames, beyond which a convolution looks along its own pitch alone
_BAND = 4 * BINS_PER_NOTE  # of the spectrum's outline
_CONTEXT = (1, 3, 9, 27)  # dilations


class Trunk(nn.Module):
    """Residual convolutions over [B, T, pitches, channels], the layout in which they are fastest.

    After every second one the pitches are related, and half way they share a summary.
    """

    def __init__(
        self, inputs: int, pitches: int, width: int, dilations: Sequence[int], context: int
    ) -> None:
        super().__init__()
        self.stem = nn.Sequential(
            nn.Linear(inputs, 2 * width), nn.ReLU(), nn.Linear(2 * width, width)
        )
        self.register = nn.Parameter(torch.zeros(pitches, width))
        self.near = nn.ModuleList(
            nn.Conv2d(width, width, (3, 3 if step <= _NEAR else 1), 1, "same", (step, 1))
            for step in dilations
        )
        self.across = nn.ModuleList(_Intervals(width, pitches) for _ in dilations[1::2])
        self.gather = nn.Linear(width + NOTES * BINS_PER_NOTE // _BAND, context)
        self.context = nn.ModuleList(
            nn.Conv1d(context, context, 3, padding=step, dilation=step) for step in _CONTEXT
        )
        self.spread = nn.Linear(context, width)

    def forward(self, stack: Tensor, spectrum: Tensor, live: Tensor | None = None) -> Tensor:
        """``live`` [B, T] is false in the padding."""
        hidden = self.stem(stack)
        hidden = hidden + self.register.to(hidden.dtype)
        for index, layer in enumerate(self.near):
            hidden = (
                layer(only(live, hidden.relu().permute(0, 3, 1, 2))).permute(0, 2, 3, 1) + hidden
            )
            if index % 2:
                hidden = self.across[index // 2](hidden) + hidden
            if index == (len(self.near) - 1) // 2:
                hidden = hidden + self._summary(hidden, spectrum, live)[:, :, None]
        return hidden

    def _summary(self, hidden: Tensor, spectrum: Tensor, live: Tensor | None) -> Tensor:
        outline = avg_pool1d(spectrum, _BAND).to(hidden.dtype)
        context = self.gather(torch.cat([hidden.max(2).values, outline], 2)).mT
        for layer in self.context:
            context = context + layer(only(live, context.relu()))
        return self.spread(context.relu().mT)


def only(live: Tensor | None, hidden: Tensor) -> Tensor:
    """[B, C, T, ...] with zeros in the padding, as a convolution finds past a recording's end."""
    if live is None:
        return hidden
    return hidden * live.view(len(live), 1, -1, *[1] * (hidden.ndim - 3))


class _Intervals(nn.Module):
    """A convolution over the whole compass, with weights for each interval.

    It can tell a note from another's overtone, count the parts above and below, and know a chord.
    """

    def __init__(self, width: int, pitches: int) -> None:
        super().__init__()
        self.send, self.receive = nn.Linear(width, _RELATED), nn.Linear(_RELATED, width)
        self.weight = nn.Parameter(0.01 * torch.randn(_RELATED, 2 * pitches - 1, _RELATED))

    def forward(self, hidden: Tensor) -> Tensor:
        sent, pitches = self.send(hidden).relu(), hidden.shape[2]
        # As one Toeplitz matrix, which is several times faster than a convolution so wide.
        rows = self.weight.to(sent.dtype).flatten(1).unfold(1, pitches * _RELATED, _RELATED)
        matrix = rows.transpose(0, 1).flip(0).flatten(0, 1)
        return self.receive(linear(sent.flatten(2), matrix).view_as(sent))
