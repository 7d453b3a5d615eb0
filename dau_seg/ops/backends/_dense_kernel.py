"""Per-filter units, drawn into dense kernels for ``conv2d``."""

import math
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.grad import conv2d_input, conv2d_weight

from ._geometry import (
    NUDGE,
    Call,
    Geometry,
    Gradients,
    are_whole,
    blur,
    is_capturing,
    nudged,
    split_offset,
)

# Taps further apart than this go into separate kernels, which bounds the memory.
_MAX_KERNEL_SIDE = 17
_MAX_UNREAD_REACH = 12


class Taps(NamedTuple):
    """The 2x2 pixels that each unit reads, as [F, C/groups, K, 4] tensors."""

    y: Tensor
    x: Tensor
    share_y: Tensor
    share_x: Tensor

    @classmethod
    def of(cls, offset: Tensor) -> "Taps":
        whole, fraction = (part.unsqueeze(-1) for part in split_offset(offset))
        corner = _corners(offset.device)
        position, share = whole + corner, torch.where(corner == 1, fraction, 1 - fraction)
        return cls(position[..., 0, :], position[..., 1, :], share[..., 0, :], share[..., 1, :])


def _corners(device: torch.device) -> Tensor:
    corner = torch.arange(4, device=device)
    return torch.stack([corner // 2, corner % 2])


class Box(NamedTuple):
    """A dense kernel, which holds the taps that fall into it."""

    top: int
    left: int
    height: int
    width: int

    def _places(self, taps: Taps) -> tuple[Tensor, Tensor]:
        y, x = taps.y - self.top, taps.x - self.left
        members = (y >= 0) & (y < self.height) & (x >= 0) & (x < self.width)
        return members, torch.where(members, y * self.width + x, 0).flatten(2)

    def draw(self, taps: Taps, weight: Tensor) -> Tensor:
        members, places = self._places(taps)
        values = torch.where(members, weight.unsqueeze(-1) * taps.share_y * taps.share_x, 0)
        kernel = values.new_zeros(*weight.shape[:2], self.height * self.width)
        return kernel.scatter_add(2, places, values.flatten(2)).unflatten(2, self[2:])

    def read(self, taps: Taps, kernel: Tensor) -> Tensor:
        members, places = self._places(taps)
        return torch.where(members, kernel.flatten(2).gather(2, places).view_as(members), 0)

    def padding(self, g: Geometry) -> tuple[int, int, int, int]:
        """Pads or crops the input to just what this kernel reads."""
        right = self.left + (g.out_width - 1) * g.stride_x + self.width - g.width
        bottom = self.top + (g.out_height - 1) * g.stride_y + self.height - g.height
        return -self.left, right, -self.top, bottom


def _visible(g: Geometry) -> list[tuple[int, int]]:
    """For each axis, the first and the last tap that meets the image."""
    return [
        (-(g.out_height - 1) * g.stride_y, g.height - 1),
        (-(g.out_width - 1) * g.stride_x, g.width - 1),
    ]


def _boxes_within(reach: float, g: Geometry) -> list[Box]:
    spans = []
    for low, high in _visible(g):
        low, high = max(low, math.floor(-reach)), min(high, math.floor(reach) + 1)
        starts = range(low, high + 1, _MAX_KERNEL_SIDE + 1)
        spans.append([(start, min(_MAX_KERNEL_SIDE + 1, high + 1 - start)) for start in starts])
    return [Box(top, left, height, width) for (top, height), (left, width) in product(*spans)]


def _cell_of(place: Any) -> Any:
    return (place + _MAX_KERNEL_SIDE // 2) // _MAX_KERNEL_SIDE


def _boxes_around(taps: Taps, g: Geometry) -> list[Box]:
    """The tightest box in each cell of a grid. They reach the host in one transfer."""
    seen, cell, cells = torch.ones_like(taps.y, dtype=torch.bool), torch.zeros_like(taps.y), 1
    for places, (low, high) in zip((taps.y, taps.x), _visible(g), strict=True):
        first, last, along = _cell_of(low), _cell_of(high), _cell_of(places)
        seen &= (places >= low) & (places <= high)
        cell, cells = cell * (last - first + 1) + along - first, cells * (last - first + 1)
    index, empty = torch.where(seen, cell, cells).view(1, -1).expand(4, -1), 1 << 40
    edges = torch.stack([taps.y, taps.x, -taps.y, -taps.x]).flatten(1)
    least = edges.new_full((4, cells + 1), empty).scatter_reduce(1, index, edges, "amin")
    return [
        Box(top, left, 1 - up - top, 1 - back - left)
        for top, left, up, back in least[:, :cells].T.tolist()
        if top != empty
    ]


def _boxes(call: Call, offset: Tensor) -> list[Box]:
    """Off the CPU, reading the offsets makes the host wait. A small bound on them spares that."""
    g = call.geometry
    if not offset.is_cpu and (0 < call.reach <= _MAX_UNREAD_REACH or is_capturing(offset)):
        return _boxes_within(call.reach + NUDGE if call.reach else 2**30, g)
    return _boxes_around(Taps.of(offset), g)


def forward(
    call: Call, input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None
) -> Tensor:
    g, taps, blurred = call.geometry, Taps.of(offset), blur(input, call.sigma)
    output = input.new_zeros(g.output_shape)
    for box in _boxes(call, offset):
        window, kernel = F.pad(blurred, box.padding(g)), box.draw(taps, weight).to(input.dtype)
        output += F.conv2d(window, kernel, stride=g.stride, groups=g.groups)
    return output if bias is None else output.add_(bias.view(-1, 1, 1))


def backward(call: Call, input: Tensor, grad: Tensor, weight: Tensor, offset: Tensor) -> Gradients:
    g, whole = call.geometry, are_whole(offset)
    has_mirrors = call.two_sided and (not offset.is_cpu or bool(whole))
    if has_mirrors:  # of no weight, which find the other slope
        offset = torch.cat([offset, nudged(offset).where(whole, offset)], 2)
        weight = torch.cat([weight, 0 * weight], 2)
    taps, found = Taps.of(offset), _boxes(call, offset)

    def correlate(slope_axis: int | None) -> Tensor:
        filtered, sums = blur(input, call.sigma, slope_axis), torch.zeros_like(taps.share_y)
        for box in found:
            window, shape = F.pad(filtered, box.padding(g)), (*weight.shape[:2], *box[2:])
            sums += box.read(taps, conv2d_weight(window, shape, grad, g.stride, groups=g.groups))
        return sums

    grad_input = grad_weight = grad_offset = None
    if call.wants_parameters:
        sums, share = correlate(None), taps.share_y * taps.share_x
        if call.gaussian:
            slopes = [correlate(axis) * share for axis in (0, 1)]
        else:
            sign_y, sign_x = 2 * _corners(offset.device) - 1
            slopes = [sums * taps.share_x * sign_y, sums * taps.share_y * sign_x]
        grad_weight, slope = (sums * share).sum(-1)[..., : g.units], torch.stack(slopes, -1).sum(-2)
        slope = slope.unflatten(2, (2, -1)).mean(2) if has_mirrors else slope
        grad_offset = slope * weight[..., : g.units, None]
    if call.wants_input:
        total = grad.new_zeros(g.input_shape)
        for box in found:
            left, right, top, bottom = box.padding(g)
            shape = (g.batch, g.channels, g.height + top + bottom, g.width + left + right)
            kernel = box.draw(taps, weight).to(grad.dtype)
            window = conv2d_input(shape, kernel, grad, g.stride, groups=g.groups)
            total += F.pad(window, (-left, -right, -top, -bottom))
        grad_input = blur(total, call.sigma)
    return grad_input, grad_weight, grad_offset
