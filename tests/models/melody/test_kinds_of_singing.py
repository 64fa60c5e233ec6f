"""The bundled melody network on the kinds of sound that trip a pitch tracker."""

import numpy as np
import pytest
from tones import RATE, harmonics, piano, smoothed, voice, with_hiss

import sbs_torch

TUNE = [67, 69, 71, 72, 74, 72, 71, 69]


def heard(samples, **options):
    return sbs_torch.transcribe(with_hiss(samples), RATE, **options)


def test_the_voice_is_taken_from_over_a_piano_and_the_interlude_gives_nothing():
    sung = np.pad(voice(TUNE), (0, 3 * RATE))
    notes = heard(sung + piano(len(sung)))
    assert notes.midi.tolist() == TUNE
    np.testing.assert_allclose(notes.onset, 0.5 + 0.5 * np.arange(8), atol=0.05)
    assert len(heard(piano(len(sung)))) == 0


@pytest.mark.parametrize("mains", [50, 60])
def test_mains_hum_is_no_note(mains):
    sung = voice(TUNE, lead=2)
    time = np.arange(len(sung)) / RATE
    hum = sum(np.sin(2 * np.pi * mains * n * time) / n for n in range(1, 6))
    assert heard(sung + 0.006 * hum).midi.tolist() == TUNE


@pytest.mark.parametrize(("shift", "partials"), [(-39, 40), (-24, 24), (12, 6), (22, 1), (28, 1)])
def test_the_range_runs_from_a_low_e_to_whistling(shift, partials):
    tune = [pitch + shift for pitch in TUNE]
    notes = heard(voice(tune, partials=partials))
    np.testing.assert_allclose(notes.pitch, tune, atol=0.2)


@pytest.mark.parametrize("rate", [4.8, 6.5])
def test_wide_vibrato_reads_at_its_centre_from_audio_and_from_f0(rate):
    notes = heard(voice(TUNE, length=1.2, gap=0, vibrato=100, rate=rate))
    np.testing.assert_allclose(notes.pitch, TUNE, atol=0.1)
    pitch = np.repeat(TUNE, 120) + np.sin(2 * np.pi * rate * np.arange(960) / 100)
    track = sbs_torch.PitchTrack(np.pad(440 * 2 ** ((pitch - 69) / 12), 50))
    np.testing.assert_allclose(sbs_torch.transcribe(track).pitch, TUNE, atol=0.1)


@pytest.mark.parametrize("length", [0.09, 0.12])
def test_a_fast_run_keeps_every_note(length):
    run = [57, 59, 61, 62, 64, 66, 68, 69, 68, 66, 64, 62, 64, 62, 61, 59, 57]
    assert heard(voice(run, length=length, gap=0, vibrato=0)).midi.tolist() == run


def test_knocks_do_not_split_a_held_note():
    sung, rng = voice([62], length=4), np.random.default_rng(1)
    for start in (1.3, 2.2, 3.4):
        knock = 0.4 * rng.standard_normal(400) * np.exp(-np.arange(400) / 80)
        sung[round(start * RATE) :][:400] += knock
    assert heard(sung).midi.tolist() == [62]


def test_very_soft_notes_are_kept():
    assert heard(voice(TUNE, gains=[0, 0, -20, -30, -40, -40, 0, 0])).midi.tolist() == TUNE


def test_speech_between_two_phrases_gives_no_confident_note():
    rng = np.random.default_rng(0)
    lengths = rng.integers(2400, 3800, 14)
    pitch = np.concatenate([rng.uniform(52, 57) - np.linspace(0, 4, n) for n in lengths])
    level = smoothed(np.concatenate([np.arange(n) > 500 for n in lengths]).astype(float), 0.02)
    phrase, talk = voice(TUNE[:4]), harmonics(pitch, 20) * level
    notes = heard(np.concatenate([phrase, talk, phrase]))
    assert notes.midi[notes.confidence > 0.5].tolist() == 2 * TUNE[:4]
