"""Reads every file of a dataset once, before any training time is spent."""

import hashlib
import json
import os
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._console import track
from .._files import write_text
from ..errors import InputError, some
from ._base import PairDataset
from ._classes import VOID
from ._classification import CIFAR10Dataset, ClassFolderDataset
from ._images import read_image
from ._masks import MaskReader, option

Facts = dict[str, Any]


@dataclass
class SplitReport:
    images: int
    fingerprint: str
    counts: np.ndarray  # by label: pixels, or images for a classifier
    frames: dict[str, Path] = field(default_factory=dict)  # an example of each `Sample.frame`


@dataclass
class Report:
    faults: list[str] = field(default_factory=list)
    splits: dict[str, SplitReport] = field(default_factory=dict)

    def raise_faults(self, most: int | None = 10) -> None:
        if not self.faults:
            return
        shown = self.faults[:most]
        if len(shown) < len(self.faults):
            shown.append(f"... and {len(self.faults) - len(shown)} more: see `dau-seg check-data`.")
        count = f"{len(self.faults)} faults" if len(self.faults) > 1 else "a fault"
        raise InputError("\n  ".join([f"the data has {count}:", *shown]))


def digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16]


def _inspect_all(
    files: Sequence[tuple[Path, ...]], inspect: Callable[..., Facts], key: object, label: str
) -> list[Facts]:
    """Inspect each tuple of files, or recall the outcome if they have not changed since."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dau-seg"
    cache_path = folder / f"{digest((__version__, key))}.json"
    known: dict[str, Facts] = {}
    with suppress(OSError, ValueError):
        known = json.loads(cache_path.read_text())

    def stamp(paths: tuple[Path, ...]) -> str:
        try:
            states = [
                (str(p), (s := p.stat()).st_size, s.st_mtime_ns, s.st_ctime_ns) for p in paths
            ]
        except OSError:
            return digest(paths)
        return digest(states)

    def attempt(paths: tuple[Path, ...]) -> Facts:
        try:
            return inspect(*paths)
        except InputError as error:
            return {"fault": str(error)}

    stamps = [stamp(paths) for paths in files]
    new = {s: paths for s, paths in zip(stamps, files, strict=True) if s not in known}
    if new:
        pool = ThreadPoolExecutor(min(8, os.cpu_count() or 1))
        try:
            known |= zip(new, track(pool.map(attempt, new.values()), label, len(new)), strict=True)
        finally:
            pool.shutdown(cancel_futures=True)
        with suppress(InputError):  # without a cache the check is only slower
            write_text(
                cache_path, json.dumps({s: known[s] for s in stamps if "fault" not in known[s]})
            )
    return [known[s] for s in stamps]


def _pair_facts(reader: MaskReader, image_path: Path, mask_path: Path) -> Facts:
    image, labels, frame = reader.read_sample(image_path, mask_path)
    counts = np.bincount(labels.ravel())
    checksum = zlib.crc32(labels.tobytes(), zlib.crc32(image.tobytes()))
    present = [(int(label), int(counts[label])) for label in np.flatnonzero(counts)]
    return {"counts": present, "checksum": checksum, "frame": frame}


def _check_pairs(dataset: PairDataset, faults: list[str]) -> SplitReport:
    pairs = dataset.pairs
    facts = _inspect_all(
        [(pair.image, pair.mask) for pair in pairs],
        lambda image, mask: _pair_facts(dataset.reader, image, mask),
        (str(dataset.root.resolve()), dataset.split, dataset.reader),
        f"checking {dataset.split}",
    )
    faults += dataset.listing_faults + [fact["fault"] for fact in facts if "fault" in fact]
    checksums = sorted(fact.get("checksum", 0) for fact in facts)
    report = SplitReport(len(pairs), digest(checksums), np.zeros(VOID + 1, np.int64))
    for pair, fact in zip(pairs, facts, strict=True):
        for label, count in fact.get("counts", ()):
            report.counts[label] += count
        if fact.get("frame"):
            report.frames.setdefault(fact["frame"], pair.mask)
    if not pairs:
        faults.append(
            f"{dataset.root}: the split {dataset.split!r} is empty. Add images and masks."
        )
    elif report.counts[VOID] and not report.counts[:VOID].any():
        faults.append(f"{dataset.root}: every pixel of {dataset.split!r} is void. Add labels.")
    return report


def _check_class_folders(dataset: ClassFolderDataset, faults: list[str]) -> SplitReport:
    if not isinstance(dataset, CIFAR10Dataset):  # which has read every image already
        facts = _inspect_all(
            [(path,) for path in dataset.paths],
            lambda path: {"height": len(read_image(path))},
            (str(dataset.root.resolve()), dataset.split),
            f"checking {dataset.split}",
        )
        faults += [fact["fault"] for fact in facts if "fault" in fact]
    counts = np.bincount(dataset.labels, minlength=len(dataset.metainfo["classes"]))
    return SplitReport(len(dataset), "" if faults else dataset.fingerprint(), counts)


def _check_together(datasets: Sequence[PairDataset], report: Report) -> None:
    """The faults that no single file shows."""
    first, reader = datasets[0], datasets[0].reader
    for other in datasets[1:]:
        shared = {pair.name for pair in first.pairs} & {pair.name for pair in other.pairs}
        if shared and other.split != first.split:
            report.faults.append(
                f"{first.root}: {some(sorted(shared))} in both {first.split!r} and "
                f"{other.split!r}, which would inflate the score. Remove them from one, or rename "
                "them if they differ."
            )
    splits = [report.splits[dataset.split] for dataset in datasets]
    counts = np.sum([split.counts for split in splits], axis=0)
    two_classes = len(reader.classes.names) == 2 and reader.label_255 == "auto"
    if two_classes and counts[VOID] and not counts[1]:
        report.faults.append(
            f"{first.root}: the masks hold only 0 and 255, and 255 is void, so nothing would be "
            f"{reader.classes.names[1]!r}. If 255 is that class, add "
            f"{option('label_255', 'foreground')}; if it is void, `=void`."
        )
    frames = {frame: mask for split in splits for frame, mask in split.frames.items()}
    if "stored" in frames and "unknown" in frames:
        report.faults.append(
            f"{frames['unknown']}: fits its photo both as stored and as EXIF turns it, and "
            f"{frames['stored'].name} was drawn as stored. Say how the masks were drawn with "
            f"{option('mask_frame', 'stored')} or `=upright`."
        )


def check_datasets(datasets: Sequence[Any]) -> Report:
    """Check the training split, which comes first, and the others. Foreign datasets are skipped."""
    report = Report()
    for dataset in datasets:
        if isinstance(dataset, PairDataset):
            report.splits[dataset.split] = _check_pairs(dataset, report.faults)
        elif isinstance(dataset, ClassFolderDataset):
            report.splits[dataset.split] = _check_class_folders(dataset, report.faults)
    if paired := [dataset for dataset in datasets if isinstance(dataset, PairDataset)]:
        _check_together(paired, report)
    return report
