"""The search of a sung line. A few pitches fit many places, so it also weighs onsets and rhythm."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch.models.follower._events import Events, written_frames
from sbs_torch.models.follower._model import Timing
from sbs_torch.models.follower._particles import Habits, Heard, Place, evenly_drawn
from sbs_torch.models.follower._search import Handover

_YOUNG = 4  # slots, one for each of a note's first frames
_RIGHT, _WRONG = _YOUNG, _YOUNG + 1  # the slots after those

# The chances, for each note, that the singer jumps, leaves it out, sings another pitch, or is
# succeeded by something that is not in the score; and that a jump is into a new key.
_JUMP, _OMITTED, _MISSED, _ASTRAY, _NEW_KEY = 0.01, 0.005, 0.02, 1e-3, 0.02
_FORGIVEN = 0.7  # how far a wrong note's likelihood goes toward that of the best pitch
_MID_SCORE = 0.1  # the odds of a start elsewhere, against one at the first note
_FREE_HAZARD, _TO_FIRST, _TO_ANY = 0.08, 0.2, 0.02  # of a note that is not in the score
_NEAR, _FAR = 40, 0.03  # events within which most jumps land, and the odds of a place far off
_OPENING = 4  # events over which the chance of a false start falls to 1/e
_NEW_TEMPO, _LOOSER = 0.03, 0.01  # variances added: to the log tempo by a jump, and to log lengths
_FADING, _KEY_MEMORY = 0.9, 0.02  # a frame


class LineSearch:
    """The particles' model, with jumps, filtered over every event and key at once.

    Each event has a slot for each of its first frames, one for the rest of it, and one for the
    rest of it at a wrong pitch. A slot holds the belief in each key, and the mean age and tempo of
    the paths that meet there. Event 0 stands for all that is not in the score: its last slot is the
    wait, and the others are notes of any pitch.
    """

    every = 2
    handover = Handover(nearby=1, lead=10, found=0.4, weight=0.9)

    def __init__(self, events: Events, timing: Timing, habits: Habits) -> None:
        assert habits.restart is not None
        self._timing, self._habits = timing._replace(spread=timing.spread + _LOOSER), habits
        (batch, count), last = events.quarter.shape, events.counts[:, None] - 1
        index = torch.arange(count, device=last.device)
        slot = torch.arange(_WRONG + 1, device=last.device)[:, None]
        self._free, self._waiting = index == 0, (index == 0) & (slot == _WRONG)
        self._event = index.clamp(min=1).masked_fill(self._waiting, 0).expand(batch, -1, -1)
        self._frames = written_frames(events)[:, None]
        self._written = ((index > 0) & (index <= last)).float()
        self._anywhere, self._first = self._written / last, (index == 1).float()
        self._index, self._landing = index, self._anywhere
        self._restart = habits.restart * (-index / _OPENING).exp() * self._written
        self._ends = (index < last).float()[:, None]
        missed = _MISSED * self._written[:, None] * self._ends
        self._fates = torch.cat([1 - missed, missed], 1)
        self._forgiven = _FORGIVEN * self._written[..., None]
        # The floor keeps the numbers out of the slow subnormal range.
        self._floor = 1e-20 * (index <= last)[:, None, :, None]

        self._belief = (self._waiting[..., None] * habits.keys).expand(batch, -1, -1, -1)
        self._mass = self._belief.sum(3)
        # A slot's fields: its age, and the mean and variance of the log slowness.
        self._fresh = pad(pad(timing.doubt[None], (1, 0)), (1, 0), value=1)[:, None, None]
        self._fields = self._fresh[..., None].expand(-1, *self._mass.shape)
        self._key = habits.keys.expand(batch, -1)  # the one that was last followed
        self._alert = torch.zeros_like(last, dtype=self._mass.dtype)

    def hear(self, heard: Heard) -> None:
        age, slowness, doubt = self._fields
        expected = self._frames * slowness.exp()
        hazard = self._timing.hazard(age, expected, doubt).masked_fill(self._free, _FREE_HAZARD)
        hazard = hazard.where(~self._waiting, self._habits.start) * heard.sounding[..., None]
        change, narrowed = self._timing.updated(age, expected, doubt)
        tempo = torch.stack([torch.ones_like(age), (slowness + change).clamp(-1.1, 1.1), narrowed])
        keys, fields = self._entering(
            (self._belief * hazard[..., None]).sum(1), tempo * (self._mass * hazard), heard.sounding
        )
        begun = keys * heard.begun(self._event[:, 0])

        held = heard.held(*(x.flatten(1) for x in (self._event, age, expected)))
        held = held.view_as(self._belief)
        held[:, _WRONG].lerp_(held[:, _WRONG].amax(2, keepdim=True), self._forgiven)
        # A long silence is a pause, and no reason to prefer a place with a written rest.
        self._alert = torch.maximum(self._alert * _FADING, heard.sounding)
        stays = (1 - hazard * self._ends) * (1 - self._restart * heard.sounding)[:, None]
        alert, stays = self._alert[..., None, None], stays[..., None]
        kept = held.mul_(stays * alert).add_(stays * (1 - alert)).mul_(self._belief)
        self._grow(begun, fields, kept)
        followed = self._belief[:, _RIGHT, 1:].sum(1)
        self._key = self._key + _KEY_MEMORY * heard.sounding * (
            followed - self._key * followed.sum(1, keepdim=True)
        )

    def look(self, place: Place, sounding: Tensor, sure: Tensor) -> Tensor:
        landing = (
            (-(self._index - place.event[:, None]).abs() / _NEAR).exp() + _FAR
        ) * self._written
        self._landing = landing / landing.sum(1, keepdim=True)
        return self._mass.sum(1)

    def guesses(self, among: Tensor, place: Place) -> Tensor:
        drawn = evenly_drawn((self._mass * among[:, None]).flatten(1))[..., None]
        fields = torch.cat([self._event[None], self._fields]).flatten(2).permute(1, 2, 0)
        keys = self._belief.flatten(1, 2).take_along_dim(drawn, 1)
        return torch.cat([fields.take_along_dim(drawn, 1), keys / keys.sum(2, keepdim=True)], 2)

    def _entering(self, keys: Tensor, tempo: Tensor, sounding: Tensor) -> tuple[Tensor, Tensor]:
        """The belief [B, J, K] in each event's beginning now, and its fields [3, B, J].

        From the ``keys`` [B, J, K] that leave each event, and the ``tempo`` [3, B, slots, J]: the
        belief that leaves each slot, alone and times its mean and variance.
        """
        prior = self._habits.keys
        free, waited = tempo[0, :, :_WRONG, :1].sum(1), tempo[0, :, _WRONG, :1]
        keys, tempo = keys * self._written[..., None], tempo.sum(2) * self._written
        anywhere = tempo.sum(2, keepdim=True)
        again = sounding * (self._mass.sum(1) * self._restart).sum(1, keepdim=True)
        starting = (_TO_FIRST * free + waited + again) * self._first
        starting = starting + _TO_ANY * free * self._landing + _MID_SCORE * waited * self._anywhere
        astray = (1 - _TO_FIRST - _TO_ANY) * free + _ASTRAY * anywhere[0]

        sources = starting, _JUMP * self._landing, astray * self._free
        their_keys = (
            self._key.lerp(prior, 0.1),
            keys.sum(1).lerp(anywhere[0] * prior, _NEW_KEY),
            torch.full_like(self._key, 1 / len(prior)),
        )
        keys = _onward(keys.mT).mT @ self._habits.drift * self._written[..., None]
        keys = keys.baddbmm(torch.stack(sources, 2), torch.stack(their_keys, 1))

        anywhere[2] += _NEW_TEMPO * anywhere[0]
        tempo = _onward(tempo) + sources[1] * anywhere + self._fresh * (starting + 1e-30)
        return keys, tempo / tempo[0]

    def _grow(self, begun: Tensor, fields: Tensor, kept: Tensor) -> None:
        """Move each young slot into the next, and the last of them into the two old ones."""
        mass, older = kept.sum(3), self._fields.clone()
        older[0] += 1
        last, old = slice(_YOUNG - 1, _YOUNG), slice(_YOUNG, None)
        joining = mass[:, last] * self._fates
        merged = older[:, :, old].lerp(
            older[:, :, last], joining / (joining + mass[:, old] + 1e-30)
        )
        self._fields = torch.cat([fields[:, :, None], older[:, :, : _YOUNG - 1], merged], 2)
        joined = kept[:, old].addcmul(kept[:, last], self._fates[..., None])
        belief = torch.cat([begun[:, None], kept[:, : _YOUNG - 1], joined], 1)
        self._belief = belief.div_(belief.sum((1, 2, 3), keepdim=True)).add_(self._floor)
        self._mass = self._belief.sum(3)


def _onward(leaving: Tensor) -> Tensor:
    """[..., J]: what arrives at each event, of what leaves the two before it."""
    return pad(leaving, (1, -1)).lerp(pad(leaving, (2, -2)), _OMITTED)
