"""The learned models' symmetries, and their files."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from melodies import beats_for, sung_track, written
from safetensors.numpy import load_file, save_file
from samples import SAMPLES

from sbs_torch import InputError, PitchTrack, load_model
from sbs_torch._measures import concordance
from sbs_torch.io.weights import read_weights, write_weights
from sbs_torch.models.beat_segmental import Songs, _network
from sbs_torch.models.beat_segmental._melody import melody_notes
from sbs_torch.models.free_time._notes import weighted_pitch

TRUTH = written()
TRACK, BEATS = sung_track(TRUTH), beats_for(TRUTH)
SONGS = Songs.from_tracks([TRACK], [BEATS])


def test_transposing_a_song_transposes_its_melody():
    network = load_model("grid")
    melody = network.transcribe(SONGS)
    higher = network.transcribe(replace(SONGS, pitch=SONGS.pitch + 5, lowest=SONGS.lowest + 5))
    assert torch.equal(higher.midi, melody.midi + 5 * (melody.midi >= 0))
    torch.testing.assert_close(higher.confidence, melody.confidence, atol=0.02, rtol=0)


def test_the_grid_model_rides_over_octave_slips_and_gaps():
    frequency = TRACK.frequency.copy()
    for first in range(70, 600, 100):
        frequency[first : first + 10] *= 2
        frequency[first + 50 : first + 58] = 0
    track = PitchTrack(frequency)
    melody = load_model("grid").transcribe(Songs.from_tracks([track], [BEATS]))
    assert concordance(melody_notes(melody, 0, track, BEATS), TRUTH, TRACK) > 0.97


def test_blocks_of_cells_join_exactly(monkeypatch):
    network = load_model("grid")
    whole = network.transcribe(SONGS)
    monkeypatch.setattr(_network, "_BLOCK", 7)
    torch.testing.assert_close(network.transcribe(SONGS), whole, atol=1e-4, rtol=0)


def test_free_time_potentials_ignore_the_padding():
    network, pitch = load_model("free_time"), torch.tensor(TRACK.pitch).float()
    batch = network(pitch.expand(2, -1), lengths=torch.tensor([len(pitch), 230]))
    for alone, batched in zip(network(pitch[None, :230]), batch, strict=True):
        torch.testing.assert_close(batched[1, :230], alone[0], atol=1e-3, rtol=0)


def test_no_emphasis_moves_a_steady_pitch():
    emphasis = 9 * torch.randn(30, generator=torch.Generator().manual_seed(0))
    pitch = torch.full((30,), 61.3).index_fill(0, torch.tensor([3, 4]), 73.3)
    sung = weighted_pitch(pitch, emphasis, torch.tensor(61.5), torch.arange(30) // 15)
    torch.testing.assert_close(sung, torch.tensor([61.3, 61.3]))


def test_version_1_models_still_give_their_results():
    expected = json.loads((SAMPLES / "model-v1-results.json").read_text())
    pitch = torch.tensor(TRACK.pitch).float()[None]
    onset = load_model(SAMPLES / "model-v1-free_time.safetensors")(pitch).onset[0, ::50]
    confidence = load_model(SAMPLES / "model-v1-grid.safetensors").transcribe(SONGS).confidence[0]
    np.testing.assert_allclose(onset.detach(), expected["onset"], atol=2e-3)
    np.testing.assert_allclose(confidence, expected["confidence"], atol=2e-3)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:-4] + b"oops"), "checksum"),
        (lambda path: torch.save({"code": print}, path), "not a .safetensors"),
        (lambda path: save_file(load_file(path), path), "not a model that sbs"),
        (lambda p: p.write_bytes(p.read_bytes().replace(b'n\\": 1', b'n\\": 2')), "newer release"),
        (lambda p: write_weights(p, read_weights(p)._replace(config={"width": 9})), "do not fit"),
        (lambda p: write_weights(p, read_weights(p)._replace(kind="kazoo")), "unknown kind"),
    ],
)
def test_a_bad_model_file_is_named(tmp_path, damage, message):
    path = tmp_path / "mine.safetensors"
    path.write_bytes((SAMPLES / "model-v1-grid.safetensors").read_bytes())
    damage(path)
    with pytest.raises(InputError, match=f"mine.safetensors.*{message}"):
        load_model(path)
