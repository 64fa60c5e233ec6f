"""The interface of a pitch tracker."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sbs_torch._transfers import sent
from sbs_torch.features._framing import HOP_SAMPLES, SILENCE_DB, frame_power, running_max

_AUDIBLE_DB = -100.0
_DYNAMIC_RANGE_DB = 40.0
_DYNAMIC_REACH = 500


class PitchFrames(NamedTuple):
    """Frames 10 ms apart, the first centred on time 0: [B,T], or [T] for one recording.

    ``frequency`` is in Hz and 0 where unvoiced, ``aperiodicity`` runs from 0 (periodic) to 1
    (noise) and ``power`` is in dB of full scale. A tracker gives all three; an F0 table has only
    the first.
    """

    frequency: Tensor
    aperiodicity: Tensor | None = None
    power: Tensor | None = None


class PitchTracker(nn.Module, ABC):
    """Monophonic audio to :class:`PitchFrames`. Subclasses implement :meth:`estimate`."""

    @abstractmethod
    def estimate(self, waveform: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Frequency (0 where unvoiced) and aperiodicity, each [B,T], from checked input."""

    @torch.no_grad()
    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> PitchFrames:
        """Track ``waveform`` [B,N] at 16 kHz, whose items are ``lengths`` [B] samples long.

        There are ``N // 160 + 1`` frames. Those past an item's end are unvoiced and silent. A
        frame 40 dB below the loudest within five seconds is unvoiced too.
        """
        lengths = checked_lengths(waveform, lengths)
        if waveform.shape[1] == 0:
            waveform = waveform.new_zeros(len(waveform), 1)
        frequency, aperiodicity = self.estimate(waveform, lengths)
        power = frame_power(waveform, lengths)
        centre = torch.arange(power.shape[1], device=power.device) * HOP_SAMPLES
        power = power.masked_fill(centre > lengths[:, None], SILENCE_DB)
        silent = power < _AUDIBLE_DB
        faint = power < running_max(power, _DYNAMIC_REACH) - _DYNAMIC_RANGE_DB
        too_short = lengths[:, None] < 2 * HOP_SAMPLES
        return PitchFrames(
            frequency.masked_fill(silent | faint | too_short, 0),
            aperiodicity.masked_fill(silent | too_short, 1),
            power,
        )


def checked_lengths(waveform: Tensor, lengths: Tensor | None) -> Tensor:
    if waveform.ndim != 2 or len(waveform) == 0:
        raise ValueError(f"waveform must be [batch, samples], not {list(waveform.shape)}")
    if not waveform.is_floating_point():
        raise TypeError(f"waveform must be floating point, not {waveform.dtype}")
    batch, samples = waveform.shape
    if lengths is None:
        return torch.full((batch,), samples, device=waveform.device)
    lengths = torch.as_tensor(lengths)
    if lengths.shape != (batch,) or lengths.is_floating_point():
        raise ValueError(f"lengths must be {batch} integers, not {lengths.tolist()}")
    if ((lengths < 0) | (lengths > samples)).any():
        raise ValueError(f"lengths must be from 0 to {samples} samples, not {lengths.tolist()}")
    return sent(lengths, waveform.device, torch.long)
