"""What every backend needs to know about a call: its sizes and its blur."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch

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


def is_channels_last(image: torch.Tensor) -> bool:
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
