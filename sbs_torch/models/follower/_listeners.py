"""From samples to estimates: by templates, by the voice network, or by whichever is surer."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from sbs_torch._values import Score
from sbs_torch.features._live_spectrum import HOP_SAMPLES, WINDOW
from sbs_torch.features._live_stack import LOWEST, SEMITONES, LiveStack
from sbs_torch.models.follower._chords import ChordEar
from sbs_torch.models.follower._events import score_events
from sbs_torch.models.follower._line import LineEar, LineModel, Sung, folded
from sbs_torch.models.follower._model import FollowerModel
from sbs_torch.models.follower._tracker import Estimate, Tracker
from sbs_torch.models.follower._voice import Memory, VoiceNetwork

Performer = Literal["auto", "voice", "instruments"]

_ONE_LINE = 0.9  # the share of a score's notes in its top line, from which it counts as that line
_RECENT, _LEAD = 0.08, 0.3  # a frame's share of the recent confidence, and the lead that counts
_CONVINCED = 0.9  # any band's introduction fits a first note or two, so less does not count
_SETTLED = 75  # frames of being sure, after which the voice is followed alone


class Models(NamedTuple):
    templates: FollowerModel
    voice: VoiceNetwork
    line: LineModel


class Listener:
    """Follows a score of one line as a voice, and any other by its templates.

    With "auto", a line is followed both ways until the voice is found, since it may be played by
    an instrument in a band, which the voice network has learned to pass over.
    """

    window, hop = WINDOW, HOP_SAMPLES

    def __init__(
        self,
        models: Models,
        scores: Sequence[Score],
        performer: Performer,
        seed: int,
        device: torch.device,
    ) -> None:
        def seeded() -> torch.Generator:  # one each, so that no stream depends on the others
            return torch.Generator().manual_seed(seed)

        lines = [score.melody() for score in scores]
        sung = [
            performer == "voice" or (performer == "auto" and _could_be_sung(line, score))
            for line, score in zip(lines, scores, strict=True)
        ]
        self._sung = self._by_voice = torch.tensor(sung, device=device)
        self._voice: Tracker[Sung] | None = None
        self._templates: Tracker[Tensor] | None = None
        if any(sung):
            events = score_events(lines).to(device)
            self._voice = Tracker(LineEar(models.line, events), events, seeded())
            self._network, self._stack, self._memory = models.voice, LiveStack(device), Memory()
        if performer != "voice":
            events = score_events(scores).to(device)
            self._templates = Tracker(ChordEar(models.templates, events), events, seeded())
        self._lead = self._sure = torch.zeros(len(scores), device=device)

    def step(self, samples: Tensor) -> Estimate:
        """From the latest [B, window] samples."""
        if self._voice is None:
            assert self._templates is not None
            return self._templates.step(samples)
        sung = folded(self._network(*self._stack(samples[:, None]), self._memory))
        voice = self._voice.step(Sung(*(field[:, 0] for field in sung)))
        if self._templates is None:
            return voice

        played = self._templates.step(samples)
        claim = played.confidence * (played.confidence > _CONVINCED)
        self._lead = self._lead.lerp(claim - voice.confidence, _RECENT)
        self._sure = self._sure + (self._by_voice & (voice.confidence > 0.9))
        settled = self._sure >= _SETTLED
        margin = torch.where(self._by_voice, _LEAD, 0.0)
        self._by_voice = self._sung & (settled | (self._lead <= margin))
        if settled.all():
            self._templates = None
        return Estimate(*(a.where(self._by_voice, b) for a, b in zip(voice, played, strict=True)))


def _could_be_sung(line: Score, score: Score) -> bool:
    in_range = (line.pitch >= LOWEST) & (line.pitch < LOWEST + SEMITONES)
    return bool(in_range.all()) and len(line) >= _ONE_LINE * len(score)
