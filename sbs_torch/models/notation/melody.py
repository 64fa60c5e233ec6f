"""A voice's written notes on a given beat grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbs_torch._bars import TICKS, BarGrid, slot_ticks
from sbs_torch._values import HOP, Notes
from sbs_torch.models._batching import Work
from sbs_torch.models._heard import NoteEvidence
from sbs_torch.models.notation.contours import centre_line, contour_features, note_contours
from sbs_torch.models.notation.ends import sung_ends, written_ends
from sbs_torch.models.notation.model import NotationModel
from sbs_torch.models.notation.onsets import Onsets, heard_pitch
from sbs_torch.models.notation.pitches import find_pitches, find_tuning
from sbs_torch.models.notation.rhythm import find_rhythm

_IN_TUNE = 0.25  # semitones
_PLAIN_SHARE = 0.7  # of a plain note's frames that are in tune, and of its neighbours
_NEIGHBOURS = 6
_LONG = 30  # frames in tune that are no chance
_HEARD_WEIGHT, _FLOOR = 0.6, 0.03  # of the free-time pitch, which knows nothing of scores
_PLAIN_ODDS = 30.0


class Written(NamedTuple):
    """Notes in ticks from the first beat; each [N]."""

    start: np.ndarray
    end: np.ndarray
    pitch: np.ndarray
    midi: np.ndarray
    confidence: np.ndarray
    plain: np.ndarray  # whether the note was sung steadily and in tune

    @classmethod
    def empty(cls) -> "Written":
        return cls(*(np.zeros(0, kind) for kind in (int, int, float, int, float, bool)))

    def notes(self, grid: BarGrid) -> Notes:
        onset, offset = (grid.seconds(tick / TICKS) for tick in (self.start, self.end))
        return Notes(onset.clip(0), offset, self.pitch, self.midi, self.confidence)


def write_melody(
    model: NotationModel,
    heard: NoteEvidence,
    onsets: Onsets,
    grid: BarGrid,
    habit: Tensor | None = None,
) -> Work[Written]:
    """``habit`` [25] is a singer's log odds on each interval."""
    if not len(onsets.time):
        return Written.empty()
    rhythm = yield from find_rhythm(model.prior, onsets, grid)
    if not len(rhythm.onset):
        return Written.empty()
    onsets, pitch = onsets.take(rhythm.onset), heard_pitch(heard)
    start, first = slot_ticks(rhythm.slot, grid.meter.compound), onsets.frame
    stop = sung_ends((heard.states.sum(1) > 0.5).numpy(), first)
    voiced = np.append(0, np.cumsum(~np.isnan(pitch)))
    stop = np.maximum(stop, np.searchsorted(voiced, voiced[first] + 1))

    contours = note_contours(pitch, first, stop)
    tuning = yield from find_tuning(model.prior, contours.level)
    features, options = contour_features(contours, tuning)
    lines = [centre_line(pitch[a:b]) for a, b in zip(first, stop, strict=True)]
    plain = _plainly_sung(lines, options + tuning[:, None])
    scores = _PLAIN_ODDS * torch.from_numpy(plain)
    scores += _HEARD_WEIGHT * _heard_scores(heard, first, stop, options + tuning[:, None])
    posterior = yield from find_pitches(model, features, scores, options, habit)
    midi = (options[:, 0] + posterior.argmax(1)).clip(0, 127)
    return Written(
        start,
        written_ends(start, onsets.time, stop * HOP, grid),
        np.array([_as_sung(line, aim) for line, aim in zip(lines, midi + tuning, strict=True)]),
        midi,
        (posterior.max(1) * rhythm.confidence).astype(float).clip(0, 1),
        plain.sum(1) > 0,
    )


def _heard_scores(
    heard: NoteEvidence, first: np.ndarray, stop: np.ndarray, aims: np.ndarray
) -> Tensor:
    """[N, O]: the log of the share of each note that the free-time model puts near each aim."""
    shares = torch.stack([heard.states[a:b].mean(0) for a, b in zip(first, stop, strict=True)])
    apart = torch.tensor(aims, dtype=torch.float32)[..., None] - heard.state_pitch
    return (_FLOOR + (shares[:, None] * (-0.5 * (apart / 0.4).square()).exp()).sum(2)).log()


def _plainly_sung(lines: Sequence[np.ndarray], aims: np.ndarray) -> np.ndarray:
    """[N, O]: whether a note's centre line stays on each of its ``aims``, and not by chance.

    Among loosely sung neighbours, a short note can lie on a semitone that was not meant.
    """
    pairs = zip(lines, aims, strict=True)
    near = np.array([(abs(line[:, None] - own) <= _IN_TUNE).sum(0) for line, own in pairs])
    stays = near > _PLAIN_SHARE * np.array([[len(line)] for line in lines])
    return stays & ((near >= _LONG) | among_plain(stays.sum(1) > 0)[:, None])


def among_plain(plain: np.ndarray) -> np.ndarray:
    """[N]: whether most of the notes around each are ``plain``."""
    votes = np.convolve(plain - _PLAIN_SHARE, np.ones(2 * _NEIGHBOURS + 1))
    return votes[_NEIGHBOURS:-_NEIGHBOURS] >= 0


def _as_sung(line: np.ndarray, aim: float) -> float:
    """The median of the frames that belong to the note rather than to a glide or a slip."""
    near = line[abs(line - aim) < 1.5]
    return float(np.median(near if len(near) else line))
