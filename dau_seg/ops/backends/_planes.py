"""Images as the Triton kernels read them: plane by plane, blurred, and of an even width."""

from functools import lru_cache

import torch
from torch import Tensor

from ._geometry import is_channels_last
from ._launching import Launch, ceil_div, gaussian_arguments, kernels


def even(width: int) -> int:
    return width + width % 2


def dense(images: Tensor) -> Tensor:
    """In one of the two memory formats, and starting where a word or a cuBLAS operand may."""
    if images.data_ptr() % 16:
        return images.clone(memory_format=torch.contiguous_format)
    return images if is_channels_last(images) else images.contiguous()


def is_in_strips(images: Tensor) -> bool:
    """Whether a kernel can read or write the strips of these dense images as they are."""
    return images.shape[3] % 2 == 0 or is_channels_last(images)


def new_planes(like: Tensor) -> Tensor:
    batch, channels, height, width = like.shape
    return like.new_empty(batch, channels, height, even(width))


@lru_cache(maxsize=1024)
def _launch(
    device: torch.device,
    shape: torch.Size,
    source_width: int,
    formats: tuple[bool, bool],
    width: int,
    sigma: float,
    axis: int | None,
    is_slope: bool,
    add: bool,
) -> Launch:
    (batch, channels, height, target_width), module = shape, kernels("copy")
    source_step, target_step = (
        1 if is_last or pixels % 2 else 2
        for is_last, pixels in zip(formats, (source_width, target_width), strict=True)
    )
    down, across = ceil_div(height, module.ROWS.value), ceil_div(target_width, module.COLUMNS.value)
    return Launch(
        module.blur_axis,
        (batch * down * across * ceil_div(channels, module.CHANNELS.value),),
        warps=8,
        channels=channels,
        height=height,
        width=width,
        source_steps=source_width // source_step,
        target_steps=target_width // target_step,
        down=down,
        across=across,
        **gaussian_arguments(sigma),
        AXIS=axis,
        SLOPE=is_slope,
        ADD=add,
        SOURCE_LAST=formats[0],
        TARGET_LAST=formats[1],
        SOURCE_STEP=source_step,
        TARGET_STEP=target_step,
    )


def blur_into(
    target: Tensor,
    source: Tensor,
    sigma: float = 0.0,
    slope_axis: int | None = None,
    needed: Tensor | None = None,
    add: bool = False,
) -> Tensor:
    """Between any two memory formats. The wider of the two has padding at the end of its rows.

    Nothing is done if the device finds ``needed`` false.
    """
    width = min(source.shape[3], target.shape[3])
    for axis in (0, 1) if sigma else (None,):
        result = torch.empty_like(source) if axis == 0 else target
        sizes = result.shape, source.shape[3], (is_channels_last(source), is_channels_last(result))
        is_slope = axis is not None and axis == slope_axis
        launch = _launch(source.device, *sizes, width, sigma, axis, is_slope, add and axis != 0)
        launch(source, result, needed)
        source = result
    return target


def as_planes(
    images: Tensor, sigma: float = 0.0, slope_axis: int | None = None, needed: Tensor | None = None
) -> Tensor:
    """Of dense images. Each channel has its own offsets, so its pixels must lie together."""
    if not sigma and images.shape[3] % 2 == 0 and images.is_contiguous():
        return images
    return blur_into(new_planes(images), images, sigma, slope_axis, needed)
