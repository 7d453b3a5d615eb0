"""Polygons and run lengths as pycocotools draws them: a pixel counts if its centre is inside."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from pycocotools import mask as coco_masks

from ...io import IGNORE, VOID, Classes, background_of
from ._shapes import checked_points, label_named

warnings.filterwarnings("ignore", "__array__ implementation", module="pycocotools")
_THIN = 9  # pixels: a narrower part would lose over a ninth of them


def _run_lengths(text: str) -> list[int]:
    """Five bits a character, low ones first; from the fourth run on, less the run before last."""
    runs: list[int] = []
    value = shift = 0
    for code in (ord(character) - 48 for character in text):
        value, shift = value | (code & 31) << shift, shift + 5
        if shift > 60 or not 0 <= code < 64:
            raise ValueError("a run-length mask is damaged")
        if not code & 32:
            value -= (code >> 4 & 1) << shift
            runs.append(value + (runs[-2] if len(runs) > 2 else 0))
            value = shift = 0
    return runs


def _encoded(segmentation: Any, size: tuple[int, ...]) -> Any:
    if isinstance(segmentation, list):
        polygons = [checked_points(points, size).ravel().tolist() for points in segmentation]
        return coco_masks.merge(coco_masks.frPyObjects([p for p in polygons if len(p) >= 6], *size))
    counts = segmentation["counts"]
    runs = counts if isinstance(counts, list) else _run_lengths(counts)
    if tuple(segmentation["size"]) != size or sum(runs) != size[0] * size[1] or min(runs) < 0:
        raise ValueError("a run-length mask has not the image's size")
    return coco_masks.frPyObjects(dict(size=list(size), counts=runs), *size)


def _add_thin_parts(covered: np.ndarray, polygons: Any) -> None:
    """Ultralytics also fills the pixels that an outline runs through. A crack has no others."""
    for points in polygons:
        # It rounds down; the margin is for the six decimals of its files.
        corners = (np.reshape(points, (-1, 2)) + 1e-6 * max(covered.shape)).astype(np.int32)
        left, top = np.maximum(corners.min(0) - _THIN, 0)
        right, bottom = np.maximum(corners.max(0) + _THIN, 0)
        if (window := covered[top:bottom, left:right]).size:
            filled = np.zeros(window.shape, np.uint8)
            cv2.fillPoly(filled, [corners], 1, offset=(-int(left), -int(top)))
            wide = cv2.morphologyEx(filled, cv2.MORPH_OPEN, np.ones((_THIN, _THIN), np.uint8))
            window[:] = (window & wide.any()) | (filled > wide)


def paint(
    path: Path,
    objects: Sequence[tuple[str, Any]],
    size: tuple[int, ...],
    classes: Classes,
    keep_thin: bool = False,
) -> np.ndarray:
    """Each object is a class's name, and polygons or run lengths as COCO has them."""
    labels = np.full(size, background_of(classes.names), np.uint8)
    masks = [(name, _encoded(shape, size), shape) for name, shape in objects]
    # Crowds lie at the bottom, and small objects on top of large ones.
    masks.sort(key=lambda mask: (mask[0] != IGNORE, -int(coco_masks.area(mask[1]))))
    for name, rle, shape in masks:
        covered = coco_masks.decode(rle) != 0
        if keep_thin:
            _add_thin_parts(covered, shape)
        labels[covered] = VOID if name == IGNORE else label_named(path, name, classes)
    return labels


def covered_by(segmentation: Any, size: tuple[int, ...]) -> np.ndarray:
    return coco_masks.decode(_encoded(segmentation, size)) != 0
