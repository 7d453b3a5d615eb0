"""The data check, which reads every file once before any training time is spent."""

import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, brief
from ..io import VOID, Facts, Fault, Raster, cached_facts, digest, option, read_image, read_place
from ._check_across_files import Checked, Files, check_across_files
from ._classification import CIFAR10Dataset, ClassFolderDataset
from ._duplicates import find_copies, image_facts
from ._pair_dataset import PairDataset
from ._pairs import Pair, PairReader, read_bands
from .layouts import REVISION, split_named


@dataclass
class SplitReport:
    images: int
    fingerprint: str
    counts: np.ndarray  # by label: pixels, or images for a classifier
    areas: list[int] = field(default_factory=list)  # each image's pixels, in a segmentation dataset


@dataclass
class Report:
    faults: list[Fault] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what was recognised
    splits: dict[str, SplitReport] = field(default_factory=dict)
    left_out: dict[str, list[str]] = field(default_factory=dict)  # by split: copies, not scored

    def messages(self) -> list[str]:
        """One for each kind of fault, which names the further files that have it."""
        by_kind: dict[object, list[Fault]] = defaultdict(list)
        for fault in dict.fromkeys(self.faults):
            by_kind[fault.kind if fault.path else fault].append(fault)
        messages = []
        for first, *others in by_kind.values():
            files = dict.fromkeys(fault.subject or Path(fault.path or "").name for fault in others)
            more = f" So do {len(others)} more: {brief(files, 4)}." if others else ""
            messages.append(f"{first}{more}")
        return messages

    def raise_faults(self, most: int | None = 10) -> None:
        if not (messages := self.messages()):
            return
        shown = messages[:most]
        if len(shown) < len(messages):
            shown.append(f"... and {len(messages) - len(shown)} more: see `dau-seg check-data`.")
        count = f"{len(messages)} errors" if len(messages) > 1 else "an error"
        raise InputError("\n  ".join([f"the data has {count}:", *shown]))


def _alpha_holds_data(raster: Raster) -> bool:
    """A cut-out is clear or opaque, but for its edge."""
    alpha = raster.pixels[::4, ::4, -1]
    is_clearer = alpha < np.iinfo(alpha.dtype).max if alpha.dtype.kind == "u" else alpha != 1
    return bool(((alpha > 0) & is_clearer).mean() > 0.1 and np.ptp(alpha))


def _pair_facts(reader: PairReader, pair: Pair) -> Facts:
    raster = read_bands(reader.images, pair)
    image, labels, facts = reader.sample_of(pair, raster)
    if raster.has_alpha and reader.images.bands is None and _alpha_holds_data(raster):
        facts["drops_alpha"] = list(range(raster.pixels.shape[2]))
    facts["is_out_of_range"] = reader.images.is_out_of_range(raster, pair.image)
    counts, pixels = np.bincount(labels.ravel()), image.tobytes()
    if pair.shapes is None and (place := read_place(pair.image)):
        facts["misplaced"] = place.distance_to(read_place(pair.mask) or place, labels.shape) > 1
    return {
        **facts,
        **image_facts(image),
        "counts": [(int(label), int(counts[label])) for label in np.flatnonzero(counts)],
        "checksum": zlib.crc32(labels.tobytes(), zlib.crc32(pixels)),
    }


def _read_all(dataset: PairDataset, split: str, pairs: list[Pair]) -> list[Facts]:
    key = str(dataset.root.resolve()), dataset.reader, dataset.images.is_own_range
    return cached_facts(pairs, partial(_pair_facts, dataset.reader), key, f"checking {split}")


def _files(dataset: PairDataset, split: str, pairs: list[Pair]) -> Files:
    return list(zip(pairs, _read_all(dataset, split, pairs), strict=True))


def _decoded(reader: PairReader, pairs: list[Pair], number: int) -> tuple[np.ndarray, np.ndarray]:
    return reader.read(pairs[number])[:2]


def _find_leaks(trained_on: Files, scored: Checked, is_training: bool, report: Report) -> None:
    """Copies of training images are left out of the score, or refused."""
    dataset, files = scored
    first, others = [pair for pair, _ in trained_on], [pair for pair, _ in files]

    readers = [partial(_decoded, dataset.reader, pairs) for pairs in (first, others)]
    # Roboflow names each copy of a photo PHOTO.rf.HASH.
    first_facts, other_facts = (
        [facts | dict(photo=pair.image.name.rpartition(".rf.")[0]) for pair, facts in split]
        for split in (trained_on, files)
    )
    revision = dataset.inferred.get("revision", REVISION)
    found = find_copies(first_facts, other_facts, *readers, revision=revision)
    if not (copies := {copy.number: copy for copy in found}):
        return
    named = brief((f"{others[n].name} (as {first[c.original].name})" for n, c in copies.items()), 4)
    text = f"{len(copies)} of the {len(files)} images in {dataset.split!r} copy a training image"
    is_by_choice = is_training and not getattr(dataset, "is_held_out", False)
    is_refused = len(copies) == len(files) and dataset.is_strict
    is_refused |= is_by_choice and any(copy.is_exact for copy in copies.values())
    if is_refused and dataset.leaks == "refuse":
        remedy = f"Remove them from one split, or add {option('leaks', 'warn')}."
        cause = f"{text}, which would inflate the score: {named}."
        report.faults.append(Fault("duplicate_image", dataset.root, f"{cause} {remedy}"))
    elif dataset.is_strict and dataset.leaks == "refuse" and hasattr(dataset, "is_held_out"):
        report.left_out[dataset.split] = [others[number].name for number in copies]
        report.notes.append(f"{text}, and are not scored: {named}.")
        files[:] = [file for number, file in enumerate(files) if number not in copies]
    else:
        report.warnings.append(f"{text}, which inflates the score: {named}.")


