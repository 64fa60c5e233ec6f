from dataclasses import replace

import librosa
import numpy as np
import pytest
import scipy.signal
import torch

from sbs_torch._values import Notes, hz_to_midi
from sbs_torch.models import _voice
from sbs_torch.models._contour import Expression, render_contour
from sbs_torch.models._voice import sing, sing_notes

PLAIN = Expression(vibrato_cents=0, preparation=0, scoop_cents=0, fluctuation_cents=0)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def melody(*rows):
    onset, offset, pitch = np.array(rows, float).T
    return Notes(onset, offset, pitch, pitch.round().astype(int), np.ones(len(rows)))


def contour(notes, **changes):
    frequency = render_contour(notes, replace(PLAIN, **changes), generator=seeded())
    return hz_to_midi(frequency[:-1].double().numpy())


@pytest.mark.parametrize("zeta", [0.3, 1.0, 1.5])
def test_a_step_is_the_response_of_a_second_order_system(zeta):
    pitch = contour(melody((0, 1, 60), (1, 2, 64)), zeta=np.array([0.7, zeta]), omega=30)
    _, response = scipy.signal.step(([900], [1, 60 * zeta, 900]), T=np.arange(100) / 100)
    np.testing.assert_allclose(pitch[100:], 60 + 4 * response, atol=1e-3)


def test_vibrato_has_its_rate_extent_delay_and_centre():
    pitch = contour(
        melody((0, 3, 60)), vibrato_cents=50, vibrato_rate=6, vibrato_delay=0.5, shift_cents=20
    )
    np.testing.assert_allclose(pitch[:50], 60.2, atol=1e-4)
    assert abs(np.fft.rfft(pitch[100:] - 60.2))[12] / 100 == pytest.approx(0.5, abs=0.01)


def test_preparation_moves_away_from_the_next_note():
    pitch = contour(melody((0, 1, 60), (1, 2, 65)), preparation=0.1)
    assert pitch[99] == pytest.approx(59.5, abs=0.05)


def test_rests_are_unvoiced():
    frequency = render_contour(melody((0.1, 0.3, 60), (0.5, 0.6, 62)), generator=seeded())
    assert frequency.nonzero()[:, 0].tolist() == [*range(10, 30), *range(50, 60)]


@pytest.mark.parametrize(("seed", "hz"), [(0, 90), (1, 220), (2, 440), (3, 880)])
def test_the_voice_has_the_pitch_asked_for(seed, hz):
    wave = sing(torch.full((101,), float(hz)), torch.tensor([0.0]), seeded(seed))
    assert wave.shape == (16000,)
    found = librosa.yin(wave.numpy(), fmin=60, fmax=1200, sr=16000)
    assert np.median(abs(hz_to_midi(found) - hz_to_midi(hz))) < 0.1


def test_vowels_start_on_time_and_rests_are_silent():
    for seed in range(8):
        wave = sing_notes(melody((0.5, 1, 57), (1.5, 2, 60)), seeded(seed))
        assert wave[17000:21000].abs().max() < 1e-4
        assert wave[24400:25200].std() > 0.3 * wave[26000:30000].std() > 0.003


def test_the_generator_decides_the_singer():
    notes = melody((0.1, 0.5, 60), (0.5, 1, 62))
    assert torch.equal(sing_notes(notes, seeded()), sing_notes(notes, seeded()))
    assert not torch.allclose(sing_notes(notes, seeded()), sing_notes(notes, seeded(1)), atol=0.05)


def test_blocks_join_without_a_seam(monkeypatch):
    notes = melody((0.1, 0.5, 50), (0.5, 1, 55))
    whole = sing_notes(notes, seeded())
    monkeypatch.setattr(_voice, "_BLOCK", 37)
    torch.testing.assert_close(sing_notes(notes, seeded()), whole, atol=2e-3, rtol=0)


def test_no_notes_give_silence_and_no_syllables_a_vowel():
    assert not sing_notes(Notes.empty(), seeded()).any()
    assert sing(torch.full((30,), 200.0), torch.zeros(0), seeded()).std() > 0.03
