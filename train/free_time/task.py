"""Conditional likelihood of labelled notes, through ``SemiMarkov``."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from sbs_torch._measures import note_scores
from sbs_torch.features._framing import neighbours
from sbs_torch.models.free_time import FreeTimeNetwork
from sbs_torch.models.free_time._notes import weighted_pitch
from sbs_torch.ops._lattices import within
from sbs_torch.train.corpus import Example
from sbs_torch.train.figures import piano_roll, table
from sbs_torch.train.free_time.data import reference_notes
from sbs_torch.train.task import NetworkTask

_PITCH_ERROR = 0.4  # semitones at which a note's pitch loss is half of its bound


class FreeTimeTask(NetworkTask):
    def __init__(self, width: int, dilations: list[int], **options: float) -> None:
        super().__init__(FreeTimeNetwork(width=width, dilations=tuple(dilations)), **options)

    def training_step(self, batch: Example) -> Tensor:
        pitch, lengths, states, starts = (
            batch[k] for k in ("pitch", "lengths", "states", "starts")
        )
        live = within(lengths, pitch.shape[1])
        potentials = self.network(pitch, batch["sound"], lengths)
        chain = self.network.chain(potentials, batch["state_pitch"], lengths)

        nominal = batch["state_pitch"].gather(1, (states - 1).clamp(min=0))
        nominal = nominal.masked_fill(states == 0, torch.nan).flatten()
        note = starts.flatten().cumsum(0)
        sung = weighted_pitch(pitch.flatten(), potentials.emphasis.flatten(), nominal, note)[1:]
        error = (sung - batch["label"][starts]).nan_to_num().square()

        near_onset = neighbours(starts.float(), 2, 0) @ pitch.new_tensor([0.4, 0.8, 1, 0.8, 0.4])
        logits = torch.stack([potentials.local_onset, potentials.local_sounding])[:, live]
        targets = torch.stack([near_onset.clamp(max=1), (states > 0).float()])[:, live]
        seconds = lengths.sum() / 100
        return self.log_losses(
            chain=-chain.log_prob((states, starts)).sum() / seconds,
            pitch=(error / (error + _PITCH_ERROR**2)).sum() * 3 / seconds,
            local=binary_cross_entropy_with_logits(logits, targets) * 15,
        )

    def validation_step(self, take: Example, index: int) -> None:
        notes = self.network.transcribe(take["pitch"], take["sound"].float())
        con, conp, conpoff = note_scores(notes, truth := reference_notes(take))
        self.log_measures(COn=con, COnP=conp, COnPOff=conpoff)
        if index == 0:
            self.log_figure("piano_roll", piano_roll(take["pitch"].cpu().numpy(), notes, truth))
            self.log_figure("intervals", table(self.network.interval, -12, 0.5, "semitones"))
            self.log_figure("durations", table(self.network.duration[:-1, 1], 10, 10, "ms"))
