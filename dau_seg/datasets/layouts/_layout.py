"""What a layout is given, and what it returns."""

import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from ...io import (
    IGNORE,
    SUFFIXES,
    Classes,
    Facts,
    Fault,
    cached_facts,
    composed,
    data_error,
    is_litter,
    read_json,
)
from .._pairs import Pair

UNSPLIT = ""
# Of the rules. A run stores it, and keeps the pairs, splits and outlines of its own.
# 2: thin YOLO shapes, figures, nnU-Net's validation folders, and the layout that explains more.
# 3: no copy is scored, misread files are faults, YOLO's shapes at an edge, nnU-Net's file_ending.
# 4: VOC's SegmentationClassAug, and copies are told by their masks too.
REVISION = 4
_MAX_FILES = 2_000_000
_FIGURE_FOLDERS = re.compile(r"|(docs?|assets|fig(ure)?s?|media|readme\w*)(/.*)?", re.I)
_MAX_FIGURES = 12
FIGURE = "look like figures, apart from the samples"
_SPLITS = {
    "train": r"train(ing)?|tr",
    "val": r"val(id|idation)?",
    "test": r"test(ing)?|ts",
}
_CLASS_FILES = re.compile(
    r"_?(classes|class_?(names|dict|list|map)|labels|label_?(map|names|colou?rs))\.(txt|csv|tsv)",
    re.I,
)


class Hints(NamedTuple):
    """The options that name a layout's parts outright."""

    split: str
    layout: str = "auto"
    images: str | None = None
    masks: str | None = None
    mask_suffix: str | None = None
    annotations: str | None = None
    crowds: str = "auto"
    several_masks: str = "auto"
    mask_threshold: float | None = None
    revision: int = REVISION


@dataclass
class Layout:
    description: str
    splits: dict[str, list[Pair]] = field(default_factory=lambda: defaultdict(list))
    faults: dict[str, list[Fault]] = field(default_factory=lambda: defaultdict(list))  # by split
    notes: list[str] = field(default_factory=list)
    classes: Classes | None = None  # if the annotations name them
    class_files: list[Path] = field(default_factory=list)
    has_shapes: bool = False
    options: frozenset[str] = frozenset()  # the hints that have had a say in it
    passed_over: dict[Path, str] = field(default_factory=dict)  # files, each with the reason
    void_source: str = IGNORE
    warnings: list[str] = field(default_factory=list)
    read_files: set[Path] = field(default_factory=set)  # side files that it has taken into account
    inferred: dict[str, Any] = field(default_factory=dict)  # options for the run to store

    @property
    def pairs(self) -> list[Pair]:
        return [pair for pairs in self.splits.values() for pair in pairs]

    @property
    def merit(self) -> int:
        """How much of a folder it explains: its samples, less its faults."""
        faults = {fault for of_split in self.faults.values() for fault in of_split}
        return len({pair.image for pair in self.pairs}) - len(faults)


