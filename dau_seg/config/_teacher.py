"""The keys ``teacher``, ``unlabelled`` and ``teacher_cfg``, and the images that they select."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mmengine.config import Config

from .._console import say, warn
from ..checkpoints import Checkpoint
from ..datasets import LabelledImage, find_copies, image_facts, inner_datasets, labelled_images
from ..errors import InputError, brief
from ..io import VOID, Facts, ImageReader, cached_facts, digest, page_name, walk_images
from ._data import CheckedData
from ._flags import rescale_schedule

_MOST_GROWTH, _MOST_PASSES = 4, 250  # of the schedule, and over the images
_LEAST_LABEL_WEIGHT, _LEAST_LABELLED_SHARE = 2, 0.2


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
        warn(f"Left out, as validation images: {len(leaks)} unlabelled ones, {brief(named)}.")
    twins = list(find_copies([known for _, known in training], facts))
    if twins:
        say(f"{len(twins)} unlabelled images are training images, and keep their true labels.")
    left_out = {copy.number for copy in (*leaks, *twins)}
    kept = {image.content: image for n, image in enumerate(images) if n not in left_out}
    if not kept:
        raise InputError(f"{brief(sources)}: has no image that the run can use. Give other images.")
    return [kept[content] for content in sorted(kept)]


@dataclass(frozen=True)
class TeacherSettings:
    """``teacher_cfg``, which docs/teacher.md explains."""

    config: str | None = None
    tta: bool = False
    precision: str = "float32"
    soft: bool = True
    label_weight: int | None = None
    grow_schedule: bool = True
    cache_dir: str | None = None
    cache_megabytes: float = 8192

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "TeacherSettings":
        names = [field.name for field in fields(cls)]
        if unknown := set(given) - set(names):
            raise InputError(f"teacher_cfg has no {brief(unknown)}. It has {brief(names)}.")
        settings = cls(**given)
        weight, room = settings.label_weight, settings.cache_megabytes
        if weight is not None and not (isinstance(weight, int) and weight >= 1):
            raise InputError(f"teacher_cfg.label_weight is {weight!r}. Give a whole number from 1.")
        if not (isinstance(room, int | float) and room > 0):
            raise InputError(f"teacher_cfg.cache_megabytes is {room!r}. Give a positive number.")
        return settings


@dataclass(frozen=True)
class Teaching:
    """What a teacher is to do for a run."""

    checkpoint: str
    settings: TeacherSettings
    reader: ImageReader  # the student's
    labelled: list[tuple[LabelledImage, str]]  # each with a digest of its pixels
    validation: list[LabelledImage]
    unlabelled: list[UnlabelledImage]
    label_weight: int
    record: dict[str, Any]  # for checkpoints and metrics.json


def _paths(value: Any) -> list[Path]:
    paths = [value] if isinstance(value, str | os.PathLike) else value or []
    if not (isinstance(paths, Sequence) and all(isinstance(p, str | os.PathLike) for p in paths)):
        raise InputError(f"unlabelled is {value!r}. Give a folder, or a list of folders.")
    return [Path(path).expanduser() for path in paths]


def set_teacher(cfg: Config, teacher: Any, unlabelled: Any, has_length: bool) -> None:
    """From the flags. ``has_length`` says that they state the number of steps."""
    if teacher is not None:
        cfg.teacher = str(teacher)
    if unlabelled:
        cfg.unlabelled = list(map(str, _paths(unlabelled)))
    if not isinstance(cfg.get("teacher"), str):  # in other people's configs, it may be a model
        if unlabelled or isinstance(cfg.get("unlabelled"), str | list):
            raise InputError("Unlabelled images need a teacher. Add --teacher CHECKPOINT.")
    elif has_length:
        cfg.teacher_cfg = dict(cfg.get("teacher_cfg") or {}, grow_schedule=False)


def _check_classes(teacher: Checkpoint, classes: Sequence[str]) -> None:
    theirs = teacher.classes or ()
    lists = {
        "it lacks": [name for name in classes if name not in theirs],
        "the data lacks": [name for name in theirs if name not in classes],
    }
    if faults := [f"{kind} {brief(names)}" for kind, names in lists.items() if names]:
        raise InputError(
            f"{teacher.path}: as a teacher it needs the data's classes, by name, but "
            f"{' and '.join(faults)}. Train the teacher on this data."
        )
    if not 1 < len(classes) <= VOID:
        raise InputError(f"A teacher needs 2 to {VOID} named classes. Give the dataset a metainfo.")


def _grow_schedule(cfg: Config, labelled: int, images: int) -> None:
    """Multiply the steps by ``sqrt(images / labelled)``. An epoch loop needs no change."""
    steps = cfg.train_cfg.get("max_iters")
    most = _MOST_PASSES * images / (cfg.train_dataloader.get("batch_size") or 1)
    if (
        steps
        and (grown := min(most, steps * min(_MOST_GROWTH, (images / labelled) ** 0.5))) > steps
    ):
        rescale_schedule(cfg, round(grown))
        say(f"For {images} images, {steps} steps grow to {round(grown)}. --iters sets another.")


def _with_facts(data: CheckedData, loader: str) -> list[Any]:
    if loader not in data.datasets:
        return []
    datasets = inner_datasets(data.datasets[loader])
    if not all(hasattr(dataset, "get_data_info") for dataset in datasets):
        raise InputError(f"A teacher needs mmseg's or dau-seg's kind of dataset in {loader}.")
    images = labelled_images(data.datasets[loader])
    key = loader, images[0].files, [getattr(dataset, "images", None) for dataset in datasets]
    return list(zip(images, labelled_facts(images, key), strict=True))


def plan_teaching(cfg: Config, data: CheckedData) -> Teaching | None:
    """Check the teacher, list the images, and lengthen the schedule for them."""
    if not isinstance(cfg.get("teacher"), str):
        return None
    if "decode_head" not in cfg.model:
        raise InputError("A teacher is for segmenters, and this is a classifier. Leave it out.")
    settings, teacher = (
        TeacherSettings.of(cfg.get("teacher_cfg") or {}),
        Checkpoint.open(cfg.teacher),
    )
    _check_classes(teacher, data.classes)
    training, validation = (_with_facts(data, f"{s}_dataloader") for s in ("train", "val"))
    reader = getattr(training[0][0].dataset, "images", None) or ImageReader()
    sources = _paths(cfg.get("unlabelled"))
    unlabelled = list_unlabelled(sources, reader, training, validation) if sources else []
    if settings.grow_schedule:
        _grow_schedule(cfg, len(training), len(training) + len(unlabelled))
    cfg.teacher_cfg = dict(cfg.get("teacher_cfg") or {}, grow_schedule=False)  # for its config.py
    drawn = len(unlabelled) * _LEAST_LABELLED_SHARE / (1 - _LEAST_LABELLED_SHARE)
    weight = settings.label_weight or max(_LEAST_LABEL_WEIGHT, math.ceil(drawn / len(training)))
    record = dict(
        checkpoint=cfg.teacher,
        config=teacher.meta.get("config_name"),
        labelled_images=len(training),
        model_labelled_images=len(unlabelled),
        fingerprint=digest((teacher.fingerprint(), [image.content for image in unlabelled])),
    )
    labelled = [(image, facts["content"]) for image, facts in training]
    scored = [image for image, _ in validation]
    return Teaching(cfg.teacher, settings, reader, labelled, scored, unlabelled, weight, record)
