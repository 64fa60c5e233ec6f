"""The gradient from the choir network to the waveform."""

import pytest
import torch

import sbs_torch
from sbs_torch.models.choir._parts import LOWEST


def chord():
    time = torch.arange(6400) / 16000
    partials = torch.tensor([220.0, 277.2, 329.6, 440])[:, None] * torch.arange(1, 5)
    tones = (2 * torch.pi * partials[..., None] * time).sin() / torch.arange(1, 5)[:, None]
    noise = torch.randn(6400, generator=torch.Generator().manual_seed(0))
    return 0.05 * tones.sum((0, 1)) + 0.003 * noise


def test_the_gradient_predicts_the_change_that_a_small_step_makes():
    network, waveform = sbs_torch.load_model("choir"), chord()[None].requires_grad_()

    def loss(samples):
        return network.hear(samples).sung[..., 69 - LOWEST].sum()

    (gradient,) = torch.autograd.grad(loss(waveform), waveform)
    step = 1e-3 * gradient / gradient.norm()
    change = (loss(waveform + step) - loss(waveform - step)).item() / 2
    assert change > 0
    assert change == pytest.approx(float((gradient * step).sum()), rel=0.05)


def test_silence_gives_a_finite_gradient():
    waveform = torch.stack([chord() * (torch.arange(6400) > 4000), torch.zeros(6400)])
    salience = sbs_torch.load_model("choir").hear(waveform.requires_grad_())
    (salience.sung.sum() + salience.parts.sum()).backward()
    assert waveform.grad.isfinite().all()
    assert waveform.grad[0].abs().sum() > 0
