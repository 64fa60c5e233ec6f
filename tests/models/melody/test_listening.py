"""What must not change the melody network's result: gain, batches, blocks and pieces."""

import numpy as np
import pytest
import torch
from tones import piano, voice, with_hiss

from sbs_torch import InputError, Notes, load_model
from sbs_torch.models._heard import NoteEvidence
from sbs_torch.models.free_time import _notes
from sbs_torch.models.melody import network as _network
from sbs_torch.models.melody import salience
from sbs_torch.models.melody.listening import listen, without_strays

TUNE = [60, 64, 62, 67, 65, 64]
SOLO = torch.from_numpy(with_hiss(voice(TUNE))).float()[None]
LONGER = voice(TUNE + TUNE[::-1])[:-77]
SONG = torch.from_numpy(np.stack([LONGER + piano(len(LONGER)), piano(len(LONGER)) / 2])).float()


@pytest.fixture(scope="module")
def network():
    return load_model("melody")


def assert_same(found, expected):
    assert found.accompanied == expected.accompanied
    torch.testing.assert_close(
        found.evidence[1:], expected.evidence[1:], atol=5e-3, rtol=0, equal_nan=True
    )
    np.testing.assert_allclose(found.evidence.notes.onset, expected.evidence.notes.onset)


def test_a_batch_of_mono_and_stereo_gives_what_each_gives_alone(network):
    recordings = [SOLO, SONG, SOLO[:, :0]]
    together = listen(network, recordings, None, budget=10_000)
    assert [melody.accompanied for melody in together] == [False, True, False]
    for found, audio in zip(together, recordings, strict=True):
        assert_same(found, listen(network, [audio], None)[0])


def test_bfloat16_planes_give_the_notes_of_float32(network, monkeypatch):
    found = []
    for units in (True, False):
        monkeypatch.setattr(salience, "_has_bfloat16_units", lambda units=units: units)
        found.append(listen(network, [SONG], None)[0].evidence.notes)
    quick, exact = found
    assert len(exact) == 12 and (quick.confidence != exact.confidence).any()
    for name, tolerance in (("onset", 0.011), ("pitch", 0.01), ("confidence", 0.02)):
        np.testing.assert_allclose(getattr(quick, name), getattr(exact, name), atol=tolerance)


def test_the_precision_can_be_fixed(monkeypatch):
    monkeypatch.setattr(salience, "_has_bfloat16_units", lambda: True)
    monkeypatch.setenv("SBS_PRECISION", "float32")
    assert salience.quickest_type(torch.device("cpu")) == torch.float32
    monkeypatch.setenv("SBS_PRECISION", "half")
    with pytest.raises(InputError, match="SBS_PRECISION must be auto or float32"):
        salience.quickest_type(torch.device("cpu"))


def test_gain_changes_only_the_level(network, monkeypatch):
    monkeypatch.setenv("SBS_PRECISION", "float32")
    loud, soft = (listen(network, [SONG * gain], None)[0] for gain in (1, 0.1))
    assert_same(soft, loud)
    torch.testing.assert_close(soft.level, loud.level - 20, atol=0.05, rtol=0)


def test_blocks_join_exactly(network, monkeypatch):
    song = SONG.repeat(1, 3)
    whole = listen(network, [song], None)[0]
    monkeypatch.setattr(_network, "_BLOCK_CPU", 2)
    assert len(list(_network._blocks(song[None], len(whole.level)))) > 1
    assert_same(listen(network, [song], None)[0], whole)


def test_a_long_recording_is_cut_in_its_rests(network, monkeypatch):
    monkeypatch.setattr(_notes, "_LONGEST_PIECE", 600)
    evidence = listen(network, [SOLO.repeat(1, 3)], None)[0].evidence
    assert evidence.notes.midi.tolist() == 3 * TUNE
    onsets = (0.5 + 0.5 * np.arange(6) + 4 * np.arange(3)[:, None]).ravel()
    np.testing.assert_allclose(evidence.notes.onset, onsets, atol=0.04)
    likeliest = evidence.state_pitch[evidence.states.argmax(1)[(onsets * 100 + 20).astype(int)]]
    np.testing.assert_allclose(likeliest, 3 * TUNE, atol=0.5)
    assert float(evidence.onset.sum()) == pytest.approx(18, abs=1)


def test_doubtful_notes_stay_only_beside_a_confident_one():
    onset, confidence = np.array([0.5, 3.0, 4.0, 5.0, 7.0]), np.array([0.3, 0.3, 0.9, 0.3, 0.5])
    notes = Notes(onset, onset + 0.5, np.full(5, 60.0), np.arange(5), confidence)
    ones = torch.ones(800)
    kept = without_strays(NoteEvidence(notes, 60 * ones, ones, ones[:, None], 60 * ones[:1]))
    assert kept.notes.midi.tolist() == [1, 2, 3]
    middle = (100 * onset).astype(int) + 25
    for sounding in (~kept.pitch.isnan(), kept.onset, kept.states[:, 0]):
        assert sounding[middle].tolist() == [0, 1, 1, 1, 0]
