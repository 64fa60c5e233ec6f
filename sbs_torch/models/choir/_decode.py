"""From salience to one line for each part, by an HMM whose states are chords."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, pad

from sbs_torch.models.choir._network import PITCHES, Salience
from sbs_torch.models.choir._parts import LOWEST, Part
from sbs_torch.models.choir._priors import ChoirPriors
from sbs_torch.ops import HMM
from sbs_torch.ops._lattices import within

REST = PITCHES
_CHORDS, _SPARE_PITCHES = 40, 4
_WEIGHTS = {"parts": 1.0, "sung": 0.5, "harmony": 0.15, "change": 5.0, "interval": 0.7, "rest": 6.0}
_ALONE = {"sung": 1.0, "harmony": 0.3, "range": 0.5, "silent": 1.5, "unison": 1.5, "crossing": 3.0}


class ChordDecoder(nn.Module):
    """Each frame keeps its likeliest chords, found by a beam over the parts from the top down.

    A chord scores by the salience that it accounts for, by the intervals between its parts and by
    its pitch classes; a move between chords scores by each part's melodic interval. SATB also takes
    each part's own salience. Any other choir is sorted by range and by order alone.
    """

    def __init__(self, priors: ChoirPriors, parts: Sequence[Part]) -> None:
        super().__init__()
        self.priors, self.parts = priors, tuple(parts)
        self._learned = [part.voice for part in parts] == [0, 1, 2, 3]

    def forward(self, salience: Salience, lengths: Tensor | None = None) -> tuple[HMM, Tensor]:
        """The chain of a batch, and the chords [B, T, S, P] that its states are."""
        sung, size = salience.sung.clamp(-8, 5), salience.sung.shape[:2]
        heard = sung.sigmoid()
        if lengths is not None:
            heard = heard * within(lengths, size[1])[..., None]
        # A pitch stays a candidate across a short dip, so that a line can hold on to it.
        steady = avg_pool1d(heard.mT, 5, 1, 2).mT
        found = self._chords(*(x.flatten(0, 1) for x in (sung, steady, salience.parts)))
        chords, scores = (x.unflatten(0, size) for x in found)
        transition = scores.new_zeros(size[0], size[1] - 1, scores.shape[2], scores.shape[2])
        for line, part in zip(chords.unbind(3), self.parts, strict=True):
            transition += self._moves(part.voice)[line[:, :-1, :, None], line[:, 1:, None]]
        return HMM(scores, transition, None, lengths), chords

    @torch.no_grad()
    def decode(self, salience: Salience, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Each part's state [B, T, P] on the best path, and its posterior probability."""
        chain, chords = self(salience, lengths)
        best = chords.take_along_dim(chain.viterbi().states.clamp(min=0)[..., None, None], 2)
        return best[:, :, 0], (chain.marginals()[..., None] * (chords == best)).sum(2)

    def _chords(self, sung: Tensor, steady: Tensor, parts: Tensor) -> tuple[Tensor, Tensor]:
        """Of frames in any order."""
        w = _WEIGHTS | ({} if self._learned else _ALONE)
        candidates = pad(steady.topk(len(self.parts) + _SPARE_PITCHES).indices, (0, 1), value=REST)
        gain = w["sung"] * pad(sung, (0, 1)).gather(1, candidates)[:, None]
        chords, scores = candidates.new_zeros(len(sung), 1, 0), sung.new_zeros(len(sung), 1)
        new = candidates[:, None, :, None]
        for index, part in enumerate(self.parts):
            above = chords[:, :, None]
            both, apart = (above != REST) & (new != REST), above - new
            doubled = (both & (apart == 0)).any(3)
            own = self._own(part, parts, w).expand(len(sung), -1).gather(1, candidates)
            options = scores[..., None] + own[:, None] + gain * ~doubled
            for upper, higher in enumerate(self.parts[:index]):
                if self._learned or higher.voice < part.voice:
                    table = self.priors.apart[higher.voice, part.voice]
                    odds = (table - table.max() + 1).clamp(min=-5)[
                        apart[..., upper].clamp(-12, 36) + 12
                    ]
                    options = options + w["harmony"] * odds * both[..., upper]
            if not self._learned:
                options = (
                    options - w["unison"] * doubled - w["crossing"] * (both & (apart < 0)).sum(3)
                )
            last = index == len(self.parts) - 1
            scores, kept = options.flatten(1).topk(
                min(_CHORDS * (1 if last else 2), options[0].numel())
            )
            source = (kept // candidates.shape[1])[..., None].expand(-1, -1, index)
            chosen = candidates.gather(1, kept % candidates.shape[1])
            chords = torch.cat([chords.gather(1, source), chosen[..., None]], 2)
        classes = torch.zeros_like(chords[..., 0])
        for line in chords.unbind(2):
            classes |= (line != REST).long() << ((line + LOWEST) % 12)
        usual = (self.priors.chord[classes] - self.priors.chord.max() + 3).clamp(min=-4)
        return chords, scores + w["harmony"] * usual * ((chords != REST).sum(2) > 2)

    def _own(self, part: Part, parts: Tensor, w: dict[str, float]) -> Tensor:
        """[T or 1, K+1]: what speaks for each state in this part alone."""
        pitch = LOWEST + torch.arange(PITCHES, device=parts.device)
        outside = (part.low - pitch).clamp(min=0) + (pitch - part.high).clamp(min=0)
        if self._learned:
            return w["parts"] * parts[:, part.voice].clamp(min=-10) - pad(outside, (0, 1))
        off_centre = (pitch - (part.low + part.high) / 2) / (part.high - part.low) * 4
        return pad(-2 * outside - w["range"] * off_centre.square(), (0, 1), value=-w["silent"])[
            None
        ]

    def _moves(self, voice: int) -> Tensor:
        """[K+1, K+1], from → to."""
        table = self.priors.interval[voice]
        state = torch.arange(PITCHES, device=table.device)
        leap = state - state[:, None]
        odds = (table - table.max()).clamp(min=-7)[leap.clamp(-12, 12) + 12]
        moves = pad(
            _WEIGHTS["interval"] * odds - _WEIGHTS["change"], (0, 1, 0, 1), value=-_WEIGHTS["rest"]
        )
        return moves.fill_diagonal_(0)
