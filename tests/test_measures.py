import math

import numpy as np
import pytest

from sbs_torch._measures import concordance, notation_scores, note_scores
from sbs_torch._values import Notes, PitchTrack, Score


def notes(*rows):
    onset, offset, pitch = np.array(rows, dtype=float).T
    return Notes(onset, offset, pitch, np.rint(pitch).astype(int), np.ones(len(rows)))


def test_each_note_score_adds_one_condition():
    reference = notes((0, 1, 60), (1, 2, 62), (2, 3, 64), (3, 4, 65))
    estimate = notes((0.04, 1.1, 60.4), (1, 1.5, 62), (2, 3, 64.6), (3.06, 4, 65))
    assert note_scores(estimate, reference) == pytest.approx((0.75, 0.5, 0.25))


def test_note_scores_use_the_fractional_pitch():
    assert note_scores(notes((0, 1, 60.6)), notes((0, 1, 60.4))).conp == 1


def test_no_notes_score_zero():
    assert note_scores(Notes.empty(), notes((0, 1, 60))) == (0, 0, 0)


def test_concordance_counts_voiced_frames_in_reference_notes_and_rests_as_errors():
    frequency = np.full(400, 220.0)
    frequency[:50] = 0
    reference = notes((0, 1, 60), (2, 3, 62))
    estimate = notes((0, 1.7, 60), (2, 2.25, 62), (2.5, 4, 63))
    assert concordance(estimate, reference, PitchTrack(frequency)) == pytest.approx(75 / 150)
    assert concordance(Notes.empty(), reference, PitchTrack(frequency)) == 0


def test_concordance_is_undefined_without_voiced_frames():
    melody = notes((0, 1, 60))
    assert math.isnan(concordance(melody, melody, PitchTrack(np.zeros(100))))


def written(onset, pitch, first_beat=1.0):
    count = len(onset)
    bars = np.array(
        [[0, 1, first_beat, 1], *([5 - first_beat + 4 * i, i + 2, 1, 1] for i in range(4))]
    )
    plain = np.ones(count), np.zeros(count, int), ("Voice",), np.zeros(count, bool)
    return Score(np.array(pitch, float), np.array(onset, float), *plain, bars=bars)


def test_notation_forgives_octave_and_doubled_values_but_not_bar_lines():
    onset, pitch = np.array([0, 1, 1.5, 2, 4]), np.array([60, 62, 64, 65, 67])
    truth = written(onset, pitch)
    assert notation_scores(written(onset, pitch - 24), truth) == (1, 1)
    assert notation_scores(written(onset, pitch, first_beat=3), truth) == (1, 0)
    assert notation_scores(written(2 * onset, pitch), truth) == (1, 2 / 5)
    assert notation_scores(written(onset, pitch + 1), truth) == (0, 0)
    # A lost note costs its own token, and the value of the note before it.
    lost = notation_scores(written(np.delete(onset, 2), np.delete(pitch, 2)), truth)
    assert lost == pytest.approx((2 * 2 / 7, 2 * 4 / 9))
