"""A misread drift is undone where the tuning holds, and a real one is left alone."""

import numpy as np
import pytest

from sbs_torch.models.intended._steady import held_to_tuning

RNG = np.random.default_rng(0)
TUNE = 60 + RNG.choice([0, 2, 4, 5, 7, 9], 120)
ERROR, DURATION = RNG.normal(0, 0.12, 120), np.full(120, 0.3)


@pytest.mark.parametrize("accompanied", [False, True])
def test_a_transposed_passage_goes_back_to_where_it_was_sung(accompanied):
    misread = TUNE - (np.arange(120) >= 50)
    found = held_to_tuning(misread, TUNE + 0.3 + ERROR, DURATION, accompanied)
    assert found.tolist() == TUNE.tolist()


@pytest.mark.parametrize("steady_notes", [0, 70])
def test_a_singer_alone_who_sinks_keeps_the_tune(steady_notes):
    sunk = TUNE + ERROR - np.append(np.zeros(steady_notes), np.linspace(0, 1.3, 120 - steady_notes))
    assert held_to_tuning(TUNE, sunk, DURATION, False).tolist() == TUNE.tolist()


def test_one_flat_note_keeps_its_intended_name():
    sung = TUNE - 0.65 * (np.arange(120) == 30)
    assert held_to_tuning(TUNE, sung, DURATION, True).tolist() == TUNE.tolist()
