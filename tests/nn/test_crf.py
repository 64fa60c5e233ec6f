"""``CRF`` and ``SemiCRF`` against a list of all paths."""

import itertools

import pytest
import torch
from lattice_cases import FAST_BACKENDS, Case
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from sbs_torch.nn import CRF, SemiCRF

MASK = torch.tensor([[0, 1, 1, 0, 1, 1], [1, 1, 1, 0, 0, 0], [0, 0, 0, 0, 0, 0]])
every_layer = pytest.mark.parametrize("kind", ["crf", "semi", "semi_open"])


def made(kind, **options):
    """A layer, and its scores with NaN wherever they are masked."""
    torch.manual_seed(0)
    layer = (
        CRF(2, **options) if kind == "crf" else SemiCRF(2, 2, open_ended="open" in kind, **options)
    )
    for parameter in layer.double().parameters():
        torch.nn.init.normal_(parameter)
    shapes = {"emission": (2,)} | ({} if kind == "crf" else {"start": (2,), "end": (2,)})
    shapes |= {"segment": (2, 2)} if "open" in kind else {}
    scores = {name: torch.randn(3, 6, *shape).double() for name, shape in shapes.items()}
    for values in scores.values():
        values[MASK == 0] = torch.nan
        values.requires_grad_()
    return layer, scores


def listed(layer, scores, item):
    """{path: log probability} over an item's unmasked frames."""
    own = {name: values[item, MASK[item] > 0][None] for name, values in scores.items()}
    own |= {name: value[None] for name, value in layer.named_parameters()}
    paths = Case("semi" if "start" in own else "hmm", own, [MASK[item].sum()], {}).paths(0)
    paths = {path: score for path, score in paths.items() if score > -torch.inf}
    return dict(zip(paths, torch.stack(list(paths.values())).log_softmax(0), strict=True))


def spoken(path):
    """The labels of a path's segments."""
    if len(path) == 1:
        return [label for label, _ in itertools.groupby(path[0])]
    return list(itertools.compress(*path))


def assert_loss(found, layer, scores, agrees):
    expected = [
        -torch.stack(
            [p for x, p in listed(layer, scores, item).items() if agrees(item, x)]
        ).logsumexp(0)
        for item in range(2)
    ]
    expected = torch.stack([*expected, found.new_zeros(())])
    leaves = [*layer.parameters(), *scores.values()]
    assert_close(found, expected)
    assert_close(
        *(torch.autograd.grad(x.sum(), leaves, materialize_grads=True) for x in (found, expected))
    )


@every_layer
@pytest.mark.parametrize("backend", FAST_BACKENDS)
def test_the_loss_passes_over_masked_frames_and_sums_out_ignored_labels(kind, backend):
    layer, scores = made(kind, backend=backend)
    labels = torch.tensor([[7, 1, -100, 7, 0, 0], [0, 1, 1, -100, -100, 7], [-100] * 6])

    def agrees(item, path):
        if item == 0:
            return path[0][0] == 1 and path[0][2:] == (0, 0) and not any(x[3] for x in path[1:])
        return path[0] == (0, 1, 1) and not any(x[2] for x in path[1:])

    found = layer(labels=labels, mask=MASK, reduction="none", **scores)
    assert_close(layer(labels=labels, mask=MASK, **scores), found.mean())
    assert_close(layer(labels=labels, mask=MASK.bool(), reduction="sum", **scores), found.sum())
    assert_loss(found, layer, scores, agrees)


def test_starts_part_repeated_labels():
    layer, scores = made("semi")
    labels, starts = torch.ones_like(MASK), torch.zeros_like(MASK).bool()
    starts[0, 4] = starts[1, 1] = True
    wanted = [((1,) * 4, (True, False, True, False)), ((1,) * 3, (True, True, False))]
    found = layer(labels=labels, mask=MASK, starts=starts, reduction="none", **scores)
    assert_loss(found, layer, scores, lambda item, path: path == wanted[item])
    with pytest.raises(ValueError, match="item 0 has a segment of 4 frames"):
        layer(labels=labels, mask=MASK, **scores)


@every_layer
def test_decoding_and_marginals_come_back_in_place(kind):
    layer, scores = made(kind)
    best = tree_leaves(layer.decode(mask=MASK, **scores))[0]
    marginals = tree_leaves(layer.marginals(mask=MASK, **scores))[0]
    assert marginals.requires_grad
    assert (best[MASK == 0] == -1).all()
    assert (marginals[MASK == 0] == 0).all()
    for item in range(2):
        paths = listed(layer, scores, item)
        assert tuple(best[item, MASK[item] > 0].tolist()) == max(paths, key=paths.get)[0]
        ones = sum(p.exp() * torch.tensor(path[0]) for path, p in paths.items())
        assert_close(marginals[item, MASK[item] > 0, 1], ones)
        entropy = -sum(p.exp() * p for p in paths.values())
        assert_close(layer.distribution(mask=MASK, **scores).entropy()[item], entropy)


