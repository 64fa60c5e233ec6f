"""The score follower as published: harmonic templates, and a histogram of KL divergences."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from sbs_torch._precision import float64
from sbs_torch._values import SAMPLE_RATE, Score
from sbs_torch.models.follower._tracker import Estimate
from sbs_torch.ops import ParticleFilter

_CELLS = 12  # to a quarter note
_FFT, _FRAME = 744, 160  # the paper's 46 ms and 10 ms
_FRAMES_PER_STEP, _HISTORY = 20, 250
_STEP = _FRAMES_PER_STEP * _FRAME / SAMPLE_RATE
_PARTICLES, _STATIC_STEPS = 400, 3
_HARMONICS, _DECAY, _WIDTH, _NOISE = 10, 0.6, 0.8, 0.01
_MIDPOINT, _SOFTNESS = 4.2, 0.8
_BINS, _LARGEST = 400, 20.0  # of the histogram of divergences
_OFFSETS, _POSITION_SPREAD, _TEMPO_SPREAD, _FIRST_SPREAD = 9, 0.05, 0.025, 0.15


class PaperTracker:
    """A particle is a position in quarters (k) and its log beat interval (b) over the written.

    With ``static``, the likelihood is the tanh of the first three steps throughout.
    """

    window, hop = _FFT + (_FRAMES_PER_STEP - 1) * _FRAME, _FRAMES_PER_STEP * _FRAME

    def __init__(
        self,
        scores: Sequence[Score],
        generator: torch.Generator,
        device: torch.device,
        static: bool = False,
    ) -> None:
        fields = zip(*map(_cells, scores), strict=True)
        self._log_templates, self._template, self._onset, self._beat = (
            pad_sequence([torch.from_numpy(x) for x in field], True).to(device) for field in fields
        )
        self._last = (self._beat > 0).sum(1) - 1
        self._generator, self._static, self._steps = generator, static, 0
        self._spectra = torch.zeros(len(scores), 0, _FFT // 2 + 1, device=device)
        self._histogram = float64(torch.zeros(len(scores), _BINS, device=device))
        spread = _FIRST_SPREAD * torch.randn(_PARTICLES, generator=generator).to(device)
        start = torch.stack([torch.zeros_like(spread), spread], 1).expand(len(scores), -1, -1)
        self._filter = ParticleFilter(
            self._move,
            start,
            resampling="multinomial",
            threshold=1,
            generator=generator,
            common_noise=True,
        )

    def step(self, samples: Tensor) -> Estimate:
        """From the latest [B, window] samples."""
        frames = samples.unfold(1, _FFT, _FRAME) * torch.hann_window(_FFT, device=samples.device)
        self._spectra = torch.cat([self._spectra, torch.fft.rfft(frames).abs()], 1)[:, -_HISTORY:]
        self._steps += 1
        state, log_weights, _, _ = self._filter.step(self._spectra)
        best, index = log_weights.topk(_PARTICLES // 10)
        chosen = state.gather(1, index[..., None].expand(-1, -1, 2))
        quarter, slowness = (best.softmax(1)[..., None] * chosen).sum(1).unbind(1)
        near = (state[..., 0] - quarter[:, None]).abs() < 0.5
        confidence = (log_weights.exp() * near).sum(1)
        return Estimate(float64(quarter), (-slowness).exp(), confidence, torch.zeros_like(quarter))

    def _move(
        self, state: Tensor, spectra: Tensor, _: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        device, (position, slowness) = state.device, state.unbind(2)
        noise = torch.randn(2, _PARTICLES, generator=self._generator).to(device)
        slowness = (slowness + _TEMPO_SPREAD * noise[0]).clamp(-0.7, 0.7)
        beat = self._at(self._beat, position) * slowness.exp()
        ago = torch.arange(spectra.shape[1] - 1, -1, -1, device=device) * (_FRAME / SAMPLE_RATE)
        behind = (ago + _FFT / 2 / SAMPLE_RATE) / beat[..., None]

        # The proposal: among offsets that the transition allows, those where the onsets agree.
        spreads = torch.linspace(-2, 2, _OFFSETS, device=device)
        offsets = _POSITION_SPREAD * (spreads + 0.15 * noise[1, :, None]) / beat[..., None]
        options = (position + _STEP / beat)[..., None] + offsets
        rise, strongest = (
            spectra.sqrt().diff(dim=1).relu().sum(2).topk(min(24, spectra.shape[1] - 1))
        )
        lags = behind.gather(2, (strongest + 1)[:, None].expand(-1, _PARTICLES, -1))
        agreement = (
            self._at(self._onset, options[..., None] - lags[:, :, None]) * rise[:, None, None]
        ).sum(3)
        transition = (-spreads.square() / 2).log_softmax(0)
        proposal = (
            transition + (agreement + 0.2 * rise.sum(1)[:, None, None] + 1e-9).log()
        ).log_softmax(2)
        uniform = torch.rand(_PARTICLES, 1, generator=self._generator).to(device)
        choice = (proposal.exp().cumsum(2) < uniform).sum(2, keepdim=True).clamp(max=_OFFSETS - 1)
        position = (
            options.gather(2, choice)[..., 0]
            .clamp(min=0)
            .minimum((self._last[:, None] + 1) / _CELLS)
        )

        # Every frame against every template, once; the particles only index the result.
        shares = (spectra + 1e-9) / (spectra + 1e-9).sum(2, keepdim=True)
        table = (shares * shares.log()).sum(2, keepdim=True) - shares @ self._log_templates.mT
        divergence = table.gather(2, self._at(self._template, position[..., None] - behind).mT)
        correction = (transition - proposal).gather(2, choice)[..., 0]
        return torch.stack([position, slowness], 2), correction + self._likelihood(divergence).log()

    def _likelihood(self, divergence: Tensor) -> Tensor:
        """[B, P] from [B, frames, P]."""
        bins = (divergence * (_BINS / _LARGEST)).long().clamp(0, _BINS - 1).flatten(1)
        if self._static or self._steps <= _STATIC_STEPS:
            each = (1 - ((divergence - _MIDPOINT) / _SOFTNESS).tanh()) / 2
        else:
            total = self._histogram.sum(1, keepdim=True)
            larger = (total - self._histogram.cumsum(1) + self._histogram / 2) / total
            each = larger.float().to(bins.device).gather(1, bins).view_as(divergence)
        bins = bins.to(self._histogram.device)
        self._histogram.scatter_add_(1, bins, self._histogram.new_ones(()).expand_as(bins))
        return each.mean(1) + 1e-9

    def _at(self, table: Tensor, quarter: Tensor) -> Tensor:
        cell = (quarter * _CELLS).long().flatten(1).clamp(min=0).minimum(self._last[:, None])
        return table.gather(1, cell).view_as(quarter)


def _cells(score: Score) -> tuple[np.ndarray, ...]:
    """The log templates of the distinct cells; per cell its template, onset and written beat."""
    assert score.onset is not None and score.duration is not None
    first = (score.onset * _CELLS).round().astype(int)
    stop = np.maximum(((score.onset + score.duration) * _CELLS).round().astype(int), first + 1)
    roll, onset = np.zeros((stop.max(), 128), bool), np.zeros(stop.max(), np.float32)
    for begin, end, pitch in zip(first, stop, score.pitch.round().astype(int), strict=True):
        roll[begin:end, pitch], onset[begin] = True, 1
    chords, template = np.unique(roll, axis=0, return_inverse=True)
    harmonic = np.arange(1, _HARMONICS + 1)[:, None, None]
    centre = harmonic * 440 * 2 ** ((np.arange(128)[:, None] - 69) / 12) * _FFT / SAMPLE_RATE
    peaks = np.exp(-0.5 * ((np.arange(_FFT // 2 + 1) - centre) / _WIDTH) ** 2)
    mixture = chords @ (_DECAY**harmonic * peaks).sum(0) + 1e-12
    mixture = (1 - _NOISE) * mixture / mixture.sum(1, keepdims=True) + _NOISE / mixture.shape[1]
    beat = 60 / score.bpm_at(np.arange(len(roll)) / _CELLS)
    return np.log(mixture).astype(np.float32), template.ravel(), onset, beat.astype(np.float32)
