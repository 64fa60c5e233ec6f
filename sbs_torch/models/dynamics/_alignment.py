"""An alignment as users get it: a row for each note of the score, and the parts of the contour."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch._precision import float64_device
from sbs_torch._values import HOP, InputError
from sbs_torch.features._framing import neighbours, running_max
from sbs_torch.models.dynamics._aligner import Placement, running_median
from sbs_torch.models.dynamics._expression import fit_expression
from sbs_torch.models.dynamics._left_to_right import best_starts
from sbs_torch.models.dynamics._paper import DynamicsModel

COLUMNS = (
    *("onset", "offset", "score_pitch", "shift_cents", "zeta", "omega", "overshoot_cents"),
    *("vibrato_rate", "vibrato_cents", "vibrato_delay", "preparation_cents", "scoop_cents"),
    *("fluctuation_cents", "pitch", "legato", "skipped", "confidence"),
)
LEAST_AGREEMENT = 0.62
_BREATH, _LEAST_UNMATCHED = 0.7, 0.5  # seconds: of silence within a stretch, and of voice in one
_VOWEL_DELAY = 2  # frames by which, on average, F0 alone places a sung syllable too early


@dataclass(frozen=True, eq=False)
class Alignment:
    """``notes`` and ``frames`` hold the columns of ``X.aligned.csv`` and ``X.components.csv``."""

    notes: dict[str, np.ndarray]
    frames: dict[str, np.ndarray]
    transposition: int
    """Semitones from the score to the key that was sung."""
    agreement: float
    """The share of the written intervals that were sung to within a semitone."""
    syllables: tuple[str, ...] | None = None
    """Each row's, if the score has words: with a hyphen where the word goes on, or empty."""

    @property
    def matches(self) -> bool:
        """Whether the score is what was sung. If not, every confidence is 0."""
        return self.agreement >= LEAST_AGREEMENT

    @property
    def unmatched(self) -> np.ndarray:
        """[N, 2]: the start and end in seconds of each stretch of voice that no note explains."""
        explained, time = ~np.isnan(self.frames["step"]), self.frames["time"]
        spare = np.flatnonzero(~np.isnan(self.frames["pitch"]) & ~explained)
        parted = (np.diff(time[spare]) > _BREATH) | (np.diff(np.cumsum(explained)[spare]) > 0)
        runs = np.split(spare, np.flatnonzero(parted) + 1)
        kept = [run for run in runs if len(run) * np.ptp(time[:2]) >= _LEAST_UNMATCHED]
        return np.array([time[run[[0, -1]]] for run in kept]).reshape(-1, 2)


