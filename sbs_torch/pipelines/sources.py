"""Turns what a caller gives (a file, a waveform, a pitch track, a device) into tensors."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import HOP, InputError, PitchTrack, Score
from sbs_torch.features._framing import frame_count
from sbs_torch.features._resample import resample, resample_blocks
from sbs_torch.io.audio.channels import ChannelMixer
from sbs_torch.io.audio.recordings import AudioFile
from sbs_torch.io.files import is_table, recording_name
from sbs_torch.io.scores.reading import find_score, read_melody
from sbs_torch.io.tables.kinds import read_pitch_track

Source = str | os.PathLike[str] | np.ndarray | Tensor | PitchTrack
Signal = Tensor | PitchTrack
"""An F0 table's track, or audio [1 or 2, N] at 16 kHz: the mix and, of true stereo, its side."""
ScoreSource = str | os.PathLike[str] | Sequence[float] | np.ndarray


def open_device(name: str | torch.device) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        if isinstance(error, NotImplementedError):  # which lists every kind of kernel
            cause = "this build of torch has no support for it"
        raise InputError(f"the device {str(name)!r} cannot be used: {cause}") from error


def read_source(source: Source, sample_rate: int | None, device: torch.device) -> Signal:
    if isinstance(source, PitchTrack):
        if not np.isclose(source.hop, HOP):
            raise InputError(f"a PitchTrack must have a hop of {HOP} s, not {source.hop}")
        return source
    if isinstance(source, str | os.PathLike):
        if is_table(Path(source)):
            return read_pitch_track(Path(source))
        return resample_blocks(AudioFile(Path(source)).stereo_blocks()).to(device)
    if sample_rate is None:
        raise InputError("a waveform needs its sample_rate")
    if isinstance(source, np.ndarray):
        source = torch.from_numpy(np.require(source, np.float32, ["C", "W"]))
    waveform = source.detach().to(device, torch.float32)
    if not waveform.isfinite().all():
        raise InputError("the waveform holds NaN or infinite samples")
    if waveform.ndim == 1:
        waveform = waveform[None]
    elif waveform.ndim == 2 and min(waveform.shape) <= 2:
        waveform = _mid_and_side(waveform if waveform.shape[1] < waveform.shape[0] else waveform.T)
    else:
        raise InputError(f"a waveform must be mono or stereo, not of shape {list(source.shape)}")
    return resample(waveform, sample_rate)


def seconds_of(signal: Signal) -> float:
    if isinstance(signal, PitchTrack):
        return HOP * len(signal.frequency)
    return HOP * frame_count(signal.shape[-1])


def _mid_and_side(waveform: Tensor) -> Tensor:
    """Mix [N, channels] as a file's channels are mixed."""
    if waveform.shape[1] < 2:
        return waveform.reshape(1, -1)
    mixer = ChannelMixer(waveform.shape[1])
    mixer.hear(waveform.cpu().numpy())
    return waveform.new_tensor(mixer.mid_and_side()) @ waveform.T


def score_for(source: Source, named: str | os.PathLike[str] | None) -> Path:
    """The score that was named, or else the one beside a source file."""
    if named is not None:
        return Path(named)
    if not isinstance(source, str | os.PathLike):
        raise InputError("give a score")
    if (found := find_score(Path(source))) is None:
        name = recording_name(Path(source))
        raise InputError(
            f"{source}: has no score beside it ({name}.musicxml, {name}.mid or {name}.score.csv); "
            "name one with --score"
        )
    return found


def listed_score(pitches: Sequence[float] | np.ndarray) -> Score:
    pitch = np.asarray(pitches, float)
    if pitch.ndim != 1 or not len(pitch) or not ((pitch >= 0) & (pitch <= 127)).all():
        raise InputError("a score must list at least one MIDI pitch, each from 0 to 127")
    return Score(
        pitch, None, None, np.zeros(len(pitch), int), ("Voice",), np.zeros(len(pitch), bool)
    )


def melody_of(score: ScoreSource, part: str | int | None) -> Score:
    if isinstance(score, str | os.PathLike):
        return read_melody(Path(score), part)
    return listed_score(score)
