"""Notes in free time from a semi-Markov model whose potentials are learned."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus
from torch.nn.utils.rnn import pad_sequence

from sbs_torch._buckets import bucketed
from sbs_torch._values import Notes
from sbs_torch.features._framing import shifted
from sbs_torch.features._sound import BANDS, CHANNELS, SILENT_FRAME
from sbs_torch.models.free_time._evidence import without_vibrato
from sbs_torch.models.free_time._notes import (
    SHORTEST_NOTE,
    joined,
    likeliest_paths,
    path_notes,
    pieces,
)
from sbs_torch.ops import SemiMarkov
from sbs_torch.ops._lattices import within
from sbs_torch.ops._semi_markov import SegmentMarginals

_LEAD = 40
_DURATIONS = 20
_WIDEST_STEP = 24  # quarter tones; the interval table treats wider leaps like this one
_LAGS = (-12, -6, -3, -1, 1, 3, 6, 12)
_CENTRE_LAGS = (-10, -4, 4, 10)
_CONTOUR_CHANNELS = 3 + 2 * len(_LAGS) + len(_CENTRE_LAGS)
_FLUX_LAGS, _FLUX_GROUPS = (2, 6), 4
_FLUX_CHANNELS = 2 * len(_FLUX_LAGS) * _FLUX_GROUPS


class FramePotentials(NamedTuple):
    """What the network says of each frame, [B, T]."""

    sounding: Tensor  # for a note against a rest
    onset: Tensor
    offset: Tensor
    entry: Tensor  # for the last frame of a rest
    centre: Tensor  # the pitch of the note that the frame points to
    trust: Tensor  # how much a note pays for lying away from it
    sharpness: Tensor
    emphasis: Tensor  # the log weight of the frame's F0 in its note's pitch
    local_onset: Tensor  # logits that stand without the chain, trained beside it
    local_sounding: Tensor


class FreeTimeNetwork(nn.Module):
    """A dilated convolutional network under a semi-Markov chain of a rest and quarter tones.

    It reads the F0 contour and, where there is audio, the sound, and gives onset, offset and frame
    potentials. Durations and intervals are learned tables.
    """

    def __init__(
        self, *, width: int = 64, dilations: tuple[int, ...] = (1, 2, 4, 8, 16, 2, 1)
    ) -> None:
        super().__init__()
        self.config = {"width": width, "dilations": list(dilations)}
        self.stem = nn.Conv1d(CHANNELS + _CONTOUR_CHANNELS + _FLUX_CHANNELS, width, 3, padding=1)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.Conv1d(width, width, 3, padding=step, dilation=step, bias=False),
                nn.BatchNorm1d(width),
                nn.ReLU(),
                nn.Conv1d(width, width, 1),
            )
            for step in dilations
        )
        self.head = nn.Conv1d(width, len(FramePotentials._fields), 1)
        self.duration = nn.Parameter(torch.zeros(_DURATIONS + 1, 2))  # rest, note; then the tail
        self.interval = nn.Parameter(torch.zeros(2 * _WIDEST_STEP + 1))
        nn.init.zeros_(self.head.weight)

    def forward(
        self, pitch: Tensor, sound: Tensor | None = None, lengths: Tensor | None = None
    ) -> FramePotentials:
        """From ``pitch`` [B, T] in MIDI, NaN where unvoiced, and ``sound`` [B, T, C] if any."""
        if lengths is None:
            lengths = torch.full(pitch.shape[:1], pitch.shape[1], device=pitch.device)
        live = within(lengths, pitch.shape[1])
        pitch = pitch.masked_fill(~live, torch.nan)
        held = _held(pitch)
        contour = _contour_features(pitch, held)
        sound = pitch.new_zeros(*pitch.shape, CHANNELS) if sound is None else sound
        mask = live[:, None].to(pitch.dtype)
        sound = sound.masked_fill(~live[..., None], 0).mT
        hidden = self.stem(torch.cat([sound, _flux(sound[:, :BANDS]), contour], 1) * mask) * mask
        for block in self.blocks:
            hidden = (hidden + block(hidden)) * mask
        raw = FramePotentials(*self.head(hidden.relu()).float().unbind(1))
        return raw._replace(
            onset=2 * raw.onset - 4,
            offset=2 * raw.offset - 2,
            centre=held + 3 * (raw.centre / 3).tanh(),
            trust=softplus(raw.trust - 1) * ~pitch.isnan(),
            sharpness=softplus(raw.sharpness + 1),
        )

    def chain(
        self, potentials: FramePotentials, state_pitch: Tensor, lengths: Tensor | None = None
    ) -> SemiMarkov:
        """The distribution over notes. State 0 is the rest.

        The other states have ``state_pitch`` [B, K-1], padded with NaN.
        """
        p, notes = potentials, state_pitch.shape[1]
        absent, state_pitch = state_pitch.isnan()[:, None], state_pitch.nan_to_num()
        distance = ((p.centre[..., None] - state_pitch[:, None]) * p.sharpness[..., None]).square()
        emission = p.sounding[..., None] - 3 * p.trust[..., None] * distance / (distance + 3)
        step = (2 * (state_pitch[:, None] - state_pitch[..., None])).round().long()
        interval = self.interval[step.clamp(-_WIDEST_STEP, _WIDEST_STEP) + _WIDEST_STEP]
        transition = pad(interval, (1, 0, 1, 0))
        transition[:, 0, 0] = -torch.inf
        kind = (torch.arange(notes + 1, device=step.device) > 0).long()
        duration = self.duration[:-1, kind]
        duration[: SHORTEST_NOTE - 1, 1:] = -torch.inf
        return SemiMarkov(
            pad(emission.masked_fill(absent, -torch.inf), (1, 0)),
            duration,
            transition,
            None,
            lengths,
            start=p.onset[..., None] * kind,
            end=torch.where(kind > 0, p.offset[..., None], p.entry[..., None]),
            tail=0.1 * self.duration[-1, kind],
        )

    @torch.no_grad()
    def transcribe(self, pitch: Tensor, sound: Tensor | None = None) -> Notes:
        """The notes of one recording, from ``pitch`` [T] and ``sound`` [T, C]."""
        return self._transcribe_all([(pitch, sound)], 0)[0]

    @torch.no_grad()
    def onsets(self, pitch: Tensor, sound: Tensor | None = None) -> Tensor:
        """[T]: the probability that a note starts at each frame."""
        probability = torch.zeros_like(pitch)
        for piece in _cut([(pitch, sound)]):
            probability[piece.frames] = self._posterior([piece])[1].starts[0, :, 1:].sum(1)
        return probability

    @torch.no_grad()
    def _transcribe_all(
        self, recordings: Sequence[tuple[Tensor, Tensor | None]], budget: int
    ) -> list[Notes]:
        """In batches of at most ``budget`` frames when padded, or else of one piece."""
        found: list[list[tuple[slice, Notes]]] = [[] for _ in recordings]
        for batch in bucketed(_cut(recordings), lambda piece: len(piece.pitch), budget):
            emphasis, marginals, state_pitch, lengths = self._posterior(batch)
            states, starts = likeliest_paths(marginals, state_pitch, lengths)
            for item, piece in enumerate(batch):
                *path, weights = (
                    x[item, : len(piece.pitch)]
                    for x in (states, starts, marginals.starts, emphasis)
                )
                notes = path_notes(
                    path[0], path[1], path[2], state_pitch[item], piece.pitch, weights
                )
                found[piece.recording].append((piece.frames, notes))
        return [joined(sorted(parts, key=lambda part: part[0].start)) for parts in found]

    def _posterior(
        self, batch: Sequence["_Piece"]
    ) -> tuple[Tensor, SegmentMarginals, Tensor, Tensor]:
        """Emphasis, marginals, the states' pitches and the lengths.

        Each piece is heard after a silence, since the network has learned that none starts on a
        note.
        """
        pitch = pad(
            pad_sequence([piece.pitch for piece in batch], True), (_LEAD, 0), value=torch.nan
        )
        sound = pitch.new_zeros(*pitch.shape, CHANNELS)
        for item, piece in enumerate(batch):
            if piece.sound is not None:
                sound[item, :_LEAD] = pitch.new_tensor(SILENT_FRAME)
                sound[item, _LEAD : _LEAD + len(piece.sound)] = piece.sound
        lengths = torch.tensor([len(piece.pitch) for piece in batch], device=pitch.device)
        heard = FramePotentials(*(part[:, _LEAD:] for part in self(pitch, sound, lengths + _LEAD)))
        state_pitch = pad_sequence([piece.state_pitch for piece in batch], True, torch.nan)
        return (
            heard.emphasis,
            self.chain(heard, state_pitch, lengths).marginals(),
            state_pitch,
            lengths,
        )


class _Piece(NamedTuple):
    recording: int
    frames: slice
    state_pitch: Tensor
    pitch: Tensor
    sound: Tensor | None


def _cut(recordings: Sequence[tuple[Tensor, Tensor | None]]) -> list[_Piece]:
    return [
        _Piece(index, frames, state_pitch, pitch[frames], None if sound is None else sound[frames])
        for index, (pitch, sound) in enumerate(recordings)
        for frames, state_pitch in pieces(pitch)
    ]


def _held(pitch: Tensor) -> Tensor:
    """The last voiced pitch; before there is one, the first."""
    voiced = ~pitch.isnan()
    frame = torch.arange(pitch.shape[1], device=pitch.device)
    last = (frame * voiced).cummax(1).values.maximum(voiced.long().argmax(1, keepdim=True))
    return pitch.gather(1, last).nan_to_num(60)


def _contour_features(pitch: Tensor, held: Tensor) -> Tensor:
    voiced = ~pitch.isnan()
    centre = _held(without_vibrato(pitch))
    steps = torch.stack([shifted(held, lag) - held for lag in _LAGS], 1)
    steps = (2 * steps).asinh().clamp(-3, 3) / 1.5
    moves = torch.stack([shifted(centre, lag) - centre for lag in _CENTRE_LAGS], 1)
    alone = [2.0 * voiced - 1, voiced * (held - 60) / 12, (2 * (held - centre)).tanh()]
    return torch.cat([torch.stack(alone, 1), steps, steps.abs(), 2 * moves.abs().tanh()], 1)


def _flux(mel: Tensor) -> Tensor:
    """How much the bands of each region rise and fall across a frame."""
    changes = []
    for lag in _FLUX_LAGS:
        wide = pad(mel, (lag, lag))
        change = wide[..., 2 * lag :] - wide[..., : -2 * lag]
        changes += [change.relu(), (-change).relu()]
    return (6 * torch.cat(changes, 1).unflatten(1, (_FLUX_CHANNELS, -1)).mean(2)).log1p()
