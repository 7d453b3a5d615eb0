"""The formats that are not read, each named with what to export instead."""

import re
from pathlib import Path

from ...errors import InputError
from ...io import data_error
from ._layout import Layout, Tree

_JSON_KINDS = {
    "via": "is a project of the VGG Image Annotator (VIA). Export it as COCO",
    "supervisely": "is in Supervisely's format. Export it as COCO, or as masks",
    "label studio": "is Label Studio's own JSON. Export it as COCO, YOLO or PNG masks",
    "panoptic": "is in COCO's panoptic format, whose PNG files number segments and not classes. "
    "Export COCO's instances, or a class mask for each image",
}
_ARRAYS = {".mat": "MATLAB's", ".npy": "NumPy's", ".npz": "NumPy's", ".h5": "HDF5's"}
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
    arrays = "is in {} format, which is not read. If it is a mask, save it as PNG or TIFF"
    found += [(p, arrays.format(_ARRAYS[p.suffix.lower()])) for p in tree.with_suffix(*_ARRAYS)[:1]]
    for suffix, (pattern, text) in _STARTS.items():
        found += [
            (path, text) for path in tree.with_suffix(suffix)[:20] if _starts_with(path, pattern)
        ]
    return data_error("unsupported_format", found[0][0], f"{found[0][1]}.") if found else None


def refuse_panoptic_masks(tree: Tree, layout: Layout) -> None:
    """They lie in a folder that is named after their JSON file, and would pass for colour masks."""
    folders = {pair.mask.parent for pair in layout.pairs}
    for path in tree.with_suffix(".json"):
        if path.with_suffix("") in folders and tree.annotations[path].get("kind") == "panoptic":
            raise data_error("unsupported_format", path, f"{_JSON_KINDS['panoptic']}.")
