"""Turns what a caller gives (a file, a waveform, a pitch track, a device) into tensors."""

import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import HOP, InputError, PitchTrack
from sbs_torch.features import PitchFrames, PitchTracker
from sbs_torch.features._resample import resample
from sbs_torch.io._audio import read_audio
from sbs_torch.io._files import is_table
from sbs_torch.io._tables import read_pitch_track

Source = str | os.PathLike[str] | np.ndarray | Tensor | PitchTrack


def open_device(name: str | torch.device) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"the device {str(name)!r} cannot be used: {cause}") from error


def read_source(
    source: Source, sample_rate: int | None, device: torch.device
) -> Tensor | PitchTrack:
    """A mono waveform at 16 kHz on ``device``, or an F0 table's track."""
    if isinstance(source, PitchTrack):
        if not np.isclose(source.hop, HOP):
            raise InputError(f"a PitchTrack must have a hop of {HOP} s, not {source.hop}")
        return source
    if isinstance(source, str | os.PathLike):
        if is_table(Path(source)):
            return read_pitch_track(Path(source))
        source, sample_rate = read_audio(Path(source))
    if sample_rate is None:
        raise InputError("a waveform needs its sample_rate")
    if isinstance(source, np.ndarray):
        source = torch.from_numpy(np.require(source, np.float32, ["C", "W"]))
    waveform = source.detach().to(device, torch.float32)
    if waveform.ndim == 2 and min(waveform.shape) <= 2:
        waveform = waveform.mean(int(waveform.shape[1] < waveform.shape[0]))
    if waveform.ndim != 1:
        raise InputError(f"a waveform must be mono or stereo, not of shape {list(source.shape)}")
    if not waveform.isfinite().all():
        raise InputError("the waveform holds NaN or infinite samples")
    return resample(waveform, sample_rate)


def pitch_frames(
    signal: Tensor | PitchTrack, tracker: PitchTracker, device: torch.device
) -> PitchFrames:
    """Frames [T] of what ``read_source`` gave."""
    if isinstance(signal, PitchTrack):
        frequency = np.nan_to_num(signal.frequency, posinf=0).clip(min=0)
        return PitchFrames(torch.tensor(frequency, dtype=torch.float32, device=device))
    return PitchFrames(*(part[0] for part in tracker(signal[None])))
