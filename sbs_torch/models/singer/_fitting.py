"""An adapter's weights from corrected excerpts: the likeliest under a Normal prior about none."""

from collections.abc import Mapping, Sequence
from math import prod

import torch
from torch import Tensor

from sbs_torch.models.free_time._adapter import (
    FRAME_WEIGHTS,
    OUTPUTS,
    NoteAdapter,
    Weights,
    adapted,
    weight_shapes,
)
from sbs_torch.models.free_time._notes import pitch_errors
from sbs_torch.models.singer._corrections import Excerpts, sings_when_muted

Leeway = Mapping[str, float]
"""How far weights may move: a standard deviation for each kind, times one for each output."""

GUESSED_LEEWAY: Leeway = {
    "bias": 1.0,
    "frame": 0.3,
    "nearby": 0.3,
    "network": 0.15,
    "network_nearby": 0.1,
    "durations": 1.0,
    "tails": 0.03,
    "intervals": 0.3,
    "pitch": 0.05,
    "sounding": 0.15,
    "onset": 1.0,
    "offset": 1.0,
    "entry": 1.0,
    "steadiness": 0.15,
    "scoops": 0.5,
}
_STEPS = 22
_PITCH_ERROR = 0.6  # semitones, beyond which a labelled pitch is ever less believed
_PITCH_WORTH = 2.5  # together with that, a Student t with four degrees of freedom
_OUTLIER = 60.0  # nats a second, beyond which the same holds for an excerpt's whole path


def weights_of(free: Tensor, leeway: Mapping[str, Tensor | float], width: int) -> Weights:
    """From a vector whose prior is the standard Normal."""
    shapes = weight_shapes(width)
    outputs = torch.stack([free.new_ones(()) * leeway[name] for name in OUTPUTS])
    parts = free.split([prod(shape) for shape in shapes.values()])
    return {
        name: part.view(shape) * leeway[name] * (outputs if name in FRAME_WEIGHTS else 1)
        for (name, shape), part in zip(shapes.items(), parts, strict=True)
    }


def surprise(batches: Sequence[Excerpts], weights: Weights) -> Tensor:
    """The negative log likelihood of the corrected paths and pitches, with heavy tails."""
    adapter, losses = NoteAdapter(weights, sings_when_muted(batches)), []
    for batch in batches:
        reading, path = adapted(batch.reading, batch.inputs, batch.muted, adapter), batch[3:5]
        bound = _OUTLIER * (reading.lattice.lengths / 100 + 1)
        losses.append((bound * (-reading.chain().log_prob(path) / bound).log1p()).sum())
        errors = pitch_errors(
            reading.pitch, reading.emphasis, reading.state_pitch, path, batch.label
        )
        losses.append(_PITCH_WORTH * (errors / _PITCH_ERROR).square().log1p().sum())
    return torch.stack(losses).sum()


@torch.enable_grad()
def fit_free(batches: Sequence[Excerpts], leeway: Leeway, width: int) -> Tensor:
    """The vector for ``weights_of``, by L-BFGS through the chain."""
    size = sum(map(prod, weight_shapes(width).values()))
    free = torch.zeros(size, device=batches[0].inputs.device, requires_grad=True)
    optimizer = torch.optim.LBFGS([free], max_iter=_STEPS, line_search_fn="strong_wolfe")

    def objective() -> Tensor:
        optimizer.zero_grad()
        loss = surprise(batches, weights_of(free, leeway, width)) + free.square().sum() / 2
        loss.backward()
        return loss.detach()

    optimizer.step(objective)
    return free.detach()
