"""The bundled note model as one module, for use inside other networks."""

import os

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sbs_torch._transfers import sent
from sbs_torch.features._framing import HOP_SAMPLES
from sbs_torch.features._harmonic_stack import LOWEST, SEMITONES, measure_levels
from sbs_torch.features._tracker import checked_lengths
from sbs_torch.models.melody.distribution import NoteDistribution
from sbs_torch.models.melody.listening import has_accompaniment, sung_frames
from sbs_torch.pipelines.networks import model_of_kind


class SingingNotes(nn.Module):
    """From a waveform to a distribution over the singer's notes, differentiable to the waveform.

    It starts in evaluation mode, with trained weights that can be trained further.

    Args:
        model: "default" for the bundled weights, or a file of ``sbs train experiment=melody``.
        lowest, highest: the range of the notes, in MIDI. Time grows with its square.
    """

    def __init__(
        self, model: str | os.PathLike[str] = "default", *, lowest: int = 36, highest: int = 84
    ) -> None:
        super().__init__()
        if not LOWEST <= lowest <= highest < LOWEST + SEMITONES:
            raise ValueError(
                f"lowest and highest must rise within {LOWEST} to {LOWEST + SEMITONES - 1}, "
                f"not {lowest} and {highest}"
            )
        self.network = model_of_kind(model, "melody")
        self._quarter_tones = (2 * lowest, 2 * highest + 1)
        self.eval()

    def forward(
        self, waveform: Tensor, lengths: Tensor | None = None, *, accompanied: bool | None = None
    ) -> NoteDistribution:
        """Of ``waveform`` [B, N] or [B, 2, N] at 16 kHz, whose items are ``lengths`` samples long.

        Whether an item is ``accompanied`` is heard unless it is given.
        """
        audio = waveform[:, None] if waveform.ndim == 2 else waveform
        if audio.ndim != 3 or audio.shape[1] not in (1, 2):
            raise ValueError(
                "waveform must be [batch, samples] or [batch, 2, samples], "
                f"not {list(waveform.shape)}"
            )
        wrong = None
        if isinstance(lengths, Tensor) and _would_wait(lengths, len(audio)):
            given = sent(lengths, audio.device, torch.long)
            lengths = given.clamp(0, audio.shape[2])
            wrong = lengths != given
        else:
            lengths = checked_lengths(audio[:, 0], lengths)
        audio = pad(audio, (0, int(not audio.shape[2])))  # so that there is a sample to read
        if audio.shape[1] == 2:
            audio = torch.stack([audio[:, 0] + audio[:, 1], audio[:, 0] - audio[:, 1]], 1) / 2
        levels = measure_levels(audio[:, 0], lengths)
        salience = self.network.salience(audio, lengths, levels)
        setting = has_accompaniment(salience, levels)
        if accompanied is not None:
            setting = torch.full_like(setting, accompanied)
        counts = lengths // HOP_SAMPLES + 1
        frames = self.network.frames(audio[:, 0], lengths, levels, salience, setting)
        frames = sung_frames(frames, levels, counts)[0]
        state_pitch = torch.arange(*self._quarter_tones, device=audio.device) / 2
        states = state_pitch.expand(len(audio), -1)
        if wrong is not None:  # to which the chain answers with NaN
            counts = counts.masked_fill(wrong, 0)
        chain = self.network.chain(frames, salience.pitch, states, counts)
        voiced, emphasis = frames.voiced.sigmoid(), frames.potentials.emphasis
        return NoteDistribution(chain, state_pitch, frames.pitch, voiced, counts, emphasis)


def _would_wait(lengths: Tensor, batch: int) -> bool:
    """Whether only their values are left to check, and those lie on a device."""
    well_formed = lengths.shape == (batch,) and not lengths.is_floating_point()
    return well_formed and lengths.device.type != "cpu" and not torch.is_anomaly_enabled()
