"""Predicting for files and folders: what ``dau-seg predict`` does."""

import json
import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from filelock import FileLock
from PIL import Image

from .._console import say, track
from ..engine.prediction import Picture, Predictor, Probabilities, Uncertainty, read_picture
from ..errors import InputError, some
from ..io import (
    Fault,
    ImageReader,
    check_choice,
    class_list_text,
    colour_labels,
    csv_text,
    data_error,
    digest,
    overlay,
    page_name,
    place_files,
    read_classes,
    read_header,
    walk_images,
    write_geotiff,
)
from ._journal import FOLDER, Journal
from ._polygons import coco_content, coco_objects, embedded_image, labelme_content
from ._segmenter import Segmenter

_SUBFOLDERS = dict(
    mask="masks",
    overlay="overlays",
    probabilities="probabilities",
    labelme="labelme",
    coco=f"{FOLDER}/coco",
)
_SUFFIXES = dict(mask=".png", overlay=".jpg", probabilities=".npy", labelme=".json", coco=".json")
_LARGEST_OVERLAY = 4096
_RANKING = "uncertainty.csv"


class Job(NamedTuple):
    source: Path
    page: int
    targets: dict[str, Path]  # by kind
    origin: str  # a digest of the image's file, the weights and the settings
    place_files: dict[Path, bytes]  # that put the mask on the map


def _distinct_names(sources: Sequence[Path]) -> dict[Path, Path]:
    """Each one's name, with as many of its parents' as tell it from its namesakes."""
    namesakes: dict[str, dict[Path, Path]] = defaultdict(dict)
    for source in sources:
        full = source.resolve() if source.is_dir() else Path(os.path.abspath(source))
        namesakes[(full.name if source.is_dir() else full.stem).casefold()][source] = full
    names: dict[Path, Path] = {}
    for paths in namesakes.values():
        shared = os.path.commonpath([full.parent for full in paths.values()])
        names |= {source: full.relative_to(shared) for source, full in paths.items()}
    return names


def _find(sources: Sequence[Path], out: Path) -> dict[Path, Path]:
    """Each image, with its path as the results mirror it."""
    tops = _distinct_names(sources)
    output_folders, found = {(out / name).resolve() for name in _SUBFOLDERS.values()}, {}
    for source in sources:
        if not source.exists():
            raise data_error("missing_file", source, "no such image or folder. Check the path.")
        if not output_folders.isdisjoint((source.resolve(), *source.resolve().parents)):
            raise InputError(f"{out}: the results would replace the images. Choose another folder.")
        if not source.is_dir():
            found[source] = tops[source]
            continue
        if not (paths := walk_images(source, output_folders | {out.resolve()})):
            raise data_error("no_images", source, "holds no images, nor do its subfolders.")
        top = tops[source] if sum(map(Path.is_dir, sources)) > 1 else Path()
        found |= {path: top / path.relative_to(source) for path in paths}
    return found


def _changes(path: Path) -> tuple[int, int]:
    return path.stat().st_size, path.stat().st_mtime_ns


