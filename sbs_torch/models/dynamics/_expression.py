"""Splits aligned contours into steps, transitions, preparation, vibrato and fine fluctuation.

It fits the curves that ``models._contour`` draws, so what is measured here can be sung there.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from sbs_torch._values import HOP
from sbs_torch.models._contour import SCOOP_TIME
from sbs_torch.models.dynamics._glide import glide
from sbs_torch.models.dynamics._vibrato import Vibrato, fit_vibrato

_BEFORE, _AFTER, _SEARCH = 25, 55, 12  # frames around an onset
_LEGATO_GAP = 8
_ROUNDS = 7
_DOUBT = 1.3  # no singer's glide is exactly of second order
_LEAST_NOISE = 6.0  # cents
# Of a glide's delay in frames, log ζ, log Ω (rad/s) and preparation:
_USUAL = (0.0, math.log(0.6), math.log(36.0), 0.03)
_BETWEEN_TAKES = (5.0, 0.6, 0.6, 0.1)
_BETWEEN_NOTES = (4.0, 0.18, 0.18, 0.035)
_LOWEST = (-_SEARCH, math.log(0.1), math.log(8.0), -0.3)
_HIGHEST = (_SEARCH, math.log(3.0), math.log(200.0), 0.5)


class AlignedContours(NamedTuple):
    """A batch of takes with their notes. A note with no frames or no level is passed over."""

    cents: Tensor  # [B, T], 10 ms apart; NaN where unvoiced and in the padding
    first: Tensor  # [B, I] frame
    stop: Tensor  # [B, I] the frame after the last
    level: Tensor  # [B, I] cents, roughly


class Components(NamedTuple):
    """Cents [B, T], 0 outside the notes. With the fine fluctuation they add up to the F0."""

    step: Tensor
    transition: Tensor
    preparation: Tensor
    vibrato: Tensor


class NoteExpression(NamedTuple):
    """[B, I] each, in frames, cents, and radians a second. NaN for a note that was passed over."""

    start: Tensor  # of the move into the note, fractional
    level: Tensor
    zeta: Tensor
    omega: Tensor
    interval: Tensor  # from the note before; 0 after a rest, where no transition is heard
    preparation: Tensor  # as a share of the interval
    scoop: Tensor  # NaN unless the note follows a rest
    fluctuation: Tensor
    vibrato: Vibrato


class ExpressionFit(NamedTuple):
    notes: NoteExpression
    components: Components


class ExpressionModel(nn.Module):
    """How each note is sung, as the default model of ``sbs align`` measures it.

    Levels, vibrato and glides are fitted in turn. Glides take Gauss–Newton steps under a prior
    whose mean is the take's own, so a note that says little gets the singer's usual values. The
    parameters are that prior, on a glide's delay in frames, log ζ, log Ω and preparation: the mean
    of all takes, and the logs of the standard deviations between takes and between a take's notes.
    """

    def __init__(self) -> None:
        super().__init__()
        self.prior_mean = nn.Parameter(torch.tensor(_USUAL))
        self.log_take_spread = nn.Parameter(torch.tensor(_BETWEEN_TAKES).log())
        self.log_note_spread = nn.Parameter(torch.tensor(_BETWEEN_NOTES).log())

    @staticmethod
    def contours(pitch: Sequence[Tensor], notes: Sequence[Sequence[Tensor]]) -> AlignedContours:
        """From each take's MIDI pitch [T], NaN where unvoiced, and its notes.

        Those are their first frames, stop frames and rough MIDI pitches, [I] each, which is how the
        result of ``NoteAligner.align`` begins.
        """
        stops = [own[1].clamp(max=len(x)) for x, own in zip(pitch, notes, strict=True)]
        return AlignedContours(
            pad_sequence([100 * x for x in pitch], True, math.nan),
            pad_sequence([own[0] for own in notes], True),
            pad_sequence(stops, True),
            pad_sequence([100 * own[2] for own in notes], True, math.nan),
        )

    @torch.no_grad()
    def fit(self, contours: AlignedContours) -> ExpressionFit:
        """``forward`` with no gradients kept."""
        return self(contours)

    def forward(self, contours: AlignedContours) -> ExpressionFit:
        """The fit, in the type of the F0. Differentiable in the F0, the levels and the prior."""
        row = _Row(contours)
        cents, level, heard, joined = row.cents, row.level, row.heard, row.joined
        shape = self._start(row).clamp(row.low, row.high)
        scoop, wave = torch.zeros_like(level), torch.zeros_like(cents)
        for number in range(_ROUNDS):
            interval, (curve, slopes) = row.intervals(level), glide(row.offset, shape)
            smooth = row.sung(level, interval[:, None] * curve - scoop[:, None] * row.entry)
            residual = (cents - smooth - wave) * heard
            weight = _robust_weight(row.by_take(residual), row.by_take(heard)).flatten()
            change = row.note_mean(residual, weight * row.held)
            level, residual = level + change, (residual - change[row.note]) * heard
            if number % 2 == 0:
                start = row.first + shape[:, 0].round().long() * joined
                residual = (residual + wave) * heard
                steady = heard & (residual.abs() < 250)
                vibrato, wave = fit_vibrato(residual, steady, start, row.stops(start))
                residual = (residual - wave) * heard
            near, trust = residual[row.window], weight[row.window] * row.mine
            pull = trust * row.entry
            scoop = scoop - (pull * near).sum(1) / ((pull * row.entry).sum(1) + 0.05)

            taps = _whitener(row.by_take(residual), row.by_take(weight * row.held))[row.take]
            both = torch.cat([interval[:, None, None] * slopes, near[..., None]], 2)
            both = (_threes(both) * taps.T[..., None, None]).sum(0)
            trust = _root(_threes(trust).prod(0), 2 / 3)
            products = both[..., :4].mT @ (both * trust[..., None])
            target = self._pooled_step(row, shape, products[..., :4], products[..., 4:])
            shape = shape.lerp(target, 0.8).clamp(row.low, row.high)
        return _result(row, level, shape, scoop, vibrato, wave)

    def _start(self, row: "_Row") -> Tensor:
        """[N, 4]: the prior's mean, at the whole number of frames' delay that suits each note."""
        mean = self.prior_mean.to(row.cents)
        usual = pad(mean[None, 1:], (1, 0))
        with torch.no_grad():
            interval, seen = row.intervals(row.level)[:, None], row.mine & row.heard[row.window]
            moves = interval * glide(row.offset, usual)[0]
            alone = (row.cents - row.sung(row.level, moves))[row.window] + moves
            delays = torch.arange(-_SEARCH, _SEARCH + 1, device=usual.device).to(usual.dtype)
            trials = glide(row.offset, usual + pad(delays[:, None], (0, 3)))[0][:, None]
            cost = ((alone - interval * trials) * seen / 60).square().log1p().sum(2)
            best = (cost + ((delays[:, None] - mean[0]) / 5).square() / 2).argmin(0)
        return usual + pad(delays[best, None], (0, 3))

    def _pooled_step(self, row: "_Row", shape: Tensor, curvature: Tensor, slope: Tensor) -> Tensor:
        """The joint Gauss–Newton solution for every note and for each take's mean."""
        notes, takes = (
            (-2 * x.to(shape)).exp().diag() for x in (self.log_note_spread, self.log_take_spread)
        )
        inverse, evidence = (curvature + notes).inverse(), curvature @ shape[..., None] + slope
        usual = torch.linalg.solve(
            takes + row.take_sum(notes - notes @ inverse @ notes),
            takes @ self.prior_mean.to(shape)[:, None] + row.take_sum(notes @ inverse @ evidence),
        )
        return (inverse @ (evidence + notes @ usual[row.take]))[..., 0]


