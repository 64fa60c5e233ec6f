"""Draws that take a ``torch.Generator``, which ``torch.distributions`` does not.

Each is made on the generator's device and returned on that of its argument.
"""

import torch
from torch import Tensor


def gamma(shape: Tensor, rate: Tensor | float, generator: torch.Generator) -> Tensor:
    draw = torch._standard_gamma(shape.to(generator.device).contiguous(), generator=generator)
    return draw.to(shape.device) / rate


def log_dirichlet(concentration: Tensor, generator: torch.Generator) -> Tensor:
    """Log probabilities along the last dimension; ``-inf`` where the concentration is 0."""
    # Gamma(a) is Gamma(a + 1) · U^(1/a), whose logarithm does not underflow for a small a.
    logs = gamma(concentration + 1, 1.0, generator).log()
    logs = logs + uniform(concentration, generator).log() / concentration
    return torch.where(concentration > 0, logs.log_softmax(-1), -torch.inf)


def uniform(like: Tensor, generator: torch.Generator) -> Tensor:
    """Strictly between 0 and 1."""
    draw = torch.rand(like.shape, generator=generator, device=generator.device, dtype=like.dtype)
    return draw.clamp(min=torch.finfo(like.dtype).tiny).to(like.device)


def normal(like: Tensor, generator: torch.Generator) -> Tensor:
    draw = torch.randn(like.shape, generator=generator, device=generator.device, dtype=like.dtype)
    return draw.to(like.device)


def categorical(scores: Tensor, generator: torch.Generator) -> Tensor:
    """An index along the last dimension of unnormalised log probabilities."""
    return (scores - (-uniform(scores, generator).log()).log()).argmax(-1)