def _check_leaks(checked: Sequence[Checked], for_training: bool, report: Report) -> None:
    first, trained_on = checked[0]
    if for_training and split_named(first.split) not in ("val", "test"):
        scored = [other for other in checked[1:] if other.dataset.split != first.split]
    elif pairs := first.other_splits.get("train"):
        scored, trained_on, for_training = [checked[0]], _files(first, "train", pairs), False
    else:
        return
    for other in scored:
        _find_leaks(trained_on, other, for_training, report)


def _check_pairs(dataset: PairDataset, files: Files, report: Report) -> None:
    facts = [facts for _, facts in files]
    report.faults += map(Fault.of, dataset.listing_faults)
    # The remedy for unknown values depends on all masks, so `check_across_files` reports those.
    faults = (fact["fault"] for fact in facts if "fault" in fact)
    report.faults += [fault for fault in faults if fault.kind != "unknown_value"]
    checksums = sorted(fact.get("checksum", 0) for fact in facts)
    split = SplitReport(len(files), digest(checksums), np.zeros(VOID + 1, np.int64))
    for fact in facts:
        split.areas.append(sum(count for _, count in fact.get("counts", ())))
        for label, count in fact.get("counts", ()):
            split.counts[label] += count
    if not files and not report.faults:
        report.faults.append(
            Fault(
                "empty_split",
                dataset.root,
                f"the split {dataset.split!r} is empty. Add images and masks.",
            )
        )
    elif split.counts[VOID] and not split.counts[:VOID].any():
        report.faults.append(
            Fault(
                "all_void", dataset.root, f"every pixel of {dataset.split!r} is void. Add labels."
            )
        )
    if split.counts[VOID]:
        sources = sorted({source for fact in facts for source in fact.get("void", ())})
        share = 100 * split.counts[VOID] / split.counts.sum()
        origin = brief(sources, 4) or dataset.void_source
        report.notes.append(f"{share:.3g} % of {dataset.split} is void, and not scored: {origin}.")
    report.splits[dataset.split] = split


def _check_class_folders(dataset: ClassFolderDataset, faults: list[Fault]) -> SplitReport:
    if not isinstance(dataset, CIFAR10Dataset):  # which has read every image already
        facts = cached_facts(
            dataset.paths,
            lambda path: {"height": len(read_image(path))},
            str(dataset.root.resolve()),
            f"checking {dataset.split}",
        )
        faults += [fact["fault"] for fact in facts if "fault" in fact]
    counts = np.bincount(dataset.labels, minlength=len(dataset.metainfo["classes"]))
    return SplitReport(len(dataset), "" if faults else dataset.fingerprint(), counts)


def _check_classes(datasets: Sequence[Any], report: Report, for_training: bool) -> None:
    for dataset in datasets:
        names, counts = dataset.metainfo["classes"], report.splits[dataset.split].counts
        absent = [name for label, name in enumerate(names) if not counts[label]]
        if for_training and dataset is datasets[0] and len(absent) == len(names) - 1:
            (only,) = set(names) - set(absent)
            report.faults.append(
                Fault(
                    "one_class",
                    dataset.root,
                    f"the masks of {dataset.split!r} hold one class only, {only!r}, so "
                    "there is nothing to learn. Check the masks' values against the class list.",
                )
            )
        elif absent:
            report.warnings.append(f"{dataset.split} has no {brief(absent)}.")


def check_datasets(datasets: Sequence[Any], *, for_training: bool = True) -> Report:
    """Check the training split, which comes first, and the others. Foreign datasets are skipped."""
    report, checked = Report(), []
    ours = [d for d in datasets if isinstance(d, PairDataset | ClassFolderDataset)]
    for dataset in ours:
        if isinstance(dataset, PairDataset):
            report.notes += [note for note in dataset.notes if note not in report.notes]
            report.warnings += [
                warning for warning in dataset.warnings if warning not in report.warnings
            ]
            checked.append(Checked(dataset, _files(dataset, dataset.split, dataset.pairs)))
        else:
            report.splits[dataset.split] = _check_class_folders(dataset, report.faults)
    if checked:
        _check_leaks(checked, for_training, report)
        for dataset, files in checked:
            _check_pairs(dataset, files, report)
        check_across_files(checked, report.faults, report.warnings)
    if not report.faults:
        _check_classes(ours, report, for_training and len(checked) == len(datasets))
    return report
