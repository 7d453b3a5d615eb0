"""Writes ``predict``'s results."""

import csv
import io
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count, takewhile
from pathlib import Path

import numpy as np
from PIL import Image

from .._console import track
from ..errors import InputError
from ..io import (
    VOID,
    Fault,
    ImageReader,
    class_list_text,
    colour_labels,
    csv_text,
    legend,
    overlay_with_legend,
    read_json,
)
from ._jobs import Job
from ._journal import FOLDER, LEGEND, Origin, file_digest
from ._output_folder import COCO, RANKING, UNFINISHED, OutputFolder, has_class_list
from ._polygons import coco_content, coco_objects, embedded_image, labelme_content, without_specks
from ._scores import Probabilities, Uncertainty
from ._segmenter import Prediction, Segmenter
from ._sources import Picture, read_frame, read_picture
from ._threads import in_background


class Results:
    def __init__(self, segmenter: Segmenter, folder: OutputFolder) -> None:
        self.segmenter, self.folder = segmenter, folder
        self.out, self.journal = folder.path, folder.journal

    def write_text(self, path: Path, text: str, origin: Origin) -> None:
        with self.journal.writing(path, origin) as temporary:
            temporary.write_bytes(text.encode(errors="backslashreplace"))

    def write_classes(self) -> None:
        classes, palette = self.segmenter.classes, self.segmenter.palette
        origin = self.folder.origin
        if not has_class_list(self.out, classes):
            self.write_text(self.out / "classes.txt", class_list_text(classes, palette), origin)
        with self.journal.writing(self.out / LEGEND, origin) as temporary:
            legend([*range(min(len(classes), VOID)), VOID], classes, palette).save(temporary, "PNG")

    def parts_of(self, job: Job) -> list[Job]:
        """An image's job, or those of a video's frames that have been labelled."""
        if not job.is_video:
            return [job]
        known = self.journal.uncertainties
        return list(takewhile(lambda frame: frame.origin.key in known, map(job.frame, count())))

    def is_done(self, job: Job) -> bool:
        if not job.is_video:
            return self._has_files(job)
        is_whole = self.journal.has(job.targets["overlay"], job.origin)
        return is_whole and all(map(self._has_files, self.parts_of(job)))

    def _has_files(self, job: Job) -> bool:
        return job.origin.key in self.journal.uncertainties and all(
            self.journal.has(path, job.origin) for path in job.targets.values()
        )

    def _labels(self, job: Job, prediction: Prediction, uncertainty: Uncertainty) -> np.ndarray:
        picture, label = prediction
        if "probabilities" not in job.targets:
            return label(uncertainty)
        shape = len(self.segmenter.classes), *picture.pixels.shape[:2]
        with self.journal.writing(job.targets["probabilities"], job.origin) as temporary:
            with temporary.open("wb") as file:  # in full: a mapped file would crash on a full disk
                np.lib.format.write_array_header_1_0(
                    file, dict(descr="<f2", fortran_order=False, shape=shape)
                )
                for _ in range(shape[0]):
                    file.write(bytes(2 * shape[1] * shape[2]))
            array = np.load(temporary, mmap_mode="r+")
            labels = label(uncertainty, Probabilities(picture, array))
            array.flush()
        return labels

    def predict(self, jobs: list[Job], skip: Callable[[Path, InputError], None]) -> None:
        @contextmanager
        def skipped_if_bad(job: Job) -> Iterator[None]:
            try:
                yield
            except InputError as error:
                if Fault.of(error).path not in job.files:  # such as a full disk
                    raise
                skip(job.source, error)

        def read(job: Job) -> Picture | None:
            with skipped_if_bad(job):
                picture = read_picture(self.segmenter.reader, job.source, job.page)
                self.segmenter.scaling_of(picture.pixels.shape[:2], picture)  # it may have to ask
                return picture

        images = [job for job in jobs if not job.is_video]
        predictions = self.segmenter.predictions(images, read)
        with in_background(self.segmenter.threads) as write:
            for job, prediction in track(predictions, "predict", len(images)):
                with skipped_if_bad(job):
                    write(self._label(job, prediction))
        for job in (job for job in jobs if job.is_video):
            with skipped_if_bad(job):
                self._predict_video(job)

    def _label(self, job: Job, prediction: Prediction) -> "partial[np.ndarray]":
        """Returns what writes the results."""
        labels = self._labels(job, prediction, uncertainty := Uncertainty(prediction.picture))
        return partial(self._write, job, prediction.picture, labels, uncertainty)

    def _overlay(self, picture: Picture, labels: np.ndarray) -> Image.Image:
        segmenter = self.segmenter
        return overlay_with_legend(picture.pixels, labels, segmenter.classes, segmenter.palette)

    def _predict_video(self, job: Job) -> None:
        from ._video import Frame, Video, video_writer  # PyAV is large

        video, damage = Video(job.source), None

        def frames() -> Iterator[Frame]:
            nonlocal damage
            try:
                yield from video
            except InputError as error:
                damage = error

        def read(frame: Frame) -> Picture:
            return read_frame(self.segmenter.reader, frame.pixels, job.source)

        target, unfinished = job.targets["overlay"], job.origin._replace(key=UNFINISHED)
        with (
            self.journal.writing(target, unfinished) as path,
            video_writer(path, video.rate) as write,
        ):
            predictions, frame = self.segmenter.predictions(frames(), read), None
            for frame, prediction in track(predictions, job.source.name, video.length):
                labels = self._frame_labels(job.frame(frame.number), prediction)
                write(np.asarray(self._overlay(prediction.picture, labels)), frame)
            if damage and frame is None:
                raise damage
        if damage:
            raise damage
        self.journal.record(target, job.origin, file_digest(target))

    def _frame_labels(self, frame: Job, prediction: Prediction) -> np.ndarray:
        if not self._has_files(frame):
            return self._label(frame, prediction)()
        with Image.open(frame.targets["mask"]) as mask:
            return np.asarray(mask)

    def _write(
        self, job: Job, picture: Picture, labels: np.ndarray, uncertainty: Uncertainty
    ) -> np.ndarray:
        classes, palette = self.segmenter.classes, self.segmenter.palette
        with self.journal.writing(
            job.targets["mask"], job.origin, uncertainty=uncertainty.value
        ) as temporary:
            if picture.place and picture.place.is_tiff:
                temporary.write_bytes(picture.place.geotiff(labels, palette))
            else:
                (
                    colour_labels(labels, palette)
                    if labels.itemsize == 1
                    else Image.fromarray(labels)
                ).save(temporary, "PNG")
        for target, content in job.place_files.items():
            with self.journal.writing(target, job.origin) as temporary:
                temporary.write_bytes(content)
        if path := job.targets.get("labelme"):
            outlines = labelme_content(
                without_specks(labels), classes, _relative(job.source, path.parent)
            )
            reader = self.segmenter.reader
            is_plain = reader == ImageReader() and not job.is_video
            is_as_shown = is_plain and reader.page_count(job.source) == 1
            outlines["imageData"] = None if is_as_shown else embedded_image(picture.pixels)
            self.write_text(path, json.dumps(outlines), job.origin)
        if path := job.targets.get("coco"):
            image = dict(
                file_name=_relative(job.source, self.out), height=len(labels), width=labels.shape[1]
            )
            self.write_text(
                path,
                json.dumps(image | dict(objects=coco_objects(without_specks(labels), classes))),
                job.origin,
            )
        if path := job.targets.get("overlay"):
            with self.journal.writing(path, job.origin) as temporary:
                self._overlay(picture, labels).save(temporary, "JPEG", quality=92)
        return labels

    def _rank_by_uncertainty(self, jobs: list[Job]) -> None:
        rows: dict[str, list[str]] = {}  # by mask
        if self.journal.origin_of(path := self.out / RANKING):  # of earlier calls
            rows = {
                row[2]: row for row in list(csv.reader(io.StringIO(path.read_bytes().decode())))[1:]
            }
        for part in (part for job in jobs for part in self.parts_of(job)):
            if (value := self.journal.uncertainties.get(part.origin.key)) is not None:
                mask = _relative(part.targets["mask"], self.out)
                rows[mask] = [str(part.source), f"{value:.4f}", mask]
        kept = [row for mask, row in rows.items() if (self.out / mask).is_file()]
        kept.sort(key=lambda row: -float(row[1]))
        self.write_text(
            path, csv_text([["image", "uncertainty", "mask"], *kept]), self.folder.origin
        )

    def write_lists(self, jobs: list[Job]) -> None:
        """Of all that the folder holds. Each process does so, and the last to finish lists all."""
        with self.folder.exclusive():
            self._rank_by_uncertainty(jobs)
            has_coco = any("coco" in job.targets for job in jobs)
            if has_coco or self.journal.origin_of(self.out / COCO):
                parts = sorted((self.out / FOLDER / "coco").rglob("*.json"))
                content = coco_content(list(map(read_json, parts)), self.segmenter.classes)
                self.write_text(self.out / COCO, json.dumps(content), self.folder.origin)


def _relative(path: Path, folder: Path) -> str:
    return Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()
