"""On a device, no pass makes the host wait, and a wrong argument still cannot go unnoticed."""

import numpy as np
import pytest
import torch
from pretend_cuda import PretendCuda
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from benchmarks.tally import on_meta_tensors, on_pretended_device
from sbs_torch._transfers import read_back, sent
from sbs_torch.nn import CRF, MaskedBatchNorm, SemiCRF, SingingNotes
from sbs_torch.ops import (
    HMM,
    Banded,
    BandedGaussian,
    BeatSegmental,
    ParticleFilter,
    SemiMarkov,
    backends,
)

pytest.importorskip("triton")
GPU, STEPS = torch.device("cuda", 0), 4
GRID = [0, 2, 3, 5, 7]


def there(values):
    return sent(values, GPU)


def scores(*shape, place=there):
    values = torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)))
    return place(values).requires_grad_()


def build(kind, lengths, grid=None, place=there):
    """A structure over two items of four steps, and its emission."""
    emission = scores(2, 7 if kind == "beat" else STEPS, 3, place=place)
    table, rows, final = (scores(*shape, place=place) for shape in [(3, 3), (2, 3), (3,)])
    if kind == "beat":
        grid = place(torch.tensor(GRID)) if grid is None else grid
        return BeatSegmental(emission, grid, table, final, None, lengths, final=final), emission
    if kind == "semi":
        return SemiMarkov(emission, rows, table, None, lengths, final=final), emission
    table = Banded(table, -1) if kind == "banded" else table
    return HMM(emission, table, None, lengths, final=final), emission


every_structure = pytest.mark.parametrize("kind", ["hmm", "banded", "semi", "beat"])


@pytest.fixture
def device(monkeypatch):
    monkeypatch.setattr(backends, "choose", lambda *_: "cpu")
    with PretendCuda():
        yield


@pytest.mark.parametrize(
    "waiting",
    [
        lambda x: x.sum().item(),
        lambda x: bool(x.any()),
        lambda x: x.tolist(),
        lambda x: x.cpu(),
        lambda x: x.nonzero(),
        lambda x: x[x > 0],
        lambda x: x[x.argmax()],
        lambda x: x[[0, 1]],
        lambda x: x[torch.arange(2)],
        lambda x: x.unique(),
        lambda x: x.repeat_interleave(x),
        lambda x: x.__setitem__(x.clone(), 0),
        lambda x: x.new_tensor([1, 2]),
        lambda x: torch.tensor([1], device="cuda"),
        lambda x: torch.ones(2).to("cuda"),
        lambda x: torch.ones(2).to("cuda", non_blocking=True),
        lambda x: read_back([x, x + 1, x + 2]),
    ],
)
def test_each_way_of_waiting_is_counted(waiting):
    with on_pretended_device() as tally:
        values = there([0, 1, 2])
        (values + 1).view(1, 3).sum(), torch.ones(3).sum().item()
        assert (tally.launches, tally.waits.total()) == (3, 0)
        waiting(values)
    assert tally.waits.total() == 1


def test_an_operator_is_counted_as_the_kernels_run_it(monkeypatch):
    monkeypatch.setattr("sbs_torch.ops._lattices.HMMLattice.check", lambda x: bool(x.lengths.any()))
    with on_meta_tensors() as tally:
        HMM(torch.zeros(2, 5, 3, device="meta"), torch.zeros(3, 3, device="meta")).log_partition()
    assert tally.kernels and tally.waits.total() == 1


@every_structure
@pytest.mark.parametrize("lengths", ["none", "list", "device"])
def test_no_method_waits(kind, lengths):
    with on_pretended_device() as tally:
        given = {"none": None, "list": [4, 2], "device": there([4, 2])}[lengths]
        chain, _ = build(kind, given, torch.tensor(GRID) if lengths == "list" else None)
        best, drawn = chain.viterbi(), chain.sample(2, generator=torch.Generator())
        found = [chain.log_partition(), chain.log_prob(best), chain.log_prob(drawn)]
        found += [chain.marginals(differentiable=True), chain.entropy()]
        if lengths == "device":
            found += [chain.log_prob(best, ignore_index=0), chain.rsample()]
            found += [chain.pairwise_marginals(differentiable=True)]
            found += [chain.kl_divergence(build(kind, given)[0])]
            found += [] if kind == "beat" else [chain.filter(chain.filter()).states]
            found += [chain.n_best(2).score] if kind == "hmm" else []
        sum(x.square().sum() for x in tree_leaves(found)).backward()
    assert tally.kernels and not tally.waits


@pytest.mark.parametrize("kind", [CRF, SemiCRF])
def test_no_layer_waits(kind):
    allowed = torch.ones(3, 3, dtype=torch.bool)
    with on_pretended_device() as tally:
        layer = kind(3, *[2] * (kind is SemiCRF), allowed=allowed).to(GPU)
        norm = MaskedBatchNorm(3).to(GPU)
        tally.waits.clear()
        mask = there([[True] * 4, [True, False, True, True]])
        emission = norm(scores(2, 3, 4), mask).mT
        labels, targets = there([[0, 1, -100, 2]] * 2), there([[0, 1, -100], [2, 1, 0]])
        layer.decode(emission, mask), layer.align(emission, targets, mask)
        found = layer(emission, labels, mask), layer.sequence_loss(emission, targets, mask)
        sum(x.sum() for x in tree_leaves([found, layer.marginals(emission, mask)])).backward()
    assert tally.kernels and not tally.waits


