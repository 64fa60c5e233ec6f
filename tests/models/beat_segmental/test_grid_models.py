import numpy as np
import pytest
import torch
from melodies import TUNE, beats_for, sung_track, written

from sbs_torch import Beats
from sbs_torch._measures import concordance
from sbs_torch.models.beat_segmental import BayesModel, PaperModel, Songs, majority_vote
from sbs_torch.models.beat_segmental._melody import melody_notes
from sbs_torch.models.beat_segmental._songs import sixteenths


def seeded(model):
    return lambda songs: model.transcribe(songs, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    "method",
    [majority_vote, seeded(PaperModel()), seeded(PaperModel(max_shift=0)), seeded(BayesModel())],
)
def test_songs_of_different_lengths_and_ranges_in_one_batch(method):
    truths = [written(TUNE * 3), written([45, 48, 52, 57, 52, 48] * 2)]
    tracks, beats = [sung_track(t) for t in truths], [beats_for(t) for t in truths]
    melody = method(Songs.from_tracks(tracks, beats))
    for item, truth in enumerate(truths):
        notes = melody_notes(melody, item, tracks[item], beats[item])
        assert concordance(notes, truth, tracks[item]) > 0.95
        assert notes.offset[-1] == pytest.approx(truth.offset[-1])


@pytest.mark.parametrize("cents", [0, -55, 25])
def test_bayes_finds_rests_repeats_and_the_tuning(cents):
    truth = written(TUNE * 2)
    track, beats = sung_track(truth, cents), beats_for(truth)
    notes = melody_notes(seeded(BayesModel())(Songs.from_tracks([track], [beats])), 0, track, beats)
    assert notes.midi.tolist() == truth.midi.tolist()
    np.testing.assert_allclose([notes.onset, notes.offset], [truth.onset, truth.offset])
    np.testing.assert_allclose(notes.pitch, truth.pitch + cents / 100, atol=0.15)
    assert notes.confidence.min() > 0.8


def test_the_frame_level_baseline_has_a_cell_per_frame():
    truth = written()
    songs = Songs.from_tracks([sung_track(truth)], [beats_for(truth)]).per_frame()
    melody = seeded(PaperModel(max_shift=0))(songs)
    expected = songs.pitch[0, songs.boundaries[0, :-1]].round().nan_to_num(-1)
    assert (melody.midi[0] == expected).float().mean() > 0.98


def test_the_grid_continues_past_the_beats_and_keeps_its_place_in_the_bar():
    time, place = sixteenths(Beats(np.array([1.0, 1.4, 2.2]), np.array([1, 2, 3])), 0.85, 2.5)
    expected = [0.8, 0.9, 1, 1.1, 1.2, 1.3, 1.4, 1.6, 1.8, 2, 2.2, 2.4, 2.6]
    np.testing.assert_allclose(time, expected)
    assert place.tolist() == [10, 11, *range(11)]
