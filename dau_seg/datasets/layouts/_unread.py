"""The formats that are not read, each named with what to export instead."""

import re
from pathlib import Path

from ...errors import InputError
from ...io import data_error
from ._layout import Tree

_JSON_KINDS = {
    "via": "is a project of the VGG Image Annotator (VIA). Export it as COCO",
    "supervisely": "is in Supervisely's format. Export it as COCO, or as masks",
    "label studio": "is Label Studio's own JSON. Export it as COCO, YOLO or PNG masks",
}
_VOLUMES = re.compile(r"\.(nii(\.gz)?|nrrd|mh[ad]|dcm)$", re.I)
_STARTS = {
    ".csv": (
        rb"(?i)^[^\n]*(encoded_?pixels|\brle|encoding|segmentation)",
        "holds run lengths, as Kaggle's tables do. Decode them into a PNG mask for each image",
    ),
    ".xml": (
        rb"<bndbox>",
        "has Pascal VOC's boxes only, and no outlines. Export polygons or masks",
    ),
}


def _starts_with(path: Path, pattern: bytes) -> bool:
    with path.open("rb") as file:
        return bool(re.search(pattern, file.read(4096)))


def unread_format(tree: Tree) -> InputError | None:
    found = [
        (path, _JSON_KINDS[kind])
        for path, facts in tree.annotations.items()
        if (kind := facts.get("kind")) in _JSON_KINDS
    ]
    volume = (
        "is a medical volume (NIfTI or the like). Save its slices, and their masks, as PNG or TIFF"
    )
    found += [(path, volume) for path in tree.files.values() if _VOLUMES.search(path.name)][:1]
    for suffix, (pattern, text) in _STARTS.items():
        found += [
            (path, text) for path in tree.with_suffix(suffix)[:20] if _starts_with(path, pattern)
        ]
    return data_error("unsupported_format", found[0][0], f"{found[0][1]}.") if found else None
