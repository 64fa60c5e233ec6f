"""Audio to what is believed, at each step, of the last frames and of the note being sung."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbs_torch.features._live_sound import LiveSound
from sbs_torch.models.live.chain import ONSET, REST, Chain, tallied
from sbs_torch.models.live.network import LiveNetwork, Past


class Belief(NamedTuple):
    onset: np.ndarray  # [VOTED] the probability of an onset in each of the last frames
    rest: np.ndarray  # [VOTED] and of a rest
    f0: float  # MIDI
    voiced: float  # probability
    pitch: float  # of the note
    spread: float  # semitones
    level: float  # dB


class Ear:
    """Hears one stream in torch, on any device and any number of steps at a time."""

    def __init__(self, network: LiveNetwork) -> None:
        self._network, self._device = network, network.register.device
        self._sound, self._chain, self._past = LiveSound(self._device), Chain(self._device), Past()

    def step(self, window: np.ndarray) -> Belief:
        """From [WINDOW] samples."""
        return self.hear(torch.tensor(window[None]))[0]

    @torch.inference_mode()
    def hear(self, windows: Tensor) -> list[Belief]:
        """From [S, WINDOW]. Rounding depends on S, so a live stream always takes one step."""
        sound = self._sound(windows.to(self._device)[None])
        heard = self._network(sound, self._past)
        states = self._chain(tallied(heard.votes, self._past)).marginals().cpu().numpy()
        level = 10 * sound.bands.amax((2, 3))
        rows = torch.cat([heard.f0, heard.voiced, heard.pitch, heard.spread, level]).T.tolist()
        return [Belief(x[:, ONSET], x[:, REST], *row) for x, row in zip(states, rows, strict=True)]
