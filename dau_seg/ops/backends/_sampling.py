"""Shared offsets and depthwise layers, as a sampling step around torch's matrix multiply.

A block is a run of filters with the same offsets and input channels. The samples are
``[N, blocks, C/groups * K, pixels]``, and are drawn again in the backward pass.
"""

from typing import Protocol

import torch
from torch import Tensor

from ._geometry import Call, Gradients, is_channels_last

_MAX_SAMPLES = 1 << 27  # held at once, unless one image needs more


class Sampler(Protocol):
    """The sampling step for some images, and its two gradients."""

    def filter(self, input: Tensor, slope_axis: int | None = None) -> Tensor:
        """The blurred input, or its Gaussian derivative along an axis."""

    def sample(self, planes: Tensor, dtype: torch.dtype) -> Tensor: ...

    def correlate(self, planes: Tensor, grad_samples: Tensor) -> Tensor:
        """For each unit, its samples' product with the gradient, and that sum's two slopes."""

    def input_grad(self, grad_samples: Tensor) -> Tensor: ...


def _images_at_once(call: Call, offset: Tensor) -> int:
    g = call.geometry
    return max(1, _MAX_SAMPLES // (offset.numel() // 2 * g.out_height * g.out_width))


def _matrices(weight: Tensor, offset: Tensor, dtype: torch.dtype) -> Tensor:
    return weight.to(dtype).flatten(1).unflatten(0, (len(offset), -1))


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def forward(
    sampler: Sampler, call: Call, input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None
) -> Tensor:
    matrices, parts = _matrices(weight, offset, input.dtype), []
    for images in input.split(_images_at_once(call, offset)):
        samples = sampler.sample(sampler.filter(images), input.dtype)
        if matrices.shape[1] == 1:  # a batch of dot products is the multiply's worst case
            product = (matrices.mT * samples).sum(2, keepdim=True)
        elif is_channels_last(input):
            product = (samples.mT @ matrices.mT).mT
        else:
            product = matrices @ samples
        parts.append(product.flatten(1, 2).unflatten(2, call.geometry.output_shape[2:]))
    output = _joined(parts)
    return output if bias is None else output.add_(bias.view(-1, 1, 1))


def backward(
    sampler: Sampler, call: Call, input: Tensor, grad: Tensor, weight: Tensor, offset: Tensor
) -> Gradients:
    matrices, at_once = _matrices(weight, offset, input.dtype), _images_at_once(call, offset)
    wide = torch.promote_types(input.dtype, torch.float32)
    grad_weight = torch.zeros_like(matrices, dtype=wide)
    grad_offset, parts = offset.new_zeros(offset.shape, dtype=wide), []
    is_depthwise = matrices.shape[1] == 1
    for images, rows in zip(input.split(at_once), grad.split(at_once), strict=True):
        rows = rows.flatten(2).unflatten(1, matrices.shape[:2])
        grad_samples = matrices.mT * rows if is_depthwise else matrices.mT @ rows
        if call.wants_parameters:
            planes = sampler.filter(images)
            samples = sampler.sample(planes, input.dtype)
            if is_depthwise:
                grad_weight += (rows * samples).sum((0, 3), dtype=wide).unsqueeze(1)
            else:
                grad_weight += (rows @ samples.mT).sum(0, dtype=wide)
            del samples
            if call.gaussian:
                sums = [sampler.correlate(sampler.filter(images, a), grad_samples) for a in (0, 1)]
                grad_offset += torch.stack([part[..., 0] for part in sums], -1)
            else:
                grad_offset += sampler.correlate(planes, grad_samples)[..., 1:]
        if call.wants_input:
            parts.append(sampler.input_grad(grad_samples))
    return _joined(parts) if parts else None, grad_weight.reshape(weight.shape), grad_offset
