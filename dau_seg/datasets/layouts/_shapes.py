"""Checking and drawing shapes. As in pycocotools, a pixel counts if its centre is inside."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import cv2
import numpy as np

from ...errors import InputError, brief
from ...io import IGNORE, VOID, Classes, background_of, composed, data_error
from ._layout import Layout

_FARTHEST = 8  # image sizes; drawing takes time and memory in proportion to an edge's length


@contextmanager
def malformed(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (AttributeError, LookupError, OSError, OverflowError, TypeError, ValueError) as error:
        raise data_error(
            "malformed_annotation",
            path,
            f"has a malformed entry ({type(error).__name__}: {error}). Correct it, or "
            "export it again.",
        ) from error


def checked_size(stated: tuple[Any, Any], actual: tuple[int, ...]) -> tuple[int, ...]:
    if None in stated:
        return actual
    if sorted(map(int, stated)) != sorted(actual):
        raise ValueError(f"it was drawn at {stated[::-1]}, but the image's size is {actual[::-1]}")
    return tuple(map(int, stated))


def checked_points(points: Any, size: tuple[int, ...]) -> np.ndarray:
    array = np.array(points, float).reshape(-1, 2)
    if not (np.abs(array) <= _FARTHEST * max(size)).all():
        raise ValueError("a point lies far outside the image")
    return array


def label_named(path: Path, name: str, classes: Classes) -> int:
    name, *known = (" ".join(composed(text).split()) for text in (name, *classes.names))
    if name not in known:
        raise data_error(
            "unknown_class",
            path,
            f"has the class {name!r}, which is not among {brief(classes.names)}. Correct "
            "its name, or add it to the class list.",
        )
    return known.index(name)


def note_bare_images(layout: Layout, is_bare: Callable[[Any], bool]) -> None:
    """Tools export the images that nobody has drawn on too, and those are learned as background."""
    pairs = layout.pairs
    if bare := [pair.name for pair in pairs if is_bare(pair.shapes)]:
        (layout.warnings if 2 * len(bare) > len(pairs) else layout.notes).append(
            f"{len(bare)} of the {len(pairs)} images have no shapes, and are all background: "
            f"{brief(bare, 3)}. Remove those that are not labelled yet from the export."
        )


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


def _coco_masks() -> ModuleType:
    """Imported at the first shape, so that other datasets need no pycocotools."""
    from pycocotools import mask

    return mask


def _encoded(segmentation: Any, size: tuple[int, ...]) -> Any:
    if isinstance(segmentation, list):
        polygons = [checked_points(points, size).ravel().tolist() for points in segmentation]
        return _coco_masks().merge(
            _coco_masks().frPyObjects([p for p in polygons if len(p) >= 6], *size)
        )
    counts = segmentation["counts"]
    runs = counts if isinstance(counts, list) else _run_lengths(counts)
    if tuple(segmentation["size"]) != size or sum(runs) != size[0] * size[1] or min(runs) < 0:
        raise ValueError("a run-length mask has not the image's size")
    return _coco_masks().frPyObjects(dict(size=list(size), counts=runs), *size)


def _add_thin_parts(covered: np.ndarray, polygons: Any, border: int) -> None:
    """Ultralytics also fills the pixels that an outline runs through. A crack has no others."""
    for points in polygons:
        # It rounds down; the margin is for the six decimals of its files.
        corners = (np.reshape(points, (-1, 2)) + 1e-6 * max(covered.shape)).astype(np.int32)
        left, top = np.maximum(corners.min(0) - _THIN, 0)
        right, bottom = np.maximum(corners.max(0) + _THIN, 0)
        if (window := covered[top:bottom, left:right]).size:
            filled = np.zeros(window.shape, np.uint8)
            cv2.fillPoly(filled, [corners], 1, offset=(-int(left), -int(top)))
            square = np.ones((_THIN, _THIN), np.uint8)
            wide = cv2.dilate(cv2.erode(filled, square, borderValue=(border,)), square)
            window[:] = (window & wide.any()) | (filled > wide)


def paint(
    path: Path,
    objects: Sequence[tuple[str, Any]],
    size: tuple[int, ...],
    classes: Classes,
    revision: int = 1,
) -> np.ndarray:
    """Each object is a class's name, and polygons or run lengths as COCO has them.

    From ``revision`` 2 on, thin parts are filled as in Ultralytics.
    """
    labels = np.full(size, background_of(classes.names), np.uint8)
    masks = [(name, _encoded(shape, size), shape) for name, shape in objects]
    # Crowds lie at the bottom, and small objects on top of large ones.
    masks.sort(key=lambda mask: (mask[0] != IGNORE, -int(_coco_masks().area(mask[1]))))
    for name, rle, shape in masks:
        covered = _coco_masks().decode(rle) != 0
        if revision > 1:  # at 2, what lies beyond the image's edge counted as filled
            _add_thin_parts(covered, shape, border=int(revision == 2))
        labels[covered] = VOID if name == IGNORE else label_named(path, name, classes)
    return labels


def covered_by(segmentation: Any, size: tuple[int, ...]) -> np.ndarray:
    return _coco_masks().decode(_encoded(segmentation, size)) != 0
