"""Splits an aligned contour into steps, transitions, preparation, vibrato and fine fluctuation.

It fits the curves that ``models._contour`` draws, so what is measured here can be sung there.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch._values import HOP
from sbs_torch.models._contour import PREPARATION_TIME, SCOOP_TIME
from sbs_torch.models.dynamics._vibrato import Vibrato, fit_vibrato

_BEFORE, _AFTER, _SEARCH = 25, 55, 12  # frames around an onset
_LEGATO_GAP = 8
_ROUNDS = 8
_DOUBT = 1.3  # no singer's glide is exactly of second order
_LEAST_NOISE = 6.0  # cents
# Of a transition's delay in frames, log ζ, log Ω (rad/s) and preparation:
_USUAL = (0.0, math.log(0.6), math.log(36.0), 0.03)
_BETWEEN_TAKES = (5.0, 0.6, 0.6, 0.1)
_BETWEEN_NOTES = (4.0, 0.18, 0.18, 0.035)
_LOWEST = (-_SEARCH, math.log(0.1), math.log(8.0), -0.3)
_HIGHEST = (_SEARCH, math.log(3.0), math.log(200.0), 0.5)


class Components(NamedTuple):
    """Cents [T], 0 outside the notes. With the fine fluctuation they add up to the F0."""

    step: Tensor
    transition: Tensor
    preparation: Tensor
    vibrato: Tensor


class NoteExpression(NamedTuple):
    """[I] each, in frames, cents, and radians a second."""

    start: Tensor  # of the move into the note, fractional
    level: Tensor
    zeta: Tensor
    omega: Tensor
    interval: Tensor  # from the note before; 0 after a rest, where no transition is heard
    preparation: Tensor  # as a share of the interval
    scoop: Tensor  # NaN unless the note follows a rest
    fluctuation: Tensor
    vibrato: Vibrato
    usual: Tensor  # [4]: the take's own mean of delay, log ζ, log Ω and preparation


def fit_expression(
    cents: Tensor, first: Tensor, stop: Tensor, level: Tensor
) -> tuple[NoteExpression, Components]:
    """From F0 [T], NaN where unvoiced, and each sung note's frames and rough level [I].

    Levels, vibrato and transitions are fitted in turn. Transitions take Gauss–Newton steps under a
    prior whose mean is the take's own, so a note that says little gets the singer's usual values.
    """
    cents, level, device = cents.double(), level.double(), cents.device
    joined = pad(first[1:] - stop[:-1] <= _LEGATO_GAP, (1, 0))
    stop = torch.where(joined.roll(-1), first.roll(-1), stop)
    frame = torch.arange(len(cents), device=device)
    note = (torch.searchsorted(first, frame, right=True) - 1).clamp(min=0)
    sounding = (frame >= first[note]) & (frame < stop[note])
    heard = sounding & ~cents.isnan()
    cents = cents.nan_to_num()
    phrase, offset = (~joined).cumsum(0), torch.arange(-_BEFORE, _AFTER, device=device)
    window = (first[:, None] + offset).clamp(0, len(cents) - 1)
    mine = (
        (window == first[:, None] + offset)
        & sounding[window]
        & (phrase[note[window]] == phrase[:, None])
    )
    entry = (-offset * HOP / SCOOP_TIME).exp() * (offset >= 0) * ~joined[:, None] * mine
    held = ((frame - first[note]).double() / 12).clamp(0.05, 1) * ((stop[note] - frame) / 8).clamp(
        0.05, 1
    )
    room = (first.diff(prepend=first[:1] - 99), stop - first)
    low, high = (cents.new_tensor(x).repeat(len(first), 1) for x in (_LOWEST, _HIGHEST))
    low[:, 0], high[:, 0] = low[:, 0].maximum(-0.45 * room[0]), high[:, 0].minimum(0.45 * room[1])

    def laid_out(windows: Tensor) -> Tensor:
        return torch.zeros_like(cents).index_add(0, window.flatten(), (windows * mine).flatten())

    def note_mean(values: Tensor, weight: Tensor) -> Tensor:
        sums = [torch.zeros_like(level).index_add(0, note, x) for x in (values * weight, weight)]
        return sums[0] / (sums[1] + 1e-9)

    def moves(shape: Tensor) -> Tensor:
        return interval[:, None] * (_step_response(offset * HOP, shape) - (offset >= 0).double())

    usual = cents.new_tensor(_USUAL)
    shape, scoop, wave = (
        usual.repeat(len(first), 1),
        torch.zeros_like(level),
        torch.zeros_like(cents),
    )
    for number in range(_ROUNDS):
        interval = level.diff(prepend=level[:1]) * joined
        residual = (
            cents - level[note] - laid_out(moves(shape) - scoop[:, None] * entry) - wave
        ) * heard
        if number == 0:
            alone = (residual[window] + moves(shape)) * (seen := mine & heard[window])
            delays = torch.arange(-_SEARCH, _SEARCH + 1, device=device).double()
            trials = shape + pad(delays[:, None, None], (0, 3))
            cost = ((alone - moves(trials) * seen) / 60).square().log1p().sum(2) + (
                delays[:, None] / 5
            ).square() / 2
            shape[:, 0] = delays[cost.argmin(0)]
            shape = shape.clamp(low, high)
            continue
        noise = (1.5 * residual[heard].abs().median()).clamp(min=_LEAST_NOISE)
        weight = heard / (1 + (residual / (3 * noise + 20)).square())
        change = note_mean(residual, weight * held)
        level, residual = level + change, (residual - change[note]) * heard
        if number % 2:
            start = (first + shape[:, 0] * joined).round().long()
            steady = heard * ((residual + wave).abs() < 250)
            vibrato = fit_vibrato(
                residual + wave, steady, start, torch.where(joined.roll(-1), start.roll(-1), stop)
            )
            residual, wave = (residual + wave - vibrato.curve) * heard, vibrato.curve
        pull = weight[window] * entry
        scoop = scoop - (pull * residual[window]).sum(1) / ((pull * entry).sum(1) + 0.05)

        nudges = 1e-4 * torch.eye(4, dtype=shape.dtype, device=device)[:, None]
        jacobian = (moves(shape + nudges) - moves(shape)).permute(1, 2, 0) / 1e-4
        trust = weight[window] * mine
        trust = (trust[:, 2:] * trust[:, 1:-1] * trust[:, :-2]) ** (1 / 3)
        taps = _whitener(residual, weight * held)
        jacobian, error = (
            (x.unfold(1, 3, 1) @ taps) * trust[..., None]
            for x in (jacobian, residual[window][..., None])
        )
        target, usual = _pooled_step(shape, jacobian.mT @ jacobian, jacobian.mT @ error)
        shape = shape.lerp(target, 0.8).clamp(low, high)

    interval = level.diff(prepend=level[:1]) * joined
    start = first + shape[:, 0] * joined
    stepped = (torch.searchsorted(start, frame.double(), right=True) - 1).clamp(min=0)
    smooth = level[note] + laid_out(moves(shape) - scoop[:, None] * entry)
    preparation = laid_out(moves(shape) - moves(shape * shape.new_tensor([1, 1, 1, 0])))
    parts = level[stepped], smooth - level[stepped] - preparation, preparation, wave
    residual = cents - smooth - wave
    fluctuation = note_mean(residual.square(), heard * held * (residual.abs() < 250)).sqrt()
    expression = NoteExpression(
        start,
        level,
        shape[:, 1].exp(),
        shape[:, 2].exp(),
        interval,
        shape[:, 3],
        scoop.masked_fill(joined, math.nan),
        fluctuation,
        vibrato,
        usual,
    )
    return expression, Components(*(part * sounding for part in parts))


def _step_response(time: Tensor, shape: Tensor) -> Tensor:
    """The move from 0 to 1, for each row [..., 4] of ``shape``."""
    delay, log_zeta, log_omega, preparation = shape[..., None].unbind(-2)
    time, zeta = time - delay * HOP, log_zeta.exp()
    turn = log_omega.exp() * time.clamp(min=0)
    root = (1 - zeta.square()).abs().sqrt().clamp(min=1e-6)
    under = (-zeta * turn).exp() * ((root * turn).cos() + zeta / root * (root * turn).sin())
    slow, fast = ((root - zeta) * turn).exp(), (-(root + zeta) * turn).exp()
    left = torch.where(zeta < 1, under, (slow + fast + zeta / root * (slow - fast)) / 2)
    away = -preparation * (-(time / PREPARATION_TIME).square()).exp()
    return torch.where(time < 0, away, 1 - (1 + preparation) * left)


def _whitener(residual: Tensor, weight: Tensor) -> Tensor:
    """[3] taps that turn the fine fluctuation, taken as an AR(2) process, into unit white noise."""
    past, weight = (pad(x, (2, 0)).unfold(0, 3, 1) for x in (residual, weight))
    weight = weight.prod(1) * (past.diff().abs().amax(1) < 60)
    moments = (past.T * weight) @ past / (weight.sum() + 1e-9)
    taps = (moments + _LEAST_NOISE**2 * torch.eye(3, device=past.device)).inverse()[2]
    return taps / taps[2].sqrt() / _DOUBT


def _pooled_step(shape: Tensor, curvature: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    """The joint Gauss–Newton solution for every note and for their common mean."""
    notes, takes = (shape.new_tensor(x).pow(-2).diag() for x in (_BETWEEN_NOTES, _BETWEEN_TAKES))
    inverse, evidence = (curvature + notes).inverse(), curvature @ shape[..., None] + slope
    usual = torch.linalg.solve(
        takes + (notes - notes @ inverse @ notes).sum(0),
        takes @ shape.new_tensor(_USUAL)[:, None] + (notes @ inverse @ evidence).sum(0),
    )
    return (inverse @ (evidence + notes @ usual))[..., 0], usual[:, 0]
