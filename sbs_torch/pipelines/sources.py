"""Turns what a caller gives (a file, a waveform, a pitch track, a device) into tensors."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from sbs_torch._values import HOP, InputError, PitchTrack, Score
from sbs_torch.features import PitchFrames, PitchTracker, Yin
from sbs_torch.features._framing import frame_count
from sbs_torch.features._resample import resample, resample_blocks
from sbs_torch.features._sound import sound_features
from sbs_torch.io.audio.channels import ChannelMixer
from sbs_torch.io.audio.recordings import stream_audio
from sbs_torch.io.files import is_table, recording_name
from sbs_torch.io.scores.reading import find_score, read_melody
from sbs_torch.io.tables.kinds import read_pitch_track

Source = str | os.PathLike[str] | np.ndarray | Tensor | PitchTrack
ScoreSource = str | os.PathLike[str] | Sequence[float] | np.ndarray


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
        return resample_blocks(stream_audio(Path(source))).to(device)
    if sample_rate is None:
        raise InputError("a waveform needs its sample_rate")
    if isinstance(source, np.ndarray):
        source = torch.from_numpy(np.require(source, np.float32, ["C", "W"]))
    waveform = source.detach().to(device, torch.float32)
    if not waveform.isfinite().all():
        raise InputError("the waveform holds NaN or infinite samples")
    if waveform.ndim == 2 and min(waveform.shape) <= 2:
        waveform = _mono(waveform if waveform.shape[1] < waveform.shape[0] else waveform.T)
    if waveform.ndim != 1:
        raise InputError(f"a waveform must be mono or stereo, not of shape {list(source.shape)}")
    return resample(waveform, sample_rate)


def seconds_of(signal: Tensor | PitchTrack) -> float:
    """The length of what ``read_source`` gave."""
    return HOP * (frame_count(len(signal)) if isinstance(signal, Tensor) else len(signal.frequency))


def _mono(waveform: Tensor) -> Tensor:
    """Mix [N, channels] as a file's channels are mixed."""
    if waveform.shape[1] < 2:
        return waveform.flatten()
    mixer = ChannelMixer(waveform.shape[1])
    mixer.hear(waveform.cpu().numpy())
    return waveform @ waveform.new_tensor(mixer.weights())


def pitch_frames(
    signal: Tensor | PitchTrack, tracker: PitchTracker, device: torch.device
) -> PitchFrames:
    """Frames [T] of what ``read_source`` gave."""
    return listen([signal], tracker, device, with_sound=False)[0][0]


def listen(
    signals: Sequence[Tensor | PitchTrack],
    tracker: PitchTracker,
    device: torch.device,
    with_sound: bool,
) -> list[tuple[PitchFrames, Tensor | None]]:
    """Each signal's frames [T], and what the free-time network hears of it. Audio is one batch."""
    audio, heard = [signal.to(device) for signal in signals if isinstance(signal, Tensor)], []
    if audio:
        waveform = audio[0][None] if len(audio) == 1 else pad_sequence(audio, batch_first=True)
        lengths = torch.tensor([len(signal) for signal in audio], device=device)
        frames, sound = tracker(waveform, lengths), None
        if with_sound and waveform.shape[1]:
            by_yin = (
                frames if isinstance(tracker, Yin) else Yin()(waveform, lengths)
            )  # as it was trained
            sound = sound_features(waveform, lengths, by_yin)
        for item, signal in enumerate(audio):
            own = item, slice(frame_count(len(signal)))
            heard.append(
                (
                    PitchFrames._make(part[own] for part in frames),
                    None if sound is None else sound[own],
                )
            )
    for index, track in enumerate(signals):
        if isinstance(track, PitchTrack):
            frequency = np.nan_to_num(track.frequency, posinf=0).clip(min=0)
            heard.insert(
                index,
                (PitchFrames(torch.tensor(frequency, dtype=torch.float32, device=device)), None),
            )
    return heard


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
