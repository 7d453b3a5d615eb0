"""Shared offsets and depthwise layers, in plain torch: a sampling step and a matrix multiply.

A block is a run of filters with the same offsets and input channels. The samples are
``[N, blocks, C/groups * K, pixels]``, and are drawn again in the backward pass.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from ._geometry import Call, Gradients, are_whole, blur, is_channels_last, nudged, split_offset

_MAX_SAMPLES = 1 << 27  # held at once, unless one image needs more


class _Sampler:
    """Samples by index, so that neither the cost nor any shape depends on the offsets."""

    def __init__(self, call: Call, offset: Tensor) -> None:
        self.call, self.shape, g = call, offset.shape, call.geometry
        whole, fraction = split_offset(offset.reshape(g.groups, -1, *offset.shape[1:]))
        # [groups, blocks of a group, channels, units, 1, 1]
        self.fy, self.fx = (fraction[..., axis, None, None] for axis in (0, 1))
        places, self.taps = [], []
        for axis, (size, count, stride) in enumerate(
            [(g.height, g.out_height, g.stride_y), (g.width, g.out_width, g.stride_x)]
        ):
            # Without a stride, one output's second tap is the next one's first.
            line = torch.arange(count + 1 if stride == 1 else 2 * count, device=offset.device)
            step = 1 if stride == 1 else 2
            line = line if stride == 1 else line // 2 * stride + line % 2
            places.append((whole[..., axis, None] + line).clamp(-1, size) + 1)
            self.taps.append([slice(tap, tap + step * (count - 1) + 1, step) for tap in (0, 1)])
        self.framed = g.height + 2, g.width + 2
        channel = torch.arange(g.channels, device=offset.device).view(g.groups, 1, -1, 1, 1)
        rows = (channel * self.framed[0] + places[0]) * self.framed[1]
        self.index = rows.unsqueeze(-1) + places[1].unsqueeze(-2)

    def filter(self, input: Tensor, slope_axis: int | None = None) -> Tensor:
        """What each unit reads of the blurred input, or of its Gaussian derivative."""
        framed = F.pad(blur(input, self.call.sigma, slope_axis), (1, 1, 1, 1))
        return framed.flatten(1).index_select(1, self.index.flatten()).view(-1, *self.index.shape)

    def _corners(self, planes: Tensor) -> list[Tensor]:
        return [planes[..., y, x] for y in self.taps[0] for x in self.taps[1]]

    def _shares(self, dtype: torch.dtype) -> list[Tensor]:
        return [(y * x).to(dtype) for y in (1 - self.fy, self.fy) for x in (1 - self.fx, self.fx)]

    def _unflattened(self, samples: Tensor) -> Tensor:
        return samples.reshape(-1, *self.index.shape[:4], *self.call.geometry.output_shape[2:])

    def sample(self, planes: Tensor, dtype: torch.dtype) -> Tensor:
        corners, shares = self._corners(planes), self._shares(dtype)
        total = corners[0] * shares[0]
        for corner, share in zip(corners[1:], shares[1:], strict=True):
            total.addcmul_(corner, share)
        return total.reshape(len(planes), self.shape[0], self.shape[1] * self.shape[2], -1)

    def correlate(self, planes: Tensor, grad_samples: Tensor) -> Tensor:
        """For each unit, its samples' product with the gradient, and that sum's two slopes."""
        grad, fy, fx = self._unflattened(grad_samples), self.fy[..., 0, 0], self.fx[..., 0, 0]
        a, b, c, d = ((grad * t).sum((0, -2, -1), dtype=fy.dtype) for t in self._corners(planes))
        upper, lower = a.lerp(b, fx), c.lerp(d, fx)
        sums = upper.lerp(lower, fy), lower - upper, (b - a).lerp(d - c, fy)
        return torch.stack(sums, -1).view(*self.shape[:3], 3)

    def input_grad(self, grad_samples: Tensor) -> Tensor:
        grad = self._unflattened(grad_samples)
        planes = grad.new_zeros(len(grad), *self.index.shape)
        for corner, share in zip(self._corners(planes), self._shares(grad.dtype), strict=True):
            corner.addcmul_(grad, share)
        framed = grad.new_zeros(len(grad), self.call.geometry.channels, *self.framed)
        framed.flatten(1).index_add_(1, self.index.flatten(), planes.flatten(1))
        return blur(framed[..., 1:-1, 1:-1], self.call.sigma)


def _images_at_once(call: Call, offset: Tensor) -> int:
    g = call.geometry
    return max(1, _MAX_SAMPLES // (offset.numel() // 2 * g.out_height * g.out_width))


def _matrices(weight: Tensor, offset: Tensor, dtype: torch.dtype) -> Tensor:
    return weight.to(dtype).flatten(1).unflatten(0, (len(offset), -1))


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def forward(
    call: Call, input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None
) -> Tensor:
    sampler, matrices, parts = _Sampler(call, offset), _matrices(weight, offset, input.dtype), []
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


def backward(call: Call, input: Tensor, grad: Tensor, weight: Tensor, offset: Tensor) -> Gradients:
    matrices, at_once = _matrices(weight, offset, input.dtype), _images_at_once(call, offset)
    wide = torch.promote_types(input.dtype, torch.float32)
    grad_weight = torch.zeros_like(matrices, dtype=wide)
    grad_offset, parts = offset.new_zeros(offset.shape, dtype=wide), []
    sampler, is_depthwise = _Sampler(call, offset), matrices.shape[1] == 1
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
                slopes = sampler.correlate(planes, grad_samples)[..., 1:]
                if call.two_sided and (not offset.is_cpu or are_whole(offset)):
                    other = _Sampler(call, nudged(offset))
                    left = other.correlate(other.filter(images), grad_samples)[..., 1:]
                    slopes = torch.where(are_whole(offset), (left + slopes) / 2, slopes)
                grad_offset += slopes
        if call.wants_input:
            parts.append(sampler.input_grad(grad_samples))
    return _joined(parts) if parts else None, grad_weight.reshape(weight.shape), grad_offset
