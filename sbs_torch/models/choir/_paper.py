"""The published model of a choir's parts (Kawai, Sako and Kitamura)."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sbs_torch._values import SAMPLE_RATE, Beats
from sbs_torch.features._subharmonic import HOP_SAMPLES, Candidates, pitch_candidates
from sbs_torch.models.choir._combinations import best_combination
from sbs_torch.models.choir._paper_paths import PartChain, Paths, heard
from sbs_torch.models.choir._paper_scores import ScoreWeights, bar_terms
from sbs_torch.models.choir._parts import Part
from sbs_torch.models.choir._priors import PLACES, ChoirPriors
from sbs_torch.models.choir._rests import sounding

FRAME = HOP_SAMPLES / SAMPLE_RATE
_LONGEST_BAR = 96  # frames
_USUAL_BEAT = 0.6  # seconds


class Bar(NamedTuple):
    frames: slice
    places: Tensor  # [T]: the nearest of the bar's 16 places to the start of each frame
    sixteenth: float  # frames


class PaperChoir(nn.Module):
    """Each part's best paths through each bar, then the combination of them that scores best.

    Args:
        priors: the tables learned from scores.
        parts: highest first.
        paths: how many candidates a part keeps in a bar.
    """

    def __init__(self, priors: ChoirPriors, parts: Sequence[Part], paths: int = 500) -> None:
        super().__init__()
        self.priors, self.parts, self._paths = priors, tuple(parts), paths
        self.chains = nn.ModuleList(PartChain(priors, part) for part in parts)

    @torch.no_grad()
    def transcribe(self, waveform: Tensor, beats: Beats) -> tuple[Tensor, float]:
        """From [N] samples at 16 kHz: MIDI pitch [T, P], NaN in rests, and the hop in seconds.

        A pitch is a semitone plus the choir's tuning at that time.
        """
        found = pitch_candidates(waveform)
        bars = split_bars(beats, len(found.pitch), waveform.device)
        notes = [self.choose(bar, self.candidates(found, bar), ScoreWeights()) for bar in bars]
        return with_rests(found, torch.cat(notes)), FRAME

    def candidates(self, found: Candidates, bar: Bar) -> list[Paths]:
        pitch = found.pitch[bar.frames] - found.tuning[bar.frames, None]
        salience = found.salience[bar.frames]
        return [chain(pitch, salience, bar.sixteenth, self._paths) for chain in self.chains]

    def choose(self, bar: Bar, candidates: Sequence[Paths], weights: ScoreWeights) -> Tensor:
        """The bar's semitones [T, P]."""
        voices = [part.voice for part in self.parts]
        terms = bar_terms(self.priors, voices, candidates, bar.places, bar.sixteenth, weights)
        chosen = zip(terms.paths, best_combination(terms), strict=True)
        return torch.stack([paths[index] for paths, index in chosen], 1).to(bar.places.device)


def with_rests(found: Candidates, notes: Tensor) -> Tensor:
    """Semitones [T, P] as pitches in the choir's tuning, NaN in rests."""
    pitch = notes + found.tuning[:, None]
    return pitch.where(sounding(heard(pitch, found.pitch, found.salience)), torch.nan)


def split_bars(beats: Beats, frames: int, device: torch.device) -> Iterator[Bar]:
    """Bars that cover every frame once. A long one, or a long stretch without beats, is divided."""
    time = beats.time / FRAME
    # A change is seen in the first frame whose centre lies past it.
    downbeats = np.ceil(time[beats.beat == 1]).clip(0, frames).astype(int)
    lengths = np.diff(time) if len(time) > 1 else np.array([_USUAL_BEAT / FRAME])
    for start, end in pairwise(np.unique([0, *downbeats, frames]).tolist()):
        first, last = np.searchsorted(time, [start - 1, end - 1]).clip(0, len(lengths) - 1)
        sixteenth = max(float(lengths[first : max(last, first + 1)].mean()) / 4, 0.1)
        pieces = math.ceil((end - start) / _LONGEST_BAR)
        for a, b in pairwise(start + (end - start) * i // pieces for i in range(pieces + 1)):
            places = (torch.arange(b - a, device=device) * PLACES / (b - a)).round().long()
            yield Bar(slice(a, b), places % PLACES, sixteenth)