def measured(pitch: Tensor, score: Tensor, placed: Placement, by_sound: bool) -> Alignment:
    """The default model's table. With audio, ``by_sound`` keeps the onsets that were heard."""
    device = float64_device(pitch.device)
    pitch, score = pitch.to(device), score.to(device)
    placed = Placement(*(field.to(device) for field in placed))
    sung = ~placed.pitch.isnan()
    if not sung.any():
        raise InputError("no singing was found")
    first, stop, level = (x[sung] for x in placed[:3])
    key = score[sung] + running_median(level - score[sung], 4)
    slip = ((level - key) / 12).round() * (((level - key).abs() - 12).abs() < 1.5)
    level = level - 12 * slip
    clean = _without_slips(pitch, first, level)

    # Where words are sung a note starts with its vowel, and the glide lies in the consonant before
    # it. In a passage with no consonants, the start of the glide is all there is.
    unbroken = running_max(pitch.isnan().float(), 8)[first] == 0
    wordless = neighbours(unbroken.float(), 5, math.nan).nanmean(1) > 0.8
    glides = unbroken & wordless & (level.diff(prepend=level[:1]).abs() > 0.6) & (not by_sound)
    if glides.any():
        touching, length = pad(stop[:-1] == first[1:], (0, 1)), stop - first
        first = _crossings(clean, first, level, glides)
        following = pad(first[1:], (0, 1), value=len(pitch))
        stop = stop.where(stop > first, first + length)  # a start may have passed its own end
        stop = following.where(touching, stop.minimum(following))
    vowel = first + _VOWEL_DELAY * (~wordless & (stop - first > 2 * _VOWEL_DELAY) & (not by_sound))
    fit, parts = fit_expression(100 * clean, first, stop, 100 * level)
    leap, onset = fit.interval.abs(), torch.where(glides, fit.start, vowel)
    legato = fit.scoop.isnan()
    joined = torch.where(legato.roll(-1), onset.roll(-1), stop.double())
    offset = joined.where(stop >= first.roll(-1), stop.double().minimum(joined))
    offset[-1] = stop[-1]
    transposition = round(float((fit.level / 100 - score[sung]).median()))
    columns = {
        "shift_cents": fit.level - 100 * (score[sung] + transposition),
        "zeta": fit.zeta,
        "omega": fit.omega / 1000,
        "overshoot_cents": _overshoot(fit.zeta) * leap * (1 + fit.preparation),
        "vibrato_rate": fit.vibrato.rate,
        "vibrato_cents": fit.vibrato.extent,
        "vibrato_delay": fit.vibrato.delay,
        "preparation_cents": fit.preparation * leap,
        "scoop_cents": fit.scoop,
        "fluctuation_cents": fit.fluctuation,
        "pitch": fit.level / 100,
        "legato": legato,
        "confidence": placed.confidence[sung],
    }
    shown = parts.step != 0
    frames = {name: (part / 100).where(shown, math.nan) for name, part in parts._asdict().items()}
    return _assembled(pitch, HOP, score, sung, onset, offset, columns, frames, transposition)


def published(model: DynamicsModel, pitch: Tensor, score: Tensor) -> Alignment:
    """The paper's table, from frames ``model.hop`` apart. Only the octave is found for it."""
    pitch, score = (x.to(model.prior_mean.device) for x in (pitch, score))
    voiced = (~pitch.isnan()).nonzero()[:, 0]
    if not len(voiced):
        raise InputError("no singing was found")
    begin, end = int(voiced[0]), int(voiced[-1]) + 1
    if end - begin < model.shortest * len(score):
        raise InputError(f"the singing is too short to give each of {len(score)} notes 0.1 s")
    transposition = 12 * round(float(pitch.nanmedian() - score.median()) / 12)
    written = score + transposition
    theta, smooth, _ = model.fit(model.contours([pitch[begin:end]], [written]))
    starts, slowness, zeta, shift = (x[0] for x in theta[:4])
    stops = torch.cat([starts[1:], starts.new_tensor([end - begin])])
    level, note = written + shift / 100, torch.repeat_interleave(stops - starts)
    spans = zip(starts.tolist(), stops.tolist(), strict=True)
    columns = {
        "shift_cents": shift,
        "zeta": zeta,
        "omega": 1 / (1000 * model.hop * slowness),
        "overshoot_cents": _overshoot(zeta) * 100 * level.diff(prepend=level[:1]).abs(),
        "pitch": torch.stack([pitch[begin + a : begin + b].nanmedian() for a, b in spans]),
    }
    frames = {
        name: pad(part, (begin, len(pitch) - end), value=math.nan)
        for name, part in (
            ("step", level[note]),
            ("transition", smooth[0] / 100 + written[0] - level[note]),
        )
    }
    sung = torch.ones_like(score, dtype=torch.bool)
    onset, offset = (begin + x.double() for x in (starts, stops))
    return _assembled(pitch, model.hop, score, sung, onset, offset, columns, frames, transposition)


