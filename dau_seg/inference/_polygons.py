"""Labels as the polygons that annotation tools edit."""

import base64
import io
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np
from PIL import Image

from ..io import IGNORE, VOID, background_of, viewable

_TOLERANCE = 0.75  # pixels; just enough to straighten a staircase
_MAX_ROUNDS = 32
_SPECK_SHARE = 3e-4  # of the image, up to a limit
_LARGEST_SPECK = 100  # pixels


class Region(NamedTuple):
    label: int
    outline: np.ndarray  # [points, 2] as (x, y), along the pixels' edges
    holes: list[np.ndarray]


def without_specks(labels: np.ndarray) -> np.ndarray:
    """Tiny regions join their largest neighbour, since each would be a polygon to delete."""
    from rasterio.features import sieve

    least = min(round(_SPECK_SHARE * labels.size), _LARGEST_SPECK)
    return sieve(labels, least, mask=labels != VOID) if least > 1 else labels


def _simplified(contour: np.ndarray) -> np.ndarray:
    corners = (contour[:, 0] + 1) // 2  # from the doubled mask's pixels
    fewer = cv2.approxPolyDP(corners, _TOLERANCE, closed=True)[:, 0]
    return fewer if len(fewer) > 4 else cv2.approxPolyDP(corners, 0, closed=True)[:, 0]


def _regions(labels: np.ndarray) -> Iterator[Region]:
    for label in np.unique(labels).tolist():
        doubled = (labels == label).astype(np.uint8).repeat(2, 0).repeat(2, 1)
        contours, tree = cv2.findContours(doubled, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
        holes: dict[int, list[np.ndarray]] = {}
        for contour, parent in zip(contours, tree[0, :, 3].tolist(), strict=True):
            holes.setdefault(parent, []).append(_simplified(contour))
        for index, outline in zip(np.flatnonzero(tree[0, :, 3] < 0), holes[-1], strict=True):
            yield Region(label, outline, holes.get(int(index), []))


def _with_holes(region: Region) -> np.ndarray:
    """One ring, which goes out to each hole and comes back the same way."""
    ring = region.outline
    for hole in region.holes:
        nearest = int(np.square(ring - hole[0]).sum(1).argmin())
        ring = np.concatenate([ring[: nearest + 1], hole, hole[:1], ring[nearest:]])
    return ring


def _outer_contours(labels: np.ndarray, where: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Large ones first. labelme fills the pixels that an outline passes through, as OpenCV does."""
    found = []
    for label in np.unique(labels[where]).tolist():
        mask = ((labels == label) & where).astype(np.uint8)
        contours, tree = cv2.findContours(mask, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
        found += [(label, contours[index]) for index in np.flatnonzero(tree[0, :, 3] < 0)]
    return sorted(found, key=lambda outline: -cv2.contourArea(outline[1]))


def _layers(labels: np.ndarray, background: int | None) -> Iterator[tuple[int, np.ndarray]]:
    """Outlines that give the labels back when they are filled in turn.

    labelme has no holes, so what lies in one is drawn later. A hole that touches the outside at a
    corner has no outline of its own, so whatever is still wrong gets another round.
    """
    canvas = np.full(labels.shape, -1 if background is None else background, np.int32)
    where = np.ones(labels.shape, bool)
    for _ in range(_MAX_ROUNDS):
        for label, contour in _outer_contours(labels, where):
            x, y, width, height = cv2.boundingRect(contour)
            inside = cv2.fillPoly(
                np.zeros((height, width), np.uint8), [contour], 1, offset=(-x, -y)
            )
            window = canvas[y : y + height, x : x + width]
            is_wanted = (inside > 0) & (labels[y : y + height, x : x + width] == label)
            if (window[is_wanted] != label).any():
                window[inside > 0] = label
                yield label, contour
        if not (where := canvas != labels).any():
            return


def embedded_image(pixels: np.ndarray) -> str:
    """For where labelme would open another page, or other bands, than were labelled."""
    Image.fromarray(viewable(pixels)).save(content := io.BytesIO(), "PNG")
    return base64.b64encode(content.getvalue()).decode()


def labelme_content(labels: np.ndarray, classes: Sequence[str], image_path: str) -> dict[str, Any]:
    (height, width), shapes = labels.shape, list[dict[str, Any]]()
    for label, contour in _layers(labels, background_of(classes)):
        points = cv2.approxPolyDP(contour, _TOLERANCE, closed=True)[:, 0]
        shape = dict(label=classes[label] if label < len(classes) else IGNORE, group_id=None)
        ring = np.resize(points, (max(3, len(points)), 2)).tolist()
        shapes.append(shape | dict(points=ring, shape_type="polygon", flags={}))
    content: Any = dict(
        version="5.0.0", flags={}, shapes=shapes, imagePath=image_path, imageData=None
    )
    return content | dict(imageHeight=height, imageWidth=width)


def coco_objects(labels: np.ndarray, classes: Sequence[str]) -> list[dict[str, Any]]:
    """Without their ``id`` and ``image_id``. A category is its label plus one."""
    objects = []
    for region in _regions(labels):
        if region.label not in (background_of(classes), VOID):
            low, high = region.outline.min(0), region.outline.max(0)
            area = cv2.contourArea(region.outline) - sum(map(cv2.contourArea, region.holes))
            shape = dict(
                segmentation=[_with_holes(region).flatten().tolist()], area=area, iscrowd=0
            )
            objects.append(
                shape
                | dict(category_id=region.label + 1, bbox=[*low.tolist(), *(high - low).tolist()])
            )
    return objects


def coco_content(images: Sequence[dict[str, Any]], classes: Sequence[str]) -> dict[str, Any]:
    """Each image has ``file_name``, ``height``, ``width`` and its ``objects``."""
    objects = [
        annotation | dict(image_id=n)
        for n, image in enumerate(images, 1)
        for annotation in image["objects"]
    ]
    return dict(
        info=dict(description="Model-labelled by dau-seg predict"),
        images=[
            {k: v for k, v in image.items() if k != "objects"} | dict(id=n)
            for n, image in enumerate(images, 1)
        ],
        annotations=[annotation | dict(id=n) for n, annotation in enumerate(objects, 1)],
        categories=[
            dict(id=label + 1, name=name)
            for label, name in enumerate(classes)
            if label != background_of(classes)
        ],
    )
