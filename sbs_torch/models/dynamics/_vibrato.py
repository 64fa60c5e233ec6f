"""Each note's vibrato, by least squares over a grid of rates and delays."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sbs_torch._values import HOP
from sbs_torch.models._contour import VIBRATO_RAMP

_PIECE = 130  # frames over which a real vibrato keeps its phase
_STEP = 0.05  # of the grid, in Hz and in seconds
_SLOWEST, _RATES, _DELAYS = 3.5, 101, 25
_AT_ONCE = 64  # pieces, whose grids then stay in the cache
_LEAST_CYCLES, _LEAST_SHARE, _LEAST_EXTENT = 1.5, 0.4, 8.0


class Vibrato(NamedTuple):
    """One value for each note."""

    rate: Tensor  # Hz; NaN without vibrato
    extent: Tensor  # cents to each side; 0 without
    delay: Tensor  # seconds until it begins to grow; NaN without


def fit_vibrato(
    residual: Tensor, weight: Tensor, first: Tensor, stop: Tensor
) -> tuple[Vibrato, Tensor]:
    """The notes' vibrato and its curve [T], from the cents [T] that are unexplained.

    Notes span frames ``first`` to ``stop``. The grid is searched without gradients. A parabola
    through the best point and its neighbours then gives a rate and a delay that have them.
    """
    device, count = residual.device, len(first)
    parts = ((stop - first + _PIECE - 1) // _PIECE).clamp(min=1)
    note = torch.repeat_interleave(parts)
    place = torch.arange(len(note), device=device) - (parts.cumsum(0) - parts)[note]
    begin, end = (first[note] + (stop - first)[note] * k // parts[note] for k in (place, place + 1))
    step = torch.arange(_PIECE, device=device)
    frame = (begin[:, None] + step).clamp(max=len(residual) - 1)
    inside = step < (end - begin)[:, None]
    x, w = residual[frame], (weight[frame] * inside).to(residual.dtype)
    x = x - (w * x).sum(1, keepdim=True) / w.sum(1, keepdim=True).clamp(min=1e-6)

    best = _search(x.detach().float(), w.detach().float())
    row, column, around = best // _RATES, best % _RATES, x.new_tensor([-1, 0, 1])
    delays, rates = _grid(row[:, None] + around, column[:, None] + around)
    growth, cosine, sine = _waves(delays, rates)
    a, b, explained = _least_squares(x, w, growth, cosine, sine)
    a, b, envelope = a[:, 1, 1, None], b[:, 1, 1, None], growth[:, 1]
    rate = rates[:, 1] + _STEP * _peak(explained[:, 1])
    delay = delays[:, 1] + _STEP * _peak(explained[:, :, 1])
    lasting, extent = (w * envelope).sum(1) * HOP, (a.square() + b.square() + 1e-12).sqrt()[:, 0]
    share = explained[:, 1, 1] / ((w * x.square() * (envelope > 0)).sum(1) + 1e-6)
    found = (lasting * rate >= _LEAST_CYCLES) & (share >= _LEAST_SHARE) & (extent >= _LEAST_EXTENT)
    found &= (column > 0) & (column < _RATES - 1)

    wave = envelope * (a * cosine[..., 1] + b * sine[..., 1]) * (found[:, None] & inside)
    curve = torch.zeros_like(residual).index_add(0, frame.flatten(), wave.flatten())
    mass, rate, extent = (
        x.new_zeros(count).index_add(0, note, lasting * found * v) for v in (1, rate, extent)
    )
    delay = (begin - first[note]).to(x.dtype) * HOP + delay
    delay = delay.clamp(min=0).masked_fill(~found, torch.inf)
    delay = x.new_full((count,), torch.inf).scatter_reduce(0, note, delay, "amin")
    plain = mass == 0
    rate, extent = (v / (mass + plain) for v in (rate, extent))
    rate, delay = (v.masked_fill(plain, math.nan) for v in (rate, delay))
    return Vibrato(rate, extent, delay), curve


def _grid(row: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
    """Delays and rates. The first row's vibrato is fully grown from the start."""
    return row * _STEP - VIBRATO_RAMP, _SLOWEST + column * _STEP


def _waves(delays: Tensor, rates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Over a piece's S frames: the growth [..., D, S], and the cosine and sine [..., S, R]."""
    time = torch.arange(_PIECE, dtype=rates.dtype, device=rates.device) * HOP
    angle = 2 * math.pi * time[:, None] * rates[..., None, :]
    return ((time - delays[..., None]) / VIBRATO_RAMP).clamp(0, 1), angle.cos(), angle.sin()


def _search(x: Tensor, w: Tensor) -> Tensor:
    """Each piece's best place in the flattened grid."""
    waves = _waves(*_grid(*(torch.arange(n, device=x.device).float() for n in (_DELAYS, _RATES))))
    blocks = zip(x.split(_AT_ONCE), w.split(_AT_ONCE), strict=True)
    return torch.cat([_least_squares(*block, *waves)[2].flatten(1).argmax(1) for block in blocks])


def _least_squares(
    x: Tensor, w: Tensor, growth: Tensor, cosine: Tensor, sine: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """[pieces, D, R]: the two amplitudes, and the sum of squares that they explain."""
    once = w[:, None] * growth
    centred = once / w.sum(1).clamp(min=1e-6).sqrt()[:, None, None]
    twice, heard = once * growth, once * x[:, None]
    c, s, xc, xs = centred @ cosine, centred @ sine, heard @ cosine, heard @ sine
    cc, ss = twice @ cosine.square() - c * c + 0.05, twice @ sine.square() - s * s + 0.05
    cs = twice @ (cosine * sine) - c * s
    determinant = cc * ss - cs * cs
    a, b = (xc * ss - xs * cs) / determinant, (xs * cc - xc * cs) / determinant
    return a, b, a * xc + b * xs


def _peak(values: Tensor) -> Tensor:
    """Where a parabola through [N, 3] values peaks, in steps from the middle one."""
    before, middle, after = values.unbind(1)
    return ((after - before) / (2 * (2 * middle - before - after)).clamp(min=1e-3)).clamp(-0.5, 0.5)
