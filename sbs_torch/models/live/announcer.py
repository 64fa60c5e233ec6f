"""When to say that a note has begun or ended, which cannot be taken back."""

import cmath
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from sbs_torch._values import HOP
from sbs_torch.features._live_sound import STEP_FRAMES
from sbs_torch.models.free_time._notes import SHORTEST_NOTE
from sbs_torch.models.live.ear import Belief
from sbs_torch.models.live.network import NOTE_LAG, VOTED

LATENCY, LATENCIES = 0.24, (0.06, 0.5)
"""Seconds that a note may wait to be announced: as a rule, and the range that can be asked for."""

_KEPT = 64  # frames, enough for the longest wait
_FRESH = VOTED - 4  # frames that are revised: at its far end the chain knows too little
_REACH = 4  # frames on each side whose probability counts toward an onset
_PEAK = np.bartlett(2 * _REACH + 1)
_APART = 7  # frames between onsets, at least
_LIKELY, _SURE = 0.45, 0.7  # an onset's probability, when the time is up and before
_EARLIEST = 0.5  # of the latency
_SPREAD = 0.21  # semitones of doubt with which a pitch is announced when the time is nearly up
_PROMPT, _PROMPT_SHARE = 0.6, 0.56  # this much of the latency should do for this share of notes
_EASING = 0.2  # of the log of the doubt that is allowed, for each note that upsets that share
_AGREED = 0.92  # the share of sure notes that agree with the labels, on validation takes
_END_WAIT = 0.6  # of the latency
_TUNING_MEMORY, _TUNING_PRIOR = 0.95, 5.0  # from note to note; the weight of A = 440 Hz, in notes


class LiveNote(NamedTuple):
    onset: float
    offset: float | None  # until it has ended
    pitch: float
    midi: int
    confidence: float
    level: float  # dB


class Announcer:
    """Announces a note once it is sure of it, or when ``latency`` seconds would otherwise pass.

    Times within are frames from the start of the stream.
    """

    def __init__(self, latency: float = LATENCY) -> None:
        self._wait = latency / HOP
        self._onset, self._rest = np.zeros(_KEPT), np.ones(_KEPT)
        self._beliefs: deque[Belief] = deque(maxlen=_KEPT // STEP_FRAMES)
        self._now = 0
        self._free = 0  # the first frame in which a new note may begin
        self._sounding: LiveNote | None = None
        self._tuning = 0j
        self._ease = 0.0  # rises for a singer whose pitch is always in doubt

    def step(self, belief: Belief) -> list[LiveNote]:
        """The notes that begin, without an offset, and those that end, in the order of time."""
        self._now += STEP_FRAMES
        self._beliefs.append(belief)
        for kept, revised in ((self._onset, belief.onset), (self._rest, belief.rest)):
            kept[:-STEP_FRAMES] = kept[STEP_FRAMES:]
            kept[-_FRESH:] = revised[-_FRESH:]
        said = []
        while (found := self._next_onset(self._free)) and (note := self._ripe(*found)):
            said += [*self._end(self._now, note.onset), note]
            self._sounding, self._free = note, round(found[0]) + _APART
            prompt = self._now - found[0] <= _PROMPT * self._wait
            self._ease = min(max(self._ease + _EASING * (_PROMPT_SHARE - prompt), 0), 1)
        settled = self._now - round(_END_WAIT * self._wait)
        return said + self._end(min(settled, round(found[0])) if found else settled)

    def finish(self, time: float) -> list[LiveNote]:
        """End the note that is sounding, at ``time`` seconds if not before."""
        return self._end(self._now, time)

    def _next_onset(self, first: int) -> tuple[float, float] | None:
        """The time and probability of the earliest likely onset from frame ``first`` on."""
        first = max(first, self._now - _KEPT)
        chance = self._onset[_KEPT + first - self._now :]
        if chance.sum() < _LIKELY:
            return None
        height = np.convolve(chance, _PEAK)[_REACH - 1 : 1 - _REACH]
        peaks = (height[1:-1] > height[:-2]) & (height[1:-1] >= height[2:])
        for peak in map(int, np.flatnonzero(peaks)):
            near = np.arange(max(peak - _REACH, 0), min(peak + _REACH + 1, len(chance)))
            if (total := float(chance[near].sum())) >= _LIKELY:
                return first + float(chance[near] @ near) / total, min(total, 1.0)
        return None

    def _next_rest(self, onset: float, stop: int) -> int | None:
        """The first frame of a rest after the note at ``onset``, if it is before ``stop``."""
        first = max(round(onset) + SHORTEST_NOTE, self._now - _KEPT)
        resting = np.flatnonzero(self._rest[_KEPT + first - self._now :] > 0.5)
        return first + int(resting[0]) if len(resting) and first + resting[0] < stop else None

    def _ripe(self, onset: float, chance: float) -> LiveNote | None:
        """The note that begins at ``onset``, unless it is better to hear more of it."""
        age = self._now - onset
        due = age + STEP_FRAMES > self._wait
        if not due and (chance < _SURE or age < _EARLIEST * self._wait):
            return None
        later = self._next_onset(round(onset) + _APART)
        stop = round(later[0]) if later else self._now
        stop = self._next_rest(onset, stop) or stop
        own = self._during(onset, stop)
        best = min(own[len(own) * 2 // 3 :], key=lambda belief: belief.spread)
        over = self._now - stop >= _APART
        ease = self._ease if age <= _PROMPT * self._wait else 0
        if not (due or over or best.spread < _SPREAD * math.exp(ease) * age / self._wait):
            return None
        confidence = _AGREED * chance * _within(0.5 / best.spread)
        level = max(belief.level for belief in own)
        return LiveNote(onset * HOP, None, best.pitch, self._key(best.pitch), confidence, level)

    def _during(self, onset: float, stop: int) -> list[Belief]:
        """The beliefs about the pitch of frames ``onset`` to ``stop``, or else the latest."""
        frames = range(self._now - NOTE_LAG, -NOTE_LAG, -STEP_FRAMES)
        pairs = zip(frames, reversed(self._beliefs), strict=False)
        own = [belief for frame, belief in pairs if onset <= frame < stop]
        return own[::-1] or [self._beliefs[-1]]

    def _key(self, pitch: float) -> int:
        """The nearest semitone in the tuning of the last notes."""
        key = round(pitch - cmath.phase(self._tuning + _TUNING_PRIOR) / math.tau)
        self._tuning = _TUNING_MEMORY * self._tuning + cmath.exp(1j * math.tau * pitch)
        return key

    def _end(self, settled: int, latest: float | None = None) -> list[LiveNote]:
        """End the sounding note at a rest before frame ``settled``, or at ``latest`` seconds."""
        if (note := self._sounding) is None:
            return []
        if (rest := self._next_rest(note.onset / HOP, settled)) is not None:
            latest = rest * HOP if latest is None else min(rest * HOP, latest)
            self._free = max(self._free, rest)
        if latest is None:
            return []
        self._sounding = None
        return [note._replace(offset=latest)]


def _within(scales: float) -> float:
    """The mass of Student's t, with three degrees of freedom, within ``scales`` of its centre."""
    ratio = scales / math.sqrt(3)
    return 2 / math.pi * (math.atan(ratio) + ratio / (1 + ratio**2))
