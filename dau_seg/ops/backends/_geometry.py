"""What every backend needs to know about a call: its sizes and its blur."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

# Taps below this share of the centre tap are dropped: float32 would not see them.
_NEGLIGIBLE_TAP = 1e-7
UNCHANGED = nullcontext()
NUDGE = 2**-10  # off a whole pixel, to find the slope on its left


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
    two_sided: bool = False  # while all offsets are whole, their gradient is the mean of two slopes
    device: torch.device = torch.device("cpu")
    dtype: torch.dtype = torch.float32
    tile_reach: int = 0  # what the frequency form's tiles allow for
    kept: list[Tensor] | None = None  # a forward pass may leave tensors here for its backward pass

    def keeping(self, kept: list[Tensor] | None) -> "Call":
        return self if kept is None else self._replace(kept=kept)

    @property
    def slope_axes(self) -> tuple[int | None, ...]:
        """The parameters' gradients read the blurred input (None), and perhaps its two slopes."""
        return ((None, 0, 1) if self.gaussian else (None,)) if self.wants_parameters else ()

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
    return torch.autocast(kind, enabled=False) if is_on else UNCHANGED


@contextmanager
def _changing_device(tensor: Tensor) -> Iterator[None]:
    with without_autocast(tensor), torch.cuda.device_of(tensor):
        yield


def on_its_device(tensor: Tensor) -> AbstractContextManager[None]:
    """Without autocast. Kernels are launched on the current GPU, whichever holds their tensors."""
    is_current_gpu = tensor.is_cuda and tensor.get_device() == torch.cuda.current_device()
    if (is_current_gpu or tensor.is_cpu) and not torch._C._is_any_autocast_enabled():
        return UNCHANGED
    return _changing_device(tensor)


def is_channels_last(image: Tensor) -> bool:
    return not image.is_contiguous() and image.is_contiguous(memory_format=torch.channels_last)


def memory_format(image: Tensor) -> torch.memory_format:
    """As with ``conv2d``, channels-last in gives channels-last out."""
    return torch.channels_last if is_channels_last(image) else torch.contiguous_format


def empty_image(like: Tensor, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
    layout = memory_format(like)
    return torch.empty(shape, dtype=dtype or like.dtype, device=like.device, memory_format=layout)


def is_capturing(tensor: Tensor) -> bool:
    """A CUDA graph is being recorded, so the host cannot read from the device."""
    return tensor.is_cuda and torch.cuda.is_current_stream_capturing()


def are_whole(offset: Tensor) -> Tensor:
    return (offset == offset.floor()).all()


def nudged(offset: Tensor) -> Tensor:
    return offset.to(torch.promote_types(offset.dtype, torch.float32)) - NUDGE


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


def blur(image: Tensor, sigma: float, slope_axis: int | None = None) -> Tensor:
    """Filter each channel with the Gaussian, or its derivative along an axis, zero-padded."""
    if sigma == 0:
        return image
    channels, radius = int(image.shape[1]), len(blur_taps(sigma)) // 2
    # Made on the device, since the host would wait for a copy to it.
    wide = torch.promote_types(image.dtype, torch.float32)
    distance = torch.arange(-radius, radius + 1, dtype=wide, device=image.device) / sigma
    smooth = (-0.5 * distance * distance).softmax(0)
    for axis, padding in enumerate([(radius, 0), (0, radius)]):
        taps = smooth * distance / sigma if axis == slope_axis else smooth
        kernel = taps.to(image.dtype).view(2 * padding[0] + 1, -1).repeat(channels, 1, 1, 1)
        image = F.conv2d(image, kernel, padding=padding, groups=channels)
    return image