def fit_expression(cents: Tensor, first: Tensor, stop: Tensor, level: Tensor) -> ExpressionFit:
    """One take, in float64 and with no batch dimension."""
    take = AlignedContours(*(x[None] for x in (cents.double(), first, stop, level)))
    notes, parts = ExpressionModel().to(cents.device).fit(take)
    return ExpressionFit(_each(notes, lambda x: x[0]), Components(*(x[0] for x in parts)))


class _Row:
    """The takes end to end, as B·T frames and N sung notes, with W frames around each onset."""

    def __init__(self, contours: AlignedContours) -> None:
        cents, first, stop, level = contours
        if cents.ndim != 2 or any(x.shape != (len(cents), first.shape[-1]) for x in contours[1:]):
            shapes = ", ".join(str(list(x.shape)) for x in contours)
            raise ValueError(f"contours must be [B, T] and three of [B, I], got {shapes}")
        self.takes, self.frames = cents.shape
        first, stop = first.clamp(min=0), stop.clamp(max=self.frames)
        self._kept = (stop > first) & ~level.isnan()
        self.take = self._kept.nonzero()[:, 0]
        first, stop = (x[self._kept] + self.take * self.frames for x in (first, stop))
        if not len(first) or (first.diff() < 0).any():
            raise ValueError("contours need a sung note, and each take's notes in order of time")
        follows = (first[1:] - stop[:-1] <= _LEGATO_GAP) & (self.take.diff() == 0)
        self.first, self._stop, self.joined = first, stop, pad(follows, (1, 0))
        self.cents, self.level = cents.flatten().nan_to_num(), level[self._kept].to(cents.dtype)

        stop, frame = self.stops(first), torch.arange(cents.numel(), device=cents.device)
        self.note = self.note_at(first)
        since, until = frame - first[self.note], stop[self.note] - frame
        self.sounding = (since >= 0) & (until > 0)
        self.heard = self.sounding & ~cents.flatten().isnan()
        self.held = (since.to(cents) / 12).clamp(0.05, 1) * (until.to(cents) / 8).clamp(0.05, 1)

        offset = torch.arange(-_BEFORE, _AFTER, device=cents.device)
        wanted, phrase = first[:, None] + offset, (~self.joined).cumsum(0)
        self.offset, self.window = offset.to(cents), wanted.clamp(0, cents.numel() - 1)
        self.mine = (self.window == wanted) & self.sounding[self.window]
        self.mine &= phrase[self.note[self.window]] == phrase[:, None]
        enters = (offset >= 0) & ~self.joined[:, None] & self.mine
        self.entry = (-self.offset * HOP / SCOOP_TIME).exp() * enters

        low, high = (cents.new_tensor(x).repeat(len(first), 1) for x in (_LOWEST, _HIGHEST))
        earlier = first.diff(prepend=first[:1]) * self.joined
        low[:, 0] = low[:, 0].maximum(-0.45 * earlier.to(cents))
        high[:, 0] = high[:, 0].minimum(0.45 * (stop - first).to(cents))
        self.low, self.high = low, high

    def note_at(self, starts: Tensor) -> Tensor:
        """[B·T]: each frame's note, if the notes had these ``starts``."""
        frame = torch.arange(len(self.cents), device=starts.device)
        return (torch.searchsorted(starts, frame, right=True) - 1).clamp(min=0)

    def stops(self, starts: Tensor) -> Tensor:
        """A note that is joined to the next lasts until that one starts."""
        return torch.where(self.joined.roll(-1), starts.roll(-1), self._stop)

    def intervals(self, level: Tensor) -> Tensor:
        return level.diff(prepend=level[:1]) * self.joined

    def sung(self, level: Tensor, windows: Tensor) -> Tensor:
        """[B·T]: steps at these levels, plus what [N, W] ``windows`` add around their onsets."""
        return level[self.note].index_add(0, self.window.flatten(), (windows * self.mine).flatten())

    def note_mean(self, values: Tensor, weight: Tensor) -> Tensor:
        zeros = torch.zeros_like(self.level)
        total, mass = (zeros.index_add(0, self.note, x) for x in (values * weight, weight))
        return total / (mass + 1e-9)

    def take_sum(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.takes, *values.shape[1:]).index_add(0, self.take, values)

    def by_take(self, frames: Tensor) -> Tensor:
        """[B, T] from [B·T]."""
        return frames.view(self.takes, self.frames)

    def padded(self, notes: Tensor) -> Tensor:
        """[B, I] from [N]."""
        return notes.new_full(self._kept.shape, math.nan).masked_scatter(self._kept, notes)


