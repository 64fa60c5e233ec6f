"""``sbs_torch.transcribe``, from each kind of source."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch
from melodies import beats_for, sung_track, written

import sbs_torch
from sbs_torch._measures import concordance, note_scores
from sbs_torch.io.tables.kinds import read_notes, read_pitch_track, write_table
from sbs_torch.models._voice import sing_notes

TRUTH = written()


def test_a_file_and_its_waveform_give_the_same_notes(tmp_path):
    waveform = sing_notes(TRUTH, torch.Generator().manual_seed(0))
    soundfile.write(tmp_path / "take.wav", waveform.numpy(), 16000, "FLOAT")
    notes = sbs_torch.transcribe(str(tmp_path / "take.wav"))
    assert note_scores(notes, TRUTH).conp > 0.8
    for source in (waveform, waveform.numpy(), torch.stack([waveform, waveform])):
        np.testing.assert_allclose(sbs_torch.transcribe(source, 16000).onset, notes.onset)


@pytest.mark.parametrize("model", ["default", "bayes"])
def test_a_singer_who_sinks_gets_the_right_tune(model):
    truth = written([60, 62, 64, 65, 67, 65, 64, 62] * 3 + [60])
    sunk = replace(truth, pitch=truth.pitch - np.linspace(0, 1.2, len(truth)))
    notes = sbs_torch.transcribe(sung_track(sunk), model=model)
    assert notes.midi.tolist() == truth.midi.tolist()
    np.testing.assert_allclose(notes.pitch, sunk.pitch, atol=0.15)


def test_beats_beside_a_table_are_used_unless_declined(tmp_path):
    track, beats = sung_track(TRUTH), beats_for(TRUTH)
    write_table(tmp_path / "x.f0.csv", {"time": track.time, "frequency": track.frequency})
    write_table(tmp_path / "x.beats.csv", {"time": beats.time, "beat": beats.beat})
    np.testing.assert_allclose(sbs_torch.transcribe(tmp_path / "x.f0.csv").offset, TRUTH.offset)
    free = sbs_torch.transcribe(tmp_path / "x.f0.csv", beats="none")
    assert free.midi.tolist() == TRUTH.midi.tolist()
    assert free.offset[-1] < TRUTH.offset[-1] - 0.02


@pytest.mark.parametrize("options", [{"bpm": 120}, {"beats": "auto"}, {"model": "paper"}])
def test_a_grid_is_found_without_a_beat_table(options):
    track = sung_track(TRUTH)
    assert concordance(sbs_torch.transcribe(track, **options), TRUTH, track) > 0.9


@pytest.mark.parametrize("options", [{}, {"bpm": 90}, {"beats": "auto"}, {"model": "paper"}])
@pytest.mark.parametrize("samples", [0, 30, 32000])
def test_silence_gives_no_notes(options, samples):
    assert len(sbs_torch.transcribe(np.zeros(samples), 16000, **options)) == 0


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((np.zeros(9),), {}, "needs its sample_rate"),
        ((np.full(9, np.nan), 16000), {}, "NaN"),
        ((np.zeros((9, 9)), 16000), {}, "mono or stereo"),
        (("absent.wav",), {}, r"absent\.wav: no such file"),
        ((np.zeros(9), 16000), {"model": "best"}, "best"),
        ((np.zeros(9), 16000), {"device": "abacus"}, "'abacus' cannot be used"),
        ((np.zeros(9), 16000), {"device": "xla"}, "'xla' cannot be used: .{,60}$"),
        ((np.zeros(9), 16000), {"beats": "auto", "bpm": 90}, "not both"),
    ],
)
def test_bad_arguments_are_named(arguments, options, message):
    with pytest.raises(sbs_torch.InputError, match=message):
        sbs_torch.transcribe(*arguments, **options)


def test_real_recordings(shared_data):
    take, song = shared_data / "solo" / "1072", shared_data / "pop" / "RWC_P016"
    notes = sbs_torch.transcribe(f"{take}.flac")
    assert note_scores(notes, read_notes(take.with_suffix(".notes.csv"))).con > 0.75
    notes, track = (
        sbs_torch.transcribe(f"{song}.f0.csv"),
        read_pitch_track(song.with_suffix(".f0.csv")),
    )
    assert concordance(notes, read_notes(song.with_suffix(".notes.csv")), track) > 0.6
