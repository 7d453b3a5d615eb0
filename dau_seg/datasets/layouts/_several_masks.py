"""Images that have a black and white mask for each class, or for each object."""

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._entries import evenly
from ...errors import InputError
from ...io import Classes, background_of, data_error, option, read_codes, stem
from ._shapes import label_named

OBJECT = "object"
_SAMPLED = 24
_FILLERS = re.compile(r"(?i)masks?|labels?|gt|seg|instances?|obj(ect)?s?|\d+|[0-9a-f]{16,}")
Named = dict[str, list[tuple[str, Path]]]  # by image: each mask's class, and its file


def _covered(path: Path, threshold: float | None) -> np.ndarray:
    coded = read_codes(path, may_be_lossy=threshold is not None)
    levels = np.asarray(coded.values if coded.colours is None else coded.colours.max(1))
    if threshold is None and np.count_nonzero(levels) > 1:
        raise data_error(
            "smoothed_mask",
            path,
            "is one of an image's several masks, but is not black and white. "
            f"Add {option('mask_threshold', 128)}.",
        )
    return (levels > 0 if threshold is None else levels >= threshold)[coded.codes]


class SeveralMasks(NamedTuple):
    masks: tuple[tuple[str, Path], ...]
    threshold: str  # as text, which the check's cache takes note of

    def layers(self) -> list[tuple[str, np.ndarray]]:
        threshold = float(self.threshold) if self.threshold else None
        layers = [(name, _covered(path, threshold)) for name, path in self.masks]
        for (_, path), (_, covered) in zip(self.masks, layers, strict=True):
            if covered.shape != layers[0][1].shape:
                raise data_error(
                    "size_mismatch",
                    path,
                    "differs in size from the image's other masks. Export it again.",
                )
        return layers

    def draw(self, path: Path, size: tuple[int, ...], classes: Classes) -> np.ndarray:
        layers = sorted(self.layers(), key=lambda layer: -np.count_nonzero(layer[1]))
        labels = np.full(layers[0][1].shape, background_of(classes.names), np.uint8)
        for name, covered in layers:  # small ones lie on top
            labels[covered] = label_named(path, name, classes)
        return labels


def _class_in(text: str, reading: str) -> str:
    words = [word for word in re.split(r"[_\-. /]+", text) if word]
    named = "_".join(word for word in words if not _FILLERS.fullmatch(word))
    return (
        OBJECT
        if reading == "objects"
        else named or ("_".join(words) if reading == "classes" else "") or OBJECT
    )


def group_masks(
    images: Mapping[str, Path], masks: Mapping[str, Path], reading: str
) -> tuple[Named, list[Path]]:
    """As ``NAME_cat``, ``cat/NAME``, ``NAME/1``, ``NAME/any`` for ``NAME/NAME``; and the rest."""
    folders, by_stem = defaultdict(list), defaultdict(list)
    for name in images:
        by_stem[name.rpartition("/")[2]].append(name)
        folders[name.rpartition("/")[0]].append(name)
    named, spare = defaultdict(list), []
    for name, path in masks.items():
        cuts = [len(name), *(m.start() for m in reversed(list(re.finditer(r"[_\-. /]", name))))]
        top, _, rest = name.partition("/")
        folder, start = name.rpartition("/")[0], name.rfind("/") + 1
        if (cut := next((cut for cut in cuts if name[:cut] in images), None)) is not None:
            named[name[:cut]].append((_class_in(name[cut:], reading), path))
        elif rest in images:
            named[rest].append((_class_in(top, reading), path))
        elif folder and len(folders[folder]) == 1:
            named[folders[folder][0]].append((_class_in(name.removeprefix(folder), reading), path))
        elif cut := next((c for c in cuts if len(by_stem[name[start:c]]) == 1), 0):
            # Only the subfolders differ.
            (image,) = by_stem[name[start:cut]]
            named[image].append((_class_in(name[cut:], reading), path))
        else:
            spare.append(path)
    return named, spare


def look_like_parts(named: Named, threshold: float | None) -> bool:
    """Black and white, and hardly overlapping. Two people's outlines of one thing would overlap."""
    several = [image_masks for image_masks in named.values() if len(image_masks) > 1]
    if not several:
        return False
    if (
        len(several) == len(named) > 3
        and all(len(image_masks) == len(several[0]) for image_masks in several)
        and {name for image_masks in several for name, _ in image_masks} == {OBJECT}
    ):
        return False  # always as many numbers: they may be classes
    stems = {
        name: name.rpartition("/")[2] for name, image_masks in named.items() if len(image_masks) > 1
    }
    if 2 * len(several) < len(named) and any(
        stem(path) == stems[name] and label == OBJECT
        for name in stems
        for label, path in named[name]
    ):
        return False  # beside NAME's own mask, NAME_1 is more likely that of a missing image
    shared = smaller = 0
    for image_masks in evenly(several, _SAMPLED):
        try:
            layers = [
                covered
                for _, covered in SeveralMasks(
                    tuple(image_masks[:_SAMPLED]), str(threshold or "")
                ).layers()
            ]
        except InputError:
            return False
        depth = np.sum(layers, 0)
        shared, smaller = (
            shared + (depth > 1).sum(),
            smaller + depth.sum() - max(map(np.sum, layers)),
        )
    return bool(shared <= 0.25 * smaller)
