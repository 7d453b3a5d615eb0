"""Runs a teacher over a run's images, once each."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mmengine.dist import get_dist_info

from ..._console import say, track
from ..._device import Device
from ..._distributed import on_every_rank
from ..._timing import median_seconds
from ...datasets.internal import LabelledImage
from ...errors import InputError
from ...io import ImageReader, cached_facts, digest
from ..configs import Teaching, UnlabelledImage
from ..prediction import Picture, Predictor, in_background, read_picture
from ._scores import TopTwo
from ._store import ScoreStore
from ._training_scale import TrainingScale

_TIMED_ROUNDS = 3


def labelled_picture(image: LabelledImage, student: ImageReader, reader: ImageReader) -> Picture:
    """As ``reader`` would read it. Only the dataset knows an image of several files or pages."""
    path = image.files[0]
    if reader == student or reader.page_count(path) > 1:
        return Picture(image.read()[0], name=str(path))
    return read_picture(reader, path, 0)


class Teacher:
    """``sizes`` is what the student's run recorded of its images."""

    def __init__(
        self, teaching: Teaching, classes: Sequence[str], sizes: Mapping[str, Any], device: Device
    ) -> None:
        settings, self._teaching = teaching.settings, teaching
        self.predictor = Predictor(
            teaching.checkpoint,
            config=settings.config,
            device=device,
            scale="shrink",
            tta=settings.tta,
            precision=settings.precision,
        )
        self._labels = [list(classes).index(name) for name in self.predictor.classes]
        self.scale = TrainingScale(int(np.prod(sizes["typical"])), sizes["most_pixels"])
        self._identity = digest((self.predictor.identity(), settings.tta, self._labels))
        count = len(teaching.unlabelled or teaching.labelled)
        self.store = ScoreStore(settings.cache_dir, settings.cache_megabytes, self._identity, count)

    def labelled_picture(self, image: LabelledImage) -> Picture:
        return labelled_picture(image, self._teaching.reader, self.predictor.reader)

    def _unlabelled_picture(self, image: UnlabelledImage) -> Picture:
        picture = read_picture(self.predictor.reader, image.path, image.page)
        pixels, missing = self.scale.apply(picture.pixels), picture.missing
        if missing is not None:
            missing = self.scale.apply(missing[..., None].astype(np.uint8))[..., 0] > 0
        return picture._replace(pixels=pixels, missing=missing)

    def _store_scores(self, pictures: Mapping[str, Callable[[], Picture]]) -> None:
        keys = [key for key in pictures if not self.store.has(key)]
        predictions = self.predictor.predictions(keys, lambda key: pictures[key]())
        with in_background(self.predictor.threads) as write:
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
            say(f"The teacher's scores take {size:.1f} MB in {self.store.folder}.")

    def score(self) -> float | None:
        """Its mIoU on the student's validation images."""
        images, count = (
            {image.files: image for image in self._teaching.validation},
            len(self._labels),
        )

        def overlaps(files: Any) -> dict[str, Any]:
            truth, picture = images[files].read()[1], self.labelled_picture(images[files])
            guess = np.array([*self._labels, *[count] * (256 - count)])[
                self.predictor.labels(picture)
            ]
            if guess.shape != truth.shape:
                raise InputError(f"{picture.name}: has another size than its mask.")
            guess, truth = guess[truth < count], truth[truth < count]
            parts = truth[truth == guess], truth, guess
            return dict(counts=[np.bincount(p, minlength=count)[:count].tolist() for p in parts])

        dataset = self._teaching.validation[0].dataset
        key = self._identity, getattr(dataset, "reader", None) or dataset.metainfo
        found = cached_facts(list(images), overlaps, key, "scoring the teacher", threads=1)
        if any("fault" in image for image in found):
            return None
        hits, truths, guesses = np.sum([image["counts"] for image in found], 0)
        unions = truths + guesses - hits
        return float(100 * np.mean(hits[unions > 0] / unions[unions > 0])) if unions.any() else None


def seconds_per_image(
    teaching: Teaching, student: Path, config: Path, device: Device
) -> dict[str, float]:
    """What ``predict`` takes with each of the two, in turns on the same image."""
    image = (teaching.validation or [teaching.labelled[0][0]])[0]
    predictors = dict(
        teacher=Predictor(
            teaching.checkpoint, config=teaching.settings.config, device=device, scale="shrink"
        ),
        student=Predictor(student, config=config, device=device, scale="shrink"),
    )
    passes = {
        name: partial(predictor.labels, labelled_picture(image, teaching.reader, predictor.reader))
        for name, predictor in predictors.items()
    }
    return median_seconds(passes, _TIMED_ROUNDS)
