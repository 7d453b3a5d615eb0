"""A test pipeline's resizing steps in torch: for a batch on a device, and for an exported graph."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._entries import type_name


def _side(value: Any) -> Tensor:
    """An image's side, which is a tensor in a trace and a number otherwise."""
    return torch.as_tensor(value).double()


def can_resize_inside(step: Mapping[str, Any]) -> bool:
    is_plain = (
        step.get("interpolation", "bilinear") == "bilinear" and step.get("backend", "cv2") == "cv2"
    )
    return is_plain and type_name(step) in ("ShrinkTo", "Resize", "ResizeToMultiple", "ScaleBy")


def _new_size(step: Mapping[str, Any], height: Tensor, width: Tensor) -> Sequence[Tensor]:
    if type_name(step) == "ShrinkTo":
        factor = (step["pixels"] / (height * width)).sqrt().clamp(max=1)
        return [(side * factor).round().clamp(min=1) for side in (height, width)]
    if type_name(step) == "ResizeToMultiple":
        multiple = step.get("size_divisor", 32)
        return [(side / multiple).ceil() * multiple for side in (height, width)]
    if scale := step.get("scale"):
        scale = [_side(side) for side in ([scale] * 2 if isinstance(scale, int) else scale)]
    else:
        factors = step["scale_factor"]
        factors = factors if isinstance(factors, list | tuple) else [factors] * 2
        scale = [(side * f + 0.5).floor() for side, f in zip((width, height), factors, strict=True)]
    if not step.get("keep_ratio"):
        return scale[::-1]
    factor = torch.minimum(
        torch.maximum(*scale) / torch.maximum(height, width),
        torch.minimum(*scale) / torch.minimum(height, width),
    )
    return [(side * factor + 0.5).floor() for side in (height, width)]


def _mean_over_areas(image: Tensor, count: Any) -> Tensor:
    """OpenCV's ``INTER_AREA`` along the last axis, as differences of the running sum."""
    length, cells = _side(image.shape[3]), count.double()
    edges = torch.arange(count + 1, device=image.device).double() * (length / cells)
    before = edges.floor().clamp(max=length - 1)
    rest = (1 - (edges - before)).float()
    index = before.long()
    sums = image.cumsum(3).index_select(3, index) - rest * image.index_select(3, index)
    return (sums[..., 1:] - sums[..., :-1]) * (cells / length).float()


def _as_plain_step(step: Mapping[str, Any], pixels: Tensor) -> Mapping[str, Any]:
    """What ``predict`` would make of a ``ScaleBy``, for an image of so many pixels."""
    factor = _side(step["factor"])
    if "above" in step:
        factor = torch.where(pixels > step["above"], (step["pixels"] / pixels).sqrt(), factor)
    if step["by_area"] and step["factor"] <= 1:
        return dict(type="ShrinkTo", pixels=(pixels * factor**2).round())
    return dict(type="Resize", scale_factor=factor, keep_ratio=True)


def resized(image: Tensor, step: Mapping[str, Any]) -> Tensor:
    if type_name(step) == "ScaleBy":
        step = _as_plain_step(step, _side(image.shape[2]) * _side(image.shape[3]))
    height, width = (side.long() for side in _new_size(step, *map(_side, image.shape[2:])))
    if type_name(step) == "ShrinkTo":
        image = _mean_over_areas(_mean_over_areas(image, width).transpose(2, 3), height)
        return image.transpose(2, 3).round()
    size: Any = [side if torch.jit.is_tracing() else int(side) for side in (height, width)]
    return (F.interpolate(image, size, mode="bilinear", align_corners=False) + 0.5).floor()
