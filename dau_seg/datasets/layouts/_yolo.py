"""YOLO's polygons: a text file of shapes for each image, and a YAML file of names and splits."""

import posixpath
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, brief
from ...io import (
    Classes,
    Fault,
    composed,
    data_error,
    read_classes,
    read_lines,
    read_yaml,
    stem,
    with_background,
)
from .._pairs import Pair
from ._layout import Hints, Layout, Tree, split_in, split_named
from ._shapes import malformed, paint

_OVERSHOOT = 0.1  # of a coordinate beyond 0 and 1


class YoloShapes(NamedTuple):
    names: tuple[str, ...]
    has_file: bool
    revision: int

    def _object(self, path: Path, line: int, text: str, size: tuple[int, ...]) -> tuple[str, Any]:
        def fault(cause: str, kind: Any = "malformed_annotation") -> InputError:
            return data_error(kind, path, cause, line=line)

        try:
            label, *points = map(float, text.split())
        except ValueError as error:
            raise fault("holds more than numbers and spaces. Export it again.") from error
        if len(points) % 2 and 0 <= points[-1] <= 1:  # saved predictions end in their confidence
            points.pop()
        if len(points) == 4:
            raise fault("is a box, which has no outline. Export polygons.", "box_only")
        if len(points) % 2:
            raise fault("has an odd last number that is no confidence from 0 to 1. Remove it.")
        if len(points) < 6:
            raise fault("is no class with three or more x y pairs. Export polygons.")
        if label not in range(len(self.names)):
            raise fault(
                f"has the class {label:g}, but {len(self.names)} are named. Add its name.",
                "unknown_class",
            )
        if not all(-_OVERSHOOT <= value <= 1 + _OVERSHOOT for value in points):
            raise fault("has coordinates beyond 0 to 1. Divide them by the image's size.")
        return self.names[int(label)], [(np.reshape(points, (-1, 2)) * size[::-1]).ravel().tolist()]

    def draw(self, path: Path, size: tuple[int, ...], classes: Classes) -> np.ndarray:
        rows = read_lines(path) if self.has_file else []
        objects = [self._object(path, *row, size) for row in rows]
        return paint(path, objects, size, classes, self.revision)


def _label_name(image: str) -> str:
    """The last ``images`` in its path becomes ``labels``. Without one, the file lies beside it."""
    renamed = re.sub(r"(?i)^(.*/)?images/", r"\1labels/", image)
    return renamed.rpartition(".")[0] + ".txt"


def _label_files(tree: Tree, revision: int) -> dict[str, Path | None]:
    """By image. Folders may have capitals, since Windows does not tell."""
    folded = {name.lower(): path for name, path in tree.files.items()}
    return {
        image: tree.files.get(_label_name(image))
        or folded.get(_label_name(image).lower())
        or (tree.files.get(f"{image.rpartition('.')[0]}.txt") if revision > 1 else None)
        for image in tree.images
    }


def _refuse_misplaced_labels(tree: Tree) -> None:
    images = {stem(path): name for name, path in tree.images.items()}
    misplaced = [path for path in tree.with_suffix(".txt") if stem(path) in images]
    if misplaced and _settings(tree):
        wanted = _label_name(images[stem(misplaced[0])])
        text = f"is not where YOLO looks for it. Move it to {wanted}, and the others alike."
        raise data_error("no_mask", misplaced[0], text)


def _names(settings: dict[str, Any]) -> list[str]:
    names = settings.get("names") or [f"class_{n}" for n in range(min(int(settings["nc"]), 999))]
    if isinstance(names, dict):
        names = {int(key): name for key, name in names.items()}
        names = [names.get(index, "") for index in range(len(names))]
    if not isinstance(names, list) or len(names) != int(settings.get("nc", len(names))):
        raise ValueError("names must list each of the nc classes")
    names = [" ".join(name.split()) for name in names]
    if "" in names:
        raise ValueError(f"names has none for the class {names.index('')}")
    return names


def _located(tree: Tree, source: Path, written: str, present: Any) -> str | None:
    """The longest end of the path that is there. Its start is often the author's own."""
    parts = [
        part
        for part in composed(written).replace("\\", "/").split("/")
        if part not in ("", ".", "..")
    ]
    folder = posixpath.dirname(tree.name(source))
    ends = (
        posixpath.join(base, *parts[cut:]) for cut in range(len(parts)) for base in (folder, "")
    )
    return next((name for name in ends if name in present), None)


