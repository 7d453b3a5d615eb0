"""The scale at which a network sees an image, and resizing to it on a device."""

import math
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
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
from ..io import data_error
from ._network import Network
from ._sources import Picture

SCALES = "auto", "keep", "shrink"
_MUCH_LARGER = 2.25  # times the pixels of the largest training image
_ABOUT_EQUAL = 1.2  # a ratio of areas or resolutions that augmentation covers
_LARGEST_FACTOR = 8
_RESIZING = "Resize", "ResizeShortestEdge", "ShrinkTo"
_scope_lock = threading.Lock()  # the default scope is the whole process's


class Scaling(NamedTuple):
    steps: list[Any]
    is_as_tested: bool
    note: str = ""  # for the user, where there was a choice


def check_scale(scale: Any) -> None:
    if scale not in SCALES and not (
        isinstance(scale, int | float) and 0 < scale <= _LARGEST_FACTOR
    ):
        raise InputError(
            f"scale is {scale!r}. Give one of {SCALES}, or a factor up to {_LARGEST_FACTOR}."
        )


def build_steps(steps: list[Any]) -> Compose:
    with _scope_lock, DefaultScope.overwrite_default_scope("mmseg"):
        return Compose(steps)


class Scaler:
    """``sizes`` is what the run recorded of its images; older checkpoints have nothing."""

    def __init__(self, network: Network, sizes: Mapping[str, Any] | None) -> None:
        self._as_tested = Scaling(network.image_steps, True)
        most = sizes.get("most_trained_pixels", sizes["most_pixels"]) if sizes else math.inf
        self._large, known = _MUCH_LARGER * most, sizes or {}
        # Before 0.2.0 a run recorded `resolutions`, in the metres of its maps.
        self._resolutions = known.get("ground_resolutions") or known.get("resolutions")
        self._is_in_map_metres = "resolutions" in known
        self.was_trained_on_maps = bool(known.get("are_maps") or self._resolutions)
        self._steps = steps = network.image_steps
        self._resizing = build_steps([step for step in steps if type_name(step) in _RESIZING])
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
        """For an exported graph, which cannot ask. ``ScaleBy`` is in docs/predict.md."""
        step: dict[str, Any] = dict(type="ScaleBy", factor=scale, by_area=self._is_by_area)
        if not isinstance(scale, str):
            return [step, *self._others]
        if self.trained_factor is None:
            return self.choose((1, 1), scale).steps
        above = self._large if scale == "auto" else _ABOUT_EQUAL * self._typical_pixels
        if scale == "auto":
            scale = "keep" if self.was_trained_on_maps else "shrink"
        if self.choose((math.ceil(2 * math.sqrt(self._large)),) * 2, scale).is_as_tested:
            return self._steps
        step["factor"] = self.trained_factor
        if scale == "shrink":
            step.update(above=above, pixels=self._typical_pixels * self.trained_factor**2)
        return [step, *self._others]

    def choose(self, size: tuple[int, ...], scale: str | float) -> Scaling:
        """``"auto"`` is here what ``test`` does."""
        if not isinstance(scale, str):
            return Scaling(self._by(scale, size), False)
        if scale == "keep" and self.trained_factor is None:
            raise InputError(
                "This checkpoint does not record the size of its training images. Give the "
                "factor by which they were resized, as in --scale 0.5."
            )
        is_small = math.prod(size) <= _ABOUT_EQUAL * self._typical_pixels
        if scale == "auto" or self.trained_factor is None or (scale == "shrink" and is_small):
            return self._as_tested
        trained = self.trained_factor
        if not math.isclose(self._factor(size), trained, rel_tol=0.02):  # it resizes to a size
            return Scaling(self._by(trained, size), False) if scale == "keep" else self._as_tested
        shrunk = trained * math.sqrt(self._typical_pixels / math.prod(size))
        return self._as_tested if scale == "keep" else Scaling(self._by(shrunk, size), False)

    def choose_by_source(self, size: tuple[int, ...], picture: Picture) -> Scaling:
        """What ``"auto"`` means: the file's kind tells the scale, or else the user must."""
        resolution = picture.place and picture.place.resolution
        if picture.place and resolution and self._resolutions and self.trained_factor:
            finest, typical, coarsest = self._resolutions
            on_map = picture.place.resolution_on_map if self._is_in_map_metres else None
            readings = resolution, on_map or resolution
            if not any(finest / _ABOUT_EQUAL < r < coarsest * _ABOUT_EQUAL for r in readings):
                if (factor := self.trained_factor * resolution / typical) > _LARGEST_FACTOR:
                    text = f"its pixels are {resolution / typical:.0f} times as wide as the run's"
                    raise data_error("image_size", Path(picture.name), f"{text}. Give --scale.")
                note = f"it is resized by {factor:.2g}, to the run's ground resolution."
                return self.choose(size, factor)._replace(note=note)
        is_shrunk_far = self.trained_factor is None and self._factor(size) <= 1 / 3
        if math.prod(size) <= self._large and not is_shrunk_far:
            return self._as_tested
        if picture.place and self.trained_factor:
            return self.choose(size, "keep")._replace(note="as a map, it keeps the training scale.")
        if picture.is_photo:
            return self.choose(size, "shrink")._replace(note="it is shrunk to the training size.")
        raise data_error(
            "image_size",
            Path(picture.name),
            f"at {size[1]}x{size[0]} it is much larger than the training images. If it shows such "
            "a scene in more detail, give --scale shrink. If it shows more ground, as a mosaic "
            f"does, give --scale {'keep' if self.trained_factor else 'FACTOR'}.",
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
    """OpenCV's ``INTER_AREA`` down the rows, as differences of the running sum.

    Only down the rows, so that a runtime sums and gathers memory that lies together.
    """
    length, cells = _side(image.shape[2]), count.double()
    edges = torch.arange(count + 1, device=image.device).double() * (length / cells)
    before = edges.floor().clamp(max=length - 1)
    rest = (1 - (edges - before)).float()[:, None]
    index = before.long()
    sums = image.cumsum(2).index_select(2, index) - rest * image.index_select(2, index)
    return (sums[:, :, 1:] - sums[:, :, :-1]) * (cells / length).float()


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
        image = _mean_over_areas(_mean_over_areas(image, height).transpose(2, 3), width)
        return image.transpose(2, 3).round()
    size: Any = [side if torch.jit.is_tracing() else int(side) for side in (height, width)]
    return (F.interpolate(image, size, mode="bilinear", align_corners=False) + 0.5).floor()
