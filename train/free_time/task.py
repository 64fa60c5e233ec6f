"""Conditional likelihood of labelled notes, through ``SemiMarkov``."""

from torch import Tensor

from sbs_torch._measures import note_scores
from sbs_torch.models.free_time import FreeTimeNetwork
from sbs_torch.train.corpus import Example
from sbs_torch.train.figures import piano_roll, table
from sbs_torch.train.free_time.paths import path_losses, reference_notes
from sbs_torch.train.task import NetworkTask


class FreeTimeTask(NetworkTask):
    def __init__(self, width: int, dilations: list[int], **options: float) -> None:
        super().__init__(FreeTimeNetwork(width=width, dilations=tuple(dilations)), **options)

    def training_step(self, batch: Example) -> Tensor:
        potentials = self.network(batch["pitch"], batch["sound"], batch["lengths"])
        chain = self.network.chain(potentials, batch["state_pitch"], batch["lengths"])
        return self.log_losses(**path_losses(batch, batch["pitch"], potentials, chain))

    def validation_step(self, take: Example, index: int) -> None:
        notes = self.network.transcribe(take["pitch"], take["sound"].float())
        con, conp, conpoff = note_scores(notes, truth := reference_notes(take))
        self.log_measures(COn=con, COnP=conp, COnPOff=conpoff)
        if index == 0:
            self.log_figure("piano_roll", piano_roll(take["pitch"].cpu().numpy(), notes, truth))
            self.log_figure("intervals", table(self.network.interval, -12, 0.5, "semitones"))
            self.log_figure("durations", table(self.network.duration[:-1, 1], 10, 10, "ms"))
