"""Which images ``predict`` is given, and where the results of each go."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..io import (
    SUFFIXES,
    VIDEO_SUFFIXES,
    Facts,
    ImageReader,
    cached_facts,
    data_error,
    digest,
    page_name,
    read_header,
    read_place,
    walk_images,
)
from ._journal import FOLDER, Origin, file_digest

_SUBFOLDERS = dict(
    mask="masks",
    overlay="overlays",
    probabilities="probabilities",
    labelme="labelme",
    coco=f"{FOLDER}/coco",
)
_SUFFIXES = dict(mask=".png", overlay=".jpg", probabilities=".npy", labelme=".json", coco=".json")


class Job(NamedTuple):
    source: Path
    page: int
    targets: dict[str, Path]  # by kind
    origin: Origin
    place_files: dict[Path, bytes]  # that put the mask on the map
    channel_files: Sequence[Path] = ()  # of an image that has a file for each channel

    @property
    def files(self) -> list[Path]:
        return [self.source, *self.channel_files]

    @property
    def is_video(self) -> bool:
        return self.source.suffix.lower() in VIDEO_SUFFIXES

    def frame(self, number: int) -> "Job":
        """Of a video's job, whose targets are folders, and one file for the overlay."""
        targets = {
            kind: folder / f"frame_{number:06}{_SUFFIXES[kind]}"
            for kind, folder in self.targets.items()
            if kind != "overlay"
        }
        origin = self.origin._replace(key=digest((self.origin.key, number)))
        return Job(self.source, number, targets, origin, {})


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


def find_sources(sources: Sequence[Path], out: Path) -> dict[Path, Path]:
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
        if not (
            paths := walk_images(
                source, output_folders | {out.resolve()}, SUFFIXES | VIDEO_SUFFIXES
            )
        ):
            raise data_error("no_images", source, "holds no images, nor do its subfolders.")
        top = tops[source] if sum(map(Path.is_dir, sources)) > 1 else Path()
        found |= {path: top / path.relative_to(source) for path in paths}
    return found


def content_digests(paths: Sequence[Path], out: Path) -> dict[Path, str]:
    """A file's size and time do not show that it has changed places with another."""

    def read(path: Path) -> Facts:
        with suppress(OSError):  # which its job reports
            return dict(digest=file_digest(path))
        return dict(digest="unreadable")

    facts = cached_facts(list(map(Path.absolute, paths)), read, str(out.absolute()), "listing")
    return {path: fact["digest"] for path, fact in zip(paths, facts, strict=True)}


def _stamp(path: Path) -> tuple[str, int, int]:
    return str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns


class Planner(NamedTuple):
    out: Path
    kinds: Sequence[str]
    reader: ImageReader
    settings: str  # a digest of the weights and the options
    contents: dict[Path, str]  # a digest of each file

    def _origin(self, files: Sequence[Path], *more: object) -> Origin:
        contents = [self.contents.get(path) or file_digest(path) for path in files]
        return Origin(digest((self.settings, *more)), digest(contents), self.settings)

    def _video_job(self, path: Path, name: Path) -> Job:
        if "coco" in self.kinds:
            raise data_error("unsupported_format", path, "is a video. Use --polygons labelme.")
        targets = {kind: self.out / _SUBFOLDERS[kind] / name for kind in self.kinds}
        targets["overlay"] = targets["overlay"].with_name(f"{name.name}.mp4")
        return Job(path, 0, targets, self._origin([path], _stamp(path)), {})

    def _image_jobs(self, files: list[Path], name: Path) -> Iterator[Job]:
        header = read_header(files[0], self.reader.tiff_pages == "bands")
        place = read_place(files[0])
        suffixes = _SUFFIXES | (dict(mask=".tif") if place and place.is_tiff else {})
        for page in range(header.pages):
            stem = page_name(name.as_posix(), page, header.pages)
            targets = {k: self.out / _SUBFOLDERS[k] / f"{stem}{suffixes[k]}" for k in self.kinds}
            placing = place.side_files(targets["mask"]) if place and not place.is_tiff else {}
            origin = self._origin(files, page, *map(_stamp, files), *placing.values())
            yield Job(files[0], page, targets, origin, placing, files[1:])

    def _jobs_of(self, path: Path, name: Path) -> list[Job]:
        if path.suffix.lower() in VIDEO_SUFFIXES:
            return [self._video_job(path, name)]
        if len(files := self.reader.files_of(path)) > 1:
            name = name.with_name(name.name.rpartition("_")[0])
        return list(self._image_jobs(files, name))

    def jobs(
        self, sources: dict[Path, Path], skip: Callable[[Path, InputError], None]
    ) -> list[Job]:
        jobs, owners, videos = [], dict[str, Path](), dict[Path, Path]()
        for path in sorted(sources, key=lambda path: path.suffix.lower() not in VIDEO_SUFFIXES):
            try:
                for job in self._jobs_of(path, sources[path].with_suffix("")):
                    mask = job.targets["mask"]
                    names = [target.as_posix().casefold() for target in job.targets.values()]
                    rivals = [owners[name] for name in names if name in owners]
                    if mask.parent in videos and mask.name.startswith("frame_"):
                        rivals.append(videos[mask.parent])
                    if not rivals:
                        owners |= dict.fromkeys(names, job.source)
                        videos |= {mask: path} if job.is_video else {}
                        jobs.append(job)
                    elif not rivals[0].samefile(job.source):
                        text = f"has the same stem as {rivals[0]}. Rename it."
                        raise data_error("same_stem", path, text)
            except InputError as error:
                skip(path, error)
        return sorted(jobs, key=lambda job: job.is_video)
