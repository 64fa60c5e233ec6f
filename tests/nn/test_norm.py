"""``MaskedBatchNorm`` against torch's own norm on the frames that are not padding."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from sbs_torch.models.beat_segmental import GridNetwork
from sbs_torch.models.beat_segmental._cells import CHANNELS
from sbs_torch.nn import MaskedBatchNorm


@pytest.mark.parametrize("momentum", [0.1, None])
@pytest.mark.parametrize(("plain", "rest"), [(nn.BatchNorm1d, ()), (nn.BatchNorm2d, (2,))])
def test_it_equals_torchs_norm_without_the_padding(plain, rest, momentum):
    torch.manual_seed(0)
    theirs, ours = plain(3, momentum=momentum), MaskedBatchNorm(3, momentum=momentum)
    nn.init.normal_(theirs.weight), nn.init.normal_(theirs.bias)
    ours.load_state_dict(theirs.state_dict())
    mask = torch.arange(6) < torch.tensor([[6], [2]])

    def joined(values):
        return torch.cat([values[:1], values[1:, :, :2]], 2)

    for training in (True, True, False):
        values = 2 + torch.randn(2, 3, 6, *rest)
        values[1, :, 2:] = torch.nan
        values.requires_grad_()
        found = ours.train(training)(values, mask)
        expected = theirs.train(training)(joined(values))
        assert_close(joined(found), expected)
        assert (found[1, :, 2:] == 0).all()
        assert_close(
            torch.autograd.grad(found.pow(3).sum(), [values, *ours.parameters()]),
            torch.autograd.grad(expected.pow(3).sum(), [values, *theirs.parameters()]),
            atol=1e-4,
            rtol=1e-4,
        )
        assert_close(ours.state_dict(), theirs.state_dict())


def test_a_mask_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"got \[2, 3\] for \[2, 3, 6\]"):
        MaskedBatchNorm(3)(torch.zeros(2, 3, 6), torch.ones(2, 3))


def test_padding_changes_nothing_in_the_grid_networks_training():
    maps = torch.randn(2, 20, 5, CHANNELS, generator=torch.Generator().manual_seed(0))
    results = []
    for cells in (9, 20):
        torch.manual_seed(0)
        network = GridNetwork(width=4)
        potentials = network(maps[:, :cells], torch.tensor([9, 9]))
        results.append(([field[:, :9] for field in potentials], network.state_dict()))
    assert_close(*results, atol=1e-4, rtol=1e-4)
