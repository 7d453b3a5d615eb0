"""Reads every file of a dataset once, before any training time is spent."""

import zlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..datasets import CIFAR10Dataset, ClassFolderDataset, Pair, PairDataset
from ..datasets.internal import PairReader, split_named
from ..errors import some
from ..io import VOID, Facts, Fault, cached_facts, digest, read_image
from ._across_files import Checked, Files, check_across_files
from ._duplicates import image_facts
from ._report import Report, SplitReport


def _pair_facts(reader: PairReader, pair: Pair) -> Facts:
    image, labels, facts = reader.read(pair)
    counts, pixels = np.bincount(labels.ravel()), image.tobytes()
    return {
        **facts,
        **image_facts(image),
        "counts": [(int(label), int(counts[label])) for label in np.flatnonzero(counts)],
        "checksum": zlib.crc32(labels.tobytes(), zlib.crc32(pixels)),
    }


def _read_all(dataset: PairDataset, split: str, pairs: list[Pair]) -> list[Facts]:
    key = str(dataset.root.resolve()), dataset.reader
    return cached_facts(pairs, partial(_pair_facts, dataset.reader), key, f"checking {split}")


def _unused_splits(checked: Sequence[Checked]) -> dict[str, Files]:
    """Those that could leak: all others beside the training split, else the training split."""
    dataset = checked[0].dataset
    used = {split_named(other.split) or other.split for other, _ in checked}
    return {
        name: list(zip(pairs, _read_all(dataset, name, pairs), strict=True))
        for name, pairs in dataset.other_splits.items()
        if name not in used and "train" in (name, split_named(dataset.split))
    }


def _check_pairs(dataset: PairDataset, report: Report) -> Checked:
    pairs = dataset.pairs
    facts = _read_all(dataset, dataset.split, pairs)
    report.faults += map(Fault.of, dataset.listing_faults)
    # The remedy for unknown values depends on all masks, so `check_across_files` reports those.
    faults = (fact["fault"] for fact in facts if "fault" in fact)
    report.faults += [fault for fault in faults if fault.kind != "unknown_value"]
    checksums = sorted(fact.get("checksum", 0) for fact in facts)
    split = SplitReport(len(pairs), digest(checksums), np.zeros(VOID + 1, np.int64))
    for fact in facts:
        split.areas.append(sum(count for _, count in fact.get("counts", ())))
        for label, count in fact.get("counts", ()):
            split.counts[label] += count
    if not pairs and not report.faults:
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
        origin = some(sources, 4) or dataset.void_source
        report.notes.append(f"{share:.3g} % of {dataset.split} is void, and not scored: {origin}.")
    report.splits[dataset.split] = split
    return Checked(dataset, list(zip(pairs, facts, strict=True)))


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
            report.warnings.append(f"{dataset.split} has no {some(absent)}.")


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
            checked.append(_check_pairs(dataset, report))
        else:
            report.splits[dataset.split] = _check_class_folders(dataset, report.faults)
    if checked:
        check_across_files(checked, _unused_splits(checked), report.faults, report.warnings)
    if not report.faults:
        _check_classes(ours, report, for_training and len(checked) == len(datasets))
    return report
