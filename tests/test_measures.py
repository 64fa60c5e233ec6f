import math

import numpy as np
import pytest

from sbs_torch._measures import concordance, note_scores
from sbs_torch._values import Notes, PitchTrack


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
