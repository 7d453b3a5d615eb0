"""COCO's JSON: one file of polygons and run-length masks for each split."""

import posixpath
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pycocotools import mask as coco_masks

from ...errors import InputError, some
from ...io import (
    IGNORE,
    VOID,
    Classes,
    Fault,
    background_of,
    composed,
    data_error,
    option,
    read_json,
    with_background,
)
from .._pairs import Pair
from ._layout import Hints, Layout, Tree, split_in
from ._shapes import checked_points, checked_size, label_named, malformed

warnings.filterwarnings("ignore", "__array__ implementation", module="pycocotools")


def _encoded(segmentation: Any, size: tuple[int, ...]) -> Any:
    if isinstance(segmentation, list):
        polygons = [checked_points(points, size).ravel().tolist() for points in segmentation]
        polygons = [points for points in polygons if len(points) >= 6]
        return coco_masks.merge(coco_masks.frPyObjects(polygons, *size)) if polygons else None
    counts = segmentation["counts"]
    is_listed = isinstance(counts, list)
    if tuple(segmentation["size"]) != size or (is_listed and sum(counts) != size[0] * size[1]):
        raise ValueError("a run-length mask has not the image's size")
    return coco_masks.frPyObjects(segmentation, *size) if is_listed else segmentation


class CocoShapes(NamedTuple):
    size: tuple[Any, Any]
    objects: list[tuple[str, Any]]  # the class's name, and the segmentation

    def draw(self, path: Path, size: tuple[int, ...], classes: Classes) -> np.ndarray:
        with malformed(path):
            size = checked_size(self.size, size)
            labels = np.full(size, background_of(classes.names), np.uint8)
            masks = [(name, rle) for name, s in self.objects if (rle := _encoded(s, size))]
            # Crowds lie at the bottom, and small objects on top of large ones.
            masks.sort(key=lambda mask: (mask[0] != IGNORE, -int(coco_masks.area(mask[1]))))
            for name, rle in masks:
                label = VOID if name == IGNORE else label_named(path, name, classes)
                labels[coco_masks.decode(rle) != 0] = label
        return labels


def _image_of(tree: Tree, path: Path, written: str, by_name: dict[str, list[str]]) -> Path:
    if found := tree.images.get(tree.relative_to(path, written)):
        return found
    tail = composed(posixpath.normpath(written.replace("\\", "/")))
    names = by_name.get(posixpath.basename(tail), [])
    names = [name for name in names if f"/{name}".endswith(f"/{tail}")] or names
    split = split_in(tuple(tree.name(path).split("/")))
    if len(names) > 1:
        names = [name for name in names if split_in(tuple(name.split("/")[:-1])) == split] or names
    if len(names) != 1:
        state = f"could be {some(names, 3)}" if names else "is missing"
        raise data_error("no_image", path, f"its image {written!r} {state}. Correct its file_name.")
    return tree.images[names[0]]


def _read(tree: Tree, path: Path, split: str, layout: Layout) -> dict[Any, str]:
    """Add the file's images, and return its categories."""
    content, objects, by_name = read_json(path), defaultdict(list), defaultdict(list)
    for name in tree.images:
        by_name[posixpath.basename(name)].append(name)
    names = {c["id"]: " ".join(composed(str(c["name"])).split()) for c in content["categories"]}
    faults, pairs = layout.faults[split], layout.splits[split]
    for entry in content["annotations"]:
        if not entry.get("segmentation"):
            faults.append(
                Fault(
                    "box_only",
                    path,
                    f"annotation {entry.get('id')} has no segmentation, so its object would "
                    "count as background. Export polygons or masks, and not boxes.",
                )
            )
            continue
        name = IGNORE if entry.get("iscrowd") else names[entry["category_id"]]
        objects[entry["image_id"]].append((name, entry["segmentation"]))
    ids = [entry["id"] for entry in content["images"]]
    if objects.keys() - set(ids) or len(set(ids)) < len(ids):
        raise ValueError("an image_id is listed twice, or not at all")
    for entry in content["images"]:
        try:
            image = _image_of(tree, path, entry["file_name"], by_name)
        except InputError as error:
            faults.append(Fault.of(error))
            continue
        shapes = CocoShapes((entry.get("height"), entry.get("width")), objects[entry["id"]])
        pairs.append(Pair(tree.name(image).rpartition(".")[0], image, path, shapes=shapes))
    return names


def recognise(tree: Tree, hints: Hints) -> Layout | None:
    files = defaultdict(list)
    for path, facts in tree.annotations.items():
        if facts.get("kind") == "coco" and (hints.annotations or "") in tree.name(path):
            files[split_in(tuple(tree.name(path).split("/")))].append(path)
    if not files:
        return None
    layout, names = Layout("COCO's JSON", has_shapes=True), list[str]()
    for path, facts in tree.annotations.items():
        if "fault" in facts:  # it may be another split's
            layout.splits.setdefault(split := split_in(tuple(tree.name(path).split("/"))), [])
            layout.faults[split].append(facts["fault"])
    for split, paths in sorted(files.items(), key=lambda item: item[0] != "train"):
        if len(paths) > 1:
            raise data_error(
                "ambiguous_layout",
                tree.root,
                f"the annotations could be {some(map(tree.name, paths))}. Choose with "
                f"{option('annotations', 'TEXT')}, a part of the wanted names.",
            )
        with malformed(paths[0]):
            names += [name for _, name in sorted(_read(tree, paths[0], split, layout).items())]
    layout.classes = with_background(Classes(tuple(n for n in dict.fromkeys(names) if n != IGNORE)))
    return layout
