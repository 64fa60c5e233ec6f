"""Notes in free time from a semi-Markov model whose potentials are learned."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from sbs_torch._values import Notes
from sbs_torch.features._framing import shifted
from sbs_torch.features._sound import BANDS, CHANNELS, SILENT_FRAME
from sbs_torch.models.free_time._evidence import without_vibrato
from sbs_torch.models.free_time._notes import SHORTEST_NOTE, decode, start_probability
from sbs_torch.ops import SemiMarkov
from sbs_torch.ops._lattices import within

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
        """The distribution over notes. State 0 is the rest; the others have ``state_pitch``."""
        p, notes = potentials, state_pitch.shape[1]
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
            pad(emission, (1, 0)),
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
        potentials = self._after_silence(pitch, sound)
        return decode(pitch, partial(self._piece, potentials), potentials.emphasis[0])

    @torch.no_grad()
    def onsets(self, pitch: Tensor, sound: Tensor | None = None) -> Tensor:
        """[T]: the probability that a note starts at each frame."""
        potentials = self._after_silence(pitch, sound)
        return start_probability(pitch, partial(self._piece, potentials))

    def _after_silence(self, pitch: Tensor, sound: Tensor | None) -> FramePotentials:
        """Of one recording, which may start on a note: the network has learned that none does."""
        pitch = pad(pitch, (_LEAD, 0), value=torch.nan)
        if sound is not None:
            sound = torch.cat([sound.new_tensor(SILENT_FRAME).expand(_LEAD, -1), sound])[None]
        return FramePotentials(*(part[:, _LEAD:] for part in self(pitch[None], sound)))

    def _piece(self, potentials: FramePotentials, piece: slice, state_pitch: Tensor) -> SemiMarkov:
        return self.chain(FramePotentials(*(p[:, piece] for p in potentials)), state_pitch[None])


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
