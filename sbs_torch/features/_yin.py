"""YIN (de Cheveigné and Kawahara, 2002), batched, on the input's device."""

import torch
from torch import Tensor

from sbs_torch._values import SAMPLE_RATE
from sbs_torch.features._framing import HOP_SAMPLES, frame_blocks, neighbours, samples_under
from sbs_torch.features._tracker import PitchTracker

LAGS = 300
"""Lags 0 to 299 samples, which reach down to 54 Hz."""

_SHORTEST_LAG = 11
_WINDOW = 720
_FFT = 1024  # at least _WINDOW + LAGS, so that no correlation wraps round
_SMOOTHING = (1, 6, 15, 20, 15, 6, 1)  # a low-pass at 1.7 kHz: dips become wide enough to sample
_CANDIDATES = 4
_COST_PER_OCTAVE_DOWN = 0.08
_COST_OF_LEAVING_CONTEXT = 0.15
_CONTEXT_REACH = 12


class Yin(PitchTracker):
    """YIN from 54 to 1450 Hz. A frame is voiced if its aperiodicity is below ``threshold``.

    In place of the paper's first dip under a fixed level, the dips of a frame compete on depth,
    shortness of lag and agreement with the surrounding quarter of a second.
    """

    def __init__(self, *, threshold: float = 0.35) -> None:
        super().__init__()
        if not 0 < threshold <= 1:
            raise ValueError(f"threshold must be above 0 and at most 1, not {threshold}")
        self.threshold = threshold

    def estimate(self, waveform: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        dips = [
            _best_dips(normalised_difference(waveform, lengths, block))
            for block in frame_blocks(waveform)
        ]
        lag, depth, cost = (torch.cat(parts, 1) for parts in zip(*dips, strict=True))
        centre = torch.arange(lag.shape[1], device=lag.device) * HOP_SAMPLES
        trusted = (depth[..., 0] < self.threshold) & (centre <= lengths[:, None])
        octave = lag.log2()
        guess = octave[..., 0].masked_fill(~trusted, torch.nan)
        context = neighbours(guess, _CONTEXT_REACH, torch.nan).nanmedian(-1, keepdim=True).values
        distance = ((octave - context).abs().nan_to_num(0) - 0.5).clamp(0, 0.5) * 2
        choice = (cost + _COST_OF_LEAVING_CONTEXT * distance).argmin(-1, keepdim=True)
        aperiodicity = depth.gather(-1, choice)[..., 0].clamp(0, 1)
        frequency = SAMPLE_RATE / lag.gather(-1, choice)[..., 0]
        return frequency.masked_fill(aperiodicity >= self.threshold, 0), aperiodicity


def normalised_difference(waveform: Tensor, lengths: Tensor, block: slice) -> Tensor:
    """The cumulative-mean-normalised difference [B,T,LAGS] of a run of frames; 1 in silence.

    Each pair of samples is weighted by the window at both of them, so that every lag is centred on
    the frame's own time.
    """
    taps = len(_SMOOTHING)
    samples = samples_under(waveform, lengths, block, _WINDOW + taps - 1)
    count = samples.shape[1] - taps + 1
    smooth = samples.new_zeros(len(samples), count)
    for tap, weight in enumerate(_SMOOTHING):
        smooth += weight * samples[:, tap : tap + count]
    frames = smooth.unfold(1, _WINDOW, HOP_SAMPLES)
    frames = frames - frames[..., :1]  # makes a constant frame exactly zero
    frames = frames - frames.mean(-1, keepdim=True)

    window = torch.hann_window(_WINDOW, device=waveform.device)
    window_spectrum = torch.fft.rfft(window, _FFT)
    weighted = frames * window
    signal = torch.fft.rfft(weighted, _FFT)
    energy = torch.fft.rfft(weighted * frames, _FFT)
    spectrum = (energy * window_spectrum.conj() - signal * signal.conj()).real
    overlap = torch.fft.irfft(window_spectrum.abs().square(), _FFT)[1:LAGS]
    difference = (torch.fft.irfft(spectrum, _FFT)[..., 1:LAGS] / overlap).clamp_min(0)

    mean = difference.cumsum(-1) / torch.arange(1, LAGS, device=waveform.device)
    normalised = torch.where(mean > 0, difference / mean, 1)
    return torch.nn.functional.pad(normalised, (1, 0), value=1)


def _best_dips(difference: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Lag, depth and cost [B,T,C] of the cheapest local minima, refined by a parabola."""
    before = difference[..., _SHORTEST_LAG - 1 : -2]
    at = difference[..., _SHORTEST_LAG:-1]
    after = difference[..., _SHORTEST_LAG + 1 :]
    slope = (after - before) / 2
    shift = (-slope / (before + after - 2 * at).clamp_min(1e-9)).clamp(-0.5, 0.5)
    depth = torch.where((at < before) & (at <= after), at + slope * shift / 2, 2)
    lags = torch.arange(_SHORTEST_LAG, LAGS - 1, device=difference.device)
    cost = depth + _COST_PER_OCTAVE_DOWN * lags.log2()
    cost, index = cost.topk(_CANDIDATES, largest=False)
    return lags[index] + shift.gather(-1, index), depth.gather(-1, index), cost
