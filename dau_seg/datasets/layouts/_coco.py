"""COCO's JSON: one file of polygons and run-length masks for each split."""

from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, brief
from ...io import IGNORE, Classes, Fault, composed, data_error, option, read_json, with_background
from .._pairs import Pair
from ._image_paths import ImageFinder, refuse_shared_images
from ._layout import Hints, Layout, Tree, split_in
from ._shapes import checked_size, malformed, note_bare_images, paint


class CocoShapes(NamedTuple):
    size: tuple[Any, Any]
    objects: list[tuple[str, Any]]  # the class's name, and the segmentation
    crowds: str  # so that the check's cache tells the two readings apart

    def draw(self, path: Path, size: tuple[int, ...], classes: Classes) -> np.ndarray:
        with malformed(path):
            return paint(path, self.objects, checked_size(self.size, size), classes)


def _has_area(segmentation: Any) -> bool:
    if not isinstance(segmentation, list):
        return bool(segmentation)
    return any(isinstance(points, list) and np.size(points) >= 6 for points in segmentation)


def _crowd_reading(path: Path, entries: list[dict[str, Any]], hints: Hints) -> str:
    """In COCO a crowd is what is left after many objects of its class. CVAT so marks any mask."""
    crowds = [entry for entry in entries if entry.get("iscrowd")]
    if hints.crowds != "auto" or not crowds:
        return hints.crowds
    if all("occluded" in (entry.get("attributes") or ()) for entry in crowds):
        return "objects"
    single = {(e["image_id"], e["category_id"]) for e in entries if not e.get("iscrowd")}
    beside = sum((entry["image_id"], entry["category_id"]) in single for entry in crowds)
    if beside >= 0.9 * len(crowds) and 2 * len(crowds) < len(entries):
        return "void"
    raise data_error(
        "ambiguous_crowds",
        path,
        f"{len(crowds)} of its {len(entries)} annotations have iscrowd=1, but look like brushed "
        f"objects, and not like crowds. To keep their classes, add {option('crowds', 'objects')}; "
        "to make them void, `=void`.",
    )


def _categories(content: Any) -> tuple[dict[Any, str], set[str]]:
    """The names by id, and those that only group others, as Roboflow's first does."""
    names = {c["id"]: " ".join(composed(str(c["name"])).split()) for c in content["categories"]}
    used = {names[entry["category_id"]] for entry in content["annotations"]}
    parents = {
        c.get("supercategory") for c in content["categories"] if c.get("supercategory") != c["name"]
    }
    return names, {name for name in names.values() if name in parents and name not in used}


def _read(tree: Tree, path: Path, split: str, hints: Hints, layout: Layout) -> list[str]:
    """Add the file's images, and return its classes."""
    content, objects, faults = read_json(path), defaultdict(list), layout.faults[split]
    (names, parents), crowds = (
        _categories(content),
        _crowd_reading(path, content["annotations"], hints),
    )
    if crowds != "auto":
        layout.inferred.setdefault("crowds", crowds)
    for entry in content["annotations"]:
        if _has_area(entry.get("segmentation")):
            name = (
                IGNORE if entry.get("iscrowd") and crowds == "void" else names[entry["category_id"]]
            )
            objects[entry["image_id"]].append((name, entry["segmentation"]))
        elif not (
            entry.get("segmentation") and 0 <= entry.get("area", 2) <= 1 and _is_speck(entry)
        ):
            text = (
                f"annotation {entry.get('id')} has no segmentation of three points or more, so its "
                "object would count as background. Export polygons or masks, and not boxes."
            )
            faults.append(Fault("box_only", path, text))
    ids = [entry["id"] for entry in content["images"]]
    if objects.keys() - set(ids) or len(set(ids)) < len(ids):
        raise ValueError("an image_id is listed twice, or not at all")
    finder = ImageFinder(
        tree, path, split, [entry["file_name"] for entry in content["images"]], hints.images
    )
    layout.splits.setdefault(split, [])
    for entry in content["images"]:
        try:
            image = finder.find(entry["file_name"])
        except InputError as error:
            faults.append(Fault.of(error))
            continue
        shapes = CocoShapes((entry.get("height"), entry.get("width")), objects[entry["id"]], crowds)
        layout.splits[split].append(
            Pair(tree.name(image).rpartition(".")[0], image, path, shapes=shapes)
        )
    return [name for _, name in sorted(names.items()) if name not in parents]


def _is_speck(entry: dict[str, Any]) -> bool:
    """A slip of the mouse, as COCO's own files have."""
    return min((entry.get("bbox") or [0, 0, 9, 9])[2:]) <= 1


def recognise(tree: Tree, hints: Hints) -> Layout | None:
    files = defaultdict(list)
    for path, facts in tree.annotations.items():
        if facts.get("kind") == "coco" and (hints.annotations or "") in tree.name(path):
            files[split_in(tuple(tree.name(path).split("/")))].append(path)
    if not files:
        return None
    layout, names = Layout("COCO's JSON", has_shapes=True, void_source="crowds"), list[str]()
    layout.options = frozenset({"annotations", "crowds", "images"})
    for path, facts in tree.annotations.items():
        if "fault" in facts:  # it may be another split's
            layout.splits.setdefault(split := split_in(tuple(tree.name(path).split("/"))), [])
            layout.faults[split].append(facts["fault"])
    for split, paths in sorted(files.items(), key=lambda item: item[0] != "train"):
        if len(paths) > 1:
            raise data_error(
                "ambiguous_layout",
                tree.root,
                f"the annotations could be {brief(map(tree.name, paths))}. Choose with "
                f"{option('annotations', 'TEXT')}, a part of the wanted names.",
            )
        layout.read_files.add(paths[0])
        with malformed(paths[0]):
            names += _read(tree, paths[0], split, hints, layout)
        hints = hints._replace(crowds=layout.inferred.get("crowds", "auto"))
    refuse_shared_images(layout)
    note_bare_images(layout, lambda shapes: not shapes.objects)
    layout.classes = with_background(Classes(tuple(n for n in dict.fromkeys(names) if n != IGNORE)))
    return layout