def _result(
    row: _Row, level: Tensor, shape: Tensor, scoop: Tensor, vibrato: Vibrato, wave: Tensor
) -> ExpressionFit:
    interval, delay = row.intervals(level), shape[:, 0] * row.joined
    curve, slopes = glide(row.offset, shape)
    smooth = row.sung(level, interval[:, None] * curve - scoop[:, None] * row.entry)
    prepared = row.sung(0 * level, (interval * shape[:, 3])[:, None] * slopes[..., 3])
    step = level[row.note_at(row.first + delay.ceil().long())]
    residual = row.cents - smooth - wave
    power = row.note_mean(residual.square(), row.heard * row.held * (residual.abs() < 250))
    notes = NoteExpression(
        row.first - row.take * row.frames + delay,
        level,
        shape[:, 1].exp(),
        shape[:, 2].exp(),
        interval,
        shape[:, 3],
        scoop.masked_fill(row.joined, math.nan),
        _root(power, 1 / 2),
        vibrato,
    )
    parts = step, smooth - step - prepared, prepared, wave
    return ExpressionFit(
        _each(notes, row.padded), Components(*(row.by_take(x * row.sounding) for x in parts))
    )


def _each(notes: NoteExpression, change: Callable[[Tensor], Tensor]) -> NoteExpression:
    return NoteExpression._make([*map(change, notes[:-1]), Vibrato(*map(change, notes.vibrato))])


def _root(values: Tensor, power: float) -> Tensor:
    """With a gradient of 0 at 0, where the root's own is infinite."""
    return (values + (values == 0)) ** power * (values != 0)


def _threes(values: Tensor) -> Tensor:
    """[3, N, W − 2, ...]: each run of three frames."""
    return torch.stack([values[:, :-2], values[:, 1:-1], values[:, 2:]])


def _robust_weight(residual: Tensor, heard: Tensor) -> Tensor:
    """[B, T]: less for a frame that is far off, by the standards of its take."""
    typical = residual.abs().masked_fill(~heard, math.nan).nanmedian(1, keepdim=True).values
    noise = (1.5 * typical.nan_to_num()).clamp(min=_LEAST_NOISE)
    return heard / (1 + (residual / (3 * noise + 20)).square())


def _whitener(residual: Tensor, weight: Tensor) -> Tensor:
    """[B, 3] taps that turn the fine fluctuation, taken as an AR(2) process, into white noise."""
    past, weight = (_threes(pad(x, (2, 0))) for x in (residual, weight))
    weight = weight.prod(0) * (past.diff(dim=0).abs().amax(0) < 60)
    share = weight / (weight.sum(1, keepdim=True) + 1e-9)
    moments = (past * share).transpose(0, 1) @ past.permute(1, 2, 0)
    taps = (moments + _LEAST_NOISE**2 * torch.eye(3, device=past.device)).inverse()[:, 2]
    return taps / taps[:, 2:].sqrt() / _DOUBT
