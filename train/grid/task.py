"""Conditional likelihood of the written melody through ``BeatSegmental``; shifts are summed out."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from sbs_torch._measures import concordance
from sbs_torch.models.beat_segmental import GridNetwork, Songs
from sbs_torch.models.beat_segmental._cells import Cells, song_cells
from sbs_torch.models.beat_segmental._melody import melody_notes
from sbs_torch.ops._lattices import within
from sbs_torch.train.corpus import Example
from sbs_torch.train.figures import piano_roll, table
from sbs_torch.train.grid.data import STATES, unpack_whole
from sbs_torch.train.task import NetworkTask


class GridTask(NetworkTask):
    def __init__(self, width: int, dilations: list[int], max_shift: int, **options: float) -> None:
        network = GridNetwork(width=width, dilations=tuple(dilations), max_shift=max_shift)
        super().__init__(network, **options)

    def training_step(self, batch: Example) -> Tensor:
        cells, states = Cells(*(batch[name] for name in Cells._fields)), batch["states"]
        potentials = self.network(cells.maps, cells.lengths)
        known = within(cells.lengths, states.shape[1]) & (states >= 0)
        wrong = known[..., None] & (
            torch.arange(STATES + 1, device=self.device) != states[..., None]
        )
        clamped = potentials._replace(cell=potentials.cell.masked_fill(wrong, -torch.inf))
        free, labelled = (
            self.network.lattice(p, cells).log_partition() for p in (potentials, clamped)
        )
        stays = known & (states == states.roll(1, 1)) & (states < STATES)
        attack = binary_cross_entropy_with_logits(
            potentials.attack[stays], batch["attack"][stays].float(), reduction="sum"
        )
        count = known.sum().clamp(min=1)
        return self.log_losses(
            chain=(free - labelled).sum() / count,
            local=0.5
            * cross_entropy(potentials.local[known], states[known], reduction="sum")
            / count,
            attack=0.5 * attack / count,
        )

    def validation_step(self, song: Example, index: int) -> None:
        track, beats, truth = unpack_whole(song)
        songs = Songs.from_tracks([track], [beats]).to(self.device)
        notes = melody_notes(self.network.transcribe(songs), 0, track, beats)
        self.log_measures(concordance=concordance(notes, truth, track))
        if index == 0:
            cells = song_cells(songs)
            changes = self.network.lattice(self.network(cells.maps), cells).marginals().changes
            shifts = (changes.sum((0, 1)) / changes.sum()).clamp(min=1e-6).log()
            self.log_figure("piano_roll", piano_roll(track.pitch, notes, truth))
            self.log_figure("transitions", table(self.network.interval, -12, 1, "semitones"))
            self.log_figure("onset_shifts", table(shifts, -10 * self.network.max_shift, 10, "ms"))