def test_the_note_layer_does_not_wait_and_marks_a_wrong_length():
    with on_pretended_device() as tally:
        layer = SingingNotes(lowest=60, highest=62).to(GPU)
        tally.waits.clear()
        total = layer(scores(2, 800), there([700, 801])).chain.log_partition()
        total[0].backward()
        assert not tally.waits
        assert total.isnan().tolist() == [False, True]


def test_the_gaussian_and_the_particles_do_not_wait():
    with on_pretended_device() as tally:
        precision = there([2.0, -0.5]).expand(2, 3, 2)
        gaussian = BandedGaussian(precision, scores(2, 3), there([3, 4]))
        gaussian.mean().sum().backward()
        particles = ParticleFilter(lambda x, *_: (x, -x), scores(2, 5), generator=torch.Generator())
        list(particles.run(range(2)))
        assert not tally.waits
        assert gaussian.log_partition().isnan().tolist() == [False, True]


def assert_only_the_second_is_lost(kind, chain, emission):
    sound, _ = build(kind, [4, 4], place=torch.clone)
    (gradient,) = torch.autograd.grad(chain.log_partition().sum(), emission)
    assert gradient[0].isfinite().all() and gradient[1].isnan().all()
    for method in (
        lambda x: x.log_partition(),
        lambda x: x.entropy(),
        lambda x: x.viterbi().score,
        lambda x: x.log_prob(sound.viterbi()),
        lambda x: tree_leaves(x.marginals(differentiable=False))[0],
    ):
        found = method(chain).cpu()
        assert_close(found[0], method(sound)[0])
        assert found[1].isnan().all()
    assert (chain.viterbi().states[1] == -1).all() and (chain.sample().states[1] == -1).all()


@every_structure
@pytest.mark.parametrize("length", [0, STEPS + 1])
def test_a_wrong_length_on_the_device_costs_its_own_item(kind, length, device):
    """The CPU's kernels stand in, and would raise if the length reached them."""
    assert_only_the_second_is_lost(kind, *build(kind, there([4, length])))


@pytest.mark.parametrize("wrong", [[0, 3, 2, 5, 7], [-1, 2, 3, 5, 7], [0, 2, 3, 5, 8]])
def test_so_does_a_wrong_boundary(wrong, device):
    assert_only_the_second_is_lost("beat", *build("beat", None, there([GRID, wrong])))


@pytest.mark.parametrize("kind", ["hmm", "semi"])
def test_only_a_later_chunk_may_be_empty(kind, device):
    past = build(kind, None)[0].filter()
    for length, before, lost in [(0, past, False), (0, None, True), (5, past, True)]:
        found = build(kind, there([4, length]))[0].filter(before)
        assert found.log_partition.isnan().tolist() == [False, lost]
    build(kind, [4, 0])[0].filter(past)


def test_wrong_labels_on_the_device_give_nan(device):
    chain, emission = build("semi", None)
    for wrong in ([0, 1, 3, 0], [0, -2, 1, 0], [1, 1, 1, 0]):
        found = chain.log_prob(there([[0, 1, 2, 0], wrong]))
        assert found.isnan().tolist() == [False, True]
        assert torch.autograd.grad(found.sum(), emission, retain_graph=True)[0][1].isnan().all()
    unlike = chain.kl_divergence(build("semi", there([4, 3]))[0])
    assert unlike.isnan().tolist() == [False, True]

    layer = CRF(3, allowed=torch.ones(3, 3).triu() > 0).to(GPU)
    loss = layer(emission, there([[0, 1, 2, 2], [0, 2, 1, 1]]), reduction="none")
    assert loss.isnan().tolist() == [False, True]
    for wrong in ([0, 7], [1, 1], [2, 0]):
        targets = there([[0, 1], wrong])
        loss = layer.sequence_loss(emission, targets, reduction="none")
        assert loss.isnan().tolist() == [False, True]
        assert (layer.align(emission, targets).labels < 0).all(1).tolist() == [False, True]


@pytest.mark.filterwarnings("ignore:Anomaly Detection")
@pytest.mark.parametrize("anomaly", [False, True])
def test_the_cause_is_named_if_it_is_on_the_host_or_in_anomaly_mode(anomaly, device):
    place = there if anomaly else torch.tensor
    with torch.autograd.set_detect_anomaly(anomaly):
        for lengths in (place([4, 5]), np.array([4, 5])):
            with pytest.raises(ValueError, match="from 1 to 4, got 5"):
                build("hmm", lengths)[0].log_partition()
        with pytest.raises(ValueError, match="cell 1 of item 0 runs from 3 to 2"):
            build("beat", None, place([0, 3, 2, 5, 7]))
        with pytest.raises(ValueError, match="item 1 has 3 at 2"):
            build("hmm", [4, 3])[0].log_prob(place([[0, 0, 0, 0], [0, 0, 3, 9]]))
