"""Each note's vibrato, by least squares over a grid of rates and delays."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sbs_torch._values import HOP
from sbs_torch.models._contour import VIBRATO_RAMP

_PIECE = 130  # frames over which a real vibrato keeps its phase
_RATES = 3.5, 8.5, 101
_DELAYS = -VIBRATO_RAMP, 0.95, 25
_LEAST_CYCLES, _LEAST_SHARE, _LEAST_EXTENT = 1.5, 0.4, 8.0


class Vibrato(NamedTuple):
    rate: Tensor  # [I] Hz; NaN without vibrato
    extent: Tensor  # [I] cents to each side; 0 without
    delay: Tensor  # [I] seconds until it begins to grow; NaN without
    curve: Tensor  # [T] cents


def fit_vibrato(residual: Tensor, weight: Tensor, first: Tensor, stop: Tensor) -> Vibrato:
    """From the cents [T] that are unexplained. Notes span frames ``first`` to ``stop``."""
    device, count = residual.device, len(first)
    parts = ((stop - first + _PIECE - 1) // _PIECE).clamp(min=1)
    note = torch.repeat_interleave(parts)
    place = torch.arange(len(note), device=device) - (parts.cumsum(0) - parts)[note]
    begin, end = (first[note] + (stop - first)[note] * k // parts[note] for k in (place, place + 1))
    step = torch.arange(_PIECE, device=device)
    frame = (begin[:, None] + step).clamp(max=len(residual) - 1)
    inside = step < (end - begin)[:, None]
    w = (weight[frame] * inside).float()
    total = w.sum(1, keepdim=True).clamp(min=1e-6)
    x = residual[frame].float()
    x = x - (w * x).sum(1, keepdim=True) / total

    rates, delays = (torch.linspace(*grid, device=device) for grid in (_RATES, _DELAYS))
    growth = ((step * HOP - delays[:, None]) / VIBRATO_RAMP).clamp(0, 1)
    angle = 2 * math.pi * HOP * rates[:, None] * step
    cosine, sine = ((growth[:, None] * wave).flatten(0, 1).T for wave in (angle.cos(), angle.sin()))
    picks = [
        _best_wave(*block, cosine, sine)
        for block in zip(x.split(256), w.split(256), total.split(256), strict=True)
    ]
    best, a, b, explained = (torch.cat(column) for column in zip(*picks, strict=True))
    rate, delay, envelope = (
        rates[best % len(rates)],
        delays[best // len(rates)],
        growth[best // len(rates)],
    )
    lasting, extent = (w * envelope).sum(1) * HOP, a.hypot(b)
    share = explained / ((w * x.square() * (envelope > 0)).sum(1) + 1e-6)
    found = (lasting * rate >= _LEAST_CYCLES) & (share >= _LEAST_SHARE) & (extent >= _LEAST_EXTENT)
    found &= (rate > rates[0]) & (rate < rates[-1])

    wave = (a * cosine[:, best] + b * sine[:, best]).T * found[:, None] * inside
    curve = torch.zeros_like(residual).index_add(0, frame.flatten(), wave.flatten().to(residual))
    worth = lasting * found
    mass, rate, extent = (
        w.new_zeros(count).index_add(0, note, worth * v) for v in (1, rate, extent)
    )
    delay = ((begin - first[note]) * HOP + delay).clamp(min=0).masked_fill(~found, torch.inf)
    delay = w.new_full((count,), torch.inf).scatter_reduce(0, note, delay, "amin")
    return Vibrato(
        rate / mass, (extent / mass).nan_to_num(), delay.masked_fill(mass == 0, math.nan), curve
    )


def _best_wave(
    x: Tensor, w: Tensor, total: Tensor, cosine: Tensor, sine: Tensor
) -> tuple[Tensor, ...]:
    """Each piece's best column, its two amplitudes and the sum of squares that it explains."""
    c, s, xc, xs = w @ cosine, w @ sine, (w * x) @ cosine, (w * x) @ sine
    cc, ss = w @ cosine.square() - c * c / total + 0.05, w @ sine.square() - s * s / total + 0.05
    cs = w @ (cosine * sine) - c * s / total
    determinant = cc * ss - cs * cs
    a, b = (xc * ss - xs * cs) / determinant, (xs * cc - xc * cs) / determinant
    explained, best = (a * xc + b * xs).max(1)
    return best, a.gather(1, best[:, None])[:, 0], b.gather(1, best[:, None])[:, 0], explained
