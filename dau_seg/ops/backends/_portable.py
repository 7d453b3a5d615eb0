"""The portable backend, in plain torch. It runs in the input's precision, with wide offsets."""

import torch
from torch import Tensor
from torch.nn import functional as F

from . import _dense_kernel, _sampling
from ._blur import blur
from ._geometry import Call, Gradients, split_offset


class _Gather:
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


def forward(
    call: Call, input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None
) -> Tensor:
    if call.is_sampled:
        return _sampling.forward(_Gather(call, offset), call, input, weight, offset, bias)
    return _dense_kernel.forward(call, input, weight, offset, bias)


def backward(call: Call, input: Tensor, grad: Tensor, weight: Tensor, offset: Tensor) -> Gradients:
    if call.is_sampled:
        return _sampling.backward(_Gather(call, offset), call, input, grad, weight, offset)
    return _dense_kernel.backward(call, input, grad, weight, offset)
