"""Single notes of synthetic singers and of instruments, to build music from."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import mido
import numpy as np
import soundfile
import torch

from sbs_torch._values import SAMPLE_RATE, InputError, Notes
from sbs_torch.features._resample import resample
from sbs_torch.models._voice import sing_notes
from sbs_torch.train.corpus import Example

LEAD = 0.04
"""Seconds of each sample that come before its onset."""

_HELD = 1.8  # seconds of an instrument's note


def synthetic_bank(middle: int, seed: int) -> Example:
    """A random singer's notes around a pitch."""
    pitch = middle + np.arange(-9.0, 11, 1.5)
    onset = 0.3 + 1.5 * np.arange(len(pitch))
    notes = Notes(onset, onset + 1.3, pitch, pitch.astype(int), np.ones(len(pitch)))
    samples = sing_notes(notes, torch.Generator().manual_seed(seed)).numpy()
    return _bank(samples, list(zip(onset, notes.offset, pitch, strict=True)))


def instrument_bank(font: Path, program: int, low: int, high: int, seed: int) -> Example:
    """Every other semitone of a General MIDI program, played by FluidSynth."""
    if shutil.which("fluidsynth") is None:
        raise InputError("data.sound_fonts needs the program fluidsynth; install it, or give []")
    pitches, track = range(low, high + 1, 2), mido.MidiTrack()
    track.append(mido.Message("program_change", program=program))
    for pitch in pitches:  # 1000 ticks to a second
        track.append(mido.Message("note_on", note=pitch, velocity=70 + pitch % 3 * 15, time=400))
        track.append(mido.Message("note_off", note=pitch, time=round(1000 * _HELD)))
    with tempfile.TemporaryDirectory() as folder:
        mido.MidiFile(ticks_per_beat=500, tracks=[track]).save(f"{folder}/notes.mid")
        options = (
            f"-ni -R0 -C0 -g0.7 -r{2 * SAMPLE_RATE} -o synth.dynamic-sample-loading=1 -F notes.wav"
        )
        command = ["fluidsynth", *options.split(), str(font.resolve()), "notes.mid"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        audio = soundfile.read(f"{folder}/notes.wav", dtype="float32")[0].mean(1)
    onset = 0.4 + (_HELD + 0.4) * np.arange(len(pitches))
    samples = resample(torch.from_numpy(audio), 2 * SAMPLE_RATE).numpy()
    return _bank(samples, list(zip(onset, onset + _HELD, pitches, strict=True)))


def _bank(samples: np.ndarray, notes: list) -> Example:
    """The notes end to end, each at unit loudness."""
    kept = []
    for onset, offset, pitch in notes:
        note = samples[round((onset - LEAD) * SAMPLE_RATE) : round(offset * SAMPLE_RATE)]
        if note.std() > 1e-5:
            kept.append((note / note.std(), pitch))
    return {
        "samples": torch.from_numpy(np.concatenate([np.zeros(0), *(x for x, _ in kept)])).half(),
        "edges": torch.tensor([0, *(len(x) for x, _ in kept)]).cumsum(0),
        "pitch": torch.tensor([float(pitch) for _, pitch in kept]),
    }
