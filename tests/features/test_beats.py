import mir_eval
import numpy as np
import pytest

from sbs_torch._values import Notes
from sbs_torch.features._beats import beats_at_tempo, note_onset_strength, track_beats


def melody_on(beats, meter):
    """A long note on each downbeat, then loosely timed quarters and eighths."""
    rng = np.random.default_rng(0)
    places = [
        place
        for place in np.arange(0, len(beats) - 1, 0.5)
        if place % meter == 0 or (place % meter >= 1.5 and rng.random() < 0.9 - place % 1)
    ]
    onset = np.interp(places, np.arange(len(beats)), beats) + rng.normal(0, 0.01, len(places))
    ones = np.ones(len(onset))
    return note_onset_strength(Notes(onset, onset + 0.2, ones, ones, ones), int(beats[-1] * 100))


@pytest.mark.parametrize("meter", [3, 4])
def test_follows_a_slowing_tempo_and_finds_the_bars(meter):
    true = np.cumsum(60 / np.linspace(120, 100, 120))
    strength = melody_on(true, meter)
    found = track_beats(strength)
    assert mir_eval.beat.f_measure(true, found.time) > 0.95
    assert found.beat.max() == meter
    assert mir_eval.beat.f_measure(true[::meter], found.time[found.beat == 1]) > 0.9
    assert 0 <= found.time[0] < 0.6
    assert found.time[-1] >= (len(strength) - 1) / 100


def test_a_given_tempo_finds_its_phase():
    true = 0.37 + np.arange(60) * 60 / 93
    found = beats_at_tempo(melody_on(true, 4), 93)
    np.testing.assert_allclose(found.time[:60], true, atol=0.02)


@pytest.mark.parametrize("frames", [0, 1, 50, 240, 1000])
@pytest.mark.parametrize("level", [0, 1])
def test_featureless_input_still_gets_a_grid(frames, level):
    found = track_beats(np.full(frames, level))
    assert len(found.time) == len(found.beat) >= 2
    assert (np.diff(found.time) > 0.2).all()
    assert found.time[-1] >= (frames - 1) / 100


def test_a_bad_tempo_is_named():
    with pytest.raises(ValueError, match="nan"):
        beats_at_tempo(np.zeros(10), float("nan"))
