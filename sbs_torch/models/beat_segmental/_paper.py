"""The beat-segmental HMM as published, and the paper's baselines."""

import torch
from torch import Tensor

from sbs_torch.models import _random
from sbs_torch.models._metropolis import accepted
from sbs_torch.models.beat_segmental._gibbs import (
    Counts,
    GibbsModel,
    Parameters,
    Residuals,
    cauchy_parts,
    cell_totals,
)
from sbs_torch.models.beat_segmental._melody import REST, Melody
from sbs_torch.models.beat_segmental._songs import Songs
from sbs_torch.ops import BeatSegmental
from sbs_torch.ops._beat_segmental import cell_of_frame
from sbs_torch.ops._lattices import within


class PaperModel(GibbsModel):
    """A semitone per cell and a shift per boundary, with every hyperparameter 1.

    Unvoiced frames are passed over. ``max_shift`` is G, in frames. ``PaperModel(max_shift=0)`` is
    the paper's beat-synchronous baseline and, on ``songs.per_frame()``, its frame-level HMM.
    """

    proposal_rate: Tensor  # γ, of c and of d

    def __init__(self, *, max_shift: int = 5) -> None:
        super().__init__(max_shift, [[1.0, 1.0], [1.0, 1.0]])
        self.register_buffer("proposal_rate", torch.ones(2))

    def forward(self, songs: Songs, parameters: Parameters) -> BeatSegmental:
        (cents, voiced), states = self._frames(songs), self._state_count(songs)
        height, depth = cauchy_parts(cents, songs.motion, parameters, states)
        return BeatSegmental(
            depth.neg_().add_(height).mT.contiguous(),
            songs.boundaries,
            parameters.transition,
            parameters.shift,
            parameters.initial,
            songs.lengths,
            frame_weight=voiced,
        )

    def _concentration(self, songs: Songs, counts: Counts, generator: torch.Generator) -> Counts:
        known = within(songs.span, self._state_count(songs)).to(counts.initial.dtype)
        return Counts(known, known[:, None], torch.ones_like(counts.shift))

    def _frame_weight(self, songs: Songs, cell: Tensor, state: Tensor) -> Tensor:
        voiced = self._frames(songs)[1].to(songs.pitch.dtype)
        return voiced / cell_totals(voiced, cell, songs).gather(1, cell).clamp(min=1)

    def _move_scalars(
        self, residuals: Residuals, parameters: Parameters, generator: torch.Generator
    ) -> Parameters:
        """One step for c and then one for d, proposing from Gamma(γ · current, γ)."""
        here = residuals.log_likelihood(parameters)
        for name, prior, rate in zip(
            self._scalars, self.scale_prior, self.proposal_rate, strict=True
        ):
            current = getattr(parameters, name)
            value = _random.gamma(rate * current, rate, generator)
            odds = _gamma(value, *prior) - _gamma(current, *prior)
            odds += _gamma(current, rate * value, rate) - _gamma(value, rate * current, rate)
            proposal = parameters._replace(**{name: value})
            there = residuals.log_likelihood(proposal)
            taken = accepted(odds + there - here, generator)
            parameters = parameters._replace(**{name: value.where(taken, current)})
            here = there.where(taken, here)
        return parameters

    def _melody(self, songs: Songs, states: Tensor, shifts: Tensor, confidence: Tensor) -> Melody:
        # The model has no rests, but a cell in which nothing is sung should not sound.
        sung = cell_totals(songs.voiced.long(), _cells(songs), songs) > 0
        midi = torch.where(sung, states + songs.lowest[:, None], REST)
        return Melody(midi, torch.zeros_like(sung), confidence)


def majority_vote(songs: Songs) -> Melody:
    """Each cell takes the semitone nearest to most of its frames; confidence is that share."""
    size, cells = int(songs.span.max()), songs.boundaries.shape[1] - 1
    state = (songs.pitch.round().nan_to_num(-1e3) - songs.lowest[:, None]).long()
    counted = (state >= 0) & (state < songs.span[:, None])
    index = _cells(songs) * size + state.clamp(0, size - 1)
    votes = index.new_zeros(len(index), cells * size).scatter_add(1, index, counted.long())
    votes = votes.unflatten(1, (cells, size))
    most, winner = votes.max(2)
    midi = torch.where(most > 0, winner + songs.lowest[:, None], REST)
    return Melody(midi, torch.zeros_like(most > 0), most / votes.sum(2).clamp(min=1))


def _gamma(value: Tensor, shape: Tensor, rate: Tensor) -> Tensor:
    """The log density."""
    return shape * rate.log() - shape.lgamma() + (shape - 1) * value.log() - rate * value


def _cells(songs: Songs) -> Tensor:
    return cell_of_frame(songs.boundaries, songs.lengths, songs.pitch.shape[1])
