"""Says why each unused file is not read, and what to export instead of another format."""

import re
from collections import defaultdict
from pathlib import Path

from ...errors import InputError, brief
from ...io import Fault, data_error, stem
from ._layout import FIGURE, Layout, Tree

_DATA_SUFFIXES = {
    *(".txt", ".csv", ".tsv", ".lst", ".list", ".json", ".jsonl", ".geojson", ".xml", ".yaml"),
    *(".yml", ".xls", ".xlsx", ".pkl", ".npy", ".npz", ".mat", ".h5", ".names", ".parquet"),
}
_PROSE = re.compile(r"readme|licen[cs]e|copying|citation|changelog|requirements|notice", re.I)
_IMAGES, _LABELS = "are images outside the layout", "are named like labels"
_SIDE_FILES, _OTHERS = "may state classes or splits", "are of no kind that is read"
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


def _used(layout: Layout) -> set[Path]:
    used = {*layout.read_files, *layout.class_files}
    for pair in layout.pairs:
        used |= {pair.image, pair.mask, *pair.more_bands}
        used |= {path for _, path in getattr(pair.shapes, "masks", ())}
    return used


def _reason(path: Path, images: set[Path], stems: set[str]) -> str:
    if path in images:
        return _IMAGES
    if path.suffix.lower() not in _DATA_SUFFIXES or _PROSE.match(path.name):
        return _OTHERS
    if path.name.lower().endswith(".aux.xml"):
        return _OTHERS
    return _LABELS if stem(path) in stems else _SIDE_FILES


def _places(tree: Tree, paths: list[Path]) -> str:
    """A few files by name, or the folders that hold many."""
    by_folder = defaultdict(list)
    for name in map(tree.name, paths):
        by_folder[name.rpartition("/")[0]].append(name)
    places = []
    for folder, names in sorted(by_folder.items(), key=lambda item: -len(item[1])):
        places += (
            names if len(names) <= 4 else [f"{len(names)} in {folder or '.'}/ such as {names[0]}"]
        )
    return brief(places, 5)


def account_for_files(tree: Tree, layout: Layout, also_used: set[Path]) -> None:
    """Add a line for each reason. Labels and lists that are unused get a warning."""
    faulty = {Fault.of(fault).path for faults in layout.faults.values() for fault in faults}
    used, images = _used(layout) | also_used | faulty, set(tree.images.values())
    stems, unused = {stem(path) for path in images}, defaultdict(list)
    for path in (path for path in tree.files.values() if path not in used):
        unused[layout.passed_over.get(path) or _reason(path, images, stems)].append(path)
    count = sum(map(len, unused.values()))
    rest = f"{len(tree.files) - count} of" if count else "All"
    layout.notes.append(f"{rest} the {len(tree.files)} files under the root are used.")
    for reason, paths in unused.items():
        is_warning = reason in (_LABELS, _SIDE_FILES, FIGURE)
        lines = layout.warnings if is_warning else layout.notes
        lines.append(f"Unused files that {reason} ({len(paths)}): {_places(tree, paths)}.")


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
