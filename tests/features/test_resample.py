import math
import sys

import pytest
import torch

from sbs_torch import InputError
from sbs_torch.features._resample import resample


def sine(hz, rate, samples):
    return (2 * math.pi * hz * torch.arange(samples, dtype=torch.float64) / rate).sin().float()


@pytest.mark.parametrize("rate", [8000, 11025, 11127, 16000, 44100, 44101, 48000, 192_001])
def test_a_sine_keeps_its_phase_across_blocks(rate):
    result = resample(sine(440, rate, 600_001), rate)
    assert len(result) == math.ceil(600_001 * 16000 / rate)
    assert (result - sine(440, 16000, len(result)))[100:-100].abs().max() < 2e-3


@pytest.mark.parametrize("rate", [44100, 44101])
def test_nothing_folds_down(rate):
    assert resample(sine(11000, rate, rate), rate)[100:-100].abs().max() < 5e-3


@pytest.mark.parametrize("rate", [44100, 44101])
@pytest.mark.parametrize(("samples", "expected"), [(0, 0), (1, 1), (30, 11)])
def test_short_batches(rate, samples, expected):
    assert resample(torch.ones(2, samples), rate).shape == (2, expected)


def test_a_bad_rate_is_named():
    with pytest.raises(ValueError, match="-1"):
        resample(torch.zeros(10), -1)


def test_a_torchaudio_that_does_not_load_is_named_as_the_cause(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchaudio.functional", None)
    with pytest.raises(InputError, match="install the two together"):
        resample(sine(440, 44100, 100), 44100)
