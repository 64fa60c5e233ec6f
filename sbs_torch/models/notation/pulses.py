"""Guesses at where the beats fall, steady or following the tempo, for the prior to choose among."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbs_torch._transfers import sent
from sbs_torch._values import HOP
from sbs_torch.models._batching import Work, ask, together
from sbs_torch.models.notation.onsets import Onsets
from sbs_torch.ops import SemiMarkov

_PERIODS = ((0.29, 1.3), (0.42, 1.8))  # seconds, of a plain beat and of a dotted one
_PEAKS = 3  # of the onsets' spectrum
_FRAME = 0.02  # seconds, in the search for a changing tempo
_BAND = 1.3  # the ratio by which a tempo may stray, and that between the tempos tried
_STIFFNESS = 0.045  # the usual change of a beat's length, as a share
_SCATTER = 0.03  # seconds
_PARTS = (
    ((0, 1 / 4, 1 / 2, 3 / 4), (0.5, 0.05, 0.38, 0.07), (0.72, 0.01, 0.25, 0.02)),
    ((0, 1 / 3, 2 / 3), (0.35, 0.25, 0.4), (0.9, 0.04, 0.06)),
)
"""Places in a beat, with their shares of the short notes and of those of about a beat or more."""
_BAND_WORTH = 1.0  # of an accompaniment's onset on a beat


class Pulse(NamedTuple):
    time: np.ndarray
    compound: bool


def steady_pulses(onsets: Onsets, strength: np.ndarray | None, end: float) -> Iterator[Pulse]:
    """The strongest periodicities of the onsets, each grouped into beats in every way."""
    train = np.bincount(
        np.rint(onsets.time / HOP).astype(int), onsets.probability, round(end / HOP) + 1
    )
    if strength is not None:
        train[: len(strength)] += 0.2 * (strength - strength.mean())[: len(train)]
    size = 1 << int(np.log2(len(train)) + 5)
    spectrum, hertz = np.fft.rfft(train, size), np.fft.rfftfreq(size, HOP)
    height = abs(spectrum) * ((hertz > 1) & (hertz < 10))
    seen: list[tuple[float, float, bool]] = []
    for _ in range(_PEAKS):
        peak = height.argmax()
        if not height[peak]:
            return
        height[abs(hertz / hertz[peak] - 1) < 0.03] = 0
        tatum = 1 / hertz[peak]
        first = -np.angle(spectrum[peak]) / (2 * np.pi) * tatum
        for parts, compound in ((1, 0), (2, 0), (3, 0), (4, 0), (3, 1), (6, 1)):
            period, (shortest, longest) = parts * tatum, _PERIODS[compound]
            for start in first + tatum * np.arange(parts * (shortest <= period <= longest)):
                middle = start + period * round((end / 2 - start) / period)
                if not any(
                    abs(period / other - 1) * end < 0.1
                    and abs(middle - at) < 0.04
                    and compound == kind
                    for other, at, kind in seen
                ):
                    seen.append((period, middle, bool(compound)))
                    yield Pulse(even_beats(start, period, end), bool(compound))


def even_beats(start: float, period: float, end: float) -> np.ndarray:
    """Through ``start``, from before time 0 until after ``end``."""
    return start % period + period * np.arange(-1, np.ceil(end / period) + 2)


def tracked_pulses(
    onsets: Onsets, strength: np.ndarray | None, end: float, compound: bool
) -> Work[list[Pulse]]:
    """The best path in each band of tempos, and the same on its off-beats.

    In the ``SemiMarkov`` chain a segment is a beat, and its state is its length.
    """
    shortest, longest = np.array(_PERIODS[compound]) / _FRAME
    margin = round(longest * _BAND)
    lengths = np.arange(round(shortest / _BAND**0.5), margin + 1)
    frames = round(end / _FRAME) + 2 * margin
    scores = _beat_scores(onsets, lengths, frames, margin, compound)
    if strength is not None:
        nearest = np.rint(np.arange(len(strength)) * HOP / _FRAME).astype(int) + margin
        heard = np.zeros(frames)
        np.maximum.at(heard, nearest.clip(max=frames - 1), strength)
        scores += _BAND_WORTH * (heard - heard.mean())[:, None]
    centres = np.exp(np.arange(np.log(shortest * _BAND**0.5), np.log(longest), np.log(_BAND)))
    bands = abs(np.log(lengths / centres[:, None])) <= np.log(_BAND) * 1.1
    found = yield from together(
        ask(
            _best_beats, (tuple(lengths[own]), centre), frames, scores[:, own], size=8 * scores.size
        )
        for centre, own in zip(centres, bands, strict=True)
    )
    pulses, parts = [], 3 if compound else 2
    for (starts,) in found:
        time = (np.append(np.flatnonzero(starts[:frames]), frames) - margin) * _FRAME
        shifts = np.arange(parts) / parts
        pulses += [Pulse(time[:-1] + shift * np.diff(time), compound) for shift in shifts]
    return pulses


def _beat_scores(
    onsets: Onsets, lengths: np.ndarray, frames: int, margin: int, compound: bool
) -> np.ndarray:
    """[frames, lengths]: how well a beat that starts there explains the onsets within it."""
    places, *shares = (np.array(row) for row in _PARTS[compound])
    value = np.diff(onsets.time, append=np.inf)
    scores = np.zeros((frames, len(lengths)), np.float32)
    for column, length in enumerate(lengths):
        start = np.rint(onsets.time / _FRAME).astype(int)[:, None] + 2 - np.arange(length)
        since, period = onsets.time[:, None] - start * _FRAME, length * _FRAME
        error = (since[..., None] - places * period + period / 2) % period - period / 2
        share = np.where((value > 0.85 * period)[:, None], shares[1], shares[0])[:, None]
        density = (share * np.exp(-0.5 * (error / _SCATTER) ** 2)).sum(2) / (2.5 * _SCATTER)
        fit = onsets.probability[:, None] * np.log(0.15 + 0.85 * period * density)
        scores[:, column] = np.bincount((start + margin).ravel(), fit.ravel(), frames)[:frames]
    return scores


def _best_beats(
    lengths: tuple[int, ...], centre: float, frames: Tensor, scores: Tensor
) -> tuple[Tensor]:
    """[B, T]: where a beat starts."""
    size = sent(np.array(lengths) / centre, scores.device, torch.float32).log()
    row = torch.arange(1, lengths[-1] + 1, device=size.device)[:, None]
    duration = torch.where(row == sent(lengths, size.device), -2 * size.square(), -torch.inf)
    change = -2 * (1 + ((size - size[:, None]) / _STIFFNESS).square() / 3).log()
    chain = SemiMarkov(torch.zeros_like(scores), duration, change, None, frames, start=scores)
    return (chain.viterbi().starts,)
