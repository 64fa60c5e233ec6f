"""Unmixed recordings with what is known of them: samples, F0 and notes.

A stem's ``pitch`` [T] is in MIDI and NaN where unvoiced; ``known`` [T] says where that can be
trusted; ``notes`` is [N, 3]: onset, offset and pitch.
"""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import HOP, Notes
from sbs_torch.features import SwiftF0, Yin
from sbs_torch.features._framing import frame_count, running_max
from sbs_torch.features._resample import resample_blocks
from sbs_torch.io.audio.recordings import stream_audio
from sbs_torch.io.tables.kinds import read_notes, read_pitch_track
from sbs_torch.models.free_time._evidence import midi_pitch
from sbs_torch.pipelines.corrections import check_labels
from sbs_torch.train.corpus import Example

_FAINT_DB = 32.0  # under the recording's loud frames, where a voice may be bleed or an echo


def decoded(path: Path, seed: int = 0) -> Example:
    """The samples at 16 kHz, peaking at 1."""
    samples = resample_blocks(stream_audio(path))
    return {"samples": (samples / samples.abs().max().clamp(min=1e-6)).half()}


def tracked(samples: Tensor, seed: int = 0) -> Example:
    """F0 that is model-labelled by two trackers, and known where they agree or one is sure."""
    waveform = samples.float()[None]
    yin, swift = Yin()(waveform), SwiftF0()(waveform)
    assert yin.power is not None and yin.aperiodicity is not None and swift.aperiodicity is not None
    fine, coarse = midi_pitch(yin.frequency[0]), midi_pitch(swift.frequency[0])
    agreed = (fine - coarse).abs() < 0.7
    sure = ~coarse.isnan() & (swift.aperiodicity[0] < 0.1)
    clear = ~fine.isnan() & coarse.isnan() & (yin.aperiodicity[0] < 0.1)
    loud = yin.power[0] > yin.power[0].quantile(0.97) - _FAINT_DB
    pitch = torch.where(agreed | clear, fine, coarse)
    voiced = (agreed | sure | clear) & loud
    silent = (fine.isnan() & coarse.isnan()) | (~loud & ~agreed)
    return {"pitch": pitch.masked_fill(~voiced, torch.nan), "known": voiced | silent}


def tabled(samples: Tensor, table: Path, seed: int = 0) -> Example:
    """F0 from a table of labels."""
    pitch = torch.full((frame_count(len(samples)),), torch.nan)
    given = torch.from_numpy(read_pitch_track(table).pitch).float()[: len(pitch)]
    pitch[: len(given)] = given
    return {"pitch": pitch, "known": torch.ones(len(pitch), dtype=torch.bool)}


def with_notes(stem: Example, labels: Path, recording: Path) -> Example:
    """Add labelled notes, and doubt the F0 where they contradict it."""
    notes = read_notes(labels)
    check_labels(labels, notes, stem["pitch"].numpy(), recording)
    level = torch.full_like(stem["pitch"], torch.nan)
    for onset, offset, value in zip(notes.onset, notes.offset, notes.pitch, strict=True):
        level[round(onset / HOP) : round(offset / HOP)] = value
    inside, voiced = ~level.isnan(), ~stem["pitch"].isnan()
    astray = inside & ~((stem["pitch"] - level).abs() < 5)
    elsewhere = voiced & (running_max(inside.float(), 15) == 0)
    return {
        **stem,
        "pitch": stem["pitch"].masked_fill(astray | elsewhere, torch.nan),
        "known": stem["known"] & ~astray & ~elsewhere,
        "notes": as_rows(notes),
    }


def as_rows(notes: Notes) -> Tensor:
    return torch.from_numpy(np.stack([notes.onset, notes.offset, notes.pitch], 1))
