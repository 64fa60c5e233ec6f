"""Mixtures through the commands, and what the commands say of them."""

import numpy as np
import pretty_midi
import pytest
import soundfile
import torch
from melodies import written
from samples import SAMPLES
from tones import RATE, piano, voice, with_hiss

import sbs_torch
from sbs_torch.features import Yin
from sbs_torch.io.tables.kinds import read_columns, read_notes, read_pitch_track, write_notes

TUNE = [67, 69, 71, 72, 74, 72, 71, 69]
SOLO = with_hiss(voice(TUNE, gains=[0, 0, 0, -6, -6, 0, 0, 0]))


@pytest.fixture(autouse=True)
def takes(tmp_path):
    band = piano(len(SOLO))
    soundfile.write(tmp_path / "solo.wav", SOLO, RATE)
    soundfile.write(tmp_path / "song.wav", np.stack([SOLO + band, SOLO + band / 3], 1), RATE)


def test_the_summary_says_what_was_heard_and_a_flag_overrules_it(sbs, tmp_path):
    solo, song = sbs("transcribe", "solo.wav", "song.wav", "-o", "out").out.splitlines()[:2]
    assert "voice alone" in solo
    assert "voice with accompaniment" in song
    assert read_notes(tmp_path / "out/song.notes.csv").midi.tolist() == TUNE
    again = sbs("transcribe", "solo.wav", "-o", "out", "--accompaniment", "yes")
    assert "voice with accompaniment" in again.out
    assert sbs("transcribe", "solo.wav", "-o", "out", "--accompaniment", "maybe").status == 2
    with pytest.raises(sbs_torch.InputError, match="auto, yes or no, not 'maybe'"):
        sbs_torch.transcribe("solo.wav", accompaniment="maybe")


def test_the_f0_table_velocities_and_bends_follow_the_voice(sbs, tmp_path):
    assert sbs("transcribe", "song.wav", "-o", "out", "--format", "f0", "--pitch-bends").status == 0
    assert (tmp_path / "out/song.f0.csv").read_text().startswith("time,frequency\n")
    track = read_pitch_track(tmp_path / "out/song.f0.csv")
    np.testing.assert_allclose(track.pitch[70:450:50], TUNE, atol=0.3)
    assert not track.frequency[:40].any()
    played = pretty_midi.PrettyMIDI(str(tmp_path / "out/song.mid")).instruments[0]
    velocity = np.array([note.velocity for note in played.notes])
    assert velocity[3:5].max() < np.delete(velocity, [3, 4]).min()
    assert len(played.pitch_bends) > 100


@pytest.mark.parametrize("model", ["bayes", "paper"])
def test_the_untrained_models_take_the_melodys_f0_and_say_whose_it_is(sbs, tmp_path, model):
    run = sbs("transcribe", "song.wav", "-o", "out", "--model", model, "--bpm", "120")
    assert "its F0 by the bundled weights" in run.out
    notes = read_notes(tmp_path / "out/song.notes.csv")
    assert notes.midi[np.searchsorted(notes.onset, 0.72 + np.arange(8) / 2) - 1].tolist() == TUNE


def test_bayes_touches_no_weights_when_told_that_the_voice_is_alone(sbs, monkeypatch):
    assert "bundled weights" in sbs("transcribe", "solo.wav", "-o", "a", "--model", "bayes").out
    monkeypatch.setattr("sbs_torch.pipelines.networks.read_weights", None)
    run = sbs("transcribe", "solo.wav", "-o", "b", "--model", "bayes", "--accompaniment", "no")
    assert run.status == 0
    assert "weights" not in run.out


def test_a_model_file_of_the_first_release_keeps_its_tracker(sbs, tmp_path):
    old = SAMPLES / "model-v1-free_time.safetensors"
    assert sbs("transcribe", "solo.wav", "-o", "out", "--model", old, "--format", "f0").status == 0
    tracked = Yin()(torch.from_numpy(soundfile.read("solo.wav")[0])[None]).frequency[0]
    found = read_pitch_track(tmp_path / "out/solo.f0.csv").frequency
    np.testing.assert_allclose(found, tracked, atol=0.01)


def test_align_and_adapt_take_a_mixture(sbs, tmp_path):
    write_notes(tmp_path / "song.score.csv", truth := written(TUNE))
    assert "voice with accompaniment" in sbs("align", "song.wav", "-o", "out").out
    onset = read_columns(tmp_path / "out/song.aligned.csv", ["onset"])["onset"]
    np.testing.assert_allclose(onset, truth.onset, atol=0.05)
    run = sbs("adapt", "song.wav", "-o", "her.json")
    assert "8 notes (no beats, score from song.score.csv), voice with accompaniment" in run.out
