"""What each frame says about notes, whatever their pitch."""

from typing import NamedTuple

import torch
from torch import Tensor

from sbs_torch.features._framing import SILENCE_DB, neighbours, running_max, shifted
from sbs_torch.features._tracker import PitchFrames

VIBRATO_REACH = 9  # frames


class Cues(NamedTuple):
    """Measurements [T] that do not depend on gain. Those that need power are 0 without it."""

    pitch: Tensor
    """Fractional MIDI, NaN where unvoiced."""
    centre: Tensor
    """The pitch with vibrato taken out."""
    motion: Tensor
    """Semitones a frame."""
    noise: Tensor
    """Aperiodicity."""
    dip: Tensor
    """Decibels under the lower of the peaks on either side: the depth of a consonant."""
    fade: Tensor
    """Decibels under the loudest frame nearby."""
    faint: Tensor
    """Decibels under the loudest frame of the phrase."""
    rise: Tensor
    """Decibels gained across the boundary before the frame."""
    attack: Tensor
    """The rise against the usual rise nearby: a small one counts in an even voice."""
    fall: Tensor
    """Decibels lost on the way into the frame."""
    roughness: Tensor
    """How far aperiodicity has just fallen, in nepers: a change of sound at one loudness."""


def midi_pitch(frequency: Tensor) -> Tensor:
    """Fractional MIDI, NaN where unvoiced."""
    voiced = (frequency > 0) & frequency.isfinite()
    safe = frequency.float().where(voiced, 440)  # the logarithm of 0 has no gradient
    return (69 + 12 * (safe / 440).log2()).masked_fill(~voiced, torch.nan)


def measure_cues(frames: PitchFrames) -> Cues:
    pitch = midi_pitch(frames.frequency)
    voiced = ~pitch.isnan()
    motion = ((shifted(pitch, 1) - shifted(pitch, -1)).abs() / 2).nan_to_num(0)
    noise = dip = fade = faint = rise = attack = fall = roughness = torch.zeros_like(pitch)
    if frames.aperiodicity is not None:
        noise = frames.aperiodicity.float()
        level = (noise + 0.01).log()
        roughness = neighbours(level, 2, -torch.inf)[:, :3].amax(-1) - shifted(level, 4)
    if frames.power is not None:
        power = frames.power.float().clamp_min(SILENCE_DB)
        sung = power.masked_fill(~voiced, SILENCE_DB)
        near = neighbours(sung, 14, SILENCE_DB)
        dip = (torch.minimum(near[:, :15].amax(-1), near[:, 14:].amax(-1)) - power).clamp_min(0)
        fade = (running_max(sung, 20) - power).clamp_min(0)
        faint = (running_max(sung, 300) - power).clamp_min(0)
        rise = shifted(power, 2) - shifted(power, -2)
        usual = neighbours(rise.abs().masked_fill(~voiced, torch.nan), 40, torch.nan).nanmedian(-1)
        attack = rise / (usual.values.nan_to_num(1) + 0.3)
        fall = shifted(power, -2) - shifted(power, 1)
    centre = without_vibrato(pitch)
    return Cues(pitch, centre, motion, noise, dip, fade, faint, rise, attack, fall, roughness)


def without_vibrato(pitch: Tensor, reach: int = VIBRATO_REACH) -> Tensor:
    """Midway between the contour with its short peaks cut and with its short troughs filled.

    An oscillation whose period is under ``2 * reach + 1`` frames becomes its centre line, while
    steps and glides keep their place and shape. NaN stays NaN and is passed over.
    """
    unvoiced = pitch.isnan()

    def highest(values: Tensor) -> Tensor:
        return running_max(values.masked_fill(unvoiced, -torch.inf), reach)

    filled, cut = -highest(-highest(pitch)), highest(-highest(-pitch))
    return ((filled + cut) / 2).masked_fill(unvoiced, torch.nan)
