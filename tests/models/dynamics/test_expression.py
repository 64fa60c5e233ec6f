"""The default model's fit of expression: its curves, its batches and its gradients."""

import math

import numpy as np
import pytest
import torch
from melodies import written
from pretend_cuda import PretendCuda, PretendMps
from scipy import signal
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from sbs_torch.models._contour import Expression, render_contour
from sbs_torch.models.dynamics import ExpressionModel
from sbs_torch.models.dynamics._glide import glide

OFFSET = torch.arange(-25.0, 55).double()


def take(tune, seed, beat=0.6, lead=0.1, **style):
    """MIDI pitch, and the notes' first frames, stop frames and pitches."""
    notes = written(tune, beat, lead)
    style = Expression(**{"vibrato_cents": 50, "vibrato_delay": 0.1, **style})
    hz = render_contour(notes, style, generator=torch.Generator().manual_seed(seed)).double()
    frames = (torch.tensor(100 * x).round().long() for x in (notes.onset, notes.offset))
    pitch = (69 + 12 * (hz / 440).log2()).where(hz > 0, math.nan)
    return pitch, (*frames, torch.tensor(notes.pitch))


def batch(*takes):
    return ExpressionModel.contours(*zip(*takes, strict=True))


@pytest.mark.parametrize("zeta", [0.2, 0.7, 1.0, 2.5])
def test_a_glide_is_the_step_response_and_its_slopes_are_its_derivatives(zeta):
    shape = torch.tensor([[0, math.log(zeta), math.log(30), 0]], dtype=torch.float64)
    response = signal.lti([900], [1, 60 * zeta, 900]).step(T=np.arange(55) / 100)[1]
    np.testing.assert_allclose(glide(OFFSET, shape)[0][0, 25:] + 1, response, atol=1e-5)
    shape += torch.tensor([1.3, 0, 0, 0.1])
    nudges = 1e-4 * torch.eye(4).double()
    differences = (glide(OFFSET, shape + nudges)[0] - glide(OFFSET, shape - nudges)[0]) / 2e-4
    assert_close(glide(OFFSET, shape)[1][0], differences.T, atol=1e-4, rtol=0)


def test_a_batch_is_its_takes_and_each_keeps_its_own_style():
    styles = [{"zeta": 0.35, "omega": 50}, {"zeta": 0.8, "omega": 28}, {"fluctuation_cents": 30}]
    # The longest is sung to its last frame, and the next from its first.
    takes = [
        take([60, 67, 62, 69, 64, 57, 62], 0, **styles[0]),
        take([72, 65, None, 70, 63, 70], 1, lead=0, **styles[1]),
        take([55], 2, beat=1.5, **styles[2]),
    ]
    takes[0] = takes[0][0][:-1], takes[0][1]
    model = ExpressionModel()
    together = model.fit(batch(*takes))
    for index, one in enumerate(takes):
        for mine, alone in zip(*map(tree_leaves, (together, model.fit(batch(one)))), strict=True):
            size = alone.shape[1]
            assert_close(mine[index, :size], alone[0], equal_nan=True)
            assert not mine[index, size:].nan_to_num().any()
    for name in ("zeta", "omega"):
        found = getattr(together.notes, name)[:2].nanmean(1)
        np.testing.assert_allclose(found, [style[name] for style in styles[:2]], rtol=0.15)
    assert (batch(*takes).cents - sum(together.components))[:2].abs().nanmean() < 8


def test_skipped_notes_and_silent_takes_are_passed_over():
    pitch, notes = take([60, 64, 62], 0)
    skipped = [
        torch.cat([x[:1], x.new_tensor([fill]), x[1:]])
        for x, fill in zip(notes, (70, 70, math.nan), strict=True)
    ]
    silent, empty = (pitch * math.nan, notes), (pitch, [x[:0] for x in notes])
    model = ExpressionModel()
    zeta = model(batch(empty, (pitch, skipped), silent)).notes.zeta
    assert_close(zeta[1, [0, 2, 3]], model(batch((pitch, notes))).notes.zeta[0])
    assert zeta[0].isnan().all() and zeta[1, 1].isnan()
    np.testing.assert_allclose(zeta[2, :3].detach(), 0.6, rtol=1e-6)
    zeta.nansum().backward()
    assert all(x.grad.isfinite().all() and x.grad.any() for x in model.parameters())
    for bad in (empty, (pitch, [x.flip(0) for x in notes])):
        with pytest.raises(ValueError, match="in order of time"):
            model(batch(bad))


def test_every_result_is_differentiable_in_the_f0_the_levels_and_the_prior():
    model = ExpressionModel().double()
    contours = batch(take([60, 65, 62], 0), take([70, None, 67, 64], 1, beat=0.5, zeta=1.2))
    contours.cents[0, 75:80] = math.nan
    names, prior = zip(*model.named_parameters(), strict=True)

    def run(cents, level, *prior):
        given = contours._replace(cents=cents, level=level)
        fit = torch.func.functional_call(model, dict(zip(names, prior, strict=True)), (given,))
        return torch.cat([x.nan_to_num().flatten() for x in tree_leaves(fit)])

    leaves = [x.detach().clone().requires_grad_() for x in (contours.cents, contours.level, *prior)]
    assert torch.autograd.gradcheck(run, leaves, fast_mode=True, atol=1e-8, rtol=1e-4)
    for value in tree_leaves(model(contours._replace(cents=leaves[0])).notes):
        (slope,) = torch.autograd.grad(value.nansum(), leaves[0], retain_graph=True)
        assert slope.any() and not slope[contours.cents.isnan()].any()


@pytest.mark.parametrize("mode", [PretendCuda, PretendMps])
def test_float32_on_another_device_gives_the_same(mode):
    pitch, (first, stop, level) = take([60, 65, 62, 67], 0)
    expected = ExpressionModel().fit(batch((pitch, (first, stop, level))))
    with mode() as there:
        pitch, *notes = (x.to(there.device) for x in (pitch.float(), first, stop, level.float()))
        found = ExpressionModel().to(there.device)(batch((pitch, notes)))
        assert {x.device for x in tree_leaves(found)} == {there.device}
    for mine, wanted in zip(*map(tree_leaves, (found, expected)), strict=True):
        assert_close(mine, wanted.float(), equal_nan=True, atol=0.01, rtol=1e-3)