def _listed_images(tree: Tree, source: Path, base: str, written: str, layout: Layout) -> list[str]:
    folders = {
        name.rsplit("/", up)[0] for name in tree.images for up in range(1, name.count("/") + 1)
    }
    if not posixpath.isabs(written) and written not in tree.files and written not in folders:
        written = posixpath.normpath(posixpath.join(base, written)) if base else written
    if written.endswith(".txt") and (listed := _located(tree, source, written, tree.files)):
        layout.read_files.add(path := tree.files[listed])
        found = {line: _located(tree, path, line, tree.images) for _, line in read_lines(path)}
        if missing := [line for line, name in found.items() if name is None]:
            raise data_error(
                "no_image", path, f"lists {brief(missing, 3)}, which are missing. Correct it."
            )
        return list(filter(None, found.values()))
    folder = _located(tree, source, written, folders)
    if folder is None and posixpath.normpath(written) in (".", posixpath.normpath(base)):
        beside = tree.name(source).removesuffix(source.name)
        return [
            name for name in tree.images if name.startswith(beside) and "/runs/" not in f"/{name}"
        ]
    # `images` alone is the end of every split's path, and stands for none.
    if folder is None or (
        split_in(tuple(written.split("/")[-2:])) and not split_in(tuple(folder.split("/")))
    ):
        return []
    return [name for name in tree.images if name.startswith(f"{folder}/")]


def _splits(
    tree: Tree, source: Path, settings: dict[str, Any], layout: Layout
) -> dict[str, list[str]]:
    splits, base = {}, str(settings.get("path") or "")
    for key, entry in settings.items():
        if (split := split_named(key)) and entry not in ("", "null", "~"):
            entries = entry if isinstance(entry, list) else [entry]
            lists = [_listed_images(tree, source, base, part.strip(), layout) for part in entries]
            if all(lists):
                splits[split] = sorted({name for listed in lists for name in listed})
            elif split != "test":  # Roboflow names one whether or not it is there
                text = f"its {key} is {entry!r}, where there are no images. Correct or remove it."
                layout.splits.setdefault(split, [])
                layout.faults[split].append(Fault("no_images", source, text))
    return splits


def _settings(tree: Tree) -> dict[Path, dict[str, Any]]:
    found, faults = dict[Path, Any](), []
    for path in tree.with_suffix(".yaml", ".yml"):
        try:
            content = read_yaml(path)
        except InputError as error:
            faults.append(error)
            continue
        if isinstance(content, dict) and ("names" in content or {"nc", "train"} <= content.keys()):
            found[path] = content
    if faults and not found:
        raise faults[0]
    if len(found) > 1 and any(
        settings != next(iter(found.values())) for settings in found.values()
    ):
        raise data_error(
            "ambiguous_layout", tree.root, f"holds {brief(map(tree.name, found))}. Keep one."
        )
    return found


def recognise(tree: Tree, hints: Hints) -> Layout | None:
    labels = _label_files(tree, hints.revision)
    if not any(labels.values()):
        _refuse_misplaced_labels(tree)
        return None
    layout, splits = Layout("YOLO's polygons", has_shapes=True), dict[str, list[str]]()
    if described := _settings(tree):
        source, settings = next(iter(described.items()))
        if "kpt_shape" in settings:
            raise data_error("box_only", source, "is for key points. Export polygons.")
        with malformed(source):
            names, splits = _names(settings), _splits(tree, source, settings, layout)
    elif lists := tree.class_files() or tree.with_suffix(".names"):
        source, names = lists[0], list(read_classes(lists[0], least=1).names)
    else:
        raise data_error(
            "class_list",
            tree.root,
            "holds YOLO's labels, but no names for them. Add data.yaml or classes.txt.",
        )
    layout.read_files |= {source, *described}
    layout.classes = with_background(Classes(tuple(names)))
    if not splits and not layout.faults:
        # Elsewhere an image without a file is a plot or a figure, and no empty sample.
        tops = {name.split("/")[0] if "/" in name else "" for name in labels if labels[name]}
        for name in tree.images:
            parts = tuple(name.split("/")[:-1])
            if hints.revision < 2 or (*parts, "")[0] in tops or split_in(parts[:1]):
                splits.setdefault(split_in(parts), []).append(name)
    if hints.revision > 1 and splits.get("val", []) == splits.get("train"):
        del splits["val"]
        layout.notes.append(f"{source.name} gives the training images for validation too.")
    for split, images in splits.items():
        for name in images:
            shapes = YoloShapes(tuple(names), labels[name] is not None, hints.revision)
            layout.splits[split].append(
                Pair(
                    name.rpartition(".")[0],
                    tree.images[name],
                    labels[name] or source,
                    shapes=shapes,
                )
            )
        if (bare := sum(labels[name] is None for name in images)) == len(images):
            text = f"no image of {split or 'the folder'} has a label file. Add them under labels/."
            layout.faults[split].append(Fault("no_mask", tree.root, text))
        elif bare:
            layout.notes.append(
                f"{bare} images of {split or 'the folder'} have no label file, so no objects."
            )
    _refuse_spare_labels(tree, set(filter(None, labels.values())), layout)
    return layout


def _refuse_spare_labels(tree: Tree, paired: set[Path], layout: Layout) -> None:
    folders = {path.parent for path in paired if "labels" in tree.name(path).lower().split("/")}
    known = paired | layout.read_files
    for path in tree.with_suffix(".txt"):
        if path.parent in folders and path not in known and path.name != "classes.txt":
            split = split_in(tuple(tree.name(path).split("/")[:-1]))
            fault = Fault("no_image", path, "has no image of the same stem. Add one, or remove it.")
            layout.faults[split if split in layout.splits else min(layout.splits)].append(fault)
