"""The causal network's losses: F0 by the step, notes through the chain as it stands at each."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch._measures import note_scores
from sbs_torch._values import SAMPLE_RATE, Notes
from sbs_torch.features._live_sound import STEP_FRAMES, LiveSound, bin_pitch, step_windows
from sbs_torch.models.live.announcer import Announcer
from sbs_torch.models.live.chain import REST, Chain, tallied
from sbs_torch.models.live.ear import Ear
from sbs_torch.models.live.network import F0_LAG, NOTE_LAG, VOTED, Heard, LiveNetwork
from sbs_torch.pipelines.networks import model_of_kind
from sbs_torch.train.corpus import Example
from sbs_torch.train.free_time.paths import reference_notes
from sbs_torch.train.muon import muon_for
from sbs_torch.train.task import NetworkTask

_F0_WIDTH = 0.22  # semitones, of the target around the labelled F0
_CHAIN_STRIDE = 4  # steps between the chains that are scored: neighbours teach much the same
_YOUNG = 26  # frames: an older note's pitch has been announced already


class LiveTask(NetworkTask):
    """``start`` names a model to go on from, whose sizes then hold."""

    def __init__(
        self, channels: int, width: int, dilations: list[int], start: str | None, **options: float
    ) -> None:
        if start is None:
            network = LiveNetwork(channels=channels, width=width, dilations=tuple(dilations))
        else:
            network = model_of_kind(start, "live").train()
        super().__init__(network, **options)

    def make_optimizer(self, learning_rate: float, weight_decay: float) -> torch.optim.Optimizer:
        return muon_for(self, learning_rate, weight_decay)

    def on_fit_start(self) -> None:
        self._sound, self._chain = LiveSound(self.device), Chain(self.device)

    def training_step(self, batch: Example) -> Tensor:
        with torch.autocast(self.device.type, enabled=False):
            sound = self._sound(step_windows(batch["audio"]))
        heard = self.network(sound)
        with torch.autocast(self.device.type, enabled=False):
            paths = pad(batch["states"], (VOTED - STEP_FRAMES, 0), value=REST)
            some = slice(self.global_step % _CHAIN_STRIDE, None, _CHAIN_STRIDE)
            paths = paths.unfold(1, VOTED, STEP_FRAMES)[:, some].flatten(0, 1)
            chain = -self._chain(tallied(heard.votes)[:, some]).log_prob(paths).mean()
            return self.log_losses(
                f0=_f0_loss(heard, batch), chain=chain / 2, **_pitch_losses(heard, batch)
            )

    def validation_step(self, take: Example, index: int) -> None:
        announcer, samples = Announcer(), take["samples"].float()
        beliefs = Ear(self.network).hear(step_windows(samples[None])[0])
        said = [note for belief in beliefs for note in announcer.step(belief)]
        said += announcer.finish(len(samples) / SAMPLE_RATE)
        ended = np.reshape([note[:5] for note in said if note.offset is not None], (-1, 5))
        scores = note_scores(Notes(*ended.T), reference_notes(take))
        data: Any = self.trainer.datamodule  # type: ignore[attr-defined]
        names = (f"{data.names[int(take['corpus'])]} {x}" for x in ("COn", "COnP", "COnPOff"))
        self.log_measures(**dict(zip(names, scores, strict=True)))


def _lagged(values: Tensor, lag: int) -> Tensor:
    """Of [B, T] frames, the one ``lag`` before each step's end."""
    return pad(values, (lag, 0))[:, STEP_FRAMES::STEP_FRAMES][:, : values.shape[1] // STEP_FRAMES]


def _f0_loss(heard: Heard, batch: Example) -> Tensor:
    f0, known = _lagged(batch["f0"], F0_LAG), _lagged(batch["known"], F0_LAG)
    bins = bin_pitch(torch.arange(heard.salience.shape[2] - 1, device=f0.device))
    target = (-((bins - f0.nan_to_num()[..., None]) / _F0_WIDTH).square() / 2).softmax(2)
    surprise = -(target * heard.salience[..., :-1]).sum(2)
    surprise = surprise * ((f0 > bins[0]) & (f0 < bins[-1]))
    return (surprise.where(~f0.isnan(), -heard.salience[..., -1]) * known).mean()


def _pitch_losses(heard: Heard, batch: Example) -> dict[str, Tensor]:
    """Student's t about the pitch, and a pull of the weights toward the F0s that are near it."""
    states, pitch, age = (_lagged(batch[name], NOTE_LAG) for name in ("states", "pitch", "age"))
    weight = (states != REST) * torch.where(age < _YOUNG, 1, 0.2)
    error = (heard.pitch - pitch) / heard.spread
    surprise = heard.spread.log() + 2 * (error.square() / 3).log1p()
    near = -(heard.recent - pitch[..., None]).square().log1p()
    return {
        "pitch": (surprise * weight).mean(),
        "weights": -((heard.weights + near).logsumexp(2) * weight).mean() / 4,
    }
