"""The follower's particles against a sum over every path, and its network against itself."""

import math
from typing import NamedTuple

import pytest
import torch

from sbs_torch.features._live_spectrum import windows_of
from sbs_torch.features._live_stack import LiveStack
from sbs_torch.models.follower._events import Events
from sbs_torch.models.follower._model import timing_of
from sbs_torch.models.follower._particles import Habits, Swarm
from sbs_torch.pipelines.networks import load_model

FRAMES = torch.tensor([1.0, 2, 2, 3])  # of the wait and of three notes


class Table(NamedTuple):
    likelihood: torch.Tensor  # [held or begun, event, key]
    sounding = torch.ones(1, 1)

    def held(self, event, age, expected):
        return self.likelihood[0, event]

    def begun(self, event):
        return self.likelihood[1, event]


def enumerated(frames, timing, habits):
    """The chance of each event after the last frame."""
    zero = torch.zeros(())
    paths = [(0, 1, zero, timing.doubt, habits.keys)]
    for held, begun in (frame.likelihood for frame in frames):
        earlier, paths = paths, []
        for event, age, slowness, doubt, keys in earlier:
            expected, lasted = FRAMES[event] * slowness.exp(), torch.tensor(float(age))
            before, after = (timing.survival(lasted + x, expected, doubt) for x in (-0.5, 0.5))
            hazard = (1 - after / before).clamp(min=0.01) * (event < 3) if event else habits.start
            restart = habits.restart * math.exp(-event / 8) * (event > 0)
            stays = keys * held[event] * (1 - hazard) * (1 - restart)
            paths.append((event, age + 1, slowness, doubt, stays))
            if event:
                fresh = keys.sum() * restart * habits.keys * begun[1]
                paths.append((1, 1, zero, timing.doubt, fresh))
            if event < 3:
                change, narrowed = timing.updated(lasted, expected, doubt) if event else (0, doubt)
                goes = (keys @ habits.drift) * begun[event + 1] * hazard * (1 - restart)
                paths.append((event + 1, 1, slowness + change, narrowed, goes))
    mass = torch.stack([sum(p[4].sum() for p in paths if p[0] == event) for event in range(4)])
    return mass / mass.sum()


def test_the_weights_and_their_gradient_are_those_of_all_paths():
    generator = torch.Generator().manual_seed(0)
    frames = [Table(torch.randn(2, 4, 2, generator=generator).exp()) for _ in range(5)]
    ones = torch.ones(1, 4)
    events = Events(ones, ones, 0.04 * FRAMES[None], ones, 0 * ones, ones, torch.tensor([4]))

    def filtered(frames, timing, habits):
        swarm = Swarm(events, timing, habits, generator, 100_000)
        return [swarm.step(frame) for frame in frames][-1][0]

    results = []
    for method in (enumerated, filtered):
        chances = torch.tensor([0.3, 0.3, 0.3, 0.2, 0.6, 0.2]).log().requires_grad_()
        change, start, restart = chances[3:].exp()
        drift = torch.eye(2).lerp(1 - torch.eye(2), change)
        habits = Habits(torch.tensor([0.8, 0.2]), drift, start, restart)
        mass = method(frames, timing_of(chances[:3]), habits)
        results.append((mass.detach(), *torch.autograd.grad(mass[2].log(), chances)))
    (exact, slope), (mass, estimate) = results
    assert slope[:3].abs().min() > 0.04  # so that a timing with no gradient would fail
    assert mass == pytest.approx(exact, abs=0.005)
    assert estimate == pytest.approx(slope, abs=0.005)


@torch.no_grad()
def test_the_network_hears_frame_by_frame_what_it_hears_in_training_at_any_gain():
    time = torch.arange(20_000) / 16_000
    noise = 0.02 * torch.randn(len(time), generator=torch.Generator().manual_seed(0))
    tone = sum((math.tau * 220 * k * time).sin() / k for k in range(1, 8))
    windows = windows_of(((noise + tone * (time > 0.3)) * (-2 * time).exp())[None])
    network, device = load_model("follower_voice"), windows.device
    whole = network(*LiveStack(device)(windows), {})
    stack, memory = LiveStack(device), {}
    frames = [network(*stack(0.1 * window), memory) for window in windows.split(1, 1)]
    for expected, found in zip(whole, zip(*frames, strict=True), strict=True):
        torch.testing.assert_close(torch.cat(found, 1), expected, atol=0.02, rtol=0.01)
    assert (whole.pitch[0, 12:].argmax(1) == 3 * (57 - 33) + 1).all()
