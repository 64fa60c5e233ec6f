"""The beat-segmental model with learned, pitch-equivariant potentials."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import dropout2d, pad
from torch.nn.utils.rnn import pad_sequence

from sbs_torch.models.beat_segmental._cells import CHANNELS, MARGIN, Cells, batch_cells, song_cells
from sbs_torch.models.beat_segmental._melody import REST, Melody
from sbs_torch.models.beat_segmental._songs import Songs
from sbs_torch.nn import MaskedBatchNorm
from sbs_torch.ops import BeatSegmental
from sbs_torch.ops._lattices import within

MAX_INTERVAL = 12
_CURVE_REACH, _CURVE_STEPS = 4, 4  # semitones on each side of a state, and knots to a semitone
_BLOCK = 2048  # cells that the network takes at once
_REST_ODDS = 3.0
_DROPOUT = 0.2  # a few dozen songs are soon learned by heart


class CellPotentials(NamedTuple):
    """What the network says of each cell. The last state is the rest."""

    cell: Tensor  # [B, N, K+1]
    shift: Tensor  # [B, N, W], of the cell's left boundary
    change: Tensor  # [B, N, W]
    attack: Tensor  # [B, N]: the logit that a note starts here, if the pitch stays
    local: Tensor  # [B, N, K+1]: logits that stand without the chain, trained beside it


class GridNetwork(nn.Module):
    """A convolutional network over cells and semitones, under ``BeatSegmental``.

    No weight belongs to a particular pitch, so transposing the input transposes the result.
    """

    def __init__(
        self, *, width: int = 32, dilations: tuple[int, ...] = (1, 1, 2, 4, 1), max_shift: int = 4
    ) -> None:
        super().__init__()
        self.config = {"width": width, "dilations": list(dilations), "max_shift": max_shift}
        self.max_shift, self._reach = max_shift, sum(dilations) + len(dilations) + 1
        self.stem = nn.Conv2d(CHANNELS, width, 1)
        self.blocks = nn.ModuleList(_Block(width, step) for step in dilations)
        self.note_head = nn.Conv2d(width, 2, 1)
        self.cell_head = nn.Sequential(
            nn.Conv1d(2 * width, width, 3, padding=1),
            nn.ReLU(),
            nn.Conv1d(width, 3 + 2 * (2 * max_shift + 1), 1),
        )
        self.interval = nn.Parameter(torch.zeros(2 * MAX_INTERVAL + 1))
        self.rest = nn.Parameter(torch.zeros(2))  # into and out of one
        self.curve = nn.Parameter(torch.zeros(2 * _CURVE_REACH * _CURVE_STEPS + 1))

    def forward(
        self, maps: Tensor, lengths: Tensor | None = None, *, states: Tensor | None = None
    ) -> CellPotentials:
        """From the maps [B, N, K, C] of ``Cells``. If they are padded, ``lengths`` and ``states``
        [B] say how many cells and semitones each song has."""
        live = None if lengths is None else within(lengths, maps.shape[1])
        absent = None if states is None else ~within(states, maps.shape[2])[:, None, None]
        hidden = self.stem(dropout2d(maps.permute(0, 3, 1, 2), _DROPOUT / 2, self.training))
        hidden = _only(live, absent, hidden)
        for block in self.blocks:
            change = block(dropout2d(hidden, _DROPOUT, self.training), live, absent)
            hidden = _only(live, absent, hidden + change)
        hidden = hidden.relu()
        note, local = _without(absent, self.note_head(hidden).float()).unbind(1)
        likely = (hidden * local.softmax(2)[:, None]).sum(3)
        rest, local_rest, attack, shift, change = (
            self.cell_head(torch.cat([hidden.amax(3), likely], 1))
            .float()
            .mT.split([1, 1, 1, *[2 * self.max_shift + 1] * 2], 2)
        )
        return CellPotentials(
            torch.cat([note, rest], 2),
            shift.log_softmax(2),
            change,
            attack[..., 0],
            torch.cat([local, local_rest], 2),
        )

    def lattice(
        self, potentials: CellPotentials, cells: Cells, interval: Tensor | None = None
    ) -> BeatSegmental:
        """The distribution over melodies; ``interval`` [25] is added to the learned table."""
        state = torch.arange(cells.maps.shape[2], device=cells.maps.device)
        place = (cells.pitch.nan_to_num(-99)[..., None] - state + _CURVE_REACH) * _CURVE_STEPS
        knot = place.round().long().clamp(0, len(self.curve) - 1)
        emission = (self.curve - self.curve[0]).gather(0, knot.flatten()).view_as(knot)
        table = self.interval if interval is None else self.interval + interval
        moves = table[(state - state[:, None]).clamp(-MAX_INTERVAL, MAX_INTERVAL) + MAX_INTERVAL]
        transition = pad(moves, (0, 1, 0, 1))
        transition[:-1, -1], transition[-1, :-1] = self.rest
        return BeatSegmental(
            pad(3 * emission, (0, 1)),
            cells.boundaries,
            transition,
            pad(potentials.shift, (0, 0, 0, 1)),
            None,
            cells.lengths,
            cell=potentials.cell,
            change=pad(potentials.change, (0, 0, 0, 1)),
        )

    @torch.no_grad()
    def transcribe(
        self,
        songs: Songs,
        *,
        interval: Tensor | None = None,
        shift: Tensor | None = None,
        span: int | None = None,
    ) -> Melody:
        """Each cell's likeliest note. ``interval`` [25] and ``shift`` [W] are a singer's own.

        On a device the songs are one batch. To spare it a wait, give the largest of their ``span``.
        A song that spans more then gets only rests, with a confidence of NaN.
        """
        if songs.pitch.device.type == "cpu":  # where padding would only add work
            rows = [
                self._melody(song_cells(songs, item), None, interval, shift)
                for item in range(len(songs.lengths))
            ]
            fields = zip(zip(*rows, strict=True), (REST, 0, 0), strict=True)
            return Melody(*(pad_sequence([x[0] for x in own], True, fill) for own, fill in fields))
        span = int(songs.span.max()) if span is None else span
        melody = self._melody(batch_cells(songs, span), songs.span + 2 * MARGIN, interval, shift)
        cut = (songs.span > span)[:, None]
        confidence = melody.confidence.masked_fill(cut, torch.nan)
        return Melody(melody.midi.masked_fill(cut, REST), melody.attack, confidence)

    def _melody(
        self, cells: Cells, states: Tensor | None, interval: Tensor | None, shift: Tensor | None
    ) -> Melody:
        """``states`` is None if nothing is padded."""
        parts = []
        for first in range(0, cells.maps.shape[1], _BLOCK):
            start = max(first - self._reach, 0)
            maps = cells.maps[:, start : first + _BLOCK + self._reach]
            block = self(maps, None if states is None else cells.lengths - start, states=states)
            parts.append([field[:, first - start :][:, :_BLOCK] for field in block])
        potentials = CellPotentials(*(torch.cat(field, 1) for field in zip(*parts, strict=True)))
        if shift is not None:
            potentials = potentials._replace(shift=potentials.shift + shift)
        posterior = self.lattice(potentials, cells, interval).marginals().states
        return best_melody(posterior, potentials.attack, cells)


def best_melody(posterior: Tensor, attack: Tensor, cells: Cells) -> Melody:
    """From [B, N, K+1] probabilities. A sung cell rests only if that is much the likeliest."""
    confidence, state = posterior[..., :-1].max(2)
    sung = pad((~cells.pitch.isnan()).cumsum(1), (1, 0)).gather(1, cells.boundaries).diff() > 0
    rests = posterior[..., -1] > confidence * torch.where(sung, _REST_ODDS, 1)
    # Written notes often outlast the voice, but a rest should begin where the singing stops.
    cell, live = (
        torch.arange(rests.shape[1], device=rests.device),
        within(cells.lengths, sung.shape[1]),
    )
    following = cell.where(sung | rests, cells.lengths[:, None] - 1).flip(1).cummin(1).values
    rests = rests.gather(1, following.flip(1)) | ~live
    midi = torch.where(rests, REST, state + cells.lowest[:, None])
    return Melody(midi, (attack > 0) & live, confidence)


def _only(live: Tensor | None, absent: Tensor | None, hidden: Tensor) -> Tensor:
    """Zeros in the padding, as a convolution finds past the edges of an unpadded song."""
    hidden = hidden if live is None else hidden * live[:, None, :, None]
    return hidden if absent is None else hidden.masked_fill(absent, 0)


def _without(absent: Tensor | None, scores: Tensor) -> Tensor:
    return scores if absent is None else scores.masked_fill(absent, -torch.inf)


class _Block(nn.Module):
    """A convolution, with what is sung at any pitch added at every pitch."""

    def __init__(self, width: int, step: int) -> None:
        super().__init__()
        self.near = nn.Conv2d(width, width, 3, padding=(step, 1), dilation=(step, 1), bias=False)
        self.across = nn.Conv1d(width, width, 3, padding=1)
        self.out = nn.Sequential(MaskedBatchNorm(width), nn.ReLU(), nn.Conv2d(width, width, 1))

    def forward(self, hidden: Tensor, live: Tensor | None, absent: Tensor | None) -> Tensor:
        norm, activate, mix = self.out
        heard = self.near(hidden) + self.across(_without(absent, hidden).max(3).values)[..., None]
        return mix(activate(norm(heard, live)))
