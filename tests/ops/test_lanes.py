"""The CPU's vectors: their ends, their functions, and the shortcuts that kernels take with them."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from sbs_torch.ops import HMM, SemiMarkov
from sbs_torch.ops.backends.cpu._lanes import lanes
from sbs_torch.ops.backends.cpu._math import exp, log


@numba.njit
def exp_and_log(values, count, out):
    for k in lanes(count):
        out[0, k], out[1, k] = exp(values[k]), log(values[k])


def both(values):
    out = np.empty((2, len(values)))
    exp_and_log(np.array(values), len(values), out)
    return out


def test_exp_and_log_match_numpy():
    points = np.random.default_rng(0).uniform(-340, 340, 2000)
    np.testing.assert_allclose(both(points)[0], np.exp(points), rtol=1e-13)
    np.testing.assert_allclose(both(np.exp(points))[1], points, atol=1e-12)
    assert both([0.0, -np.inf, np.nan, -1e300, -720.0])[0].tolist() == [1, 0, 0, 0, 0]
    assert both([1.0, 0.0])[1].tolist() == [0, -np.inf]


def test_nothing_past_the_end_of_a_loop_is_written():
    for count in range(-1, 19):
        out = np.full((2, 24), 7, np.float32)
        exp_and_log(np.ones(24, np.float32), count, out)
        assert_close(out[0], np.where(np.arange(24) < count, np.e, 7), check_dtype=False)


@pytest.mark.parametrize("states", [1, 7, 8, 9, 33])
def test_viterbi_passes_over_no_source_that_wins_or_ties(states):
    """Small whole numbers tie all the time, and exactly, in both back ends."""
    generator = torch.Generator().manual_seed(states)
    emission = torch.randint(-9, 1, (3, 50, states), generator=generator).double()
    state = torch.arange(states).double()
    transition = -(state[:, None] - state).abs().clamp(max=3)
    found, expected = (HMM(emission, transition, backend=x).viterbi() for x in ("cpu", "reference"))
    assert_close(found, expected, atol=0, rtol=0)


def test_viterbi_tells_float32_near_ties_apart_after_a_long_time():
    emission = torch.full((1, 50_000, 2), -30.0)
    emission[0, 0, 1] += 2e-6
    emission[0, 1:-1, 1] -= 500 * (-1) ** torch.arange(49_998)
    assert (HMM(emission, torch.eye(2).log()).viterbi().states == 1).all()


NARROW = """
import torch
from sbs_torch.ops import HMM
from sbs_torch.ops.backends.cpu._lanes import WIDTH
torch.manual_seed(0)
scores = 200 * torch.randn(2, 40, 11).double(), 200 * torch.randn(11, 11).double()
cpu, reference = (HMM(*scores, backend=name).log_partition() for name in ("cpu", "reference"))
torch.testing.assert_close(cpu, reference)
print(WIDTH)
"""


def test_a_processor_with_no_masks_gives_the_same():
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert subprocess.check_output([sys.executable, "-c", NARROW], env=environment).strip() == b"4"


@pytest.mark.parametrize("scale", [1.0, 15.0, 60.0, 400.0])
def test_segments_weighed_by_products_lose_no_range(scale):
    """From products that are all trusted, through a mixture, to none that is."""
    generator = torch.Generator().manual_seed(0)
    shapes = (2, 90, 11), (12, 11), (11, 11), (2, 90, 11), (11,)
    leaves = [scale * torch.randn(x, generator=generator, dtype=torch.float64) for x in shapes]
    emission, duration, _, start, _ = leaves
    emission[0, :, 3] = emission[1, 40, 1:] = duration[:3, 5] = start[1, 60:63] = -torch.inf
    # A segment that falls out of all range and then catches up, and one that has to be long.
    emission[0, 30, 0], emission[0, 31:35, 0], duration[:-1, 1] = -900, 240, -2000
    results = []
    for backend in ("cpu", "reference"):
        given = [x.clone().requires_grad_() for x in leaves]
        chain = SemiMarkov(*given[:3], start=given[3], tail=given[4], backend=backend)
        total = chain.log_partition()
        results.append((total, torch.autograd.grad(total.sum(), given)))
    assert results[0][0].isfinite().all()
    assert_close(*results, atol=1e-9, rtol=1e-9)
