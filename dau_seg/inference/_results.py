"""Writes ``predict``'s results, and never over a file that is not its own."""

import json
import os
import shutil
from contextlib import closing, suppress
from itertools import count, takewhile
from pathlib import Path

import numpy as np
from filelock import FileLock
from PIL import Image

from .._console import track
from ..engine.prediction import (
    Picture,
    Predictor,
    Probabilities,
    Uncertainty,
    pictures,
    read_picture,
)
from ..errors import InputError, some
from ..io import (
    VOID,
    Fault,
    ImageReader,
    class_list_text,
    colour_labels,
    csv_text,
    legend,
    overlay_with_legend,
    read_classes,
    write_geotiff,
)
from ._jobs import Job
from ._journal import FOLDER, Journal
from ._polygons import coco_content, coco_objects, embedded_image, labelme_content
from ._video import Video, video_writer

_RANKING, _LEGEND = "uncertainty.csv", "legend.png"


class Results:
    """``settings`` is a digest of the weights and the options."""

    def __init__(self, predictor: Predictor, out: Path, settings: str, rank: int) -> None:
        self.predictor, self.out, self.settings = predictor, out, settings
        self.journal = Journal(out, rank)

    def has_class_list(self) -> bool:
        with suppress(InputError, OSError):
            return list(read_classes(self.out / "classes.txt").names) == self.predictor.classes
        return False

    def refuse_foreign_files(self, jobs: list[Job]) -> None:
        paths: list[Path] = []
        for job in jobs:
            for path in job.targets.values():
                paths += path.glob("frame_*") if job.is_video and path.is_dir() else [path]
        paths += [path for job in jobs for path in job.place_files]
        if not self.has_class_list():
            paths.append(self.out / "classes.txt")
        paths += self.out / _RANKING, self.out / _LEGEND
        if any("coco" in job.targets for job in jobs):
            paths.append(self.out / "coco.json")
        if suspects := [path for path in paths if self.journal.is_foreign(path)]:
            self.journal.read()  # another process may just have written them
        if foreign := [path for path in suspects if self.journal.is_foreign(path)]:
            raise InputError(
                f"{some(foreign, 3)}: would be replaced, but predict did not write "
                "it, or it has been changed since. Nothing was written. Choose another --out, or "
                "add --overwrite."
            )

    def write_text(self, path: Path, text: str, origin: str) -> None:
        with self.journal.writing(path, origin) as partial:
            partial.write_bytes(text.encode(errors="backslashreplace"))

    def write_classes(self) -> None:
        classes, palette = self.predictor.classes, self.predictor.palette
        if not self.has_class_list():
            text = class_list_text(classes, palette)
            self.write_text(self.out / "classes.txt", text, self.settings)
        with self.journal.writing(self.out / _LEGEND, self.settings) as partial:
            legend([*range(min(len(classes), VOID)), VOID], classes, palette).save(partial, "PNG")

    def parts_of(self, job: Job) -> list[Job]:
        """An image's job, or those of a video's frames that have been labelled."""
        if not job.is_video:
            return [job]
        known = self.journal.uncertainties
        return list(takewhile(lambda frame: frame.origin in known, map(job.frame, count())))

    def is_done(self, job: Job) -> bool:
        if not job.is_video:
            return self._has_files(job)
        is_whole = job.origin in self.journal.origins(job.targets["overlay"])
        return is_whole and all(map(self._has_files, self.parts_of(job)))

    def _has_files(self, job: Job) -> bool:
        return job.origin in self.journal.uncertainties and all(
            job.origin in self.journal.origins(path) for path in job.targets.values()
        )

    def _labels(self, job: Job, picture: Picture, uncertainty: Uncertainty) -> np.ndarray:
        if "probabilities" not in job.targets:
            return self.predictor.labels(picture, uncertainty)
        shape = len(self.predictor.classes), *picture.pixels.shape[:2]
        with self.journal.writing(job.targets["probabilities"], job.origin) as partial:
            with partial.open("wb") as file:  # in full: a mapped file would crash on a full disk
                np.lib.format.write_array_header_1_0(
                    file, dict(descr="<f2", fortran_order=False, shape=shape)
                )
                for _ in range(shape[0]):
                    file.write(bytes(2 * shape[1] * shape[2]))
            array = np.load(partial, mmap_mode="r+")
            labels = self.predictor.labels(picture, uncertainty, Probabilities(picture, array))
            array.flush()
        return labels

    def predict(self, job: Job) -> None:
        if job.is_video:
            return self._predict_video(job)
        picture = read_picture(self.predictor.reader, job.source, job.page)
        blended = self._overlay(picture, self._write_labels(job, picture))
        with self.journal.writing(job.targets["overlay"], job.origin) as partial:
            blended.save(partial, "JPEG", quality=92)

    def _overlay(self, picture: Picture, labels: np.ndarray) -> Image.Image:
        predictor = self.predictor
        return overlay_with_legend(picture.pixels, labels, predictor.classes, predictor.palette)

    def _predict_video(self, job: Job) -> None:
        damage = None
        with closing(Video(job.source)) as video, video_writer(video.rate) as writer:
            try:
                for number, rgb in enumerate(track(video, job.source.name, video.frames)):
                    writer.write(np.asarray(self._predict_frame(job.frame(number), rgb)))
            except InputError as error:
                if not writer.frames or Fault.of(error).path != job.source:
                    raise
                damage = error
            writer.finish(job.targets["overlay"])
            origin = f"a part of {job.origin}" if damage else job.origin
            with self.journal.writing(job.targets["overlay"], origin) as partial:
                shutil.copyfile(writer.path, partial)
        if damage:
            raise damage

    def _predict_frame(self, frame: Job, rgb: np.ndarray) -> Image.Image:
        (picture,) = pictures(self.predictor.reader, rgb)
        picture = picture._replace(name=str(frame.source))
        if not self._has_files(frame):
            return self._overlay(picture, self._write_labels(frame, picture))
        with Image.open(frame.targets["mask"]) as mask:
            return self._overlay(picture, np.asarray(mask))

    def _write_labels(self, job: Job, picture: Picture) -> np.ndarray:
        classes, palette = self.predictor.classes, self.predictor.palette
        labels = self._labels(job, picture, uncertainty := Uncertainty(picture))
        with self.journal.writing(job.targets["mask"], job.origin, uncertainty.value) as partial:
            if job.targets["mask"].suffix == ".tif":
                write_geotiff(partial, labels, palette, picture.geo_tags)
            else:
                (
                    colour_labels(labels, palette)
                    if labels.itemsize == 1
                    else Image.fromarray(labels)
                ).save(partial, "PNG")
        for target, content in job.place_files.items():
            with self.journal.writing(target, job.origin) as partial:
                partial.write_bytes(content)
        if path := job.targets.get("labelme"):
            outlines = labelme_content(labels, classes, _relative(job.source, path.parent))
            reader = self.predictor.reader
            is_plain = reader == ImageReader() and not job.is_video
            is_as_shown = is_plain and reader.page_count(job.source) == 1
            outlines["imageData"] = None if is_as_shown else embedded_image(picture.pixels)
            self.write_text(path, json.dumps(outlines), job.origin)
        if path := job.targets.get("coco"):
            image = dict(
                file_name=_relative(job.source, self.out), height=len(labels), width=labels.shape[1]
            )
            self.write_text(
                path, json.dumps(image | dict(objects=coco_objects(labels, classes))), job.origin
            )
        return labels

    def rank_by_uncertainty(self, jobs: list[Job]) -> None:
        """Each process lists what is done, so the last to finish lists all."""
        with FileLock(self.out / FOLDER / "lock"):
            self.journal.read()
            known = self.journal.uncertainties
            parts = (part for job in jobs for part in self.parts_of(job) if part.origin in known)
            done = sorted(parts, key=lambda part: -known[part.origin])
            rows = [
                [str(j.source), f"{known[j.origin]:.4f}", _relative(j.targets["mask"], self.out)]
                for j in done
            ]
            text = csv_text([["image", "uncertainty", "mask"], *rows])
            self.write_text(self.out / _RANKING, text, self.settings)

    def join_coco(self, jobs: list[Job]) -> None:
        """Each process joins what is there, so the last to finish joins all."""
        with FileLock(self.out / FOLDER / "lock"):
            self.journal.read()
            parts = [
                job.targets["coco"]
                for job in jobs
                if job.origin in self.journal.origins(job.targets["coco"])
            ]
            content = coco_content(
                [json.loads(path.read_text()) for path in parts], self.predictor.classes
            )
            self.write_text(self.out / "coco.json", json.dumps(content), self.settings)


def _relative(path: Path, folder: Path) -> str:
    return Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()
