"""Finds each note of a score in a real performance."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sbs_torch._precision import float64
from sbs_torch.features._framing import neighbours
from sbs_torch.models.dynamics._chunks import Chunks, cut_chunks
from sbs_torch.ops import HMM, Banded

_WIDTH = 10  # chunks in a note, or in the gap after it
_BLOCK, _KEPT = 360, 240  # notes of a long score aligned at once, and how many of them are final
_WHOLE = 220_000  # notes times chunks, up to which there is no need for blocks
_PASSES = 3
_LOOSEST = 0.65
_NEAR = 10  # frames within which another start counts toward a note's confidence


class Placement(NamedTuple):
    """Where each note of the score is sung, [I]. A skipped one starts and stops at the next."""

    first: Tensor  # frame
    stop: Tensor
    pitch: Tensor  # as sung; NaN if skipped
    confidence: Tensor


class Expectation(NamedTuple):
    """What one pass has found out about each note, [I], for the next. NaN is unknown."""

    score: Tensor
    pitch: Tensor  # in the key that the singer is in by then
    frames: Tensor  # until the next onset, at the tempo there
    scale: Tensor  # semitones by which this singer misses a note or an interval

    def part(self, span: slice) -> "Expectation":
        return Expectation(*(field[span] for field in self))


class NoteAligner(nn.Module):
    """An HMM that steps through the score, and whose state is how far the recording has got.

    Each note takes a run of chunks, or none if it is skipped, and is followed by a gap that takes
    whatever is not in the score. Scores are log odds against singing of something else. The first
    pass goes by intervals alone, so any key will do; later ones expect the local key and tempo.
    """

    def __init__(self) -> None:
        super().__init__()
        weights = {
            "onset": 1.0,
            "pitch": 1.3,
            "interval": 0.55,
            "duration": 1.0,
            "skip": 2.5,
            "note": 1.5,
            "doubt": 5.0,
            "brief": 3.0,
            "gap": 0.5,
            "extra": 3.5,
        }
        self.weight = nn.ParameterDict({name: torch.tensor(x) for name, x in weights.items()})

    def forward(self, chunks: Chunks, notes: Expectation, opens: bool = True) -> HMM:
        """The lattice: two steps to a note, over C + 1 positions between the chunks.

        Anything may be sung after the last note and, if the lattice ``opens`` the take, before the
        first.
        """
        w, count = self.weight, len(chunks.first)
        start = torch.arange(count + 1, device=chunks.first.device)
        size = torch.arange(_WIDTH + 1, device=start.device)
        end = (start[:, None] + size).clamp(max=count)

        def across(values: Tensor) -> Tensor:
            sums = pad(values.cumsum(-1), (1, 0))
            return sums[..., end.to(sums.device)] - sums[..., None]

        error, scale = chunks.pitch - notes.pitch[:, None], notes.scale[:, None]
        fit = _odds(error, scale) + 0.15 * _odds(error.abs() - 12, scale)
        fit = (0.1 + fit).log().where(~error.isnan(), 0)
        share = chunks.frames.float()
        mass = across(share).clamp(min=1)
        note = (
            w["pitch"]
            * across(fit * share)
            / mass
            * (mass / 15).clamp(max=1)
            * (1 + mass / 50).sqrt()
        )
        # Several pitches under one note speak against it in any key.
        relative, frames = float64(chunks.pitch - chunks.pitch[:1]), float64(share)
        mean, square = (across(relative**power * frames) / float64(mass) for power in (1, 2))
        mean, spread = (x.float().to(mass.device) for x in (mean, square - mean.square()))
        common = -w["pitch"] * spread.clamp(0, 6).log1p()

        common = common - w["brief"] * (1 - mass / 16).clamp(min=0)

        decisive = chunks.onset.maximum(1 - chunks.onset).log()
        begins, passes = chunks.onset.log() - decisive, (-chunks.onset).log1p() - decisive
        common = common + w["onset"] * (across(passes) + pad(begins - passes, (0, 1))[:, None])
        before = pad(_pitch_before(chunks) - chunks.pitch[:1], (0, 1), value=math.nan)
        written = notes.score.diff(prepend=notes.score.new_full((1,), math.nan))
        miss = mean - before[:, None] - written[:, None, None]
        leap = _odds(miss, scale[..., None]) + 0.1 * _odds(miss.abs() - 12, scale[..., None])
        leap = (0.2 + leap).log().where(~miss.isnan(), 0)
        # A note that does not fit was skipped if the singer is accurate, and otherwise sung
        # wrongly.
        accuracy = ((_LOOSEST - scale) / (_LOOSEST - 0.3)).clamp(0, 1)
        note = note - w["note"] * accuracy[..., None]
        note = note + common + w["interval"] * leap * (1 + notes.pitch.isnan()[:, None, None])
        if not notes.frames.isnan().all():
            time = torch.cat([chunks.first, chunks.stop[-1:]])
            ratio = ((time[end] - time[:, None] + 5) / (notes.frames[:, None, None] + 5)).log()
            note = note + w["duration"] * (0.25 + _odds(ratio, 0.2) / 1.5).log().where(
                ~ratio.isnan(), 0
            )

        # A take may begin late in the score, or stop early.
        outer = ((start == 0) & opens) | (start == count)
        skip = -(w["skip"] + w["doubt"] * (1 - accuracy)) * torch.where(outer, 0.25, 1)
        note = torch.where(size == 0, skip[..., None], note)
        unscored = w["extra"] * chunks.onset * (share / 15).clamp(max=1) + share / 100
        gap = -across(unscored) - w["gap"] * (size > 0)
        moves = torch.stack([note, gap.expand_as(note)], 1).flatten(0, 1)
        ignored = pad(unscored.cumsum(0), (1, 0)) / 2
        initial = -ignored if opens else torch.where(start == 0, 0, -torch.inf)
        emission = moves.new_zeros(1, len(moves) + 1, count + 1)
        emission[0, -1] = ignored
        return HMM(emission, Banded(moves[None], 0), initial)

    @torch.no_grad()
    def align(
        self, pitch: Tensor, starts: Tensor, score: Tensor, spacing: Tensor | None = None
    ) -> Placement:
        """Place the notes of one recording.

        Args:
            pitch: [T] MIDI, NaN where unvoiced.
            starts: [T] the probability that a note starts at each frame.
            score: [I] written pitches.
            spacing: [I] written times from each onset to the next, in any unit.
        """
        chunks, unknown = cut_chunks(pitch, starts), torch.full_like(score, math.nan)
        if not len(chunks.first):
            nowhere = torch.zeros_like(score, dtype=torch.long)
            return Placement(nowhere, nowhere, unknown, torch.zeros_like(score))
        notes = Expectation(score, unknown, unknown, torch.full_like(score, _LOOSEST))
        for number in range(_PASSES):
            placed = self._in_blocks(chunks, notes, number == _PASSES - 1)
            tempo = unknown
            if spacing is not None:
                taken = placed.first.diff(append=placed.stop[-1:]).masked_fill(
                    placed.pitch.isnan(), 0
                )
                tempo = spacing * running_median(
                    (taken / spacing).masked_fill(taken == 0, math.nan), 8
                )
            offset = placed.pitch - score
            scale = (0.2 + 1.5 * offset.diff().abs().nanmedian().nan_to_num(1)).clamp(max=_LOOSEST)
            notes = Expectation(
                score, score + running_median(offset, 4), tempo, scale.expand_as(score)
            )
        return placed

    def _in_blocks(self, chunks: Chunks, notes: Expectation, weigh: bool) -> Placement:
        """A block of notes at a time against its share of the chunks, so that time is linear."""
        count, total = len(notes.score), len(chunks.first)
        time = torch.cat([chunks.first, chunks.stop[-1:]])
        paths, confidences, at, done = [], [], 0, 0
        while done < count:
            last = done + _BLOCK >= count or (count - done) * (total - at) <= _WHOLE
            size = count - done if last else _BLOCK
            ahead = slice(at, at + math.ceil((total - at) * size / (count - done)))
            if at == total:
                paths.append(time.new_full((2 * (count - done),), total))
                confidences.append(notes.score.new_zeros(count - done))
                break
            lattice = self(chunks.part(ahead), notes.part(slice(done, done + size)), done == 0)
            kept = count - done if last else _KEPT
            path = lattice.viterbi().states[0] + at
            paths.append(path[: 2 * kept])
            if weigh:
                near = (time[at : ahead.stop + 1] - time[paths[-1][::2], None]).abs() <= _NEAR
                confidences.append((lattice.marginals()[0, : 2 * kept : 2] * near).sum(1))
            at, done = int(path[2 * kept]), done + kept
        begin, end = torch.cat(paths).view(-1, 2).unbind(1)
        sung = end > begin
        inside = begin[:, None] + torch.arange(_WIDTH, device=begin.device)
        share = chunks.frames[inside.clamp(max=total - 1)] * (inside < end[:, None])
        level = chunks.pitch[
            inside.clamp(max=total - 1).gather(1, share.argmax(1, keepdim=True))[:, 0]
        ]
        # A note that outlasts its chunks goes on through the gap, while the pitch stays.
        limit = torch.cat([begin[1:], begin.new_tensor([total])])
        for _ in range(2 * _WIDTH):
            after = end.clamp(max=total - 1)
            stays = ((chunks.pitch[after] - level).abs() < 0.7) & (
                chunks.first[after] == chunks.stop[after - 1]
            )
            end = end + (sung & stays & (end < limit))
        return Placement(
            time[begin],
            torch.where(sung, chunks.stop[(end - 1).clamp(min=0)], time[begin]),
            level.masked_fill(~sung, math.nan),
            torch.cat(confidences).clamp(max=1) * sung if weigh else sung.float(),
        )


def running_median(values: Tensor, reach: int) -> Tensor:
    """Of the known values nearby, or else of all of them."""
    near = neighbours(values, reach, math.nan).nanmedian(-1).values
    return near.where(~near.isnan(), values.nanmedian())


def _odds(error: Tensor, scale: Tensor | float) -> Tensor:
    """A Student t that peaks at 4: how much likelier a small error is than under another tune."""
    return 4 * (1 + (error.nan_to_num() / scale).square() / 4) ** -2.5


def _pitch_before(chunks: Chunks) -> Tensor:
    """The pitch of the longer of the two chunks before each, unless the nearer is a note itself."""
    pitch = pad(chunks.pitch, (2, 0), value=math.nan)
    worth = pad(chunks.frames.float(), (2, 0))
    nearer = (worth[1:-1] >= worth[:-2].clamp(max=12)) | (pad(chunks.onset, (1, 0))[:-1] > 0.5)
    return torch.where(nearer, pitch[1:-1], pitch[:-2])
