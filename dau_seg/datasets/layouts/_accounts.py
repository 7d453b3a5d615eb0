"""Accounts for every file under the root: as used, or as unused with the reason."""

import re
from collections import defaultdict
from pathlib import Path

from ...errors import some
from ...io import Fault, stem
from ._layout import FIGURE, Layout, Tree

_DATA_SUFFIXES = {
    *(".txt", ".csv", ".tsv", ".lst", ".list", ".json", ".jsonl", ".geojson", ".xml", ".yaml"),
    *(".yml", ".xls", ".xlsx", ".pkl", ".npy", ".npz", ".mat", ".h5", ".names", ".parquet"),
}
_PROSE = re.compile(r"readme|licen[cs]e|copying|citation|changelog|requirements|notice", re.I)
_IMAGES, _LABELS = "are images outside the layout", "are named like labels"
_SIDE_FILES, _OTHERS = "may state classes or splits", "are of no kind that is read"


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
    return some(places, 5)


def account_for_files(tree: Tree, layout: Layout, also_used: set[Path]) -> None:
    """Add a line for each reason. Labels and lists that are passed over are a warning."""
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