class _Run:
    def __init__(self, predictor: Predictor, out: Path, kinds: list[str], settings: str) -> None:
        self.predictor, self.out, self.kinds, self.settings = predictor, out, kinds, settings
        self.rank, self.ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
        self.journal, self.skipped = Journal(out, self.rank), set[Path]()

    def skip(self, path: Path, error: InputError, *, is_reported: bool = True) -> None:
        if is_reported:
            say(f"error: {error}", error=True)
            self.skipped.add(path)

    def list_jobs(self, images: dict[Path, Path]) -> list[Job]:
        jobs, taken = [], dict[str, Path]()
        for path, mirrored in images.items():
            try:
                header = read_header(path, self.predictor.reader.tiff_pages == "bands")
                files = self.predictor.reader.files_of(path)
                if path != files[0] and files[0] in images:
                    continue
                if len(files) > 1:
                    mirrored = mirrored.with_stem(path.stem.rpartition("_")[0])
                for page in range(header.pages):
                    name = (
                        mirrored.parent / page_name(mirrored.stem, page, header.pages)
                    ).as_posix()
                    if taken.setdefault(name.casefold(), path) != path:
                        raise data_error(
                            "same_stem",
                            path,
                            f"has the same stem as {taken[name.casefold()]}. Rename it.",
                        )
                    suffixes = _SUFFIXES | (dict(mask=".tif") if header.is_georeferenced else {})
                    targets = {
                        k: self.out / _SUBFOLDERS[k] / f"{name}{suffixes[k]}" for k in self.kinds
                    }
                    stamp = str(path.resolve()), page, *map(_changes, files)
                    placing = place_files(path, targets["mask"])
                    origin = digest((self.settings, stamp, list(placing.values())))
                    jobs.append(Job(path, page, targets, origin, placing))
            except InputError as error:
                self.skip(path, error, is_reported=self.rank == 0)
        return jobs

    def has_class_list(self) -> bool:
        with suppress(InputError, OSError):
            return list(read_classes(self.out / "classes.txt").names) == self.predictor.classes
        return False

    def refuse_foreign_files(self, jobs: list[Job]) -> None:
        paths = [path for job in jobs for path in job.targets.values()]
        paths += [path for job in jobs for path in job.place_files]
        if not self.has_class_list():
            paths.append(self.out / "classes.txt")
        paths.append(self.out / _RANKING)
        if "coco" in self.kinds:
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

    def is_done(self, job: Job) -> bool:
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
        picture = read_picture(self.predictor.reader, job.source, job.page)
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
        step = -(-max(labels.shape) // _LARGEST_OVERLAY)
        with self.journal.writing(job.targets["overlay"], job.origin) as partial:
            blended = overlay(picture.pixels[::step, ::step], labels[::step, ::step], palette[:256])
            blended.save(partial, "JPEG", quality=92)
        if path := job.targets.get("labelme"):
            outlines = labelme_content(labels, classes, _relative(job.source, path.parent))
            reader = self.predictor.reader
            is_as_shown = reader == ImageReader() and reader.page_count(job.source) == 1
            outlines["imageData"] = None if is_as_shown else embedded_image(picture.pixels)
            self.write_text(path, json.dumps(outlines), job.origin)
        if path := job.targets.get("coco"):
            image = dict(
                file_name=_relative(job.source, self.out), height=len(labels), width=labels.shape[1]
            )
            self.write_text(
                path, json.dumps(image | dict(objects=coco_objects(labels, classes))), job.origin
            )

    def rank_by_uncertainty(self, jobs: list[Job]) -> None:
        """Each process lists what is done, so the last to finish lists all."""
        with FileLock(self.out / FOLDER / "lock"):
            self.journal.read()
            known = self.journal.uncertainties
            done = sorted((j for j in jobs if j.origin in known), key=lambda j: -known[j.origin])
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


def predict_files(
    checkpoint: str | Path,
    images: str | Path | Sequence[str | Path],
    out: str | Path,
    *,
    config: str | None = None,
    scale: str | float = "auto",
    tta: bool = False,
    probabilities: bool = False,
    polygons: str | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write masks, overlays and the class list for images and folders, as ``dau-seg predict`` does.

    ``uncertainty.csv`` lists the images, the least certain first.
    Subfolders are mirrored. Images that an earlier call has done are passed over, and under
    torchrun each process takes its share. A bad file is reported, and raises after the others.

    Args:
        checkpoint, config, scale, tta: As for :class:`Segmenter`.
        probabilities: Also write ``[classes, H, W]`` float16 arrays.
        polygons: ``"labelme"`` or ``"coco"``, to correct the result in an annotation tool.
        overwrite: Also replace files that it did not write, or that were changed since.

    Returns:
        The paths of this process's masks.
    """
    check_choice("polygons", polygons or "labelme", ("labelme", "coco"))
    out, sources = Path(out), [images] if isinstance(images, str | Path) else images
    found = _find(list(map(Path, sources)), out)
    device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if torch.cuda.is_available() else None
    predictor = Predictor(checkpoint, config=config, device=device, scale=scale, tta=tta)
    kinds = ["mask", "overlay"]
    if probabilities:
        kinds.append("probabilities")
    if polygons:
        kinds.append(polygons)
    run = _Run(predictor, out, kinds, digest((predictor.identity(), scale, tta)))
    jobs = run.list_jobs(found)
    if not overwrite:
        run.refuse_foreign_files(jobs)
    if not run.has_class_list():
        run.write_text(
            out / "classes.txt", class_list_text(predictor.classes, predictor.palette), run.settings
        )
    rank_jobs = jobs[run.rank :: run.ranks]
    if len(pending := [job for job in rank_jobs if not run.is_done(job)]) < len(rank_jobs):
        say(f"{len(rank_jobs) - len(pending)} of {len(rank_jobs)} images are done already.")
    for job in track(pending, "predict", len(pending)):
        try:
            run.predict(job)
        except InputError as error:
            if Fault.of(error).path != job.source:  # such as a full disk
                raise
            run.skip(job.source, error)
    run.rank_by_uncertainty(jobs)
    if polygons == "coco":
        run.join_coco(jobs)
    if run.skipped:
        raise InputError(
            f"{len(run.skipped)} of {len(found)} files were skipped; the rest are in {out}."
        )
    return [job.targets["mask"] for job in rank_jobs]


def predict(checkpoint: str | Path, image: Any, *, config: str | None = None) -> Any:
    """``Segmenter(checkpoint, config=config)(image)``. For many calls, keep the Segmenter."""
    return Segmenter(checkpoint, config=config)(image)
