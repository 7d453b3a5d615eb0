"""labelme's JSON: one file of shapes for each image."""

import base64
import io
import math
import posixpath
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from ...errors import InputError
from ...io import (
    IGNORE,
    VOID,
    Classes,
    Facts,
    Fault,
    background_of,
    composed,
    data_error,
    read_json,
    with_background,
)
from .._pairs import Pair
from ._image_paths import refuse_shared_images
from ._layout import Hints, Layout, Tree, split_in
from ._shapes import checked_points, checked_size, label_named, malformed

_LINE_WIDTH, _POINT_RADIUS = 10, 5  # as labelme draws them


def _draw_shape(canvas: Image.Image, shape: dict[str, Any], label: int) -> None:
    pen, kind = ImageDraw.Draw(canvas), shape.get("shape_type") or "polygon"
    points = [(x, y) for x, y in checked_points(shape["points"], canvas.size).tolist()]
    xs, ys = zip(*points, strict=True)
    if kind in ("polygon", "oriented_rectangle", "rotation"):
        pen.polygon(points, label, label)
    elif kind == "rectangle":
        pen.rectangle((min(xs), min(ys), max(xs), max(ys)), label, label)
    elif kind in ("line", "linestrip"):
        pen.line(points, label, _LINE_WIDTH, joint="curve")
    elif kind in ("circle", "point", "points"):
        radius = math.dist(*points) if kind == "circle" else _POINT_RADIUS
        for x, y in points[:1] if kind == "circle" else points:
            pen.ellipse((x - radius, y - radius, x + radius, y + radius), label, label)
    elif kind == "mask":
        with Image.open(io.BytesIO(base64.b64decode(shape["mask"])), formats=["PNG"]) as patch:
            covered = np.atleast_3d(np.asarray(patch))[..., 0] != 0
        canvas.paste(label, (round(min(xs)), round(min(ys))), Image.fromarray(covered))
    else:
        raise ValueError(f"the shape type {kind!r} is unknown")


class LabelmeShapes:
    """Read again each time, since a file may hold its whole image."""

    def draw(self, path: Path, size: tuple[int, ...], classes: Classes) -> np.ndarray:
        content = read_json(path)
        with malformed(path):
            stated = content.get("imageHeight"), content.get("imageWidth")
            background, size = background_of(classes.names), checked_size(stated, size)
            canvas = Image.new("L", list(size)[::-1], VOID if background is None else background)
            for shape in content["shapes"]:  # later ones lie on top
                name = str(shape["label"])
                _draw_shape(
                    canvas, shape, VOID if name == IGNORE else label_named(path, name, classes)
                )
        return np.array(canvas)


def _image_of(tree: Tree, path: Path, facts: Facts, by_stem: dict[Path, Path]) -> Path:
    written = facts["image"].replace("\\", "/")
    beside = tree.images.get(tree.relative_to(path, "./" + posixpath.basename(written)))
    beside = beside or by_stem.get(path.with_suffix("")) or (facts["is_embedded"] and path)
    try:
        found = tree.images.get(tree.relative_to(path, written)) or beside
    except InputError:
        if not beside:
            raise
        found = beside  # the path is that of the machine where it was drawn
    if not found:
        raise data_error(
            "no_image", path, f"its image {written!r} is missing. Put it beside this file."
        )
    namesake = by_stem.get(path.with_suffix(""))
    if composed(found.stem) != composed(path.stem) or (
        namesake and namesake.parent != found.parent
    ):
        if facts["is_embedded"]:  # which labelme shows, whatever the path says
            return path
        if namesake:
            raise data_error(
                "no_image",
                path,
                f"names the image {written!r}, but {namesake.name} lies beside it. "
                "Correct imagePath.",
            )
    return found


def add_outlined_images(
    tree: Tree, layout: Layout, images: Mapping[str, Mapping[str, Path]]
) -> None:
    """Among images with masks, one without may have labelme's file beside it."""
    for split, by_name in images.items():
        bare = {fault.path: fault for fault in layout.faults[split] if fault.kind == "no_mask"}
        for name, image in by_name.items() if bare else ():
            outlines = image.with_suffix(".json")
            if image in bare and tree.annotations.get(outlines, {}).get("kind") == "labelme":
                layout.splits[split].append(Pair(name, image, outlines, shapes=LabelmeShapes()))
                layout.faults[split].remove(bare[image])


def recognise(tree: Tree, hints: Hints) -> Layout | None:
    files = {p: facts for p, facts in tree.annotations.items() if facts.get("kind") == "labelme"}
    if not files:
        return None
    names = {
        " ".join(composed(label).split()) for facts in files.values() for label in facts["labels"]
    }
    layout = Layout("labelme's JSON", class_files=tree.class_files(), has_shapes=True)
    layout.classes = with_background(
        Classes(
            tuple(sorted(names - {IGNORE}, key=lambda name: (background_of([name]) is None, name)))
        )
    )
    by_stem = {path.with_suffix(""): path for path in tree.images.values()}
    for path, facts in tree.annotations.items():
        name = tree.name(path).rpartition(".")[0]
        split = split_in(tuple(name.split("/")[:-1]))
        try:
            if "fault" in facts:
                raise InputError(facts["fault"])
            if path in files:
                image = _image_of(tree, path, facts, by_stem)
                layout.splits[split].append(Pair(name, image, path, shapes=LabelmeShapes()))
        except InputError as error:
            layout.splits.setdefault(split, [])
            layout.faults[split].append(Fault.of(error))
    used = {pair.image for pairs in layout.splits.values() for pair in pairs}
    refuse_shared_images(layout)
    layout.passed_over = dict.fromkeys(set(tree.images.values()) - used, "have no JSON file")
    return layout
