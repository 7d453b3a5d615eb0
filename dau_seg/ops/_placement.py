"""Where a layer's units lie: the replaced kernel's place on the input, and a learned reach.

With a learned reach, units start within a pixel and each has a factor on its offset. An optimiser
moves the factor's logarithm by even steps, so a unit travels in proportion to its distance.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ._autograd import clamp_offset

PADDING_MODES = ("zeros", "reflect", "replicate", "circular")
REACHES = ("fixed", "learned")
MAX_LEARNED_OFFSET = 32.0  # pixels, unless the layer is given a max_offset
_MAX_GAIN = 8.0  # keeps exp() finite in float16
_CENTRE_RADIUS = 0.1


class Placement(NamedTuple):
    """Each field has an entry for y and one for x."""

    extent: tuple[int, ...]  # between the kernel's first and last taps
    before: tuple[int, ...]  # the padding
    after: tuple[int, ...]

    @classmethod
    def of(cls, conv: Any) -> "Placement":
        """Of an ``nn.Conv2d`` or a ``DAUConv2d``."""
        size, dilation, padding = conv.kernel_size, conv.dilation, conv.padding
        extent = (size[0] - 1) * dilation[0], (size[1] - 1) * dilation[1]
        if not isinstance(padding, str):
            return cls(extent, padding, padding)
        totals = extent if padding == "same" else (0, 0)
        return cls(extent, tuple(t // 2 for t in totals), tuple(t - t // 2 for t in totals))

    @property
    def size_change(self) -> tuple[int, int]:
        """How much larger than its input the output is, at stride 1."""
        extent, before, after = self
        return before[0] + after[0] - extent[0], before[1] + after[1] - extent[1]

    @property
    def centre(self) -> tuple[float, float]:
        """The kernel's centre, from pixel stride * (y, x)."""
        return self.extent[0] / 2 - self.before[0], self.extent[1] / 2 - self.before[1]


def extend(input: Tensor, placement: Placement, extra: int, mode: str) -> tuple[Tensor, Placement]:
    """Pad by the kernel's padding and ``extra`` more, which may be more than ``F.pad`` allows."""
    for axis in 0, 1:
        size, before, after = input.shape[2 + axis], placement.before[axis], placement.after[axis]
        index = torch.arange(-before - extra, size + after + extra, device=input.device)
        if mode == "reflect":
            index = size - 1 - (index % max(1, 2 * size - 2) - size + 1).abs()
        index = index % size if mode == "circular" else index.clamp(0, size - 1)
        input = input.index_select(2 + axis, index)
    return input, Placement(placement.extent, (-extra, -extra), (-extra, -extra))


def scale_offset(offset: Tensor, gain: Tensor) -> Tensor:
    if offset.dtype is not torch.float32 or gain.dtype is not torch.float32:
        wide = torch.promote_types(offset.dtype, torch.float32)
        offset, gain = offset.to(wide), gain.to(wide)
    return (
        offset * F.hardtanh(gain, -_MAX_GAIN, _MAX_GAIN).exp()
    )  # a clamp, with a cheaper gradient


@torch.no_grad()
def start_within_a_pixel(offset: Tensor) -> None:
    """One unit near the centre, and the others evenly around it, turned at random."""
    units = offset.shape[2]
    index = torch.arange(units, device=offset.device)
    turns = torch.rand(*offset.shape[:2], 1, device=offset.device) + index / max(1, units - 1)
    radius = torch.where((index == 0) & (units > 1), _CENTRE_RADIUS, 1.0)
    angle = 2 * math.pi * turns
    offset.copy_(torch.stack([angle.sin() * radius, angle.cos() * radius], -1))


def scaled_offset(layer: Any) -> Tensor:
    """The offsets from the kernel's centre, not yet clamped to ``max_offset``."""
    if layer.reach == "learned":
        return scale_offset(layer.offset, layer.offset_gain)
    return layer.offset


def shifted_offset(offset: Tensor, max_offset: float | None, placement: Placement) -> Tensor:
    if max_offset is not None:
        offset = clamp_offset(offset, max_offset)
    dy, dx = placement.centre
    if dy or dx:
        offset = offset.to(torch.promote_types(offset.dtype, torch.float32))
        offset = torch.stack([offset[..., 0] + dy, offset[..., 1] + dx], -1)
    return offset


def sampling_offset(layer: Any) -> Tensor:
    """A zero-padded layer's offsets as the operator takes them: from pixel stride * (y, x)."""
    return shifted_offset(scaled_offset(layer), layer.max_offset, Placement.of(layer))


@torch.no_grad()
def round_offsets(layer: Any) -> None:
    """Move each unit to its nearest pixel, in place."""
    whole = sampling_offset(layer).round()
    centre = torch.tensor(Placement.of(layer).centre, device=whole.device)
    if layer.max_offset is not None:  # stay within the limit
        whole -= ((whole - centre).abs() > layer.max_offset) * (whole - centre).sign()
    layer.offset.copy_(whole - centre)
    if layer.reach == "learned":
        layer.offset_gain.zero_()
