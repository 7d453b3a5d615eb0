"""What every backend needs to know about a call: its sizes and its blur."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

# Taps below this share of the centre tap are dropped: float32 would not see them.
_NEGLIGIBLE_TAP = 1e-7


class Geometry(NamedTuple):
    """The fields of ``dau::Shape`` in ``csrc/shape.h``, in their order."""

    batch: int
    channels: int
    height: int
    width: int
    filters: int
    out_height: int
    out_width: int
    units: int
    groups: int
    stride_y: int
    stride_x: int

    @property
    def input_shape(self) -> tuple[int, int, int, int]:
        return self.batch, self.channels, self.height, self.width

    @property
    def output_shape(self) -> tuple[int, int, int, int]:
        return self.batch, self.filters, self.out_height, self.out_width

    @property
    def stride(self) -> tuple[int, int]:
        return self.stride_y, self.stride_x


class Call(NamedTuple):
    """One pass. A backend gets the offsets as ``[blocks, C/groups, K, 2]``."""

    geometry: Geometry
    blocks: int
    sigma: float
    reach: float = 0.0  # no offset is larger; 0 if unknown
    gaussian: bool = False
    wants_input: bool = True
    wants_parameters: bool = True

    @property
    def is_depthwise(self) -> bool:
        return self.geometry.channels == self.geometry.groups

    @property
    def is_sampled(self) -> bool:
        """Whether the layer is a few samples of each channel, followed by a multiply."""
        return self.is_depthwise or self.blocks < self.geometry.filters


# Of the input, the weight and the offset. One that is not wanted may be anything.
Gradients = tuple[Tensor | None, Tensor | None, Tensor | None]


def offset_blocks(weight_shape: Sequence[int], offset_groups: int, groups: int) -> int:
    """How many equal runs of filters have both their offsets and their channels in common."""
    if weight_shape[1] == 1 or offset_groups == weight_shape[0]:
        return weight_shape[0]
    return next(n for n in range(groups, weight_shape[0] + 1, groups) if n % offset_groups == 0)


def split_offset(offset: Tensor) -> tuple[Tensor, Tensor]:
    """Whole pixels and fractions. One that is not finite reads the centre with NaN fractions."""
    offset = offset.to(torch.promote_types(offset.dtype, torch.float32))
    whole = offset.floor()
    fraction = offset - whole
    fraction = fraction + 0 * fraction.flip(-1)
    return torch.where(fraction.isnan(), 0, whole).clamp(-(2**30), 2**30).long(), fraction


def without_autocast(tensor: Tensor) -> AbstractContextManager[Any]:
    """Also on a device that has no autocast."""
    kind = tensor.device.type
    is_on = kind != "meta" and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if is_on else nullcontext()


def is_channels_last(image: Tensor) -> bool:
    return image.is_contiguous(memory_format=torch.channels_last) and not image.is_contiguous()


@lru_cache(maxsize=64)
def blur_taps(sigma: float) -> tuple[float, ...]:
    """The sampled one-dimensional Gaussian, summing to 1."""
    if sigma == 0:
        return (1.0,)
    radius = max(1, int(sigma * math.sqrt(-2 * math.log(_NEGLIGIBLE_TAP))))
    taps = [math.exp(-0.5 * (x / sigma) * (x / sigma)) for x in range(-radius, radius + 1)]
    total = sum(taps)
    return tuple(tap / total for tap in taps)


def derivative_taps(sigma: float) -> tuple[float, ...]:
    """The derivative of ``blur_taps`` by the Gaussian's centre."""
    taps = blur_taps(sigma)
    return tuple(tap * x / sigma / sigma for x, tap in enumerate(taps, -(len(taps) // 2)))
