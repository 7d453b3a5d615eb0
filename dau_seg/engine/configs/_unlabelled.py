"""Lists the images that a teacher labels, without those that would spoil the run or its score."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..._console import say, warn
from ...checks import find_copies, image_facts
from ...datasets.internal import LabelledImage
from ...errors import InputError, some
from ...io import Facts, ImageReader, cached_facts, page_name, walk_images


class UnlabelledImage(NamedTuple):
    path: Path
    page: int
    content: str  # a digest of its pixels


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


def _files(sources: Sequence[Path], masks: set[Path]) -> list[Path]:
    found: dict[Path, Path] = {}
    for source in sources:
        if not source.exists():
            raise InputError(f"{source}: no such folder of unlabelled images. Check the path.")
        if not (paths := walk_images(source) if source.is_dir() else [source]):
            raise InputError(f"{source}: holds no images, nor do its subfolders. Give another.")
        found |= {path.resolve(): path for path in paths}
    if own_masks := found.keys() & masks:
        say(f"{len(own_masks)} of the unlabelled files are the dataset's masks, and are left out.")
    return [path for resolved, path in found.items() if resolved not in masks]


def list_unlabelled(
    sources: Sequence[Path],
    reader: ImageReader,
    training: Sequence[tuple[LabelledImage, Facts]],
    validation: Sequence[tuple[LabelledImage, Facts]],
) -> list[UnlabelledImage]:
    """In the order of their content, so that a run does not depend on their names."""
    paths = _files(sources, {image.files[1].resolve() for image, _ in (*training, *validation)})
    key = [str(source.resolve()) for source in sources], reader
    files = cached_facts(paths, partial(_pages, reader), key, "checking unlabelled images")
    images, names, facts = [], [], []
    for path, file in zip(paths, files, strict=True):
        if "fault" in file:
            warn(f"Skipped {file['fault']}")
        for page, page_facts in enumerate(pages := file.get("pages", ())):
            images.append(UnlabelledImage(path, page, page_facts["content"]))
            names.append(page_name(str(path), page, len(pages)))
            facts.append(page_facts)
    leaks = list(find_copies([known for _, known in validation], facts))
    if leaks:
        named = [f"{names[c.number]} (as {validation[c.original][0].name})" for c in leaks]
        warn(f"Left out, as validation images: {len(leaks)} unlabelled ones, {some(named)}.")
    twins = list(find_copies([known for _, known in training], facts))
    if twins:
        say(f"{len(twins)} unlabelled images are training images, and keep their true labels.")
    left_out = {copy.number for copy in (*leaks, *twins)}
    kept = {image.content: image for n, image in enumerate(images) if n not in left_out}
    if not kept:
        raise InputError(f"{some(sources)}: has no image that the run can use. Give other images.")
    return [kept[content] for content in sorted(kept)]
