"""The melody network's losses: the front end's by the frame, and the notes' through the chain."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from sbs_torch._measures import melody_scores, note_scores
from sbs_torch._values import PitchTrack, midi_to_hz
from sbs_torch.features._harmonic_stack import STRIDE, bin_pitch, measure_levels
from sbs_torch.models.melody.listening import listen
from sbs_torch.models.melody.network import MelodyNetwork
from sbs_torch.pipelines.networks import model_of_kind
from sbs_torch.train.corpus import Example
from sbs_torch.train.figures import piano_roll
from sbs_torch.train.free_time.paths import path_losses, reference_notes
from sbs_torch.train.muon import muon_for
from sbs_torch.train.task import NetworkTask

_PITCH_WIDTH = 0.22  # semitones, of the target around the labelled F0


class MelodyTask(NetworkTask):
    """``start`` names a model to go on from, whose sizes then hold."""

    def __init__(
        self, channels: int, width: int, dilations: list[int], start: str | None, **options: float
    ) -> None:
        if start is None:
            network = MelodyNetwork(channels=channels, width=width, dilations=tuple(dilations))
        else:
            network = model_of_kind(start, "melody").train()
        super().__init__(network, **options)

    def make_optimizer(self, learning_rate: float, weight_decay: float) -> torch.optim.Optimizer:
        return muon_for(self, learning_rate, weight_decay)

    def training_step(self, batch: Example) -> Tensor:
        audio, counts = batch["audio"], batch["lengths"]
        lengths = torch.full_like(counts, audio.shape[2])
        levels = measure_levels(audio[:, 0], lengths)
        salience = self.network.salience(audio, lengths, levels)
        # The notes' labels must not bend the F0: those of some corpora run sharp.
        fixed = salience._replace(pitch=salience.pitch.detach())
        frames = self.network.frames(audio[:, 0], lengths, levels, fixed, batch["told"])
        with torch.autocast(audio.device.type, enabled=False):
            chain = self.network.chain(frames, fixed.pitch, batch["state_pitch"], counts)
            notes = path_losses(batch, frames.traced, frames.potentials, chain)

        pitch, known, band = (batch[name][:, ::STRIDE] for name in ("pitch", "known", "band"))
        voiced = ~pitch.isnan()
        distance = (bin_pitch(audio.device) - pitch.nan_to_num()[..., None]) / _PITCH_WIDTH
        surprise = -((-distance.square() / 2).softmax(2) * salience.pitch).sum(2)
        speech = batch["speech"][:, None].expand_as(batch["sung"])
        return self.log_losses(
            salience=6 * (surprise * (voiced & known)).mean(),
            voicing=5 * _bernoulli(salience.voiced, voiced, known)
            + 5 * _bernoulli(frames.voiced, batch["sung"], batch["known"]),
            band=_bernoulli(salience.accompanied, band, torch.ones_like(band)),
            speech=2 * _bernoulli(frames.spoken, speech, batch["sung"]),
            **{name: loss / 2 for name, loss in notes.items()},
        )

    def validation_step(self, take: Example, index: int) -> None:
        with torch.autocast(self.device.type, enabled=False):
            melody = listen(self.network, [take["samples"].float()[None]], None)[0]
        data: Any = self.trainer.datamodule  # type: ignore[attr-defined]
        name = data.names[int(take["corpus"])] + "+band" * ("mixed" in take)
        notes, pitch = melody.evidence.notes, melody.evidence.pitch
        if take["labelled"]:
            scores = note_scores(notes, truth := reference_notes(take))
            measures = dict(zip(("COn", "COnP", "COnPOff"), scores, strict=True))
            if index % 9 == 0:
                self.log_figure(name, piano_roll(pitch.cpu().numpy(), notes, truth))
        else:
            hertz = (np.nan_to_num(midi_to_hz(x.cpu().numpy())) for x in (pitch, take["pitch"]))
            measures = dict(zip(("RPA", "OA"), melody_scores(*map(PitchTrack, hertz)), strict=True))
        self.log_measures(**{f"{name} {key}": value for key, value in measures.items()})
        self.log_measures(setting=float(melody.accompanied == ("mixed" in take)))


def _bernoulli(logit: Tensor, target: Tensor, counted: Tensor) -> Tensor:
    return binary_cross_entropy_with_logits(logit, target.float(), counted.float())
