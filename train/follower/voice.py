"""The follower's voice network: pitch, voicing and the age of the note, frame by frame."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from sbs_torch.features._live_spectrum import windows_of
from sbs_torch.features._live_stack import LOWEST, SEMITONES, THIRDS, LiveStack
from sbs_torch.models.follower._voice import AGES, Voice, VoiceNetwork
from sbs_torch.pipelines.networks import model_of_kind
from sbs_torch.train.corpus import Example
from sbs_torch.train.muon import muon_for
from sbs_torch.train.task import NetworkTask

_STRIDE, _HEARD = 4, 1
"""Of the labels' 10 ms frames, a hop has four. It is labelled by its second, 30 ms from its end."""
_PITCH_WIDTH = 0.25  # semitones, of the target around the labelled F0


class VoiceTask(NetworkTask):
    """``start`` names a model to go on from, whose sizes then hold."""

    def __init__(self, channels: int, width: int, start: str | None, **options: float) -> None:
        if start is None:
            network = VoiceNetwork(channels, width)
        else:
            network = model_of_kind(start, "follower_voice").train()
        super().__init__(network, **options)

    def make_optimizer(self, learning_rate: float, weight_decay: float) -> torch.optim.Optimizer:
        return muon_for(self.network, learning_rate, weight_decay)

    def training_step(self, batch: Example) -> Tensor:
        voice = self._heard(batch["audio"][:, 0])
        pitch, known, sung = (_each_hop(batch[x], voice) for x in ("pitch", "known", "sung"))
        voiced, distance = ~pitch.isnan(), _bin_pitch(voice) - pitch.nan_to_num()[..., None]
        target = (-(distance / _PITCH_WIDTH).square() / 2).softmax(2)
        in_range = distance.abs().amin(2) < 1

        frame = torch.arange(batch["starts"].shape[1], device=self.device)
        # A note that the excerpt cuts into did not begin there.
        latest = torch.where(batch["starts"] & (frame > 0), frame, -100).cummax(1).values
        age = (_each_hop(frame - latest, voice) // _STRIDE).clamp(max=AGES - 1)
        has_notes = batch["weight"] * (voiced == sung).all(1)
        return self.log_losses(
            pitch=-((target * voice.pitch).sum(2) * (in_range & known)).mean(),
            voicing=1.5
            * binary_cross_entropy_with_logits(voice.voiced, voiced.float(), known.float()),
            age=-2 * (voice.age.gather(2, age[..., None])[..., 0] * has_notes[:, None]).mean(),
        )

    def validation_step(self, take: Example, index: int) -> None:
        voice = self._heard(take["samples"].float()[None])
        pitch = _each_hop(take["pitch"][None], voice)
        right = (_bin_pitch(voice)[voice.pitch.argmax(2)] - pitch).abs() < 0.5
        setting = "mixed" if "mixed" in take else "alone"
        measures = {
            f"{setting} pitch": right.sum() / (~pitch.isnan()).sum().clamp(min=1),
            f"{setting} voicing": ((voice.voiced < 0) == pitch.isnan()).float().mean(),
        }
        self.log_measures(**{name: float(value) for name, value in measures.items()})

    def _heard(self, samples: Tensor) -> Voice:
        with torch.autocast(self.device.type, enabled=False):
            features = LiveStack(self.device)(windows_of(samples))
        return self.network(*features, {})


def _each_hop(labels: Tensor, voice: Voice) -> Tensor:
    return labels[:, _HEARD::_STRIDE][:, : voice.voiced.shape[1]]


def _bin_pitch(voice: Voice) -> Tensor:
    return LOWEST + (torch.arange(SEMITONES * THIRDS, device=voice.pitch.device) - 1) / THIRDS
