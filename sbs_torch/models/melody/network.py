"""From a waveform, with or without a band, to a distribution over the singer's notes."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from sbs_torch._transfers import is_plain
from sbs_torch.features._framing import HOP_SAMPLES
from sbs_torch.features._harmonic_stack import STRIDE, Levels, harmonic_stack
from sbs_torch.features._partials import PARTIAL_CHANNELS, partials
from sbs_torch.models.free_time._scorer import FramePotentials, NoteScorer
from sbs_torch.models.melody.contour import contour, refined, support
from sbs_torch.models.melody.salience import EVIDENCE_CHANNELS, REACH, Salience, SalienceNetwork
from sbs_torch.ops import SemiMarkov
from sbs_torch.ops._lattices import within

_BLOCK_CPU, _BLOCK_GPU = 1500, 60_000  # frames of float32 over the whole batch
_BARELY_VOICED = -1.0  # a logit: the scorer is shown a contour even where it is in doubt


class VoiceFrames(NamedTuple):
    """What is heard of the voice in each 10 ms frame, [B, T]."""

    pitch: Tensor  # MIDI, finite even where nothing is sung
    traced: Tensor  # the same, but NaN where the front end is sure of no voice
    voiced: Tensor  # logit
    spoken: Tensor  # logit
    level: Tensor  # dB of full scale
    potentials: FramePotentials
    reliance: Tensor  # [B, T, 2] on the salience of the frame, and on that around it
    hidden: Tensor  # [B, T, width] the scorer's last layer


class MelodyNetwork(nn.Module):
    """A salience front end under the note chain of the free-time network.

    The chain's frame scores read the salience at every state's pitch, and not only the one contour
    that is traced through it, so a note can outvote a slip of that contour.
    """

    def __init__(
        self,
        *,
        channels: int = 48,
        width: int = 96,
        dilations: tuple[int, ...] = (1, 2, 4, 8, 16, 32, 2, 1),
    ) -> None:
        super().__init__()
        self.config = {"channels": channels, "width": width, "dilations": list(dilations)}
        self.front = SalienceNetwork(channels, width)
        self.scorer = NoteScorer(PARTIAL_CHANNELS + EVIDENCE_CHANNELS + 2, width, dilations, 4)

    def salience(
        self, audio: Tensor, lengths: Tensor, levels: Levels, dtype: torch.dtype = torch.float32
    ) -> Salience:
        """Of ``audio`` [B, 1 or 2, N], mid and side, whose items are ``lengths`` samples long.

        ``dtype`` is that of the front end's planes, and not of the result.
        """
        total, margin, parts = levels.power.shape[1], STRIDE * REACH, []
        for block in _blocks(audio, total, dtype):
            wide = slice(max(block.start - margin, 0), min(block.stop + margin, total))
            with torch.autocast(audio.device.type, enabled=False):
                stack, outline = harmonic_stack(audio, lengths, levels, wide, dtype)
            frame = torch.arange(wide.start, wide.stop, STRIDE, device=audio.device)
            live = frame * HOP_SAMPLES <= lengths[:, None]
            unpadded = live.device.type == "cpu" and is_plain(live) and live.all()
            heard = self.front(stack, outline, None if unpadded else live)
            own = slice(
                (block.start - wide.start) // STRIDE, -((wide.start - block.stop) // STRIDE)
            )
            parts.append([part[:, own] for part in heard])
        return Salience._make(torch.cat(column, 1) for column in zip(*parts, strict=True))

    def frames(
        self, mid: Tensor, lengths: Tensor, levels: Levels, salience: Salience, accompanied: Tensor
    ) -> VoiceFrames:
        """``accompanied`` [B] says in which items a lone instrument is not to be taken down."""
        total, counts = levels.power.shape[1], lengths // HOP_SAMPLES + 1
        with torch.autocast(mid.device.type, enabled=False):
            rough = contour(salience, counts, total)
            parts = [partials(mid, lengths, levels, rough[:, b], b) for b in _blocks(mid, total)]
        pitch, level, sound = (torch.cat(column, 1) for column in zip(*parts, strict=True))
        voiced = refined(salience.voiced, counts, total)
        setting = (2.0 * accompanied[:, None] - 1).expand_as(voiced)
        told = torch.stack([(voiced / 4).tanh(), setting], 2)
        sound = torch.cat([sound, refined(salience.evidence, counts, total), told], 2)
        traced = pitch.masked_fill(voiced < _BARELY_VOICED, torch.nan)
        potentials, more, hidden = self.scorer.score(traced, sound, within(counts, total))
        reliance = softplus(more[:, 2:].mT - 2)
        return VoiceFrames(
            pitch, traced, voiced + more[:, 0], more[:, 1], level, potentials, reliance, hidden
        )

    def chain(
        self, frames: VoiceFrames, salience: Tensor, state_pitch: Tensor, counts: Tensor
    ) -> SemiMarkov:
        """The distribution over a rest and notes of ``state_pitch`` [B, K-1], padded with NaN."""
        near = support(salience, state_pitch, counts, frames.pitch.shape[1])
        scores = (near * frames.reliance[:, :, None]).sum(3)
        return self.scorer.chain(frames.potentials, state_pitch, counts, support=scores)


def _blocks(audio: Tensor, total: int, dtype: torch.dtype = torch.float32) -> Iterator[slice]:
    budget = _BLOCK_CPU if audio.device.type == "cpu" else _BLOCK_GPU
    budget = budget * torch.float32.itemsize // dtype.itemsize
    step = max(budget // len(audio) // STRIDE, 10 * REACH) * STRIDE
    return (slice(first, min(first + step, total)) for first in range(0, total, step))
