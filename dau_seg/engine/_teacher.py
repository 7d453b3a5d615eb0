"""Runs a teacher over a run's images, once each, and scores it."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mmengine.dist import get_dist_info, is_main_process

from .._console import say, score, track
from .._device import Device
from .._distributed import on_every_rank, on_first_rank
from .._random import generators_kept
from .._timing import median_seconds
from ..config import Teaching, UnlabelledImage
from ..datasets import LabelledImage
from ..errors import InputError
from ..inference import Picture, Segmenter, in_background, read_picture
from ..io import VOID, DiskCache, ImageReader, digest
from ._metrics import count_confusion, scores_from_counts
from ._pseudo_labels import PseudoLabelledDataset, TrainingScale
from ._state import RunState
from ._teacher_scores import ScoreStore, TopTwo

_TIMED_ROUNDS = 3


def _as_photo(picture: Picture) -> Picture:
    """So that a teacher which was trained on much smaller images shrinks it."""
    return picture._replace(place=None, is_photo=True)


def labelled_picture(image: LabelledImage, student: ImageReader, reader: ImageReader) -> Picture:
    """As ``reader`` would read it. Only the dataset knows an image of several files or pages."""
    path = image.files[0]
    if reader == student or reader.page_count(path) > 1:
        return _as_photo(Picture(image.read()[0], name=str(path)))
    return _as_photo(read_picture(reader, path, 0))


class Teacher:
    """``sizes`` is what the student's run recorded of its images."""

    def __init__(
        self, teaching: Teaching, classes: Sequence[str], sizes: Mapping[str, Any], device: Device
    ) -> None:
        settings, self._teaching = teaching.settings, teaching
        self.segmenter = Segmenter(
            teaching.checkpoint,
            config=settings.config,
            device=device,
            tta=settings.tta,
            precision=settings.precision,
        )
        self._labels = [list(classes).index(name) for name in self.segmenter.classes]
        self.scale = TrainingScale(int(np.prod(sizes["typical"])), sizes["most_pixels"])
        self._identity = digest(self.segmenter.identity(), settings.tta, self._labels, self.scale)
        budget = settings.cache_megabytes, teaching.bytes_per_image
        self.store = ScoreStore(settings.cache_dir, self._identity, *budget)

    def labelled_picture(self, image: LabelledImage) -> Picture:
        return labelled_picture(image, self._teaching.reader, self.segmenter.reader)

    def _unlabelled_picture(self, image: UnlabelledImage) -> Picture:
        picture = read_picture(self.segmenter.reader, image.path, image.page)
        pixels, missing = self.scale.apply(picture.pixels), picture.missing
        if missing is not None:
            missing = self.scale.apply(missing[..., None].astype(np.uint8))[..., 0] > 0
        return _as_photo(picture._replace(pixels=pixels, missing=missing))

    def _store_scores(self, pictures: Mapping[str, Callable[[], Picture]]) -> None:
        keys = [key for key in pictures if not self.store.has(key)]
        predictions = self.segmenter.predictions(keys, lambda key: pictures[key]())
        with in_background(self.segmenter.threads) as write:
            for key, (picture, label) in track(predictions, "teacher", len(keys)):
                label(top := TopTwo(picture.pixels.shape[:2], self._labels))
                if picture.missing is not None:
                    top.scores[picture.missing] = 0
                write(partial(self.store.write, key, top.scores))

    def label_all(self) -> None:
        """The unlabelled images or, if there are none, the labelled ones."""
        pictures: dict[str, Callable[[], Picture]] = {
            image.content: partial(self._unlabelled_picture, image)
            for image in self._teaching.unlabelled
        } or {key: partial(self.labelled_picture, image) for image, key in self._teaching.labelled}
        rank, ranks = get_dist_info()
        is_first_on_node = ranks == 1 or not int(os.environ.get("LOCAL_RANK", rank))
        share = {key: pictures[key] for key in list(pictures)[rank::ranks]}
        on_every_rank(partial(self._store_scores, share))
        # The nodes may not share the folder.
        on_every_rank(
            partial(self._store_scores, pictures if ranks > 1 and is_first_on_node else {})
        )
        if is_first_on_node:
            size = self.store.trim(pictures) / 2**20
            say(f"The pseudo-labels take {size:.1f} MB in {self.store.folder}.")

    def score(self) -> float | None:
        """Its mIoU on the student's validation images."""
        cache, results = DiskCache("confusion", self._identity, self.store.folder.parent), []
        labels = np.array([*self._labels, *[VOID] * (256 - len(self._labels))])
        for image in track(images := self._teaching.validation, "scoring the teacher", len(images)):
            truth, picture = image.read()[1], self.labelled_picture(image)
            if truth.shape != picture.pixels.shape[:2]:
                return None
            name = digest(truth.shape, truth, picture.pixels, picture.missing)
            if (stored := cache.read(name)) is None:
                guess = labels[self.segmenter.labels(picture)]
                stored = np.stack(count_confusion(guess, truth, len(self._labels))).tobytes()
                with suppress(InputError):  # without a cache, scoring is only slower
                    cache.write(name, stored)
            results.append((image.name, *np.frombuffer(stored, np.int64).reshape(2, -1)))
        return scores_from_counts(results, self.segmenter.classes)["mIoU"]


