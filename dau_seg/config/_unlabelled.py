"""Which of the images under ``--unlabelled`` a student may learn from."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from .._console import say, warn
from ..datasets import (
    LabelledImage,
    Pair,
    find_copies,
    image_facts,
    names_masks,
    split_in,
    split_named,
)
from ..errors import InputError, brief
from ..io import SUFFIXES, VIDEO_SUFFIXES, Facts, ImageReader, cached_facts, page_name, walk_images


class UnlabelledImage(NamedTuple):
    path: Path
    page: int
    content: str  # a digest of its pixels


class _Known(NamedTuple):
    """A labelled image, of which an unlabelled one may be a copy."""

    name: str
    facts: Facts
    read: Callable[[], Sequence[Any]]  # its pixels come first


def labelled_facts(images: Sequence[LabelledImage], key: object) -> list[Facts]:
    """``key`` changes with the way in which the images are read."""
    by_files = {image.files: image for image in images}

    def inspect(files: Any) -> Facts:
        return image_facts(by_files[files].read()[0])

    return cached_facts([image.files for image in images], inspect, key, "listing labelled images")


def _pages(reader: ImageReader, path: Path) -> Facts:
    if reader.files_of(path)[0] != path:  # a later channel
        return {}
    return dict(pages=[image_facts(reader.read(path, n)) for n in range(reader.page_count(path))])


def _lies_with_held_out(path: Path, sources: Sequence[Path], root: Path) -> bool:
    """Whether a folder between the source and the file is the dataset's own for tests or masks."""
    if not path.is_relative_to(root):
        return False
    depth = max(len(base.parts) for base in (root, *sources) if path.is_relative_to(base))
    folders = path.parts[depth:-1]
    is_mask = path.suffix.lower() not in (".jpg", ".jpeg") and any(map(names_masks, folders))
    return is_mask or split_in(folders) in ("val", "test")


def _files(sources: Sequence[Path], masks: set[Path], root: Path | None) -> list[Path]:
    found: dict[Path, Path] = {}
    for source in sources:
        if not source.exists():
            raise InputError(f"{source}: no such folder of unlabelled images. Check the path.")
        paths = walk_images(source, (), SUFFIXES | VIDEO_SUFFIXES) if source.is_dir() else [source]
        if videos := [path for path in paths if path.suffix.lower() in VIDEO_SUFFIXES]:
            warn(
                f"Videos are not used as unlabelled images: {brief(videos, 3)}. Save their frames, "
                "as with `ffmpeg -i VIDEO -r 1 frame_%06d.jpg`."
            )
        if not (paths := [path for path in paths if path not in videos]):
            raise InputError(f"{source}: holds no images, nor do its subfolders. Give another.")
        found |= {path.resolve(): path for path in paths}
    tops = [Path(os.path.abspath(source)) for source in sources]
    own = [
        path
        for resolved, path in found.items()
        if resolved in masks
        or (root and _lies_with_held_out(Path(os.path.abspath(path)), tops, root))
    ]
    if own:
        say(f"Skipped the dataset's own masks and held-out images: {brief(own, 3)}.")
    return sorted(set(found.values()) - set(own))


def _test_pairs(dataset: Any) -> list[Pair]:
    splits = getattr(dataset, "other_splits", {})
    return [pair for name in splits if split_named(name) == "test" for pair in splits[name]]


def _mask_files(dataset: Any) -> set[Path]:
    splits = getattr(dataset, "pairs", ()), *getattr(dataset, "other_splits", {}).values()
    pairs = list(chain(*splits))
    several = (path for pair in pairs for _, path in getattr(pair.shapes, "masks", ()))
    return {path.resolve() for path in (*(pair.mask for pair in pairs), *several)}


def list_unlabelled(
    sources: Sequence[Path],
    reader: ImageReader,
    training: Sequence[tuple[LabelledImage, Facts]],
    validation: Sequence[tuple[LabelledImage, Facts]],
    revision: int,
) -> list[UnlabelledImage]:
    """In the order of their content, so that a run does not depend on their names.

    Args:
        revision: As for ``find_copies``.
    """
    dataset, root = training[0][0].dataset, None
    masks = {image.files[1].resolve() for image, _ in (*training, *validation)}
    held_out = [_Known(image.name, facts, image.read) for image, facts in validation]
    if revision:
        root = getattr(dataset, "root", None) or getattr(dataset, "data_root", None)
        root, masks = root and Path(os.path.abspath(root)), masks | _mask_files(dataset)
        tests = _test_pairs(dataset)
        reads = {pair.name: partial(dataset.reader.read, pair) for pair in tests}
        key = str(root), reader
        known = cached_facts(tests, lambda p: image_facts(reads[p.name]()[0]), key, "listing tests")
        held_out += map(_Known, reads, known, reads.values())
    paths = _files(sources, masks, root)
    folders = [str(source.resolve()) for source in sources]
    files = cached_facts(
        paths, partial(_pages, reader), (folders, reader), "checking unlabelled images"
    )
    images, names, facts = [], [], []
    for path, file in zip(paths, files, strict=True):
        if "fault" in file:
            warn(f"Skipped {file['fault']}")
        for page, page_facts in enumerate(pages := file.get("pages", ())):
            images.append(UnlabelledImage(path, page, page_facts["content"]))
            names.append(page_name(str(path), page, len(pages)))
            facts.append(page_facts)

    def copies_of(originals: Sequence[_Known]) -> list[Any]:
        return find_copies(
            [known.facts for known in originals],
            facts,
            lambda number: originals[number].read()[:1],
            lambda number: [reader.read(*images[number][:2])],
            revision=revision,
        )

    if leaks := copies_of(held_out):
        named = [f"{names[c.number]} (as {held_out[c.original].name})" for c in leaks]
        warn(f"Skipped {len(leaks)} unlabelled copies of held-out images: {brief(named)}.")
    if duplicates := copies_of(
        [_Known(image.name, known, image.read) for image, known in training]
    ):
        say(f"{len(duplicates)} unlabelled images are training images, and keep their true labels.")
    left_out = {copy.number for copy in (*leaks, *duplicates)}
    kept = {image.content: image for n, image in enumerate(images) if n not in left_out}
    if not kept:
        raise InputError(f"{brief(sources)}: has no image that the run can use. Give other images.")
    return [kept[content] for content in sorted(kept)]