@every_layer
def test_a_sequence_without_times_sums_over_its_timings_and_aligns_to_the_best(kind):
    layer, scores = made(kind)
    wanted = [[1, 0, 1] if kind == "crf" else [1, 1, 0], [0, 1]]
    targets = torch.tensor([wanted[0], [0, -100, 1], [-100] * 3])
    found = layer.sequence_loss(targets=targets, mask=MASK, reduction="none", **scores)
    assert_loss(found, layer, scores, lambda item, path: spoken(path) == wanted[item])
    aligned = layer.align(targets=targets, mask=MASK, **scores)
    for item, places in enumerate([[0, 1, 2], [0, 2]]):
        paths = {x: p for x, p in listed(layer, scores, item).items() if spoken(x) == wanted[item]}
        assert tuple(aligned.labels[item, MASK[item] > 0].tolist()) == max(paths, key=paths.get)[0]
        for place in places:
            frames = (aligned.positions[item] == place).nonzero()[:, 0].tolist()
            assert aligned.spans[item, place].tolist() == [frames[0], frames[-1] + 1]
            assert (aligned.labels[item, frames] == targets[item, place]).all()
    assert (aligned.positions[MASK == 0] == -1).all()
    assert (aligned.spans[targets == -100] == -1).all()


def test_constraints_bind_decoding_and_name_labels_that_break_them():
    allowed, first = torch.tensor([[True, True], [False, True]]), torch.tensor([True, False])
    layer, emission = (
        CRF(2, allowed=allowed, allowed_first=first),
        torch.tensor([[[0.0, 1], [0, 5], [2, 0]]]),
    )
    assert layer.decode(emission).tolist() == [[0, 1, 1]]
    layer(emission, torch.tensor([[0, 0, 1]])).backward()
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())
    with pytest.raises(ValueError, match="item 0 take a step that is not allowed"):
        layer(emission, torch.tensor([[0, 1, 0]]))


E, Y = torch.zeros(1, 3, 2), torch.tensor([[0, 1, 0]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CRF(3)(E, Y), r"\[batch, frames, 3\], got \[1, 3, 2\]"),
        (lambda: CRF(2)(E, Y[:, :2]), "labels must begin with the shape"),
        (lambda: CRF(2)(E, Y + 1), "from 0 to 1, but item 0 has 2"),
        (lambda: CRF(2)(E, 0 * Y - 1), "from 0 to 1, but item 0 has -1"),
        (lambda: CRF(2)(E, Y, E[..., 0]), "mask must be booleans or integers"),
        (lambda: CRF(2)(E, Y, reduction="average"), "'average'"),
        (lambda: CRF(2, allowed=torch.ones(2, 2)), "allowed must be booleans"),
        (lambda: CRF(2).sequence_loss(E, Y + 1), "targets must be from 0 to 1"),
        (lambda: CRF(2).sequence_loss(E, 0 * Y), "twice in a row"),
        (lambda: CRF(2).sequence_loss(E[:, :2], Y), "3 targets of item 0 cannot be timed"),
        (lambda: CRF(2).align(E, Y[:, :0]), "0 targets of item 0 cannot be timed"),
        (lambda: SemiCRF(2, 2).sequence_loss(E, Y[:, :1]), "1 targets of item 0 cannot be timed"),
        (lambda: SemiCRF(2, 0), "max_duration"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("layer", [CRF(3), SemiCRF(3, 4)], ids=["crf", "semi"])
def test_a_layer_compiles_whole_and_trains_under_autocast(layer):
    torch.manual_seed(0)
    encoder, features = torch.nn.Linear(5, 3), torch.randn(3, 6, 5)
    labels = torch.tensor([[0, 1, -100, 2, 2, 1]]).expand(3, -1)
    targets = torch.tensor([[0, 1], [2, -100], [-100, -100]])

    def loss():
        with torch.autocast("cpu", torch.bfloat16):
            emission = encoder(features)
            return layer(emission, labels, MASK) + layer.sequence_loss(emission, targets, MASK)

    found = [x() for x in (loss, torch.compile(loss, fullgraph=True, backend="aot_eager"))]
    assert found[0].dtype == torch.float32
    assert_close(*found)
    assert_close(*(torch.autograd.grad(x, [encoder.weight, *layer.parameters()]) for x in found))
