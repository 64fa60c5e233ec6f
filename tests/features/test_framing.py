import numpy as np
import pytest
import torch

from sbs_torch.features._framing import HOP_SAMPLES, samples_under


@pytest.mark.parametrize("length", [1, 150, 1000])
@pytest.mark.parametrize("block", [slice(0, 1), slice(0, 7), slice(3, 5), slice(9, 12)])
@pytest.mark.parametrize("batch", [1, 2])
def test_windows_hold_the_first_and_last_samples_and_never_read_padding(length, block, batch):
    waveform = torch.arange(1.0, 1201).expand(batch, -1)
    held = np.pad(waveform[0, :length].numpy(), (200, 3000), "edge")
    expected = held[block.start * HOP_SAMPLES : (block.stop - 1) * HOP_SAMPLES + 400]
    found = samples_under(waveform, torch.tensor([length] * batch), block, 400)
    np.testing.assert_array_equal(found, np.tile(expected, (batch, 1)))
