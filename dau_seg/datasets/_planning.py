"""A dataset's statistics, and the settings that follow from them; see docs/segmenters.md."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from .._entries import evenly
from ..errors import InputError, brief
from ..io import VOID
from ._pair_dataset import PairDataset

_IMAGES = 64
Plan = dict[str, Any]
CHOICES = (
    "pixels",
    "output_stride",
    "crop",
    "batch_size",
    "rare_share",
    "turn",
    "mean",
    "std",
    "tile",
    "feature_scale",
)
_AIMS = "effort", "wanted_pixels"  # which steer the rules
_PIXELS_A_STEP = 4 * 288 * 384
_COST = {4: 1.0, 2: 1.5, 1: 2.9}  # of a pixel, by output stride
_WANTED_PIXELS = 200_000  # of an image, so that a crop shows most of it
_MIN_WIDTH = 12  # no structure is shrunk below this
_BATCH_SIZES = 4, 16
_TILE = 1024
_FEATURE_PIXELS, _FEATURE_SCALES = 200_000, (0.35, 2.0)  # a thousand of DINOv2's patches


@dataclass
class DatasetStatistics:
    size: tuple[int, int]  # the median height and width
    mean: list[float]  # of each band
    std: list[float]
    shares: np.ndarray  # of the labelled pixels, for each class that occurs
    widths: np.ndarray  # of these classes' structures, in pixels: twice the area over the outline
    # How much the upper half differs from the lower, and the left from the right:
    class_tilt: tuple[float, float]  # the share of pixels that would have to change class
    light_tilt: float  # the brightness, in standard deviations


def _halves(values: np.ndarray, axis: int) -> list[np.ndarray]:
    return np.array_split(values, 2, axis)


def measure_dataset(dataset: PairDataset) -> DatasetStatistics:
    sizes, moments, light = [], [], []
    outlines, halves = np.zeros(VOID + 1), np.zeros((2, 2, VOID + 1))
    for pair in evenly(dataset.pairs, _IMAGES):
        image, labels, _ = dataset.reader.read(pair)
        sizes.append(labels.shape)
        step = max(1, max(labels.shape) // 256)
        small = image[::step, ::step].astype(np.float32)
        moments.append([small.mean((0, 1), float), np.square(small).mean((0, 1), float)])
        upper, lower = _halves(small, 0)
        light.append(upper.mean() - lower.mean() if lower.size else 0)
        for axis in 0, 1:
            for side, half in enumerate(_halves(labels, axis)):
                halves[axis, side] += np.bincount(half.ravel(), minlength=VOID + 1)
        cross = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
        at_edge = cv2.morphologyEx(labels, cv2.MORPH_GRADIENT, cross) > 0
        outlines += np.bincount(labels[at_edge], minlength=VOID + 1)
    areas = halves[0].sum(0)[:VOID]
    present = areas > 0
    mean, squares = np.mean(moments, 0)
    std = np.sqrt(np.maximum(squares - mean**2, 1))
    shares = halves[..., :VOID] / halves[..., :VOID].sum(2, keepdims=True).clip(min=1)
    down, across = np.abs(shares[:, 0] - shares[:, 1]).sum(1) / 2
    height, width = np.median(sizes, 0).astype(int).tolist()
    return DatasetStatistics(
        (height, width),
        mean.round(1).tolist(),
        std.round(1).tolist(),
        areas[present] / max(1, areas.sum()),
        2 * areas[present] / outlines[:VOID][present].clip(min=1),
        (float(down), float(across)),
        float(abs(np.mean(light)) / std.mean()),
    )


def make_plan(data: DatasetStatistics, given: Mapping[str, Any]) -> Plan:
    """Each choice follows from those before it, be they derived or ``given``."""
    plan = {key: value for key, value in given.items() if key in CHOICES}
    area, budget = data.size[0] * data.size[1], given.get("effort", 1.0) * _PIXELS_A_STEP
    width = float(np.sort(data.widths)[(len(data.widths) - 1) // 2])
    scale = max((given.get("wanted_pixels", _WANTED_PIXELS) / area) ** 0.5, _MIN_WIDTH / width)
    plan.setdefault("pixels", round(area * scale**2) if scale < 0.85 else None)
    scale = min(1, ((plan["pixels"] or area) / area) ** 0.5)
    size, area = np.array(data.size) * scale, area * scale**2

    stride = next((s for s in (4, 2) if 3 * s <= width * scale), 1)
    if stride == 4 and _BATCH_SIZES[1] * area * _COST[2] <= budget:  # small images leave time over
        stride = 2
    plan.setdefault("output_stride", stride)
    if plan["output_stride"] not in _COST:
        raise InputError(f"fit_to_data.output_stride is {plan['output_stride']}. Use 1, 2 or 4.")
    budget /= _COST[plan["output_stride"]]
    share = (budget / _BATCH_SIZES[0] / area) ** 0.5
    crop = size if share >= 1 else np.minimum(size, (size * share / 32).round().clip(min=2) * 32)
    plan.setdefault("crop", tuple(crop.round().astype(int).tolist()))
    plan.setdefault("batch_size", int(np.clip(budget // np.prod(plan["crop"]), *_BATCH_SIZES)))
    plan.setdefault("rare_share", 0.33 if data.shares.min() < 0.1 else 0.0)

    down, across = data.class_tilt
    plan.setdefault("turn", down < 0.03 + 2 * across and down < 0.2 and data.light_tilt < 0.15)
    # mmengine takes three values or one.
    one = len(data.mean) != 3
    plan.setdefault("mean", [round(float(np.mean(data.mean)), 1)] if one else data.mean)
    plan.setdefault("std", [round(float(np.mean(data.std)), 1)] if one else data.std)
    plan.setdefault("tile", _TILE if area > 2 * _TILE**2 else None)
    plan.setdefault(
        "feature_scale", round(float(np.clip((_FEATURE_PIXELS / area) ** 0.5, *_FEATURE_SCALES)), 2)
    )
    return plan


def check_plan_keys(given: Mapping[str, Any]) -> None:
    known = *CHOICES, *_AIMS
    if unknown := set(given) - set(known):
        raise InputError(f"fit_to_data has no {brief(unknown)}. It has {brief(known, len(known))}.")
    for key in _AIMS:
        if not (isinstance(value := given.get(key, 1), int | float) and value > 0):
            raise InputError(f"fit_to_data.{key} is {value!r}. Give a positive number.")


def describe_plan(plan: Plan) -> str:
    shown = ", ".join(
        f"{key}={str(plan[key]).replace(', ', ',')}" for key in CHOICES if key in plan
    )
    return (
        f"Planned from the data: {shown}.\nTo change one, add --cfg-options fit_to_data.KEY=VALUE."
    )
