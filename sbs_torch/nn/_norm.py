"""Batch normalisation for padded sequences."""

import torch
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm


class MaskedBatchNorm(_BatchNorm):
    """``BatchNorm1d`` or ``BatchNorm2d`` whose statistics leave the padding out.

    It takes their arguments, and its state dict is theirs.

    >>> values, mask = torch.tensor([[[1.0, 3.0, 99.0]]]), torch.tensor([[True, True, False]])
    >>> MaskedBatchNorm(1, affine=False)(values, mask)[..., :2].round()
    tensor([[[-1.,  1.]]])
    """

    def forward(self, input: Tensor, mask: Tensor | None = None) -> Tensor:
        """Of [B, C, T, ...]. ``mask`` [B, T] is false on the padding, where the result is 0."""
        if mask is None:
            return super().forward(input)
        if input.ndim < 3 or mask.shape != (input.shape[0], input.shape[2]):
            raise ValueError(
                "mask must be [batch, frames] for an input of [batch, channels, frames, ...], "
                f"got {list(mask.shape)} for {list(input.shape)}"
            )
        live = mask.bool().view(len(mask), 1, -1, *[1] * (input.ndim - 3))
        if not self.training and self.running_mean is not None:
            return super().forward(input.where(live, 0)).where(live, 0)
        across = [0, *range(2, input.ndim)]
        values = input.to(torch.promote_types(input.dtype, torch.float32)).where(live, 0)
        count = (live.sum() * input.shape[3:].numel()).clamp(min=1)
        mean = values.sum(across, keepdim=True) / count
        centred = (values - mean) * live
        variance = centred.square().sum(across, keepdim=True) / count
        if self.training and self.track_running_stats:
            self._track(mean.flatten(), variance.flatten() * count / (count - 1).clamp(min=1))
        scale = (variance + self.eps).rsqrt()
        if self.weight is not None:
            scale = scale * self.weight.view_as(scale)
        result = centred * scale
        if self.bias is not None:
            result = (result + self.bias.view_as(scale)) * live
        return result.to(input.dtype)

    @torch.no_grad()
    def _track(self, mean: Tensor, variance: Tensor) -> None:
        seen = self.num_batches_tracked
        assert seen is not None and self.running_mean is not None and self.running_var is not None
        seen += 1
        rate = 1 / seen if self.momentum is None else self.momentum
        self.running_mean += rate * (mean - self.running_mean)
        self.running_var += rate * (variance - self.running_var)

    def _check_input_dim(self, input: Tensor) -> None:
        if input.ndim < 2:
            raise ValueError(f"input must be [batch, channels, ...], got {list(input.shape)}")
