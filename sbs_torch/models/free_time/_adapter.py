"""What one singer, and whoever labels their notes, changes in the note chain.

Every change is linear in the adapter's weights, so fitting them through the chain is convex.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, conv1d, pad

from sbs_torch._transfers import sent
from sbs_torch.models._heard import Cues
from sbs_torch.ops import SemiMarkov
from sbs_torch.ops._lattices import SemiMarkovLattice, within

OUTPUTS = ("sounding", "onset", "offset", "entry", "steadiness", "scoops")
"""What is changed in each frame. ``steadiness`` scales what a note pays for an F0 that strays, and
``scoops`` is the frame's log weight in its note's pitch."""

SIGNS = 7
_LAGS = (-30, -20, -13, -8, -5, -2.5, 0, 2.5, 5, 8, 13, 20, 30)  # frames
_HIDDEN_LAG = 5
_LENGTHS = (1, 4, 7, 11, 15, 20)  # frames, between which the change of a duration is a line
_WIDEST_STEP = 24  # quarter tones
_THRESHOLD = 0.5  # of an onset, once its probability has been fitted to the singer

Weights = Mapping[str, Tensor]


def weight_shapes(width: int) -> dict[str, tuple[int, ...]]:
    """For a network with ``width`` hidden units; with 0, those that suit any network."""
    frames = {"bias": 1, "frame": SIGNS, "nearby": SIGNS * len(_LAGS)}
    frames |= {"network": width, "network_nearby": 2 * width} if width else {}
    tables = {
        "durations": (len(_LENGTHS), 2),  # of rests, and of notes
        "tails": (2,),
        "intervals": (2 * _WIDEST_STEP + 1,),
        "pitch": (1,),
    }
    return {name: (rows, len(OUTPUTS)) for name, rows in frames.items()} | tables


FRAME_WEIGHTS = ("bias", "frame", "nearby", "network", "network_nearby")


class NoteAdapter(NamedTuple):
    weights: Weights
    always_sung: bool = False  # whether what the network takes for speech may still be notes
    calibration: tuple[float, float] = (1.0, 0.0)  # slope and shift of the confidence's logit


class Reading(NamedTuple):
    """All that notes are decoded from, for a batch. State 0 is the rest."""

    lattice: SemiMarkovLattice
    state_pitch: Tensor  # [B, K-1] NaN where a state is absent
    pitch: Tensor  # [B, T]
    emphasis: Tensor  # [B, T]
    threshold: float  # the probability from which an onset is taken

    @classmethod
    def of(
        cls, chain: SemiMarkov, state_pitch: Tensor, pitch: Tensor, emphasis: Tensor, onset: float
    ) -> "Reading":
        return cls(chain._lattice, state_pitch, pitch, emphasis, onset)

    def chain(self) -> SemiMarkov:
        emission, start, end, duration, tail, transition, initial, _, lengths = self.lattice
        return SemiMarkov(
            emission, duration, transition[:, 0], initial, lengths, start=start, end=end, tail=tail
        )


def regressors(cues: Cues, lengths: Tensor) -> Tensor:
    """[B, T, rows]: what the frame weights multiply, in the order of ``FRAME_WEIGHTS``."""
    live = within(lengths, cues.signs.shape[1])[..., None]
    signs, reach = cues.signs * live, int(_LAGS[-1])
    pools = _tents(_LAGS, torch.arange(-reach, reach + 1, device=signs.device))
    pools = (pools / pools.sum(0)).T.repeat(SIGNS, 1)[:, None]
    nearby = conv1d(signs.mT, pools, padding=reach, groups=SIGNS).mT
    hidden = cues.hidden.float()
    hidden = live * hidden / (hidden.square().mean(2, keepdim=True).sqrt() + 0.1)
    around = pad(avg_pool1d(hidden.mT, 5, 1, 2), (_HIDDEN_LAG, _HIDDEN_LAG)).mT
    before, after = around[:, : -2 * _HIDDEN_LAG], around[:, 2 * _HIDDEN_LAG :]
    return torch.cat([live.to(signs.dtype), signs, nearby, hidden, before, after], 2)


def width_of(inputs: Tensor) -> int:
    """That of the network which these ``regressors`` come from."""
    return (inputs.shape[-1] - 1 - SIGNS * (1 + len(_LAGS))) // 3


def adapted(reading: Reading, inputs: Tensor, muted: Tensor, adapter: NoteAdapter) -> Reading:
    """``inputs`` are the ``regressors``, and ``muted`` is that of their cues. Differentiable."""
    lattice = reading.lattice
    weights = {name: sent(value, inputs.device) for name, value in adapter.weights.items()}
    matrix = torch.cat([weights[name] for name in FRAME_WEIGHTS if name in weights])
    changes = inputs[..., : len(matrix)] @ matrix
    sounding, onset, offset, entry, steadiness, scoops = changes.split(1, 2)
    if adapter.always_sung:
        sounding = sounding + muted[..., None]

    notes = lattice.emission[..., 1:]
    straying = pad((notes - notes.amax(2, keepdim=True)).nan_to_num(0, 0, 0), (1, 0))
    kind = (torch.arange(notes.shape[2] + 1, device=notes.device) > 0).long()
    length = torch.arange(1, lattice.duration.shape[1] + 1, device=notes.device)
    state_pitch = reading.state_pitch.nan_to_num()
    step = (2 * (state_pitch[:, None] - state_pitch[..., None])).round().long()
    interval = weights["intervals"][step.clamp(-_WIDEST_STEP, _WIDEST_STEP) + _WIDEST_STEP]
    lattice = lattice._replace(
        emission=(lattice.emission + sounding * kind).addcmul(straying, steadiness),
        start=lattice.start + onset * kind,
        end=lattice.end + torch.where(kind > 0, offset, entry),
        duration=lattice.duration + (_tents(_LENGTHS, length) @ weights["durations"])[:, kind],
        tail=lattice.tail + weights["tails"][kind],
        transition=lattice.transition + pad(interval, (1, 0, 1, 0))[:, None],
    )
    return reading._replace(
        lattice=lattice,
        pitch=reading.pitch + weights["pitch"],
        emphasis=reading.emphasis + scoops[..., 0],
        threshold=min(reading.threshold, _THRESHOLD),
    )


def _tents(knots: tuple[float, ...], points: Tensor) -> Tensor:
    """[points, knots]: the weights that interpolate linearly between the knots."""
    knot = sent(knots, points.device, torch.float32)
    rise = ((points[:, None] - knot[:-1]) / knot.diff()).clamp(0, 1)
    return pad(rise, (1, 0), value=1) - pad(rise, (0, 1))