def seconds_per_image(
    teaching: Teaching, student: Path, config: Path, device: Device
) -> dict[str, float]:
    """What ``predict`` takes with each of the two, in turns on the same image."""
    image = (teaching.validation or [teaching.labelled[0][0]])[0]
    segmenters = dict(
        teacher=Segmenter(teaching.checkpoint, config=teaching.settings.config, device=device),
        student=Segmenter(student, config=config, device=device),
    )
    passes = {
        name: partial(segmenter.labels, labelled_picture(image, teaching.reader, segmenter.reader))
        for name, segmenter in segmenters.items()
    }
    return median_seconds(passes, _TIMED_ROUNDS)


def _scored_on(state: RunState, loader: str, names: list[str]) -> str:
    split = state.data.report.splits.get(getattr(state.data.datasets[loader], "split", ""))
    return digest((sorted(names), split.fingerprint if split else None))


def pseudo_labelled_dataset(
    state: RunState, teaching: Teaching, labelled: Any
) -> PseudoLabelledDataset:
    inferred = state.provenance.inferred
    if not inferred.get("images"):
        raise InputError("A teacher needs training images that are image files. Leave it out.")
    with generators_kept():
        teacher = Teacher(teaching, state.data.classes, inferred["images"], state.device)
        state.cleanup.enter_context(teacher.store.in_use())
        dataset = PseudoLabelledDataset(labelled, teaching, teacher.store, teacher.scale)
        record = inferred.setdefault("teacher", teaching.record)
        if teaching.validation and "mIoU" not in record:
            miou = on_first_rank(teacher.score)
            names = [image.name for image in teaching.validation]
            record.update(mIoU=miou, scored_on=_scored_on(state, "val_dataloader", names))
            say(f"The teacher's mIoU is {score(miou)}.")
        teacher.label_all()
    return dataset


def teacher_metrics(state: RunState, loader: str, record: Mapping[str, Any]) -> dict[str, Any]:
    """The teacher's score is stated only beside one on the same images."""
    names = [image["name"] for image in state.record.scores.get("per_image", ())]
    is_same = record.get("scored_on") == _scored_on(state, loader, names)
    kept = {key: value for key, value in record.items() if key != "scored_on"}
    return kept | dict(mIoU=record["mIoU"] if is_same else None)


def add_times(state: RunState, teaching: Teaching, checkpoint: Path) -> None:
    with suppress(InputError):  # a student that `predict` cannot run has still been trained
        if is_main_process():
            seconds = seconds_per_image(
                teaching, checkpoint, state.folder / "config.py", state.device
            )
            state.provenance.inferred["teacher"]["seconds_per_image"] = seconds
