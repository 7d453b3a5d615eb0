"""The scale at which a network sees an image, and resizing to it on a device."""

import math
import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from mmengine.dataset import Compose
from mmengine.registry import DefaultScope
from torch import Tensor
from torch.nn import functional as F

from .._entries import type_name
from ..datasets import image_fields
from ..errors import InputError
from ._network import Network

SCALES = "auto", "keep", "shrink"
_MUCH_LARGER = 2.25  # times the pixels of the run's largest image
_RESIZING = "Resize", "ResizeShortestEdge", "ShrinkTo"
_scope_lock = threading.Lock()  # the default scope is the whole process's


class Scaling(NamedTuple):
    steps: list[Any]
    is_as_tested: bool
    note: str = ""  # for the user, where there was a choice
    is_doubtful: bool = False  # the note is a warning


def check_scale(scale: Any) -> None:
    if scale not in SCALES and not (isinstance(scale, int | float) and 0 < scale <= 8):
        raise InputError(f"scale is {scale!r}. Give one of {SCALES}, or a factor up to 8.")


def composed(steps: list[Any]) -> Compose:
    with _scope_lock, DefaultScope.overwrite_default_scope("mmseg"):
        return Compose(steps)


class Scaler:
    """``sizes`` is what the run recorded of its images; older checkpoints have nothing."""

    def __init__(self, network: Network, sizes: Mapping[str, Any] | None) -> None:
        self._as_tested = Scaling(network.image_steps, True)
        self._most_pixels = sizes and sizes["most_pixels"]
        self._steps = steps = network.image_steps
        self._resizing = composed([step for step in steps if type_name(step) in _RESIZING])
        self._others = [step for step in steps if type_name(step) not in _RESIZING]
        self._typical_pixels = math.prod(sizes["typical"]) if sizes else 0
        self._is_by_area = any(type_name(step) == "ShrinkTo" for step in steps)
        self.trained_factor = self._factor(sizes["typical"]) if sizes else None
        self.trained_side = (
            int(max(sizes["typical"]) * (self.trained_factor or 1)) if sizes else 1024
        )

    def _factor(self, size: Any) -> float:
        """By which the test pipeline resizes an image of this size."""
        blank = np.zeros((*size, 1), np.uint8)
        return math.sqrt(
            math.prod(self._resizing(image_fields(blank))["img"].shape[:2]) / blank.size
        )

    def _by(self, factor: float, size: tuple[int, ...]) -> list[Any]:
        step: Any = dict(type="Resize", scale_factor=factor, keep_ratio=True)
        if self._is_by_area and factor < 1:
            step = dict(type="ShrinkTo", pixels=round(math.prod(size) * factor**2))
        return self._others if factor == 1 else [step, *self._others]

    def steps_for_any_size(self, scale: str | float) -> list[Any]:
        """For an exported graph, which cannot choose. ``ScaleBy`` is in docs/predict.md."""
        if scale == "auto" or (scale == "shrink" and self.trained_factor is None):
            return self._steps
        step: dict[str, Any] = dict(type="ScaleBy", factor=scale, by_area=self._is_by_area)
        if isinstance(scale, str):
            large = (math.ceil(2 * math.sqrt(self._most_pixels or 1)),) * 2
            if self.choose(large, scale).is_as_tested:
                return self._steps
            step["factor"] = trained = self.trained_factor or 1
            if scale == "shrink":
                pixels = self._typical_pixels * trained**2
                step.update(above=_MUCH_LARGER * (self._most_pixels or 0), pixels=pixels)
        return [step, *self._others]

    def choose(self, size: tuple[int, ...], scale: str | float) -> Scaling:
        if not isinstance(scale, str):
            return Scaling(self._by(scale, size), False)
        is_large = not self._most_pixels or math.prod(size) > _MUCH_LARGER * self._most_pixels
        if scale != "keep" and not is_large:
            return self._as_tested
        if self.trained_factor is None:
            return self._without_recorded_sizes(size, scale)
        kept, shrunk, factor = self._kept_and_shrunk(size, self.trained_factor)
        if scale != "auto":
            return kept if scale == "keep" else shrunk
        return kept._replace(
            note=f"it is much larger than the training images, and keeps their scale "
            f"({self.trained_factor:.2g}), as suits a mosaic. If it shows the same kind of scene "
            f"in more detail, --scale shrink resizes it by {factor:.2g}."
        )

    def _kept_and_shrunk(
        self, size: tuple[int, ...], trained: float
    ) -> tuple[Scaling, Scaling, float]:
        """At the training images' scale; at their size; and the factor of the second."""
        factor = self._factor(size)
        if not math.isclose(factor, trained, rel_tol=0.02):  # the pipeline resizes to a size
            return Scaling(self._by(trained, size), False), self._as_tested, factor
        factor = trained * math.sqrt(self._typical_pixels / math.prod(size))
        return self._as_tested, Scaling(self._by(factor, size), False), factor

    def _without_recorded_sizes(self, size: tuple[int, ...], scale: str) -> Scaling:
        if scale == "keep":
            raise InputError(
                "This checkpoint does not record the size of its training images. Give the "
                "factor by which they were resized, as in --scale 0.5."
            )
        if scale == "shrink" or (factor := self._factor(size)) > 1 / 3:
            return self._as_tested
        return self._as_tested._replace(
            note=f"it is shrunk to {factor:.2g} of its size, as `test` would. If it shows more "
            "than a training image, give --scale and the factor that those had.",
            is_doubtful=True,
        )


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
