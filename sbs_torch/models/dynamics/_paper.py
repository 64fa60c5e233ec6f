"""The F0 dynamics model as published, fitted by EM in time linear in the recording's length."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sbs_torch.models.dynamics._left_to_right import best_starts, spread_evenly
from sbs_torch.ops import BandedGaussian
from sbs_torch.ops._banded_gaussian import lagged
from sbs_torch.ops._lattices import within

PAPER_HOP = 0.005
_FIRST_REACH, _REACH = 30.0, 0.25  # seconds that a note's start may move in one Viterbi pass
_FIRST_DEVIATIONS = 300.0, 60.0  # σ_u and σ_s, in cents
_LEAST_VARIANCE = 0.01  # cents²; a noiseless contour would otherwise have no maximum


class Contours(NamedTuple):
    """A batch of recordings with their scores, in cents from where the system is at rest."""

    cents: Tensor  # [B, T] float64; NaN where unvoiced and in the padding
    score: Tensor  # [B, I]
    lengths: Tensor  # [B] frames
    counts: Tensor  # [B] notes


class Dynamics(NamedTuple):
    """Θ. Shared parameters are repeated for each note."""

    starts: Tensor  # [B, I] the first frame of each note
    slowness: Tensor  # φ = 1 / (Ω · hop) [B, I]
    damping: Tensor  # ψ = ζ [B, I]
    shift: Tensor  # d [B, I]
    step_variance: Tensor  # σ_u² [B]
    residual_variance: Tensor  # σ_s² [B]


class DynamicsFit(NamedTuple):
    parameters: Dynamics
    smooth: Tensor  # E[y_t] [B, T]
    objective: Tensor  # [B, iterations + 1]: the log posterior, which never falls


class DynamicsModel(nn.Module):
    """A noisy step signal through a second-order system, plus white noise.

    Args:
        hop: seconds between frames. The minimum note length and the prior on φ are scaled to it.
        per_note: whether each note has its own φ, ψ and d.
    """

    def __init__(self, *, hop: float = PAPER_HOP, per_note: bool = True) -> None:
        super().__init__()
        self.hop, self.per_note, self.shortest = hop, per_note, max(round(0.1 / hop), 1)
        scale = PAPER_HOP / hop
        # Of φ, ψ and d.
        self.prior_mean = nn.Parameter(torch.tensor([5.74 * scale, 0.57, 0.0]).double())
        self.prior_variance = nn.Parameter(torch.tensor([0.1 * scale**2, 0.02, 400.0]).double())

    @staticmethod
    def contours(
        pitch: list[Tensor], score: list[Tensor], *, origin: float | None = None
    ) -> Contours:
        """From each recording's MIDI pitch [T], NaN where unvoiced, and its score's pitches [I].

        The system is at rest before the first frame: on the score's first note, as a singer is, or
        else at the MIDI pitch ``origin``, as a contour is that was filtered from 0 cents.
        """
        origins = [own[0] if origin is None else origin for own in score]
        cents, written = (
            nn.utils.rnn.pad_sequence(
                [100 * (x.double() - own) for x, own in zip(rows, origins, strict=True)], True, fill
            )
            for rows, fill in ((pitch, math.nan), (score, 0.0))
        )
        sizes = (
            torch.tensor([len(x) for x in rows], device=cents.device) for rows in (pitch, score)
        )
        return Contours(cents, written, *sizes)

    def forward(self, contours: Contours, parameters: Dynamics) -> Tensor:
        """[B]: log p(y | Θ) + log p(Θ), up to a constant. Differentiable in y, Θ and the priors."""
        return self._expect(contours, parameters)[1]

    @torch.no_grad()
    def fit(self, contours: Contours, *, iterations: int = 20) -> DynamicsFit:
        """EM from the priors' means and a Viterbi pass over the F0 itself."""
        parameters, history = self._start(contours), []
        for _ in range(iterations):
            posterior, objective = self._expect(contours, parameters)
            history.append(objective)
            parameters = self._maximise(contours, parameters, posterior)
        posterior, objective = self._expect(contours, parameters)
        return DynamicsFit(parameters, posterior.mean(), torch.stack([*history, objective], 1))

    def _start(self, contours: Contours) -> Dynamics:
        cents, score, lengths, counts = contours
        if (lengths < self.shortest * counts).any():
            raise ValueError("a recording is too short to give each note of its score 0.1 s")
        voiced = (~cents.isnan()).double()
        even = spread_evenly(voiced, lengths, counts, self.shortest)
        reach = min(round(_FIRST_REACH / self.hop), cents.shape[1])
        starts = best_starts(
            cents.nan_to_num(), voiced, score, lengths, counts, even, reach, self.shortest
        )
        # σ_u starts well above the noise: from below, EM hardly moves the notes.
        variances = (cents.new_full(lengths.shape, value**2) for value in _FIRST_DEVIATIONS)
        return Dynamics(
            starts, *self.prior_mean[:, None, None].expand(-1, *score.shape), *variances
        )

    def _expect(self, contours: Contours, theta: Dynamics) -> tuple[BandedGaussian, Tensor]:
        cents, score, lengths, counts = contours
        note = _note_of_frame(theta.starts, counts, cents.shape[1])
        live, voiced = within(lengths, cents.shape[1]), ~cents.isnan()
        taps = (
            _taps(theta.slowness.gather(1, note), theta.damping.gather(1, note)) * live[..., None]
        )
        step, heard = (score + theta.shift).gather(1, note) * live, cents.nan_to_num()
        step_variance, residual_variance = (x[:, None] for x in theta[-2:])

        def ahead(values: Tensor, lag: int) -> Tensor:
            return pad(values[:, lag:], (0, min(lag, values.shape[1])))

        bands = [
            sum(ahead(taps[..., lag] * taps[..., lag + band], lag) for lag in range(3 - band))
            / step_variance
            + (band == 0) * voiced / residual_variance
            for band in range(3)
        ]
        pull = sum(ahead(taps[..., lag] * step, lag) for lag in range(3))
        linear = pull / step_variance + heard / residual_variance
        posterior = BandedGaussian(torch.stack(bands, 2), linear, lengths)
        likelihood = (
            posterior.log_partition()
            + taps[..., 0].where(live, 1).log().sum(1)
            - (step.square() / step_variance + live * (2 * math.pi * step_variance).log()).sum(1)
            / 2
            - (
                heard.square() / residual_variance
                + voiced * (2 * math.pi * residual_variance).log()
            ).sum(1)
            / 2
        )
        distance = (torch.stack(theta[1:4], 2) - self.prior_mean).square() / self.prior_variance
        free = within(counts if self.per_note else torch.ones_like(counts), score.shape[1])
        return posterior, likelihood - ((distance + self.prior_variance.log()).sum(2) * free).sum(
            1
        ) / 2

    def _maximise(self, contours: Contours, theta: Dynamics, posterior: BandedGaussian) -> Dynamics:
        cents, score, lengths, counts = contours
        live, smooth, band = (
            within(lengths, cents.shape[1]),
            posterior.mean(),
            posterior.covariance(),
        )
        past = lagged(smooth, 3) * live[..., None]
        rows = [
            [lagged(band[..., abs(i - j)], 3)[..., min(i, j)] for j in range(3)] for i in range(3)
        ]
        pairs = torch.stack([torch.stack(row, 2) for row in rows], 2) * live[..., None, None]
        pairs += past[..., None] * past[..., None, :]  # E[y_t[k − i] · y_t[k − j]]

        # The states. With a filter for each note, Viterbi on Ψ·E[y_t] holds Ψ still while it moves
        # the notes, so its path is kept only if it raises Q.
        def expected_fit(starts: Tensor) -> Tensor:
            note = _note_of_frame(starts, counts, cents.shape[1])
            sums = _Sums(
                pairs, past, live, (score + theta.shift).gather(1, note), note, score.shape[1]
            )
            return sums.expected_fit(theta.slowness, theta.damping, theta.step_variance).sum(1)

        note = _note_of_frame(theta.starts, counts, cents.shape[1])
        driven = (
            _taps(theta.slowness, theta.damping).gather(1, note[..., None].expand(-1, -1, 3)) * past
        ).sum(2)
        starts = best_starts(
            driven,
            live.double(),
            score + theta.shift,
            lengths,
            counts,
            theta.starts,
            round(_REACH / self.hop),
            self.shortest,
        )
        if self.per_note:
            starts = starts.where(
                (expected_fit(starts) >= expected_fit(theta.starts))[:, None], theta.starts
            )

        note = _note_of_frame(starts, counts, cents.shape[1])
        written, size = score.gather(1, note), score.shape[1] if self.per_note else 1
        group = note * self.per_note
        slowness, damping, shift = (x[:, :size] for x in theta[1:4])
        sums = _Sums(pairs, past, live, written + shift.gather(1, group), group, size)
        slowness, damping = self._newton(sums, slowness, damping, theta.step_variance)
        excess = (_taps(slowness, damping) * sums.past).sum(2) - sums.step + sums.frames * shift
        stiffness = theta.step_variance[:, None] / self.prior_variance[2]
        shift = (excess + stiffness * self.prior_mean[2]) / (sums.frames + stiffness)
        sums = _Sums(pairs, past, live, written + shift.gather(1, group), group, size)
        step_variance = sums.squared_error(_taps(slowness, damping)).sum(1) / lengths
        residual_variance = ((cents - smooth).square() + band[..., 0]).nanmean(1).nan_to_num(1)
        each = (x.expand_as(score) for x in (slowness, damping, shift))
        return Dynamics(
            starts,
            *each,
            *(x.clamp(min=_LEAST_VARIANCE) for x in (step_variance, residual_variance)),
        )

    def _newton(
        self, sums: "_Sums", slowness: Tensor, damping: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Newton steps for (φ, ψ), each shortened until it does not lower Q."""
        mean, precision = self.prior_mean[:2], 1 / self.prior_variance[:2]
        sizes = slowness.new_tensor([0, 1, 0.5, 0.1])[:, None, None, None]
        point = torch.stack([slowness, damping], 2)
        for _ in range(2):
            phi, psi = point.unbind(2)
            taps, nothing = _taps(phi, psi), torch.zeros_like(phi)
            by_phi, by_psi = (phi + psi, -psi - 2 * phi, phi), (phi, -phi, nothing)
            jacobian = 2 * torch.stack([torch.stack(by_phi, 2), torch.stack(by_psi, 2)], 2)
            curvature = sums.pairs / variance[:, None, None, None]
            slope = sums.cross / variance[:, None, None] - (curvature @ taps[..., None])[..., 0]
            slope[..., 0] += sums.frames / taps[..., 0]
            curvature[..., 0, 0] += sums.frames / taps[..., 0].square()
            gradient = (jacobian @ slope[..., None])[..., 0] - precision * (point - mean)
            hessian = jacobian @ curvature @ jacobian.mT + precision.diag()
            trials = point + sizes * torch.linalg.solve(hessian, gradient)
            value = sums.expected_fit(trials[..., 0], trials[..., 1], variance)
            value -= (precision * (trials - mean).square()).sum(3) / 2
            best = value.masked_fill((trials <= 0).any(3), -torch.inf).argmax(0)
            point = trials.gather(0, best[None, ..., None].expand(-1, -1, -1, 2))[0]
        return point[..., 0], point[..., 1]


class _Sums:
    """The sufficient statistics of each group of frames that shares φ, ψ and d."""

    def __init__(
        self, pairs: Tensor, past: Tensor, live: Tensor, step: Tensor, group: Tensor, size: int
    ) -> None:
        index = (group + size * torch.arange(len(group), device=group.device)[:, None]).flatten()

        def total(values: Tensor) -> Tensor:
            sums = values.new_zeros(len(group) * size, *values.shape[2:])
            return sums.index_add_(0, index, values.flatten(0, 1)).unflatten(0, (-1, size))

        self.pairs, self.past, self.cross = total(pairs), total(past), total(past * step[..., None])
        self.frames, self.step, self.square = (total(live * step**power) for power in range(3))

    def squared_error(self, taps: Tensor) -> Tensor:
        """E[Σ (u − μ − d)²]."""
        filtered = (self.pairs @ taps[..., None])[..., 0]
        return (taps * (filtered - 2 * self.cross)).sum(-1) + self.square

    def expected_fit(self, slowness: Tensor, damping: Tensor, variance: Tensor) -> Tensor:
        """The terms of Q that depend on the filters and the states."""
        taps = _taps(slowness, damping)
        return self.frames * taps[..., 0].log() - self.squared_error(taps) / (2 * variance[:, None])


def _taps(slowness: Tensor, damping: Tensor) -> Tensor:
    """a₀, a₁, a₂ of the inverse system."""
    both, square = 2 * slowness * damping, slowness.square()
    return torch.stack([1 + both + square, -both - 2 * square, square], -1)


def _note_of_frame(starts: Tensor, counts: Tensor, frames: int) -> Tensor:
    marks = starts.new_zeros(len(starts), frames + 1)
    marks.scatter_add_(1, starts.clamp(0, frames), within(counts, starts.shape[1]).long())
    return (marks.cumsum(1)[:, :-1] - 1).clamp(min=0)
