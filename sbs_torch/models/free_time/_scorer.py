"""The network that scores frames for the note chain, whatever front end it listens through."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from sbs_torch.features._framing import shifted
from sbs_torch.features._sound import BANDS
from sbs_torch.models._heard import Cues
from sbs_torch.models.free_time._evidence import without_vibrato
from sbs_torch.models.free_time._notes import SHORTEST_NOTE
from sbs_torch.nn import MaskedBatchNorm
from sbs_torch.ops import SemiMarkov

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


class NoteScorer(nn.Module):
    """Dilated convolutions over an F0 contour and a sound, with tables of durations and intervals.

    The sound has ``channels``, of which the first are mel bands. There are ``more`` outputs beside
    the potentials.
    """

    def __init__(self, channels: int, width: int, dilations: Sequence[int], more: int = 0) -> None:
        super().__init__()
        self.stem = nn.Conv1d(channels + _CONTOUR_CHANNELS + _FLUX_CHANNELS, width, 3, padding=1)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.Conv1d(width, width, 3, padding=step, dilation=step, bias=False),
                MaskedBatchNorm(width),
                nn.ReLU(),
                nn.Conv1d(width, width, 1),
            )
            for step in dilations
        )
        self.head = nn.Conv1d(width, len(FramePotentials._fields) + more, 1)
        self.duration = nn.Parameter(torch.zeros(_DURATIONS + 1, 2))  # rest, note; then the tail
        self.interval = nn.Parameter(torch.zeros(2 * _WIDEST_STEP + 1))
        nn.init.zeros_(self.head.weight)

    def score(
        self, pitch: Tensor, sound: Tensor, live: Tensor
    ) -> tuple[FramePotentials, Tensor, Tensor]:
        """The potentials, the further outputs [B, more, T] and the last layer [B, T, width].

        ``pitch`` [B, T] is in MIDI and NaN where unvoiced, ``sound`` is [B, T, channels], and
        ``live`` [B, T] is false in the padding.
        """
        pitch = pitch.masked_fill(~live, torch.nan)
        held = _held(pitch)
        contour = _contour_features(pitch, held)
        mask = live[:, None]
        sound = sound.masked_fill(~live[..., None], 0).mT
        hidden = self.stem(torch.cat([sound, _flux(sound[:, :BANDS]), contour], 1) * mask) * mask
        for block in self.blocks:
            assert isinstance(block, nn.Sequential)
            spread, norm, rectify, mix = block
            # The padding is cleared below, so only training's statistics need to know of it.
            change = mix(rectify(norm(spread(hidden), live if self.training else None)))
            hidden = (hidden + change) * mask
        hidden = hidden.relu()
        outputs = self.head(hidden).float()
        count = len(FramePotentials._fields)
        raw = FramePotentials(*outputs[:, :count].unbind(1))
        potentials = raw._replace(
            onset=2 * raw.onset - 4,
            offset=2 * raw.offset - 2,
            centre=held + 3 * (raw.centre / 3).tanh(),
            trust=softplus(raw.trust - 1) * ~pitch.isnan(),
            sharpness=softplus(raw.sharpness + 1),
        )
        return potentials, outputs[:, count:], hidden.mT

    def chain(
        self,
        potentials: FramePotentials,
        state_pitch: Tensor,
        lengths: Tensor | None = None,
        *,
        support: Tensor | None = None,
    ) -> SemiMarkov:
        """The distribution over notes. State 0 is the rest.

        The other states have ``state_pitch`` [B, K-1], padded with NaN. ``support`` [B, T, K-1] is
        added to their frames' scores.
        """
        p, notes = potentials, state_pitch.shape[1]
        absent, state_pitch = state_pitch.isnan()[:, None], state_pitch.nan_to_num()
        distance = ((p.centre[..., None] - state_pitch[:, None]) * p.sharpness[..., None]).square()
        emission = p.sounding[..., None] - 3 * p.trust[..., None] * distance / (distance + 3)
        if support is not None:
            emission = emission + support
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


def cues_of(
    potentials: FramePotentials, pitch: Tensor, hidden: Tensor, muted: Tensor | None = None
) -> Cues:
    """Of what ``score`` took and gave. Stored adapters rely on the signs' order and scales."""
    p = potentials
    signs = [
        2 * p.local_onset.sigmoid(),
        p.local_sounding.sigmoid() - 0.5,
        0.5 - pitch.isnan().float(),
        (p.onset.clamp(-12, 6) + 4) / 4,
        (p.offset.clamp(-10, 6) + 2) / 4,
        (p.entry / 4).tanh(),
        (p.sounding if muted is None else p.sounding + muted).tanh(),
    ]
    return Cues(torch.stack(signs, 2), hidden, torch.zeros_like(pitch) if muted is None else muted)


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
