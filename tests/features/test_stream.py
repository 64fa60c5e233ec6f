import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sbs_torch.features._stream import StreamResampler, with_margins


@pytest.mark.parametrize("rate", [8000, 22050, 44100, 48000, 96001])
def test_resampling_keeps_a_tone_whatever_the_chunks(rate):
    tone = np.sin(2 * np.pi * 900 * np.arange(rate // 4) / rate).astype(np.float32)
    whole, resampler = StreamResampler(rate).push(tone), StreamResampler(rate)
    cuts = np.sort(np.random.default_rng(0).integers(len(tone), size=300))
    np.testing.assert_array_equal(
        np.concatenate([resampler.push(x) for x in np.split(tone, cuts)]), whole
    )
    assert 4000 - 32 <= len(whole) <= 4000
    np.testing.assert_allclose(
        whole[40:], np.sin(2 * np.pi * 900 * np.arange(40, len(whole)) / 16000), atol=3e-3
    )


@given(st.lists(st.integers(0, 40), max_size=8))
def test_runs_with_margins_tile_the_signal(sizes):
    signal = np.arange(sum(sizes))
    runs = with_margins(np.split(signal, np.cumsum(sizes, dtype=int)), 10, 3)
    kept = [run[before : None if last else before + 10] for run, before, last in runs]
    assert np.concatenate(kept).tolist() == signal.tolist()