def words(name: str) -> list[str]:
    """``trainannot``, ``imagesTr`` and ``train2017_masks`` in their parts, without the numbers."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    spaced = re.sub(r"^(train|val|test)(annot|imgs?|images?|labels?|masks?)$", r"\1 \2", spaced)
    return re.findall(r"[^\W\d_]+", spaced)


def split_named(word: str) -> str | None:
    return next(
        (split for split, form in _SPLITS.items() if re.fullmatch(form, word.lower())), None
    )


def split_in(parts: tuple[str, ...]) -> str:
    """The split that the deepest of these names mentions."""
    for part in reversed(parts):
        if len(splits := set(filter(None, map(split_named, words(part))))) == 1:
            return splits.pop()
    return UNSPLIT


def _other_kind(content: Any) -> str:
    first = content[0] if isinstance(content, list) and content else content
    if not isinstance(first, dict):
        return "other"
    inner = next(iter(first.values()), None)
    if "_via_img_metadata" in first or (isinstance(inner, dict) and "regions" in inner):
        return "via"
    if {"objects", "size"} <= first.keys():
        return "supervisely"
    if isinstance(content, list) and (
        {"annotations", "data"} <= first.keys() or "annotator" in first
    ):
        return "label studio"
    return "nnunet" if isinstance(first.get("labels"), dict) and first is content else "other"


def _json_facts(path: Path) -> Facts:
    content = read_json(path)
    if isinstance(content, dict) and {"images", "annotations", "categories"} <= content.keys():
        entries = content["annotations"] if isinstance(content["annotations"], list) else []
        is_panoptic = any(isinstance(e, dict) and "segments_info" in e for e in entries[:1])
        return dict(kind="panoptic" if is_panoptic else "coco")
    if not isinstance(content, dict) or not isinstance(content.get("shapes"), list):
        return dict(kind=_other_kind(content))
    labels = {str(shape.get("label")) for shape in content["shapes"] if isinstance(shape, dict)}
    image, is_embedded = str(content.get("imagePath") or ""), bool(content.get("imageData"))
    return dict(kind="labelme", image=image, is_embedded=is_embedded, labels=sorted(labels))


class Tree:
    """Every file under a root, listed once. Annotation files can name no other."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.files: dict[str, Path] = {}  # by relative name
        for path in self._walk(root, frozenset()):
            self.files[self.name(path)] = path
            if len(self.files) > _MAX_FILES:
                raise data_error(
                    "too_large", root, f"holds over {_MAX_FILES:,} files. Name the dataset's own."
                )
        self.images = {n: p for n, p in self.files.items() if p.suffix.lower() in SUFFIXES}

    def _walk(self, folder: Path, above: frozenset[str]) -> Iterator[Path]:
        real = os.path.realpath(folder)
        if real in above or not folder.is_dir():  # a link may lead back up
            return
        try:
            entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
        except OSError as error:
            raise data_error(
                "missing_file", folder, f"cannot be listed ({error.strerror}). Allow it."
            ) from error
        for entry in entries:
            path = folder / entry.name
            if is_litter(path) or entry.name == "work_dirs":
                continue
            yield from self._walk(path, above | {real}) if entry.is_dir() else [path]

    def name(self, path: Path) -> str:
        return composed("/".join(path.parts[len(self.root.parts) :]))

    @cached_property
    def annotations(self) -> dict[Path, Facts]:
        paths = [path for path in self.files.values() if path.suffix.lower() == ".json"]
        facts = cached_facts(paths, _json_facts, str(self.root.resolve()), "reading JSON")
        return dict(zip(paths, facts, strict=True))

    def with_suffix(self, *suffixes: str) -> list[Path]:
        return [path for path in self.files.values() if path.suffix.lower() in suffixes]

    @cached_property
    def figures(self) -> set[Path]:
        """A few pictures at the top or among the documents, where the samples lie elsewhere."""
        found = {
            path
            for name, path in self.images.items()
            if _FIGURE_FOLDERS.fullmatch(name.rpartition("/")[0])
            and path.suffix.lower() not in (".tif", ".tiff")  # a stack may be a whole split
        }
        is_few = len(found) <= _MAX_FIGURES and 4 * len(found) <= len(self.images) - len(found)
        return found if is_few else set()

    def class_files(self) -> list[Path]:
        """Those that lie highest."""
        found = [path for path in self.files.values() if _CLASS_FILES.fullmatch(path.name)]
        depth = min((len(path.parts) for path in found), default=0)
        found = [path for path in found if len(path.parts) == depth]
        return [path for path in found if path.name == "classes.txt"] or found

    def relative_to(self, source: Path, written: str) -> str:
        """The name of what a path inside the file ``source`` leads to."""
        written = composed(written).replace("\\", "/")
        name = posixpath.normpath(posixpath.join(posixpath.dirname(self.name(source)), written))
        inside = f"{self.root.absolute()}/"
        if name.startswith(inside):
            return name.removeprefix(inside)
        if re.match(r"/|\.\.(/|$)", name) or re.match(r"\w:", written):
            raise data_error(
                "outside_root",
                source,
                f"names {written!r}, which lies outside the data root. Correct that "
                "path, or give a --data-root that holds both.",
            )
        return name
