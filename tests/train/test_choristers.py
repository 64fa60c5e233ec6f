"""Real syllables made to sing other lines, and the halls and arrangements that they sing in."""

import numpy as np
import pytest
import torch
from melodies import written

from sbs_torch._values import hz_to_midi
from sbs_torch.features import Yin
from sbs_torch.models._voice import sing_notes
from sbs_torch.train.augment.acoustics import hall
from sbs_torch.train.augment.arranging import arranged, thinned
from sbs_torch.train.augment.choristers import Chorister, Manner, syllables
from sbs_torch.train.melody.stems import as_rows


def tracked(samples):
    hertz = Yin()(torch.as_tensor(samples)[None]).frequency[0].numpy()
    return hz_to_midi(np.where(hertz > 0, hertz, np.nan))


def test_a_chorister_sings_the_line_and_says_at_what_pitch():
    notes = written([57, 59, 60, 62, 60, 57])
    samples = sing_notes(notes, torch.Generator().manual_seed(0))
    pitch = torch.from_numpy(tracked(samples))
    stem = {"samples": samples, "pitch": pitch, "known": pitch != 0, "notes": as_rows(notes)}
    line = np.array([[0.2, 1.7, 65], [1.7, 2.0, 64], [2.0, 2.5, 55], [3.0, 3.5, 55]])
    slurred, rng = np.array([False, True, False, False]), np.random.default_rng(0)
    sung, contour = Chorister(syllables(stem)).sing(line, slurred, 380, Manner(0.05, 0.3, 6), rng)
    heard = tracked(sung)[:380]
    for onset, offset, aim in line:
        middle = slice(round(100 * onset) + 10, round(100 * offset) - 8)
        assert np.median(heard[middle][-10:]) == pytest.approx(aim, abs=0.4)
        assert np.median(abs(heard - contour)[middle]) < 0.1
    assert not sung[42_000:45_000].any()


def test_a_hall_has_the_decay_and_the_level_asked_for():
    response = hall(np.random.default_rng(0), 2.0, 3.0)
    hertz = np.fft.rfftfreq(len(response), 1 / 16000)
    spectrum = np.fft.rfft(response * (np.arange(len(response)) > 0))
    assert 10 * np.log10(np.mean(abs(spectrum[hertz < 1500]) ** 2)) == pytest.approx(3, abs=1)
    band = np.fft.irfft(spectrum * (abs(hertz - 500) < 120))
    early, late = (10 * np.log10(np.mean(band[at : at + 6000] ** 2)) for at in (2000, 18000))
    assert early - late == pytest.approx(30, abs=4)


@pytest.mark.parametrize("parts", [4, 6])
def test_every_arrangement_has_four_lines_that_can_be_sung(parts):
    rng, rows = np.random.default_rng(parts), []
    for part in range(parts):
        edges = np.cumsum(rng.choice([0.125, 0.5, 1, 4], 60))
        pitch = 85 - 10 * part + rng.integers(-9, 9, 59)
        rows.append(np.c_[edges[:-1], edges[1:], pitch, np.full(59, part), rng.random(59) < 0.1])
    for _ in range(60):
        lines = thinned(arranged(np.concatenate(rows), 12, rng), 12, rng)
        assert len(lines) == 4
        for line in lines:
            assert (np.diff(line[:, :2].ravel()) > -1e-9).all()
            assert ((line[:, 2] >= 37) & (line[:, 2] <= 83) & (line[:, 1] <= 12)).all()
