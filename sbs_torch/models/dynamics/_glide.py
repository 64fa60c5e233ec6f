"""The move from one note to the next, in closed form and with its derivatives."""

import torch
from torch import Tensor

from sbs_torch._values import HOP
from sbs_torch.models._contour import PREPARATION_TIME


def glide(offset: Tensor, shape: Tensor) -> tuple[Tensor, Tensor]:
    """What a move from 0 to 1 adds to a plain step, [N, W], at ``offset`` [W] frames from the step.

    A row of ``shape`` [N, 4] is the delay in frames, log ζ, log Ω in rad/s, and the preparation.
    The second result, [N, W, 4], is the derivative by each of those.
    """
    delay, log_zeta, log_omega, preparation = shape[..., None].unbind(1)
    time, zeta, omega = (offset - delay) * HOP, log_zeta.exp(), log_omega.exp()
    turn, before = omega * time.clamp(min=0), time < 0
    # The formulas divide by 0 at critical damping, though the curve is smooth there.
    square, least = 1 - zeta.square(), torch.finfo(shape.dtype).eps ** (1 / 3)
    square = square.where(square.abs() > least, least)
    root, rings = square.abs().sqrt(), square > 0
    spread = root * ~rings
    slow, fast = ((spread - zeta) * turn).exp(), (-(spread + zeta) * turn).exp()
    even = torch.where(rings, slow * (root * turn).cos(), (slow + fast) / 2)
    odd = torch.where(rings, slow * (root * turn).sin(), (slow - fast) / 2) / root

    bump = (-(time / PREPARATION_TIME).square()).exp()
    left, size = torch.where(before, bump, even + zeta * odd), preparation + ~before
    speed = torch.where(before, 2 * time / PREPARATION_TIME**2 * bump, omega * odd)
    slopes = -HOP * speed, zeta * (turn * even - odd) / square, turn * odd
    curve = (~before).to(shape.dtype) - (offset >= 0).to(shape.dtype) - size * left
    return curve, torch.stack([*(size * slope for slope in slopes), -left], 2)
