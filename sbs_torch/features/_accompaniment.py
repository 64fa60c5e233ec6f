"""What the instruments of a mixture say of its beats: their onsets, bass and harmony."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from sbs_torch._transfers import sent
from sbs_torch._values import HOP, SAMPLE_RATE

_STEP = round(HOP * SAMPLE_RATE)
_SHORT, _LONG = 512, 4096  # samples in the windows for onsets and for harmony
_BAND_EDGES = (1, 5, 9, 14, 22, 34, 52, 80, 120, 180, 257)  # bins; the first band is the bass
HARMONY_STEP = 5  # frames
_HARMONY_RANGE = (55.0, 1000.0)  # Hz
_BLOCK = 3000  # frames that are transformed at once
_NEAR = 4  # frames within which an onset is on a beat
_DELAY = 0.01  # seconds by which a rise is seen before its onset


class Accompaniment(NamedTuple):
    strength: np.ndarray  # [T] of onsets: 0 where there is none, and about 1 for a clear one
    bass: np.ndarray  # [T] the same, under 150 Hz
    chroma: np.ndarray  # [T / 5, 12]

    @classmethod
    def of(cls, rises: np.ndarray, chroma: np.ndarray, samples: int) -> "Accompaniment":
        """From one recording's rows of ``band_features``, which may be padded."""
        frames = (samples + _SHORT // 2) // _STEP + 1
        chords = (samples + _LONG // 2) // (HARMONY_STEP * _STEP) + 1
        return cls(_peaks(rises[:frames, 0]), _peaks(rises[:frames, 1]), chroma[:chords])

    def onsets_near(self, beats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The time of the strongest onset beside each beat, and its strength up to 1."""
        frames, values = _around(self.strength, beats)
        return frames[np.arange(len(beats)), values.argmax(1)] * HOP, values.max(1).clip(0, 1)

    def fit(self, beats: np.ndarray, compound: bool) -> float:
        """Whether the beats meet the onsets at all, are stronger than their parts, and divide so.

        Even eighths fit a dotted beat too, so that must stand out by more.
        """
        places = beats[:-1, None] + np.diff(beats)[:, None] * np.array([0, 1 / 2, 1 / 3, 2 / 3])
        on, half, *thirds = (_around(self.strength, time)[1].max(1).mean() for time in places.T)
        own, other = (max(thirds), half) if compound else (half, max(thirds))
        meets = 0.7 * np.tanh(4 * (on - min(own, other)))
        return float(meets + on - max(own, other) * (0.75 if compound else 0.5) + (own - other) / 4)

    def accents(self, beats: np.ndarray) -> np.ndarray:
        """How like a bar's first each beat is, by change of harmony and by bass, as a z-score."""
        total = np.pad(self.chroma.cumsum(0), ((1, 0), (0, 0)))
        edges = total[np.rint(beats / HOP / HARMONY_STEP).astype(int).clip(0, len(self.chroma))]
        index, change = np.arange(len(beats)), np.zeros(len(beats))
        for reach in (1, 2):
            before = edges - edges[(index - reach).clip(0)]
            after = edges[(index + reach).clip(max=len(beats) - 1)] - edges
            size = np.linalg.norm(before, axis=1) * np.linalg.norm(after, axis=1)
            change += np.where(size > 0, 1 - (before * after).sum(1) / (size + 1e-12), 0)
        bass = _around(self.bass, beats)[1].max(1)
        return _standard(_standard(np.sqrt(change.clip(0))) + _standard(bass) / 2).clip(-2, 2)


def band_features(waveform: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Of mono mixtures [B, N] at 16 kHz, padded with zeros: how the level rises, in all bands and
    in the bass, [B, T, 2], and the chroma."""
    power = waveform.square().sum(1) / lengths.clamp(min=1)
    waveform, device = waveform / power.sqrt().clamp(min=1e-6)[:, None], waveform.device
    band = torch.bucketize(torch.arange(_SHORT // 2 + 1), torch.tensor(_BAND_EDGES), right=True)
    bands = (band[:, None] == torch.arange(1, len(_BAND_EDGES))).float()
    level = _spectrum(waveform, _SHORT, 1, sent(bands / bands.sum(0), device)).log1p()
    rise = pad((level[:, 2:] - level[:, :-2]).relu(), (0, 0, 1 + round(_DELAY / HOP), 0))
    hertz = torch.fft.rfftfreq(_LONG, 1 / SAMPLE_RATE).clamp(min=1)
    used = (hertz > _HARMONY_RANGE[0]) & (hertz < _HARMONY_RANGE[1])
    classes = (12 * (hertz / 440).log2()).round()[:, None] % 12 == torch.arange(12)
    weights = sent(classes * (used / hertz.sqrt())[:, None], device)
    chroma = _spectrum(waveform, _LONG, HARMONY_STEP, weights).square()
    chroma = chroma / (chroma.sum(2, keepdim=True) + 1e-6)
    return torch.stack([rise.mean(2), rise[..., 0]], 2), chroma


def _spectrum(waveform: Tensor, size: int, stride: int, weights: Tensor) -> Tensor:
    """Magnitudes every ``stride`` frames, summed by ``weights`` [bins, C]."""
    frames = pad(waveform, (size // 2, size)).unfold(1, size, stride * _STEP)
    window = torch.hann_window(size, device=waveform.device)
    blocks = frames.split(_BLOCK, 1)
    return torch.cat([torch.fft.rfft(block * window).abs() @ weights for block in blocks], 1)


def _peaks(rises: np.ndarray) -> np.ndarray:
    rise = torch.from_numpy(rises)
    values = (rise - avg_pool1d(rise[None], 51, 1, 25, count_include_pad=False)[0]).relu().numpy()
    return (values / max(np.quantile(values, 0.98), 0.05)).clip(0, 1.5)


def _around(values: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    frames = np.rint(time / HOP).astype(int)[:, None] + np.arange(-_NEAR, _NEAR + 1)
    inside = (frames >= 0) & (frames < len(values))
    return frames, values[frames.clip(0, len(values) - 1)] * inside


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() + 1e-6)
