"""CVAT for images 1.1: one XML file of shapes, which stack by their ``z_order``."""

import posixpath
import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError, brief
from ...io import (
    IGNORE,
    VOID,
    Classes,
    Fault,
    background_of,
    composed,
    data_error,
    read_xml,
    with_background,
)
from .._pairs import Pair
from ._image_paths import ImageFinder, refuse_shared_images
from ._layout import Hints, Layout, Tree, split_in
from ._shapes import checked_size, covered_by, label_named, malformed, note_bare_images

Shape = tuple[str, dict[str, str]]  # the element's tag and attributes
_AREAS = "polygon", "mask", "box", "ellipse"
_AREA_TYPES = "any", "polygon", "mask", "rectangle", "bbox", "ellipse"
_ELLIPSE_POINTS = 72


def _outline(kind: str, shape: dict[str, str]) -> np.ndarray:
    if kind == "polygon":
        points = np.array([point.split(",") for point in shape["points"].split(";")], float)
        if len(points) < 3:
            raise ValueError("a polygon has fewer than three points")
        return points
    if kind == "box":
        left, top, right, bottom = (float(shape[key]) for key in ("xtl", "ytl", "xbr", "ybr"))
        points = np.array([[left, top], [right, top], [right, bottom], [left, bottom]])
    else:
        angles = np.linspace(0, 2 * np.pi, _ELLIPSE_POINTS, endpoint=False)
        x, y, across, down = (float(shape[key]) for key in ("cx", "cy", "rx", "ry"))
        points = np.stack([x + across * np.cos(angles), y + down * np.sin(angles)], 1)
    turn, centre = np.radians(float(shape.get("rotation", 0))), points.mean(0)
    return (points - centre) @ [
        [np.cos(turn), np.sin(turn)],
        [-np.sin(turn), np.cos(turn)],
    ] + centre


def _brushed(shape: dict[str, str], size: tuple[int, ...]) -> np.ndarray:
    left, top, width, height = (
        int(float(shape[key])) for key in ("left", "top", "width", "height")
    )
    runs = [int(run) for run in shape["rle"].split(",")]
    is_inside = (
        min(left, top, *runs) >= 0 and top + height <= size[0] + 1 and left + width <= size[1] + 1
    )
    if not is_inside or sum(runs) != width * height:
        raise ValueError("a mask's run lengths do not fill its box inside the image")
    covered = np.zeros((size[0] + 1, size[1] + 1), bool)  # a brush may end on the edge
    covered[top : top + height, left : left + width] = (
        (np.arange(len(runs)) % 2).repeat(runs).reshape(height, width)
    )
    return covered[:-1, :-1]


class CvatShapes(NamedTuple):
    size: tuple[str | None, str | None]
    shapes: list[Shape]

    def draw(self, path: Path, size: tuple[int, ...], classes: Classes) -> np.ndarray:
        with malformed(path):
            size = checked_size(self.size, size)
            labels = np.full(size, background_of(classes.names), np.uint8)
            for kind, shape in sorted(self.shapes, key=lambda item: int(item[1].get("z_order", 0))):
                covered = (
                    _brushed(shape, size)
                    if kind == "mask"
                    else covered_by([_outline(kind, shape).ravel().tolist()], size)
                )
                name = shape["label"]
                labels[covered] = VOID if name == IGNORE else label_named(path, name, classes)
        return labels


def _is_cvats(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(re.search(rb"<annotations[\s>]", file.read(4096).replace(b"\0", b"")))


def _read(tree: Tree, path: Path, hints: Hints, layout: Layout, kinds: Counter[str]) -> list[str]:
    root, entries = read_xml(path), defaultdict(list)
    if root.find("track") is not None:
        raise data_error(
            "unsupported_format",
            path,
            'has tracks, as "CVAT for video" does. Export "CVAT for images".',
        )
    # A label without a type is a class unless it only ever marks a frame, a line or a point.
    others = {shape.get("label") for shape in root.iterfind("image/*") if shape.tag not in _AREAS}
    others -= {shape.get("label") for shape in root.iterfind("image/*") if shape.tag in _AREAS}
    names = [
        label.findtext("name", "")
        for label in root.iterfind("meta//labels/label")
        if (label.findtext("type") or "any") in _AREA_TYPES and label.findtext("name") not in others
    ]
    for image in root.iterfind("image"):
        entries[split_in((*tree.name(path).split("/"), image.get("subset", "")))].append(image)
    for split, images in entries.items():
        finder = ImageFinder(
            tree, path, split, [image.attrib["name"] for image in images], hints.images
        )
        layout.splits.setdefault(split, [])
        for image in images:
            kinds.update(shape.tag for shape in image)
            shapes = [(shape.tag, shape.attrib) for shape in image if shape.tag in _AREAS]
            names += [shape["label"] for _, shape in shapes]
            in_subset = posixpath.join(
                posixpath.dirname(tree.name(path)),
                "images",
                image.get("subset", ""),
                image.attrib["name"],
            )
            try:
                file = tree.images.get(composed(in_subset)) or finder.find(image.attrib["name"])
            except InputError as error:
                layout.faults[split].append(Fault.of(error))
                continue
            drawn = CvatShapes((image.get("height"), image.get("width")), shapes)
            layout.splits[split].append(
                Pair(tree.name(file).rpartition(".")[0], file, path, shapes=drawn)
            )
    return [" ".join(composed(name).split()) for name in names]


def recognise(tree: Tree, hints: Hints) -> Layout | None:
    paths = [
        path
        for path in tree.with_suffix(".xml")
        if (hints.annotations or "") in tree.name(path) and _is_cvats(path)
    ]
    if not paths:
        return None
    layout, names, kinds = Layout("CVAT's XML", has_shapes=True), list[str](), Counter[str]()
    for path in paths:
        with malformed(path):
            names += _read(tree, path, hints, layout, kinds)
    if not any(kinds[kind] for kind in _AREAS if kind != "box"):
        raise data_error(
            "box_only", paths[0], "has boxes or points, but no outlines. Draw polygons or masks."
        )
    if kinds["box"]:
        layout.notes.append(f"{kinds['box']} boxes are filled, as in CVAT's own masks.")
    if others := [
        f"{count} {kind}" for kind, count in kinds.items() if kind not in (*_AREAS, "tag")
    ]:
        layout.warnings.append(f"Shapes without an area are left out: {brief(others)}.")
    layout.read_files, layout.options = set(paths), frozenset({"annotations", "images"})
    refuse_shared_images(layout)
    note_bare_images(layout, lambda drawn: not drawn.shapes)
    layout.classes = with_background(Classes(tuple(n for n in dict.fromkeys(names) if n != IGNORE)))
    return layout
