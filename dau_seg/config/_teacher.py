"""The keys ``teacher``, ``unlabelled`` and ``teacher_cfg``, and the images that they select."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from mmengine.config import Config

from .._console import say
from ..checkpoints import Checkpoint
from ..datasets import LabelledImage, inner_datasets, labelled_images
from ..datasets.layouts import REVISION
from ..errors import InputError, brief
from ..io import VOID, ImageReader, digest
from ._data import CheckedData
from ._flags import rescale_schedule
from ._unlabelled import UnlabelledImage, labelled_facts, list_unlabelled

_MAX_GROWTH, _MAX_PASSES = 4, 250  # of the schedule, and over the images
_MAX_BYTES, _MIN_BYTES = 1 << 18, 1 << 10  # for an image's scores
_MIN_LABEL_WEIGHT, _MIN_LABELLED_SHARE = 2, 0.2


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
    bytes_per_image: int  # for its stored scores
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
    most = _MAX_PASSES * images / (cfg.train_dataloader.get("batch_size") or 1)
    if steps and (grown := min(most, steps * min(_MAX_GROWTH, (images / labelled) ** 0.5))) > steps:
        rescale_schedule(cfg, round(grown))
        say(f"For {images} images, {steps} steps grow to {round(grown)}. --iters sets another.")


def _bytes_per_image(megabytes: float, images: int) -> int:
    # A power of two, so that runs with about as many images share their files.
    share = min(_MAX_BYTES, 2 ** math.floor(math.log2(megabytes * 2**20 / images)))
    if share < _MIN_BYTES:
        raise InputError(
            f"teacher_cfg.cache_megabytes={megabytes} is too little for {images} images. Give "
            f"at least {math.ceil(images * _MIN_BYTES / 2**20)}."
        )
    return share


def _with_facts(data: CheckedData, loader: str) -> list[Any]:
    if loader not in data.datasets:
        return []
    datasets = inner_datasets(data.datasets[loader])
    if not all(hasattr(dataset, "get_data_info") for dataset in datasets):
        raise InputError(f"A teacher needs mmseg's or dau-seg's kind of dataset in {loader}.")
    images = labelled_images(data.datasets[loader])
    key = loader, images[0].files, [getattr(dataset, "images", None) for dataset in datasets]
    return list(zip(images, labelled_facts(images, key), strict=True))


def plan_teaching(cfg: Config, data: CheckedData, resumed: Checkpoint | None) -> Teaching | None:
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
    earlier = resumed.inferred.get("teacher") if resumed else None
    revision = REVISION
    if earlier:  # a resumed run tells copies as it did
        revision = earlier.get("revision", 3 if "bytes_per_image" in earlier else 0)
    unlabelled = list_unlabelled(sources, reader, training, validation, revision) if sources else []
    share = _bytes_per_image(settings.cache_megabytes, len(unlabelled or training))
    if resumed and earlier:
        before = TeacherSettings.of(resumed.config.get("teacher_cfg") or {}).cache_megabytes
        if share != _bytes_per_image(before, len(unlabelled or training)):
            raise InputError(
                f"{resumed.path}: was trained with teacher_cfg.cache_megabytes={before}, which "
                "sets the resolution of the teacher's labels. Give the same."
            )
    if settings.grow_schedule:
        _grow_schedule(cfg, len(training), len(training) + len(unlabelled))
    cfg.teacher_cfg = dict(cfg.get("teacher_cfg") or {}, grow_schedule=False)  # for its config.py
    drawn = len(unlabelled) * _MIN_LABELLED_SHARE / (1 - _MIN_LABELLED_SHARE)
    weight = settings.label_weight or max(_MIN_LABEL_WEIGHT, math.ceil(drawn / len(training)))
    record = dict(
        checkpoint=cfg.teacher,
        config=teacher.meta.get("config_name"),
        labelled_images=len(training),
        model_labelled_images=len(unlabelled),
        bytes_per_image=share,
        revision=revision,
        fingerprint=digest((teacher.fingerprint(), [image.content for image in unlabelled])),
    )
    labelled = [(image, facts["content"]) for image, facts in training]
    scored = [image for image, _ in validation]
    return Teaching(
        cfg.teacher, settings, reader, labelled, scored, unlabelled, weight, share, record
    )