def _assembled(
    pitch: Tensor,
    hop: float,
    score: Tensor,
    sung: Tensor,
    onset: Tensor,
    offset: Tensor,
    columns: dict[str, Tensor],
    parts: dict[str, Tensor],
    transposition: int,
) -> Alignment:
    kept, written = sung.cpu().numpy(), score.cpu().double().numpy()
    notes = {name: np.full(len(kept), np.nan) for name in COLUMNS}
    for name, values in {"onset": onset * hop, "offset": offset * hop, **columns}.items():
        notes[name][kept] = values.cpu().numpy()
    # A skipped note has no length, and stands where the note before it ends.
    ends = np.fmax.accumulate(np.append(notes["onset"][kept][0], notes["offset"]))[1:]
    notes["onset"][~kept] = notes["offset"][~kept] = ends[~kept]
    notes["confidence"][~kept] = 0
    notes.update(
        score_pitch=written, skipped=(~kept).astype(int), legato=(notes["legato"] == 1).astype(int)
    )

    frames = {"time": np.arange(len(pitch)) * hop, "pitch": pitch.cpu().double().numpy()}
    frames |= {name: part.cpu().numpy() for name, part in parts.items()}
    frames["residual"] = frames["pitch"] - frames["step"] - frames["transition"]
    order = "time", "pitch", "step", "transition", "residual", "preparation", "vibrato"
    frames = {name: frames.get(name, np.full(len(pitch), np.nan)) for name in order}
    result = Alignment(notes, frames, transposition, _agreement(notes["pitch"], written, frames))
    if not result.matches:
        notes["confidence"][:] = 0
    return result


def _agreement(sung: np.ndarray, score: np.ndarray, frames: dict[str, np.ndarray]) -> float:
    """Unscored singing counts against it."""
    voiced = ~np.isnan(frames["pitch"])
    covered = min(1.5 * np.mean(~np.isnan(frames["step"][voiced])), 1)
    return float(covered * intervals_right(sung, score))


def intervals_right(sung: np.ndarray, score: np.ndarray) -> float:
    """The share within a semitone. Skips inside the passage that was sung count against it."""
    known = np.flatnonzero(~np.isnan(sung))
    if len(known) < 2:
        return float(len(score) == 1)
    # A run of skips, as of a verse left out, counts as one or two errors however long it is.
    right = np.abs(np.diff((sung - score)[known])) < 1
    return float(right.sum() / np.diff(known).clip(max=3).sum())


def _crossings(pitch: Tensor, first: Tensor, level: Tensor, movable: Tensor) -> Tensor:
    """First frames, with the ``movable`` ones where the F0 passes from level to level."""
    signal, voiced, levels = (x.double()[None] for x in (pitch.nan_to_num(), ~pitch.isnan(), level))
    frames, notes = (first.new_tensor([len(x)]) for x in (pitch, first))
    shortest = min(int(first.diff(append=frames).min()), 6)
    found = best_starts(signal, voiced, levels, frames, notes, first[None], 30, shortest)
    moved = found[0].where(movable, first)
    apart = moved.diff() > 3
    moved = moved.where(pad(apart, (1, 0), value=True) & pad(apart, (0, 1), value=True), first)
    return moved if (moved.diff() > 0).all() else first


def _without_slips(pitch: Tensor, first: Tensor, level: Tensor) -> Tensor:
    """Move back frames that lie an octave off their note, and near neither of its neighbours."""
    frame = torch.arange(len(pitch), device=pitch.device)
    note = torch.searchsorted(first, frame, right=True) - 1
    before, own, after = (pitch - level[(note + k).clamp(0, len(level) - 1)] for k in (-1, 0, 1))
    slipped = ((own.abs() - 12).abs() < 1.5) & (before.abs().minimum(after.abs()) > 2)
    return pitch - 12 * own.sign() * slipped


def _overshoot(zeta: Tensor) -> Tensor:
    """The peak of a second-order step response beyond its target, as a share of the step."""
    return (-math.pi * zeta / (1 - zeta.square()).clamp(min=1e-9).sqrt()).exp()
